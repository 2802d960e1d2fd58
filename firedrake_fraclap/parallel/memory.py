"""The memory that a rank can count on, also under a batch system or in a container."""

from __future__ import annotations

import math
import os
from pathlib import Path, PurePosixPath


def memory_share(ranks: int, root: Path = Path("/")) -> float:
    """In bytes, for one of so many ``ranks`` on this node.

    A job may use several communicators on a node, so every core that shares some memory counts as taken.
    """
    machine, cores = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), os.cpu_count() or 1
    shares = [
        limit / max(ranks, min(cores, _cores(root / "sys/fs/cgroup", group)))
        for group in _memory_groups(root)
        if (limit := _limit(root / "sys/fs/cgroup", group)) < machine
    ]
    return min(shares, default=machine / max(ranks, cores))


def _memory_groups(root: Path) -> list[PurePosixPath]:
    """This process's control groups and all above them, in either version of Linux's interface."""
    entries = [line.split(":", 2) for line in _read(root / "proc/self/cgroup")]
    own = [PurePosixPath(each[2].lstrip("/")) for each in entries if len(each) == 3 and each[1] in ("", "memory")]
    return [group for path in own for group in (path, *path.parents)]


def _limit(base: Path, group: PurePosixPath) -> float:
    words = _read(base / group / "memory.max", base / "memory" / group / "memory.limit_in_bytes")
    return min((int(each) for each in words if each.isdigit()), default=math.inf)


def _cores(base: Path, group: PurePosixPath) -> float:
    """Those that a group may run on, or the fewer whose time it may take."""
    counts = [math.inf]
    for listed in _read(base / group / "cpuset.cpus.effective", base / "cpuset" / group / "cpuset.effective_cpus"):
        spans = [each.split("-") for each in listed.split(",")]
        counts.append(sum(int(span[-1]) - int(span[0]) + 1 for span in spans))
    old = base / "cpu" / group
    quota = _read(base / group / "cpu.max") or _read(old / "cpu.cfs_quota_us", old / "cpu.cfs_period_us")
    if len(quota) == 2 and quota[0].isdigit():
        counts.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(counts)


def _read(*files: Path) -> list[str]:
    """The words in those that can be read."""
    words = []
    for file in files:
        try:
            words += file.read_text(encoding="utf-8", errors="replace").split()
        except OSError:
            continue
    return words
