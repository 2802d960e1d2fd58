"""The default preconditioner: the symbol where that is good, and the sparse approximation where it is not."""

import firedrake as fd
import hard
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from kits import vector_of
from oracle import CAN_FACTOR, LU, Dense, dense, distance, gather, noise, square

from firedrake_fraclap import FracLap, FractionalSolver
from firedrake_fraclap.preconditioners import factors
from firedrake_fraclap.preconditioners.symbol import SymbolInverse
from firedrake_fraclap.quadrature.powers import few_poles

needs_factors = pytest.mark.skipif(not CAN_FACTOR, reason="this PETSc has no parallel LU for the sparse approximation")


@pytest.fixture
def made(monkeypatch):
    """The names of the inverses that have been made, in order."""
    names = []
    for kind in factors.Factors, SymbolInverse:

        def record(self, *arguments, kind=kind, original=kind.__init__):
            original(self, *arguments)
            names.append(kind.__name__)

        monkeypatch.setattr(kind, "__init__", record)
    return names


@pytest.mark.parametrize("power", [-0.9, -0.3, 0.05, 0.5, 0.97])
@pytest.mark.parametrize("error", [0.2, 0.01])
def test_a_few_poles(power, error):
    lam = np.geomspace(3e-7, 0.02, 500)
    rule = few_poles(power, lam[0], lam[-1], error)
    assert np.abs(np.log(rule(lam) / lam**power)).max() <= 1.02 * error and len(rule.shifts) <= (
        3 if error > 0.1 else 6
    )
    assert 0 < rule(np.zeros(1))[0] < np.inf


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("problem", hard.HARD, ids=lambda problem: problem.__name__)
@needs_factors
def test_a_hard_equation_in_a_few_iterations(problem):
    F, u, bcs = problem(square(16 if problem is hard.stokes else 32))
    solver = FractionalSolver(F, u, bcs)
    counts, first = hard.steps_of(solver), vector_of(fd.assemble(F))
    solver.solve()
    assert max(counts) <= (60 if problem is hard.helmholtz else 30)
    assert solver.snes.getFunctionNorm() < 1e-7 * np.linalg.norm(first)


def test_a_contrast_against_dense_algebra(made, capfd):
    V = square(12)
    oracle, (F, u, _), x = Dense(V), hard.contrast(V), fd.SpatialCoordinate(V.mesh())[0]
    FractionalSolver(F, u, solver_parameters={"snes_view": None}).solve()
    loads, free = oracle.M @ oracle.vectors, oracle.free
    matrix = loads * oracle.values**0.5 @ loads.T + dense(
        fd.conditional(x < 0.5, 1e6, 1) * fd.TrialFunction(V) * fd.TestFunction(V) * dx
    )
    exact = np.linalg.solve(matrix[np.ix_(free, free)], oracle.M.sum(axis=1)[free])
    assert gather(u)[free] == pytest.approx(exact, abs=1e-7 * exact.max())
    assert made == ["SymbolInverse", "Factors"] and "a sparse approximation with" in capfd.readouterr().out


@pytest.mark.parametrize("method", ["fgmres", "gmres"])
def test_an_inverse_is_kept_while_it_serves(made, method):
    V = square(16)
    A, u, v, old, dt = FracLap(V, 0.5), noise(V), fd.TestFunction(V), fd.Function(V), fd.Constant(0.01)
    jump = fd.Constant(1.0)
    reaction = fd.conditional(fd.SpatialCoordinate(V.mesh())[0] < 0.5, jump, 1)
    solver = FractionalSolver(
        (u - old + dt * (A(u) + reaction * u + 0.1 * u**3)) * v * dx, u, solver_parameters={"ksp_type": method}
    )
    for contrast, expected in (1, "SymbolInverse"), (1e5, "Factors"), (1, "Factors"):
        jump.assign(contrast), made.clear(), u.assign(noise(V))
        for _ in range(4):
            old.assign(u), solver.solve()
        assert made[-1] == expected and made.count(expected) == 1


def test_the_symbol_couples_the_components_of_a_vector(made):
    V = square(24)
    for method in "auto", "symbol":
        solver = FractionalSolver(*hard.schroedinger(V), solver_parameters={"fractional_method": method})
        solver.solve()
        assert solver.snes.getLinearSolveIterations() <= 12 and set(made) == {"SymbolInverse"}


