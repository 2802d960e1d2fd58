"""Options that make a solver inexact, unsymmetric or unusable."""

import gc
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from oracle import LU, MAXRSS_UNIT, Dense, distance, noise, square

from firedrake_fraclap import AccuracyWarning, FracLap
from firedrake_fraclap.solvers.pencil import Views
from firedrake_fraclap.solvers.shifted import factors

PETSc = fd.PETSc


def needs(package):
    return pytest.mark.skipif(not PETSc.Sys.hasExternalPackage(package), reason=f"this PETSc has no {package}")


@pytest.fixture(scope="module")
def problem():
    V = square(24)
    oracle, f = Dense(V), noise(V)
    return V, f, lambda u: oracle.error(u, oracle.solve(0.5, f))


def test_factors_are_not_reused_for_another_shift():
    V = square(6)
    oracle, f = Dense(V), noise(V)
    A = FracLap(V, 0.5, solver_parameters={"ksp_type": "preonly", "pc_type": "lu", "ksp_reuse_preconditioner": True})
    for k in range(22):
        assert oracle.error(A.resolvent(0.01 * 1.3**k)(f), oracle.resolvent(0.5, 0.01 * 1.3**k, f)) <= 1e-8


class SinglePrecision:
    """An LU factorisation in floats."""

    def setUp(self, pc):
        matrix = pc.getOperators()[1]
        self.dense = matrix.getValues(*[range(matrix.size[0])] * 2).astype("f4")

    def apply(self, pc, x, y):
        from scipy.linalg import solve

        y.array[:] = solve(self.dense, x.array_r.astype("f4"), assume_a="pos")


MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.mark.parametrize(
    "parameters",
    [
        pytest.param({**MUMPS, "mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-3}, marks=needs("mumps")),
        {"pc_type": "cholesky", "ksp_type": "richardson", "ksp_richardson_scale": 0.5, "ksp_rtol": 0.1},
        {
            "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor", "pc_sor_local_forward": None},
            "ksp_type": "gmres",
        },
        {"mg_levels": {"ksp_type": "gmres", "pc_type": "jacobi"}, "ksp_type": "fgmres"},
        {"ksp_reuse_preconditioner": True},
        *({"pc_mg_levels": count} for count in (1, 2, 9)),
    ],
)
def test_an_inexact_solver_is_refined_to_tol(problem, parameters):
    V, f, error = problem
    A = FracLap(V, 0.5, solver_parameters=parameters)
    for _ in range(2):
        assert error(A.solve(f)) <= A.stats.error_bound <= 1e-8


@pytest.mark.parametrize("level", ["mg_levels", "mg_fine"])
def test_a_cycle_without_smoothing_is_not_believed(level):
    """It is symmetric, and CG converges in its norm, which is blind to all that the coarse levels lack."""
    V = square(20)
    with pytest.raises(fd.ConvergenceError, match="solver_parameters"):
        FracLap(V, 0.5, solver_parameters={level: {"ksp_max_it": 0}}).solve(noise(V))


@pytest.mark.parametrize(
    "parameters",
    [
        {"mg_levels": {"ksp_type": "preonly", "pc_type": "jacobi"}},
        {"mg_coarse": {"ksp_type": "chebyshev", "pc_type": "none", "ksp_chebyshev_eigenvalues": "1e-9,2e-9"}},
        {"ksp_type": "chebyshev", "pc_type": "none", "ksp_chebyshev_eigenvalues": "1e-99,2e-99"},
    ],
    ids=["an error in a cycle", "a NaN in a cycle", "a NaN outside"],
)
def test_a_broken_solver_does_not_kill_the_process_when_it_is_dropped(problem, parameters):
    V, f, error = problem
    A = FracLap(V, 0.5, solver_parameters={"mg_coarse_ksp_divtol": 1e308, "ksp_divtol": 1e308, **parameters})
    for _ in range(2):
        with pytest.raises(fd.ConvergenceError):
            A.solve(f)
    del A
    gc.collect()
    assert error(FracLap(V, 0.5).solve(f)) <= 1e-8


def test_factors_in_single_precision():
    V = square(8)
    parameters = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.SinglePrecision"}
    Dense(V).check(FracLap(V, 0.5, solver_parameters=parameters), 0.5)


SHIFTED = {"pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": 0.9, "pc_factor_shift_amount": 1e-3}


@pytest.mark.parametrize(
    "parameters", [{"pc_type": "lu", **SHIFTED}, pytest.param({**MUMPS, "mat_mumps_cntl_4": 2.0}, marks=needs("mumps"))]
)
def test_factors_that_cannot_be_refined_are_warned_of(problem, parameters):
    V, f, error = problem
    A = FracLap(V, 0.5, solver_parameters=parameters)
    with pytest.warns(AccuracyWarning, match="inexact factorisation"):
        assert 1e-8 < error(A.solve(f)) < A.stats.error_bound


def test_pc_mg_levels_limits_the_hierarchy(capfd):
    FracLap(square(48), 1, solver_parameters={"pc_mg_levels": 2, "ksp_view": None}).solve(1.0)
    assert "levels=2" in capfd.readouterr().out
    with pytest.raises(ValueError, match="pc_mg_levels"):
        FracLap(square(4), 1, solver_parameters={"pc_mg_levels": 0})


@pytest.mark.parametrize(
    "package",
    [pytest.param("umfpack", marks=needs("umfpack")), pytest.param("klu", marks=[needs("klu"), pytest.mark.slow])],
)
def test_the_budget_holds_for_packages_that_report_no_fill(package):
    """Memory is measured in a process of its own. Keeping all 40 factors would take over 150 MB."""
    program = f"""
import resource
from firedrake import *
from firedrake_fraclap import BesselQuadrature, FracLap
from firedrake_fraclap.solvers import engine
engine.rank_memory = lambda comm: 4 * 40e6
V = FunctionSpace(UnitCubeMesh(13, 13, 13), "CG", 1)
options = dict(pc_type="lu", pc_factor_mat_solver_type="{package}")
FracLap(V, 1, solver_parameters=options).solve(1.0)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
FracLap(V, 0.5, quadrature=BesselQuadrature(0.5, 1, 40), compress=False, solver_parameters=options).solve(1.0)
print({MAXRSS_UNIT} * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before))
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 40e6


@pytest.mark.parallel(2)
def test_a_petsc_without_mumps(monkeypatch):
    """The user's own factors serve the solves, and the probe must not ask for any."""
    for module in "factors", "search", "selection":
        monkeypatch.setattr(f"firedrake_fraclap.solvers.shifted.{module}.can_factor", lambda pencil: False)
    monkeypatch.setattr(factors.DirectSolver, "probe", None)
    V = square(12)
    oracle, f = Dense(V), noise(V)
    for parameters in {"pc_type": LU}, {"pc_type": "redundant", "ksp_type": "preonly"}:
        assert (
            oracle.error(FracLap(V, 0.5, groups=1, solver_parameters=parameters).solve(f), oracle.solve(0.5, f)) <= 1e-8
        )
        with pytest.raises(ValueError, match="indefinite"):
            FracLap(V, 0.5, reaction=-45.0, groups=1, solver_parameters=parameters).solve(f)


def test_a_missing_package_is_named(problem):
    V, f, _ = problem
    with pytest.raises(fd.ConvergenceError, match="nosuchpackage"):
        FracLap(V, 0.5, solver_parameters={"pc_type": "lu", "pc_factor_mat_solver_type": "nosuchpackage"}).solve(f)


@pytest.mark.parallel(2)
def test_serial_factors_on_a_split_mesh_are_refused_with_advice_that_works():
    V, parameters = square(12), {"pc_type": "cholesky", "pc_factor_mat_solver_type": "petsc"}
    oracle, f = Dense(V), noise(V)
    with pytest.raises(fd.ConvergenceError, match="`groups` equal to the rank count"):
        FracLap(V, 0.5, groups=1, solver_parameters=parameters).solve(f)
    assert oracle.error(FracLap(V, 0.5, groups=2, solver_parameters=parameters).solve(f), oracle.solve(0.5, f)) <= 1e-8


@pytest.mark.parallel(2)
def test_without_parallel_factors_each_rank_is_a_group(monkeypatch):
    V = square(128)
    usual = FracLap(V, 0.5, tol=1e-4)
    expected = usual.solve(1.0)
    monkeypatch.setattr(factors, "PACKAGES", ())
    A = FracLap(V, 0.5, tol=1e-4, solver_parameters={"pc_type": "cholesky"})
    assert distance(A.solve(1.0), expected) <= 2e-4
    assert [len(each.stats.group_shifts) for each in (usual, A)] == [1, 2]


class OwnFiredrakePC(fd.AssembledPC):
    pass


@pytest.mark.parametrize(
    ("parameters", "name"),
    [
        ({"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}, "firedrake.AssembledPC"),
        ({"mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}}, "firedrake.ASMStarPC"),
        ({"mg_coarse": {"pc_type": "python", "pc_python_type": f"{__name__}.OwnFiredrakePC"}}, "OwnFiredrakePC"),
        (
            {"pc_type": "composite", "pc_composite_pcs": "python", "sub_0_pc_python_type": "firedrake.PatchPC"},
            "PatchPC",
        ),
        ({"pc_type": "ksp", "ksp_pc_type": "python", "ksp_pc_python_type": "firedrake.P1PC"}, "P1PC"),
        ({"pc_type": "redundant", "redundant_pc_type": "python", "redundant_pc_python_type": "firedrake.PMGPC"}, "PMG"),
        ({"pc_type": "patch"}, "patch"),
    ],
)
def test_preconditioners_that_need_a_mesh_are_refused_by_name(parameters, name):
    with pytest.raises(ValueError, match=f"{name}.*needs a form"):
        FracLap(square(4), 0.5, solver_parameters=parameters)


def test_a_permeability_in_square_metres(solver):
    V = square(12, 3)
    small, plain = (FracLap(V, 0.5, coefficient=k, solver_parameters=solver).solve(1.0) for k in (1e-15, 1))
    assert distance(small.assign(1e-15**0.5 * small), plain) <= 2e-8 and fd.norm(plain) == pytest.approx(
        0.187468, abs=1e-6
    )


def test_a_product_survives_an_interrupt_that_leaves_an_array_in_its_vectors():
    matrix = PETSc.Mat().createAIJ((2, 2), csr=([0, 1, 2], [0, 1], [2.0, 3.0]), comm=PETSc.COMM_SELF)
    views = Views(matrix)
    cut_short = views(np.ones(2), np.zeros(2))
    cut_short.__enter__()
    with views(np.ones(2), result := np.zeros(2)) as vectors:
        matrix.mult(*vectors)
    assert result.tolist() == [2, 3]
