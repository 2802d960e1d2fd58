"""What reaches PETSc, and what comes back."""

import re
import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from oracle import AMG, CHOLESKY, Dense, gather, noise, square

from firedrake_fraclap import AMG_PARAMETERS, AccuracyWarning, BesselQuadrature, FracLap

PETSc = fd.PETSc
PACKAGE = "mumps" if PETSc.Sys.hasExternalPackage("mumps") else "petsc"


@pytest.fixture(scope="module")
def problem():
    V = square(24)
    oracle, f = Dense(V), noise(V)
    return V, f, lambda u: oracle.error(u, oracle.solve(0.5, f))


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        (AMG_PARAMETERS, ["type: cg", "type: mg", "type: sor", "NATURAL"]),
        ({"ksp_type": "fgmres"}, ["type: fgmres", "type: mg"]),
        ({"ksp_norm_type": "unpreconditioned"}, ["UNPRECONDITIONED"]),
        ({"pc_mg_cycle_type": "w", "pc_gamg_coarse_eq_limit": 10}, ["cycles=w"]),
        ({"mg_levels": {"ksp_type": "chebyshev", "pc_type": "jacobi"}}, ["type: chebyshev", "type: jacobi"]),
        ({"mg_coarse_pc_type": "svd"}, ["type: svd"]),
        ({"ksp_type": "preonly", "pc_type": "gamg"}, ["type: preonly", "type: mg"]),
        ({"pc_type": "none"}, ["type: cg", "type: none"]),
        ({"ksp_type": "gmres", "pc_type": "ilu"}, ["type: gmres", "type: ilu"]),
        ({"ksp_type": "minres", "pc_type": "jacobi"}, ["type: minres"]),
        ({"pc_type": "lu", "pc_factor_mat_solver_type": PACKAGE}, ["type: preonly", "type: lu", PACKAGE]),
        ({"ksp_type": "cg", "pc_type": "cholesky"}, ["type: cg", "type: cholesky"]),
        ({"ksp_rtol": 1e-12}, ["relative=1e-12"]),
    ],
)
def test_solver_parameters_reach_petsc_and_tol_holds(problem, parameters, expected, capfd):
    V, f, error = problem
    given, before = {**parameters, "ksp_view": None}, PETSc.Options().getAll()
    assert error(FracLap(V, 0.5, solver_parameters=given).solve(f)) <= 1e-8
    printed = capfd.readouterr().out
    assert [word for word in expected if word not in printed] == []
    assert given == {**parameters, "ksp_view": None} and PETSc.Options().getAll() == before


def test_the_command_line_overrides_the_parameters(problem, capfd):
    V, f, error = problem
    options = PETSc.Options()
    options["mine_pc_type"], options["mine_ksp_converged_reason"] = "gamg", None
    try:
        A = FracLap(V, 0.5, solver_parameters={"pc_type": "lu"}, options_prefix="mine")
        assert error(A.solve(f)) <= 1e-8
        assert options["mine_pc_type"] == "gamg"
    finally:
        del options["mine_pc_type"], options["mine_ksp_converged_reason"]
    counts = [int(n) for n in re.findall(r"Linear mine_ solve converged .* iterations (\d+)", capfd.readouterr().out)]
    assert (len(counts), sum(counts), A.stats.coarsenings) == (A.stats.shifts, A.stats.iterations, 1)


def test_a_loose_stopping_rule_is_obeyed_with_a_warning(problem):
    V, f, error = problem
    A = FracLap(V, 0.5, solver_parameters={"ksp_rtol": 1e-3})
    with pytest.warns(AccuracyWarning, match="ksp_rtol"):
        assert 1e-8 < error(A.solve(f)) < A.stats.error_bound


@pytest.mark.parametrize("rule", [{"ksp_rtol": 1e-3}, {"ksp_atol": 1e-8, "ksp_rtol": 0}])
def test_a_loose_stopping_rule_does_not_spoil_the_lifting_unnoticed(problem, rule):
    V = problem[0]
    x = fd.SpatialCoordinate(V.mesh())[0]
    assert fd.errornorm(x, FracLap(V, 0.5, bcs=fd.DirichletBC(V, x, (1, 2)), solver_parameters=rule).solve(0)) < 1e-12


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"ksp_max_it": 1}, "DIVERGED_MAX_IT"),
        ({"ksp_max_it": 1, "ksp_error_if_not_converged": None}, "DIVERGED_ITS|DIVERGED_MAX_IT"),
        ({"ksp_type": "preonly", "pc_type": "sor"}, "STAGNATION"),
    ],
)
def test_a_failure_names_the_shift_and_the_reason(problem, parameters, reason):
    V, f, _ = problem
    A, out = FracLap(V, 0.5, solver_parameters=parameters), noise(V, 1)
    for _ in range(2):
        with pytest.raises(fd.ConvergenceError, match=rf"(?s)shift \d.*({reason})"):
            A.solve(f, out=out)
    assert np.array_equal(gather(out), gather(noise(V, 1)))


def test_the_log_shows_one_coarsening_and_two_assemblies(problem):
    V, f, _ = problem
    PETSc.Log.begin()
    names = ["FracLapCoarsen", "PCSetUp_GAMG+", "FracLapAssemble", "FracLapSolve"]

    def counts():
        return np.array([PETSc.Log.Event(name).getPerfInfo()["count"] for name in names])

    before, A = counts(), FracLap(V, 0.5, solver_parameters=AMG)
    A.solve(f), A.apply(A.solve(f)), A.resolvent(0.1)(f), A.propagator(0.1)(f), A.solve_many(f, [0.1, 0.9])
    assert (counts() - before).tolist() == [1, 1, 2, 7]  # solve_many makes two passes


