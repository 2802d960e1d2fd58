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
    cores = min(cores, int(slurm) if (slurm := os.environ.get("SLURM_CPUS_ON_NODE", "")).isdigit() else cores)
    base, paths = root / "sys/fs/cgroup", _own_groups(root)
    own = paths.get("memory", paths.get("", PurePosixPath()))
    limited = [(limit, group) for group in (own, *own.parents) if (limit := _limit(base, group)) < machine]
    if not limited:
        return machine / max(ranks, os.cpu_count() or 1)
    limit, group = min(limited, key=lambda each: each[0])
    # In version 1 each controller has its own tree. Where that differs, only this process's own place in it is known.
    others = [paths[name] for name in ("cpuset", "cpu") if paths.get(name, own) != own]
    return limit / max(ranks, min(cores, *(_cores(base, each) for each in (group, *others))))


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """This process's control group for each controller. Version 2 of Linux's interface has one, without a name."""
    entries = [each for line in _read(root / "proc/self/cgroup") if len(each := line.split(":", 2)) == 3]
    return {name: PurePosixPath(path.lstrip("/")) for _, names, path in entries for name in names.split(",")}


def _limit(base: Path, group: PurePosixPath) -> float:
    files = base / group / "memory.max", base / group / "memory.high", base / "memory" / group / "memory.limit_in_bytes"
    return min((int(each) for each in _read(*files) if each.isdigit()), default=math.inf)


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
