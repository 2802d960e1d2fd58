"""The compiled solver: where it runs, what PETSc shows of it, and when it gives way."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import cases
import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from oracle import AMG, Dense, Sines, distance, noise, square
from pyop2.configuration import configuration

from firedrake_fraclap import FracLap
from firedrake_fraclap.parallel.halo import Halo
from firedrake_fraclap.solvers.errors import Unsuitable
from firedrake_fraclap.solvers.shifted.krylov import KrylovSolver
from firedrake_fraclap.solvers.shifted.lanes import kernels
from firedrake_fraclap.solvers.shifted.lanes.solver import LaneSolver

WORLD = MPI.COMM_WORLD
LANES = "cg in 8 lanes + shared AMG"
pytestmark = [pytest.mark.usefixtures("lanes"), pytest.mark.timeout(200)]


@pytest.mark.parallel([2, 3, 4])
def test_a_split_mesh_with_several_levels():
    V = square(96, quadrilateral=True)
    sines = Sines(V, 96)
    for groups in 1, 2:
        A = FracLap(V, 0.5, tol=1e-10, groups=groups)
        for coefficients in sines.samples():
            exact = sines.function(coefficients * sines.values**-0.5)
            assert distance(A.solve(sines.function(coefficients)), exact) <= 1e-10
            assert A.stats.solver == LANES and A.stats.iterations < 20 * A.stats.shifts


@pytest.mark.parallel(4)
def test_ranks_without_unknowns():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    A = FracLap(V, 0.5, groups=1)
    Dense(V).check(A, 0.5)
    assert A.stats.solver == LANES


@pytest.mark.parallel([1, 4])
@pytest.mark.parametrize(("solver", "kind"), [(None, LaneSolver), (AMG, KrylovSolver)], ids=["lanes", "ksp"])
def test_the_cycle_is_symmetric_and_definite_on_any_number_of_ranks(solver, kind, monkeypatch):
    """Gauss-Seidel within each rank diverges for this operator."""
    V = fd.VectorFunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 2)
    u, v, _ = cases.symbols(V)
    form = (2 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) + 100 * fd.div(u) * fd.div(v)) * fd.dx
    probe, cycles = kind.probe, []

    def write_down_the_cycle(self, shift, load, out):
        first, size = sum(WORLD.allgather(len(load))[: WORLD.rank]), WORLD.allreduce(len(load))
        for each in (shift, 1e3) if not cycles else ():
            columns = [self.precondition(each, unit[first : first + len(load)].copy()) for unit in np.eye(size)]
            cycles.append(np.hstack(WORLD.allgather(np.array(columns))))
        return probe(self, shift, load, out)

    monkeypatch.setattr(kind, "probe", write_down_the_cycle)
    FracLap(V, 0.5, form=form, bcs=fd.DirichletBC(V, 0, 1), groups=1, solver_parameters=solver).solve(noise(V))
    assert len(cycles) == 2
    for cycle in cycles:
        assert np.abs(cycle - cycle.T).max() < 1e-5 * np.abs(cycle).max()
        assert np.linalg.eigvalsh(cycle)[0] > 0


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("integer", [np.int32, np.int64])
def test_the_halo_takes_indices_of_either_width(integer):
    rows = [4, 0, 5][WORLD.rank] if WORLD.size > 1 else 9
    first, wanted = sum(WORLD.allgather(rows)[: WORLD.rank]), np.array([8, 0, 3, 8, 4], dtype=integer)
    halo = Halo(WORLD, rows, [wanted])
    x, local = np.zeros((halo.size, 8), dtype=np.float32), halo.localise(wanted)
    x[:rows] = np.arange(first, first + rows)[:, None]
    halo.update(x)
    assert local.dtype == np.int32 and (x[local] == wanted[:, None]).all()
    x[:] = 0
    x[local] = 1
    halo.accumulate(x)
    assert (WORLD.size * np.isin(np.arange(first, first + rows), wanted) == x[:rows].T).all()


@pytest.mark.skipif((platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="for x86 under Linux")
@pytest.mark.parametrize(("flags", "needs"), [("-march=haswell", "avx2"), ("-march=x86-64", "sse2")])
def test_narrower_vectors(flags, needs, monkeypatch):
    """SSE2 takes the branch that NEON does."""
    if needs not in Path("/proc/cpuinfo").read_text():
        pytest.skip(f"this processor lacks {needs}")
    V = square(24)
    oracle, f, A = Dense(V), noise(V), FracLap(V, 0.5, tol=1e-10)
    monkeypatch.setitem(configuration, "cflags", flags)
    assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-10 and A.stats.solver == LANES


def test_the_floating_point_mode_is_left_alone():
    program = """