def test_a_long_solve_says_what_it_lacks(monkeypatch):
    monkeypatch.setattr(factors, "rank_memory", lambda comm: 1e4)
    solver = FractionalSolver(
        *hard.helmholtz(square(24)), solver_parameters={"ksp_max_it": 110, "ksp_gmres_restart": 5}
    )
    with pytest.warns(RuntimeWarning, match="100 iterations so far.*GiB"), pytest.raises(fd.ConvergenceError):
        solver.solve()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("lacking", ["memory", "package"])
def test_without_factors_it_carries_on_with_the_symbol(lacking, made, monkeypatch):
    V = square(12)
    if lacking == "memory":
        monkeypatch.setattr(factors, "rank_memory", lambda comm: 1e4)
    else:
        monkeypatch.setattr(factors, "PACKAGES", ())
    (F, u, bc), right = hard.beside_poisson(V), hard.beside_poisson(V)
    FractionalSolver(F, u, bc).solve()
    split = {"pc_type": "fieldsplit", "fieldsplit_0_pc_type": "none", "fieldsplit_1_pc_type": LU}
    FractionalSolver(*right, solver_parameters=split).solve()
    assert distance(u.sub(1), right[1].sub(1)) < 1e-6
    assert ("Factors" in made) == (lacking == "package" and V.comm.size == 1)  # PETSc's own LU is serial
    if "Factors" not in made:
        with pytest.raises(
            fd.ConvergenceError,
            match="sparse approximation.*" + ("GiB" if lacking == "memory" and CAN_FACTOR else "MUMPS") + ".*`Jp`",
        ):
            FractionalSolver(F, u.zero(), bc, solver_parameters={"ksp_max_it": 15}).solve()
        with pytest.warns(RuntimeWarning, match="in place of the sparse approximation"):
            FractionalSolver(F, u.zero(), bc, solver_parameters={"fractional_method": "stand_in"}).solve()
        assert distance(u.sub(1), right[1].sub(1)) < 1e-6


@pytest.mark.parallel([1, 2])
def test_a_saddle_point_as_jp_under_factors_that_do_not_pivot():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 2)
    W, (x, y) = V * fd.FunctionSpace(V.mesh(), "CG", 1), fd.SpatialCoordinate(V.mesh())
    A, w, expected = FracLap(V, 0.7, bcs=fd.DirichletBC(V, 0, (1, 3, 4))), fd.Function(W), fd.Function(W)
    (u, p), (a, r), (v, q) = fd.split(w), fd.TrialFunctions(W), fd.TestFunctions(W)
    F = (inner(A(u) - fd.as_vector([y * y, -x * y]), v) - p * fd.div(v) - q * fd.div(u)) * dx
    Jp = (inner(grad(a), grad(v)) - r * fd.div(v) - q * fd.div(a)) * dx
    FractionalSolver(F, w).solve()
    expected.assign(w)
    serial = {"pc_factor_mat_solver_type": "petsc"} if W.comm.size == 1 else {}
    FractionalSolver(F, w.zero(), Jp=Jp, solver_parameters=serial).solve()
    assert distance(w.sub(0), expected.sub(0)) < 1e-6


@pytest.mark.parametrize("power", [-2.4, -1, -0.4, 1, 1.5, 2])
def test_the_stand_in_of_any_power_and_of_nested_operators(power):
    V = square(12)
    A, u, v, f, oracle = (
        FracLap(V, 0.4, bcs=None),
        fd.Function(V),
        fd.TestFunction(V),
        noise(V),
        Dense(V, bcs=None, null=1),
    )
    size = 100.0**-power
    for term, symbol in (
        (A(u, power), lambda lam: lam**power),
        (A(A(2 * u), power) / 10, lambda lam: lam ** (power + 0.4) / 5),
    ):
        solver = FractionalSolver(
            (u + fd.Constant(size) * term - f) * v * dx, u.zero(), solver_parameters={"fractional_method": "stand_in"}
        )
        solver.solve()
        assert oracle.error(u, oracle.function(lambda lam, symbol=symbol: 1 / (1 + size * symbol(lam)), f, 1.0)) < 1e-6
        assert solver.snes.getLinearSolveIterations() <= 20