@pytest.mark.parallel(2)
def test_the_coarsening_does_not_assemble_once_for_each_row():
    V, assembly = square(100), PETSc.Log.Event("MatAssemblyEnd")
    PETSc.Log.begin()
    before, A = assembly.getPerfInfo()["count"], FracLap(V, 0.5, groups=1)
    A.solve(1.0)
    assert A.stats.coarsenings == 1 and 0 < assembly.getPerfInfo()["count"] - before < V.dim() / 10


def test_factors_take_over_when_a_call_keeps_coming_back():
    V = square(70)
    A, f, solvers = FracLap(V, 0.5), noise(V), []
    first = A.solve(f)
    for _ in range(40):
        solvers.append((A.stats.solver, A.stats.setups))
        assert fd.errornorm(first, A.solve(f)) <= 2e-8 * fd.norm(first)
    assert solvers[0] == ("cg in 8 lanes + shared AMG", 0) and solvers[-1] == ("cholesky factors", 0)
    assert sum(setups for _, setups in solvers) == len(A.quadrature)


def test_factors_stay_within_their_budget(problem, monkeypatch):
    V, f, error = problem
    monkeypatch.setattr("firedrake_fraclap.solvers.engine.rank_memory", lambda comm: 2e6)
    A = FracLap(V, 0.5, solver_parameters={"pc_type": "cholesky"})
    A.solve(f)
    assert error(A.solve(f)) <= 1e-8
    assert len(A.quadrature) - 5 <= A.stats.setups < len(A.quadrature)


def test_a_long_rule_takes_no_more_memory_than_a_short_one(solver):
    V = square(30)
    peaks, f = [], noise(V)
    for nodes in 200, 2000:
        A = FracLap(V, 0.5, quadrature=BesselQuadrature(0.5, 3, nodes), compress=False, solver_parameters=solver)
        tracemalloc.start()
        A.solve(f)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1800 * 8 * V.dim() / 20


@pytest.mark.parametrize("solver", [None, AMG], ids=["lanes", "ksp"])
def test_a_mode_below_the_lower_bound_is_caught(problem, solver, lanes, monkeypatch):
    V, f, error = problem
    monkeypatch.setattr("firedrake_fraclap.solvers.shifted.selection.lowest_eigenvalue", lambda *_: (400.0, 2304.0))
    A = FracLap(V, 0.5, solver_parameters=solver)
    assert error(A.solve(f)) <= 1e-8
    assert A.stats.lambda_min < 2 * np.pi**2


@pytest.mark.parametrize(("degree", "jump"), [(1, 1e4), (2, 1), (3, 1)])
def test_iterations_stay_bounded_under_refinement(degree, jump):
    per_shift = []
    for n in 48 // degree, 192 // degree:
        V = square(n, degree)
        x, y = fd.SpatialCoordinate(V.mesh())
        kappa = fd.conditional((x - 0.5) * (y - 0.25) > 0, jump, 1.0) if jump > 1 else 1
        A = FracLap(V, 0.5, coefficient=kappa, tol=1e-6, solver_parameters=AMG)
        A.solve(noise(V))
        per_shift.append(A.stats.iterations / A.stats.shifts)
    assert per_shift[1] < min(1.5 * per_shift[0], 12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("degree", "arguments", "solver"),
    [
        (1, {}, "geometric"),
        (2, {"bcs": None}, "geometric"),
        (1, {"coefficient": [[1, 0], [0, 1e-4]]}, "AMG"),
        (1, {"solver_parameters": AMG}, "AMG"),
    ],
)
def test_a_mesh_hierarchy_is_used_where_it_is_good(degree, arguments, solver, geometric):
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(6 // degree, 6 // degree), 4)[-1], "CG", degree)
    A, f = FracLap(V, 0.5, groups=1, **arguments), noise(V)
    factored = FracLap(V, 0.5, tol=1e-9, **{**arguments, "solver_parameters": {"pc_type": CHOLESKY}})
    u, reference = A.resolvent(1.0)(f), factored.resolvent(1.0)(f)
    assert fd.errornorm(reference, u) <= 1.1e-8 * fd.norm(reference)
    assert solver in A.stats.solver


def test_stats_and_progress(problem, capfd):
    V, f, _ = problem
    A = FracLap(V, 0.5, solver_parameters=AMG, progress=True)
    shifts = len(A.quadrature)
    A.solve(f)
    first = A.stats
    assert f"{shifts}/{shifts} shifts" in capfd.readouterr().err
    assert (first.unknowns, first.shifts, first.coarsenings) == (23**2, shifts, 1)
    assert min(first.setup_time, first.solve_time) > 0
    assert re.search(rf"^iterations +{first.iterations}$", str(first), re.MULTILINE)
    assert A.quadrature.s == 0.5 and A.stats is first
    A.solve(f)
    assert (A.stats.coarsenings, A.stats.setup_time, A.stats.iterations) == (0, 0, first.iterations)
    capfd.readouterr()
    FracLap(V, 0.5).solve(f)
    assert capfd.readouterr() == ("", "")


def test_destroy_frees_the_solvers_and_a_later_call_rebuilds_them(problem):
    V, f, error = problem
    with FracLap(V, 0.5, solver_parameters=AMG) as A:
        A.solve(f)
    A.destroy()
    assert error(A.solve(f)) <= 1e-8 and A.stats.coarsenings == 1