from mpi4py import MPI
import numpy as np
from firedrake_fraclap.solvers.shifted.lanes.kernels import load_kernels
load_kernels(MPI.COMM_SELF)
print((np.float32(1e-38) / np.float32(100)).view(np.int32) > 0)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["True"]


@pytest.mark.parametrize(("length", "coefficient"), [(1e-9, 1e25), (1e9, 1e-25), (1e-30, 1e-60), (1e30, 1e60)])
def test_any_units(length, coefficient):
    V = square(20)
    oracle, f = Dense(V), noise(V)
    exact = oracle.solve(0.3, f) * (coefficient / length**2) ** -0.3
    V.mesh().coordinates.dat.data[:] *= length
    A = FracLap(V, 0.3, coefficient=coefficient, tol=1e-10)
    assert oracle.error(A.solve(f), exact) <= 1e-10 and A.stats.solver == LANES


def test_a_point_source_whose_solutions_decay_to_nothing():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(600), "CG", 1)
    oracle, load, A = Dense(V), fd.Cofunction(V.dual()), FracLap(V, 0.1)
    load.dat.data[3] = 1.0
    assert oracle.error(A.solve(load), oracle.solve(0.1, load)) <= 1e-8
    assert oracle.error(A.apply(load), oracle.apply(0.1, load)) <= 1e-8 and A.stats.solver == LANES


def test_the_ksp_takes_over_where_floats_do_not_reach():
    """Both forms are weighted alike, so the spectrum is tame although the entries span 30 digits."""
    V = square(40)
    u, v, x = cases.symbols(V)
    weight = fd.exp(69 * x[0])
    arguments = {"coefficient": weight, "mass": weight * u * v * fd.dx}
    A, f = FracLap(V, 0.5, **arguments), noise(V)
    exact = FracLap(V, 0.5, tol=1e-10, solver_parameters={"pc_type": "cholesky"}, **arguments).solve(f)
    error, size = (fd.assemble(weight * each**2 * fd.dx) ** 0.5 for each in (A.solve(f) - exact, exact))
    assert error <= 1.01e-8 * size and A.stats.solver.startswith("cg + shared AMG")


def test_the_ksp_takes_over_in_the_middle_of_a_call(monkeypatch):
    V, solve = square(20), LaneSolver.solve

    def fail_in_the_second_batch(self, batch):
        if not batch.first:
            raise Unsuitable("floats do not resolve this operator")
        return solve(self, batch)

    monkeypatch.setattr(LaneSolver, "solve", fail_in_the_second_batch)
    A = FracLap(V, 0.5)
    Dense(V).check(A, 0.5)
    assert A.stats.solver.startswith("cg + shared AMG") and A.stats.coarsenings == 0


