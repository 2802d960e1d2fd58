"""The memory that a rank can count on, also under a batch system or in a container."""

import math
import os
import resource
from itertools import pairwise
from pathlib import Path, PurePosixPath

import numpy as np
from petsc4py import PETSc
from scipy.linalg import blas

_BLAS_BUFFER = 2**27  # OpenBLAS maps this at its first large product, and never stops trying to
_has_buffers = False


def memory_share(ranks: int, root: Path = Path("/")) -> float:
    """Return the bytes of memory for one of ``ranks`` ranks on this node.

    A job may use several communicators on a node, so every core that shares some memory counts as taken.
    """
    return min(_share_of_group(ranks, root), address_space(root))


def address_space(root: Path = Path("/")) -> float:
    """Return the bytes that ``ulimit -v`` leaves to this process now, beside the buffers of BLAS."""
    return max(0, _unmapped(root) - (0 if _has_buffers else 2 * _BLAS_BUFFER))


def _unmapped(root: Path = Path("/")) -> float:
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return math.inf
    pages = [*_read(root / "proc/self/statm"), "0"][0]
    return limit - int(pages) * os.sysconf("SC_PAGE_SIZE")


def claim_blas_buffers() -> None:
    """Make BLAS map its buffers while ``ulimit -v`` leaves room, so that running out later raises and cannot hang."""
    global _has_buffers
    room = 1.6 * _BLAS_BUFFER  # NumPy and SciPy may bring their own, with a quarter of the size each
    if not _has_buffers and room < _unmapped() < math.inf:
        eye = np.eye(256)
        square = PETSc.Mat().createDense(eye.shape, array=blas.dgemm(1, eye, eye @ eye), comm=PETSc.COMM_SELF)
        square.matMult(square)
        _has_buffers = True


def _share_of_group(ranks: int, root: Path) -> float:
    machine, cores = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), os.cpu_count() or 1
    base, paths = root / "sys/fs/cgroup", _own_groups(root)
    own = paths.get("memory", paths.get("", PurePosixPath()))
    limits = {each: min(_limit(base, each), _inherited_limit(base, each)) for each in (own, *own.parents)}
    if (limit := min(limits.values())) >= machine:
        return machine / max(ranks, cores)
    # Slurm repeats a job's limit on a step that has fewer cores, and a pod its container's without the quota.
    limiting = [each for each in limits if limits[each] == limit]
    outer = limiting[-1]
    inner = next((each for each in limiting if _limit(base, each) == limit), outer)
    # In version 1 each controller has its own tree. Where that lacks the group, only this process's place is known.
    others = [paths[name] for name in ("cpuset", "cpu") if name in paths and not paths[name].is_relative_to(outer)]
    listed = min(_listed_cores(base, each) for each in (outer, *outer.parents, *others))
    quotas = (_quota(base, each) for each in (inner, *inner.parents, *others))
    return limit / max(ranks, min(listed if listed < cores else _slurm_cores(outer), cores, *quotas))


def _slurm_cores(group: PurePosixPath) -> float:
    """Return the cores that Slurm has given to the job or step whose control group this is.

    Under ``srun``, ``SLURM_CPUS_ON_NODE`` counts only the step's. The job's come as a list such as ``72(x2),36``.
    """
    own = os.environ.get("SLURM_CPUS_ON_NODE", "")
    is_step = any(part.startswith("step_") for part in group.parts)
    counts = own if is_step else os.environ.get("SLURM_JOB_CPUS_PER_NODE") or own
    return max((int(count) for each in counts.split(",") if (count := each.split("(")[0]).isdigit()), default=math.inf)


def _own_groups(root: Path) -> dict[str, PurePosixPath]:
    """Return this process's control group for each controller. Version 2 of Linux's interface has one, unnamed."""
    entries = [each for line in _read(root / "proc/self/cgroup", by="\n") if len(each := line.split(":", 2)) == 3]
    return {name: PurePosixPath(path.lstrip("/")) for _, names, path in entries for name in names.split(",")}


def _limit(base: Path, group: PurePosixPath) -> float:
    old = base / "memory" / group
    limits = _read(base / group / "memory.max", base / group / "memory.high", old / "memory.limit_in_bytes")
    return min((int(each) for each in limits if each.isdigit()), default=math.inf)


def _inherited_limit(base: Path, group: PurePosixPath) -> float:
    """Return the memory limit of the groups above, which version 1 reports even inside a container."""
    words = pairwise(_read(base / "memory" / group / "memory.stat"))
    return min((int(value) for key, value in words if key == "hierarchical_memory_limit"), default=math.inf)


def _listed_cores(base: Path, group: PurePosixPath) -> float:
    """Return the number of cores that a control group may run on."""
    counts = [math.inf]
    for listed in _read(base / group / "cpuset.cpus.effective", base / "cpuset" / group / "cpuset.effective_cpus"):
        spans = [each.split("-") for each in listed.split(",")]
        counts.append(sum(int(span[-1]) - int(span[0]) + 1 for span in spans))
    return min(counts)


def _quota(base: Path, group: PurePosixPath) -> float:
    """Return the number of cores whose time a control group may take."""
    old = base / "cpu" / group
    quota = _read(base / group / "cpu.max") or _read(old / "cpu.cfs_quota_us", old / "cpu.cfs_period_us")
    return math.ceil(int(quota[0]) / int(quota[1])) if len(quota) == 2 and quota[0].isdigit() else math.inf


def _read(*files: Path, by: str | None = None) -> list[str]:
    """Return the words, or the pieces separated ``by`` a string, of the files that can be read."""
    words = []
    for file in files:
        try:
            words += file.read_text(encoding="utf-8", errors="replace").split(by)
        except OSError:
            continue
    return words
