"""The faults of PETSc and petsctools that ``compat/petsc.py`` works around, shown without this package.

If a test fails on every supported release, its workaround can go.
"""

import os
import subprocess
import sys
from importlib.metadata import version

import pytest

# The program prints how many references to a vector are dropped when a KSP is freed, beyond those that the KSP took.
DOUBLE_FREE = """
import sys
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc

A = PETSc.Mat().createAIJ((8, 8))
for row in range(8):
    A[row, row] = row + 1.0
A.assemble()
x, b = A.createVecs()
b.set(1.0)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setFromOptions()
if ksp.pc.getType() == "mg":
    ksp.pc.setMGInterpolation(1, A.copy())
try:
    ksp.solve(b, x)
    outcome = "NaN" if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF else "solved"
except PETSc.Error:
    outcome = "error"
vector = b if ksp.pc.getType() == "mg" else ksp.getSolution()
spare = 4  # references that keep this process alive
for _ in range(spare):
    vector.incRef()
ksp.destroy()
ours = spare + (2 if vector == x else 1)
print(outcome, ours - vector.getRefCount())
"""
CYCLE = "-ksp_type preonly -pc_type mg -pc_mg_levels 2 -pc_mg_galerkin both -mg_levels_pc_type jacobi"
CHEBYSHEV = "-ksp_type chebyshev -pc_type none -ksp_divtol 1e308"

HANG_AT_EXIT = """
import sys
from petsc4py import PETSc

vector = PETSc.Vec().create(PETSc.COMM_WORLD)
if PETSc.COMM_WORLD.rank < int(sys.argv[1]):
    vector.incRef()
vector.destroy()
print("finished", flush=True)
"""

LOST_OPTION = """
import petsctools

PETSc = petsctools.init([])
PETSc.Options()["mine_pc_type"] = "gamg"
with petsctools.OptionsManager({"pc_type": "lu"}, "mine").inserted_options():
    pass
print("kept" if "mine_pc_type" in PETSc.Options() else "lost")
"""


def run(*command, seconds):
    """Return a command's output as words, and its exit code, which is None if it had to be stopped."""
    # MPI leaves variables behind that would tie the new processes to this one.
    kept = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_rmaps", "OMPI_MCA_mpi_yield")
    environment = {k: v for k, v in os.environ.items() if k.startswith(kept) or not k.startswith(("OMPI_", "PMIX_"))}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            return process.communicate(timeout=seconds)[0].split(), process.returncode
        except subprocess.TimeoutExpired:
            process.terminate()
            return process.communicate(timeout=seconds)[0].split(), None


@pytest.mark.parametrize(
    ("options", "sound", "breaking", "outcome"),
    [
        (f"{CYCLE} -mg_levels_ksp_type", "richardson", "preonly", "error"),
        (f"{CHEBYSHEV} -ksp_chebyshev_eigenvalues", "1,8", "1e-99,2e-99", "NaN"),
    ],
    ids=["an error in a cycle", "a NaN in Chebyshev"],
)
def test_a_broken_ksp_frees_a_vector_that_it_does_not_own(options, sound, breaking, outcome):
    """The reason for ``never_free``."""
    command = sys.executable, "-c", DOUBLE_FREE, *options.split()
    assert run(*command, sound, seconds=60) == (["solved", "0"], 0)
    assert run(*command, breaking, seconds=60) == ([outcome, "1"], 0)


def test_petsctools_2026_0_deletes_an_option_that_overrides_a_parameter():
    """The reason for ``not_yet_set``, which can go with that release."""
    expected = "lost" if version("petsctools").startswith("2026.0") else "kept"
    assert run(sys.executable, "-c", LOST_OPTION, seconds=60) == ([expected], 0)


@pytest.mark.slow
def test_petsc_hangs_at_exit_if_only_some_ranks_have_an_object():
    """The reason for ``keep_an_object_on``."""
    command = "mpiexec", "-n", "2", sys.executable, "-c", HANG_AT_EXIT
    assert run(*command, "2", seconds=60) == (["finished"] * 2, 0)
    assert run(*command, "1", seconds=20) == (["finished"] * 2, None)


ONE_RANK_WRITES = """
from firedrake import *
from firedrake_fraclap.compat.storage import agree_on_halos
u = Function(FunctionSpace(UnitIntervalMesh(4), "CG", 1))
u.dat.data_wo, u.dat.data_ro_with_halos  # the first write makes a PETSc vector on all ranks
if u.comm.rank == 0:
    u.dat.data_wo[...] = 1.0
before = u.comm.allreduce(u.dat.halo_valid + 0)
agree_on_halos(u.comm, [u])
print(f"{before}->{u.comm.allreduce(u.dat.halo_valid + 0)}", flush=True)
"""


@pytest.mark.slow
def test_a_write_on_one_rank_leaves_the_other_with_a_valid_halo(monkeypatch):
    """The reason for ``agree_on_halos``. PyOP2's strict mode would wait at the write."""
    monkeypatch.delenv("PYOP2_SPMD_STRICT")
    assert run("mpiexec", "-n", "2", sys.executable, "-c", ONE_RANK_WRITES, seconds=60) == (["1->0"] * 2, 0)