def test_petsc_shows_the_lanes(capfd):
    V = square(20)
    watch = dict.fromkeys(["ksp_view", "ksp_monitor", "ksp_converged_reason"])
    A = FracLap(V, 0.5, solver_parameters=watch, options_prefix="mine")
    fd.PETSc.Log.begin()
    A.solve(1.0), capfd.readouterr()
    before = fd.PETSc.Log.Event("KSPSolve").getPerfInfo()["count"]
    A.solve(noise(V))
    printed = capfd.readouterr().out
    counts = [int(n) for n in re.findall(r"Linear mine_ solve converged .* iterations (\d+)", printed)]
    assert A.stats.solver == LANES and counts @ np.array([8, A.stats.shifts - 8]) == A.stats.iterations
    assert printed.count("KSP Residual norm") == sum(counts) + 2
    assert fd.PETSc.Log.Event("KSPSolve").getPerfInfo()["count"] == before + 2
    assert "KSP Object: (mine_)" in printed and "a lane for each" in printed and "V-cycle in floats" in printed


@pytest.mark.parametrize(
    "option", [{"ksp_max_it": 99}, {"pc_gamg_threshold": 0.01}, {"ksp_monitor_true_residual": None}]
)
def test_any_other_option_selects_a_ksp_for_each_shift(option):
    A = FracLap(square(20), 0.5, solver_parameters=option)
    A.solve(1.0)
    assert A.stats.solver == "cg + shared AMG"


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
def test_stages_fill_their_lanes(s, capfd):
    A = FracLap(square(64), s, tol=1e-6, solver_parameters={"ksp_converged_reason": None})
    A.propagator(0.01)(1.0)
    assert capfd.readouterr().out.count("converged") <= A.stats.shifts / 8 + 1.5


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("clang") and shutil.which("ld.lld")), reason="it needs clang and lld")
def test_built_by_clang(tmp_path):
    program = """
from oracle import Dense, noise, square
from pyop2.compilation import LinuxClangCompiler, set_default_compiler
from firedrake_fraclap import FracLap
set_default_compiler(LinuxClangCompiler)
V = square(28)
A, oracle, f = FracLap(V, 0.5, tol=1e-10), Dense(V), noise(V)
print(oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-10, A.stats.solver)
"""
    library = Path(subprocess.check_output(["clang", "-print-file-name=libc.so"], text=True).strip()).parent
    settings = {"OMPI_CC": "clang", "MPICH_CC": "clang", "PYOP2_LDFLAGS": f"-L{library}"}
    settings |= {"PYOP2_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", program], env={**os.environ, **settings}, text=True)
    assert output.strip() == f"True {LANES}"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cause", ["no-such-flag", "on the last rank"])
def test_loops_that_cannot_be_built_leave_the_ksp_with_one_warning(cause, monkeypatch):
    def load(comm, original=kernels.load_kernels):
        attempts.append(original(comm))
        if comm.rank == comm.size - 1:
            raise OSError(cause)

    monkeypatch.setattr(kernels, "_failure", "")
    monkeypatch.setattr(kernels, *(("_FLAGS", (f"-f{cause}",)) if cause == "no-such-flag" else ("load_kernels", load)))
    V, kappa, attempts = square(28), fd.Constant(1.0), []
    A, oracle, f = FracLap(V, 0.5, coefficient=kappa, groups=1), Dense(V), noise(V)
    with pytest.warns(RuntimeWarning, match=f"cannot be built.*{cause}") as caught:
        A.solve(f)
        kappa.assign(4.0)
        A.solve(f)
        result = FracLap(V, 0.5, groups=1).solve(f)
    assert oracle.error(result, oracle.solve(0.5, f)) <= 1e-6 and A.stats.solver != LANES and len(attempts) <= 1
    assert caught[0].filename == __file__ and len(caught) == 1


@pytest.mark.parallel(2)
def test_all_ranks_warn_of_the_loops_if_one_has_not_yet(monkeypatch):
    """Or else one that takes warnings for errors leaves the others waiting."""
    monkeypatch.setattr(kernels, "_failure", "in its own group" if WORLD.rank else "")
    with pytest.warns(RuntimeWarning, match="in its own group"):
        assert not kernels.can_load_kernels(WORLD)
