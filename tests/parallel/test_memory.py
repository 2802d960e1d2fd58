"""A rank's share of memory under the control groups of batch systems and containers."""

import os
import resource
import subprocess
import sys

import pytest

from firedrake_fraclap.parallel.memory import memory_share

GIB = 2**30
JOB = "slurm/job_7"
CASES = {
    "no control groups": ("", {}, 1, 2),
    "no limit": ("0::/user", {"user/memory.max": "max", "user/cpu.max": "200000 100000"}, 1, 2),
    "no limit, in version 1": ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 256, 1),
    "a container with a quota": ("0::/", {"memory.max": 8 * GIB, "cpu.max": "150000 100000"}, 1, 4),
    "more ranks than cores": ("0::/", {"memory.max": 8 * GIB, "cpu.max": "150000 100000"}, 8, 1),
    "a container on all cores": ("0::/", {"memory.max": 32 * GIB, "cpu.max": "max 100000"}, 1, 0.25),
    "a job whose task is bound to a core": (
        f"0::/{JOB}/task_0",
        {f"{JOB}/memory.max": 60 * GIB, f"{JOB}/cpuset.cpus.effective": "0-3,8,9"}
        | {f"{JOB}/task_0/memory.max": "max", f"{JOB}/task_0/cpuset.cpus.effective": "2"},
        2,
        10,
    ),
    "a job, in version 1": (
        f"5:cpuset:/{JOB}\n4:memory:/{JOB}\n0::/",
        {f"memory/{JOB}/memory.limit_in_bytes": 12 * GIB, f"cpuset/{JOB}/cpuset.effective_cpus": "4-7"},
        1,
        3,
    ),
    "a job in a partition with a limit": (
        f"0::/{JOB}",
        {"slurm/memory.max": 240 * GIB, f"{JOB}/memory.high": 64 * GIB, f"{JOB}/cpuset.cpus.effective": "0-3"},
        4,
        16,
    ),
    "controllers with other names and paths, in version 1": (
        f"5:cpuset:/other\n4:hugetlb,memory:/{JOB}",
        {f"memory/{JOB}/memory.limit_in_bytes": 16 * GIB, "cpuset/other/cpuset.effective_cpus": "0-3"},
        1,
        4,
    ),
    "a step on one core, in version 1": (
        f"5:cpuset:/{JOB}/step_3\n4:memory:/{JOB}/step_3/task_0",
        {f"memory/{JOB}/memory.limit_in_bytes": 32 * GIB, f"cpuset/{JOB}/cpuset.effective_cpus": "0-31"}
        | {f"cpuset/{JOB}/step_3/cpuset.effective_cpus": "3"},
        1,
        1,
    ),
    "a step on one core that repeats the job's limit": (
        f"0::/{JOB}/step_3",
        {f"{JOB}/memory.max": 32 * GIB, f"{JOB}/cpuset.cpus.effective": "0-31"}
        | {f"{JOB}/step_3/memory.max": 32 * GIB, f"{JOB}/step_3/cpuset.cpus.effective": "3"},
        1,
        1,
    ),
    "a container with a quota that repeats its pod's limit": (
        "0::/pod/c",
        {"pod/memory.max": 8 * GIB, "pod/c/memory.max": 8 * GIB, "pod/c/cpu.max": "200000 100000"},
        1,
        4,
    ),
    "a task with a quota under its job's limit, in version 1": (
        "4:memory:/job/t\n3:cpu,cpuacct:/job/t\n2:cpuset:/job/t",
        {"memory/job/memory.limit_in_bytes": 32 * GIB, "cpuset/job/cpuset.effective_cpus": "0-31"}
        | {"memory/job/t/memory.stat": f"hierarchical_memory_limit {32 * GIB}"}
        | {"cpu/job/t/cpu.cfs_quota_us": 100000, "cpu/job/t/cpu.cfs_period_us": 100000},
        1,
        1,
    ),
    "a limit above what a container sees": (
        "4:memory:/task/container",
        {"memory/memory.limit_in_bytes": 2**63 - 4096, "memory/memory.stat": f"hierarchical_memory_limit {32 * GIB}"},
        1,
        0.25,
    ),
    "a quota above the limit, and a space": (
        "0::/my slice/unit",
        {"my slice/cpu.max": "400000 100000", "my slice/unit/memory.max": 4 * GIB},
        1,
        1,
    ),
    "a step whose job's cores only Slurm knows": (f"0::/{JOB}/step_3", {f"{JOB}/memory.max": 32 * GIB}, 1, 1),
    "a step with its own limit, whose cores only Slurm knows": (
        f"0::/{JOB}/step_3",
        {f"{JOB}/memory.max": 32 * GIB, f"{JOB}/step_3/memory.max": 4 * GIB},
        1,
        4,
    ),
    "a job whose cores only Slurm knows": (f"0::/{JOB}", {f"{JOB}/memory.max": 16 * GIB}, 2, 2),
    "a container that sees its host's path, in version 1": (
        "4:memory:/docker/abc",
        {"memory/memory.limit_in_bytes": 6 * GIB, "cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000},
        1,
        3,
    ),
}


SLURM = {
    "a step on one core, in version 1": ("1", "32"),
    "a step on one core that repeats the job's limit": ("1", ""),
    "a step whose job's cores only Slurm knows": ("1", "32(x2),16"),
    "a step with its own limit, whose cores only Slurm knows": ("1", "32"),
    "a job whose cores only Slurm knows": ("8", ""),
}


@pytest.mark.parametrize("case", CASES)
def test_on_a_node_of_128_cores_and_256_gib(case, tmp_path, monkeypatch):
    groups, files, ranks, right = CASES[case]
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**26}.get)
    of_step, of_job = SLURM.get(case, ("", ""))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", of_step)
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", of_job)
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": groups} if groups else {}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_share(ranks, tmp_path) == right * GIB


def test_under_a_limit_on_the_address_space(tmp_path, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (GIB + 2**28 + 2**20, resource.RLIM_INFINITY))
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/statm").write_text(f"{GIB // os.sysconf('SC_PAGE_SIZE')} 100 50 1 0 70 0\n")
    assert memory_share(1, tmp_path) == 2**20


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("spare", [225e6, 400e6, 500e6, 700e6, 900e6])
def test_factors_leave_blas_its_address_space(spare):
    """OpenBLAS hangs if it gets none."""
    program = f"""
import resource
from firedrake import *
from firedrake_fraclap import FracLap, FractionalSolver
V = FunctionSpace(UnitSquareMesh(128, 128), "CG", 1)
limit = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + int({spare})
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
u, A = Function(V), FracLap(V, 0.5)
F = (A(u) + 1e3 * u - 1) * TestFunction(V) * dx
FractionalSolver(F, u, solver_parameters=dict(fractional_method="stand_in")).solve()
print(errornorm(A.resolvent(1e-3)(1e-3), u) / norm(u))
"""
    ended = subprocess.run([sys.executable, "-c", program], timeout=120, capture_output=True, text=True)
    if spare < 400e6 and ended.returncode:
        assert "memory" in ended.stderr.lower()
    else:
        assert float(ended.stdout) < 1e-5