@pytest.mark.parallel([1, 2])
@needs_factors
def test_the_adjoint_solve_under_bounds_goes_over_too(made, tape):
    V = square(12)
    x, m, u, v = fd.SpatialCoordinate(V.mesh())[0], fd.Function(V).assign(1), fd.Function(V), fd.TestFunction(V)
    F = (FracLap(V, 0.5)(u) + fd.conditional(x < 0.5, 1e6, 1) * u + u.dx(1) - m) * v * dx
    FractionalSolver(F, u).solve((fd.Function(V).assign(-1), fd.Function(V).assign(0.12 * m)))
    j = fd.assemble(u**2 * dx)
    made.clear()
    assert gather(ReducedFunctional(j, Control(m)).derivative()).sum() == pytest.approx(
        2 * j, rel=1e-6
    )  # u is linear in m
    assert made[-1] == "Factors" and gather(u).max() == 0.12


def test_an_equation_with_a_real_block_and_no_operator():
    V = square(8)
    W, f = V * fd.FunctionSpace(V.mesh(), "R", 0), noise(V)
    w, (v, q), oracle = fd.Function(W), fd.TestFunctions(W), Dense(V, bcs=None, null=1)
    u, c = fd.split(w)
    solver = FractionalSolver((inner(grad(u), grad(v)) + (c - f) * v + u * q) * dx, w)
    solver.solve()
    assert oracle.error(w.sub(0), oracle.solve(1, f)) < 1e-7 and solver.snes.getLinearSolveIterations() <= 6


def test_the_factors_of_a_saddle_point_are_no_larger_than_foreseen():
    if not fd.PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("only MUMPS can put pivots off")
    solver = FractionalSolver(*hard.stokes(square(16)), solver_parameters={"fractional_method": "stand_in"})
    solver.solve()
    lu = solver.snes.ksp.pc.getPythonContext()._choice.inverse._lu.getFactorMatrix()
    foreseen, entries = lu.getMumpsInfog(20), lu.getMumpsInfog(29)
    assert entries == foreseen > 0
    assert lu.getMumpsInfog(19) < 1000  # the megabytes that it has reserved


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("pressure", "inertia", "outflow"),
    [(("CG", 1), 0, False), pytest.param(("DG", 0), 1e4, True, marks=pytest.mark.slow)],
    ids=["steady", "a step with an outflow"],
)
def test_a_saddle_point_and_its_adjoint_need_no_factors(pressure, inertia, outflow, tape):
    V = square(8)
    U, (x, y) = fd.VectorFunctionSpace(V.mesh(), "CG", 2), fd.SpatialCoordinate(V.mesh())
    W, m = U * fd.FunctionSpace(V.mesh(), *pressure), fd.Function(V).assign(1)
    A = FracLap(U, 0.75, bcs=fd.DirichletBC(U, 0, (1, 3, 4) if outflow else "on_boundary"))
    w = fd.Function(W)
    (u, p), (v, q), f = fd.split(w), fd.TestFunctions(W), m * fd.as_vector([fd.sin(3 * y) * x, x * x])
    F = (inner(inertia * u + A(u) + u.dx(0) - f, v) - 1e-6 * p * fd.div(v) + 1e9 * q * fd.div(u)) * dx
    solver = FractionalSolver(F, w, solver_parameters={"fractional_method": "symbol", "ksp_max_it": 30})
    solver.solve()
    j = fd.assemble(inner(u, u) * dx)
    assert gather(ReducedFunctional(j, Control(m)).derivative()).sum() == pytest.approx(2 * j, rel=1e-6)
    found = w.sub(0).copy(deepcopy=True)
    FractionalSolver(F, w.zero(), solver_parameters={"fractional_method": "stand_in"}).solve()
    assert distance(found, w.sub(0)) < 1e-6


@pytest.mark.parallel(2)
@needs_factors
def test_the_stand_in_of_a_whole_power_that_outweighs_the_local_terms():
    mesh = fd.SquareMesh(8, 8, 1e-3)
    U, x = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[0]
    w = fd.Function(U * fd.FunctionSpace(mesh, "CG", 1))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    F = (inner(FracLap(U, 1)(u) + u, v) - x * v[1] - p * fd.div(v) - q * fd.div(u)) * dx
    solver = FractionalSolver(F, w, solver_parameters={"fractional_method": "stand_in", "ksp_max_it": 30})
    solver.solve()
    assert solver.snes.getLinearSolveIterations() <= 6
