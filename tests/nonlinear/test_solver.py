"""``FractionalSolver`` against dense algebra, and the iterations that its preconditioner takes."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from oracle import Dense, distance, gather, noise, scatter, square
from problems import cubic
from pyadjoint import stop_annotating
from scipy.optimize import fsolve, nnls

from firedrake_fraclap import MATFREE_PARAMETERS, FracLap, FractionalPC, FractionalSolver

pytestmark = pytest.mark.timeout(200)


def per_step(solver):
    return solver.snes.getLinearSolveIterations() / solver.snes.getIterationNumber()


def power(oracle, s):
    """M Lˢ on all degrees of freedom."""
    loads = oracle.M @ oracle.vectors[:, oracle.null :]
    return loads * oracle.values[oracle.null :] ** s @ loads.T


@pytest.mark.parallel([1, 2])
def test_a_second_order_term_beside_the_fractional_one():
    for n in 8, 64:
        V = square(n)
        A, f, u, w, v = FracLap(V, 0.5), noise(V), fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        solver = FractionalSolver((inner(grad(w), grad(v)) + A(w) * v) * dx == f * v * dx, u)
        solver.solve()
        assert solver.snes.getLinearSolveIterations() <= 15
        if n == 8:
            assert Dense(V).error(u, Dense(V).function(lambda lam: 1 / (lam + lam**0.5), f)) < 1e-7


def cahn_hilliard(V):
    x, y = fd.SpatialCoordinate(V.mesh())
    old, w = fd.Function(V).interpolate(0.1 + 0.3 * fd.cos(2 * fd.pi * x) * fd.cos(fd.pi * y)), fd.Function(V * V)
    w.sub(0).assign(old)
    (u, mu), (q, v), A = fd.split(w), fd.TestFunctions(w.function_space()), FracLap(V, 0.5, bcs=None)
    return ((u - old + 0.01 * A(mu)) * q + (mu - u**3 + old) * v - 0.05**2 * inner(grad(u), grad(v))) * dx, w, old


@pytest.mark.parallel([1, 2])
def test_cahn_hilliard_in_mixed_form():
    F, w, _ = cahn_hilliard(square(48))
    solver = FractionalSolver(F, w)
    solver.solve()
    assert per_step(solver) <= 25
    V = square(4)
    oracle, (F, w, old) = Dense(V, bcs=None, null=1), cahn_hilliard(V)
    FractionalSolver(F, w).solve()

    def residual(u):
        force = gather(fd.assemble((scatter(V, u) ** 3 - old) * fd.TestFunction(V) * dx)) + 0.05**2 * oracle.K @ u
        return oracle.M @ (u - gather(old)) + 0.01 * power(oracle, 0.5) @ np.linalg.solve(oracle.M, force)

    assert oracle.error(w.sub(0), fsolve(residual, gather(old), xtol=1e-11)) < 1e-7


def obstacle_problem(V):
    x, y = fd.SpatialCoordinate(V.mesh())
    obstacle = fd.Function(V).interpolate(0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    u = fd.Function(V).interpolate(fd.max_value(obstacle, 0))
    return FracLap(V, 0.5)(u) * fd.TestFunction(V) * dx, u, (obstacle, fd.Function(V).assign(np.inf))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("own", [True, False], ids=["FractionalSolver", "Firedrake"])
def test_the_obstacle_problem(own):
    V = square(16)
    oracle, (F, u, bounds) = Dense(V), obstacle_problem(V)
    if own:
        FractionalSolver(F, u).solve(bounds=bounds)
    else:
        problem = fd.NonlinearVariationalProblem(F, u, bcs=fd.DirichletBC(V, 0, "on_boundary"))
        solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters={**MATFREE_PARAMETERS, "snes_type": "vinewtonrsls"}
        )
        solver.solve(bounds=(bounds[0], bounds[1].assign(fd.PETSc.INFINITY)))
    root, exact = np.linalg.cholesky(power(oracle, 0.5)[np.ix_(oracle.free, oracle.free)]).T, np.zeros(V.dim())
    below = gather(bounds[0])[oracle.free]
    exact[oracle.free] = below + nnls(root, -root @ below)[0]
    assert oracle.error(u, exact) < 1e-6 and fd.assemble(u * dx) == pytest.approx(0.0538639, abs=2e-7)


def test_several_powers_nested_operators_and_a_gradient_of_one():
    V = square(8)
    oracle, f, u, v = Dense(V), noise(V), fd.Function(V), fd.TestFunction(V)
    A, B = FracLap(V, 0.3), FracLap(V, 0.8)
    for form, symbol in [
        ((100 * A(u) + B(u)) * v, lambda lam: 100 * lam**0.3 + lam**0.8),
        ((B(2 * A(u) + u) + u) * v, lambda lam: 2 * lam**1.1 + lam**0.8 + 1),
        ((A(B(u)) + u) * v, lambda lam: lam**1.1 + 1),
        (inner(grad(B(u)), grad(v)) + u * v, lambda lam: lam**1.8 + 1),
        ((B(u) - 9 * u) * v, lambda lam: lam**0.8 - 9),
    ]:
        solver = FractionalSolver((form - f * v) * dx, u.zero(), bcs=fd.DirichletBC(V, 0, "on_boundary"))
        solver.solve()
        assert oracle.error(u, oracle.function(lambda lam, symbol=symbol: 1 / symbol(lam), f)) < 1e-6
        assert per_step(solver) <= 25


def test_an_equation_without_the_operator():
    V = square(6)
    u, v, f = fd.Function(V), fd.TestFunction(V), noise(V)
    FractionalSolver((inner(grad(u), grad(v)) - f * v) * dx == 0, u, fd.DirichletBC(V, 0, "on_boundary")).solve()
    assert Dense(V).error(u, Dense(V).solve(1, f)) < 1e-8


def test_an_indefinite_equation():
    V = square(8)
    oracle, f, u = Dense(V), noise(V), fd.Function(V)
    FractionalSolver((FracLap(V, 0.8)(u) - 30 * u - f) * fd.TestFunction(V) * dx, u).solve()
    assert oracle.error(u, oracle.function(lambda lam: 1 / (lam**0.8 - 30), f)) < 1e-6


def test_nested_operators_in_firedrakes_own_solver():
    V = square(6)
    oracle, f, u, A, B = Dense(V), noise(V), fd.Function(V), FracLap(V, 0.3), FracLap(V, 0.4)
    F, bc = (A(B(u)) + u - f) * fd.TestFunction(V) * dx, fd.DirichletBC(V, 0, "on_boundary")
    with pytest.warns(UserWarning, match="full matrix.*use FractionalSolver"):
        fd.solve(F == 0, u, bcs=bc)
    assert oracle.error(u, oracle.resolvent(0.7, 1.0, f)) < 1e-6


def test_the_operators_conditions_are_inherited_and_must_not_be_contradicted():
    V = square(8)
    height, u, v = fd.Constant(1.0), fd.Function(V), fd.TestFunction(V)
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, height, (1, 2)))
    F = (A(u) + u - 3) * v * dx
    solvers = [FractionalSolver(F, u, bcs) for bcs in (None, fd.DirichletBC(V, 1, (1, 2)))]
    for solver in solvers:
        u.zero(), solver.solve()
        assert distance(u, A.resolvent(1)(3)) < 1e-7
    for bcs in [], fd.DirichletBC(V, 1, 1), [fd.DirichletBC(V, 0, (1, 2))]:
        with pytest.raises(ValueError, match="same `bcs`"):
            FractionalSolver(F, u, bcs)
    with pytest.raises(ValueError, match="same `bcs`"):
        FractionalSolver(F + FracLap(V, 0.3)(u) * v * dx, u)
    height.assign(2.0)
    with pytest.raises(ValueError, match="same `bcs`"):
        solvers[1].solve()
    FractionalSolver(A(fd.TrialFunction(V)) * v * dx == 3 * v * dx, u).solve()
    assert distance(u, A.solve(3)) < 1e-7
    with pytest.warns(UserWarning, match="same `bcs`"):
        fd.solve(F == 0, u, solver_parameters=MATFREE_PARAMETERS)


def test_fields_on_other_spaces_and_a_preconditioning_form():
    V = square(8)
    oracle, A, f, Q = Dense(V), FracLap(V, 0.5), noise(V), fd.FunctionSpace(V.mesh(), "DG", 1)
    w = fd.Function(V * Q)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(V * Q)
    split = {"pc_type": "fieldsplit", "fieldsplit_1_pc_type": "none", "fieldsplit_0_pc_type": "python"}
    split |= {"fieldsplit_0_pc_python_type": "firedrake_fraclap.SobolevPC", "fieldsplit_0_sobolev_s": 0.5}
    for parameters in None, split:
        FractionalSolver(((A(u) + p - f) * v + (p - u) * q) * dx, w.zero(), solver_parameters=parameters).solve()
        assert oracle.error(w.sub(0), oracle.resolvent(0.5, 1.0, f)) < 1e-6
    u, trial, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    laplace = inner(grad(trial), grad(v)) * dx
    for Jp in laplace, laplace + A(trial) * v * dx:
        solver = FractionalSolver((inner(grad(u), grad(v)) + (A(u) - f) * v) * dx, u.zero(), Jp=Jp)
        solver.solve()
        assert oracle.error(u, oracle.function(lambda lam: 1 / (lam + lam**0.5), f)) < 1e-7 and per_step(solver) <= 10


def test_a_singular_problem_and_one_that_is_solved_already(lanes):
    V = square(8)
    oracle, A, u = Dense(V, bcs=None, null=1), FracLap(V, 0.5, bcs=None, tol=1e-6), fd.Function(V)
    f, constants = oracle.samples()[1], fd.VectorSpaceBasis(constant=True, comm=V.comm)
    solver = FractionalSolver((A(u) - f) * fd.TestFunction(V) * dx, u, nullspace=constants)
    for _ in range(3):
        solver.solve()
        assert oracle.error(fd.Function(V).assign(u - fd.assemble(u * dx)), oracle.solve(0.5, f)) < 1e-5
        assert solver.snes.getIterationNumber() <= 3


def test_an_operator_that_depends_on_the_unknown():
    V = square(6)
    u = fd.Function(V)
    A = FracLap(V, 0.5, coefficient=1 + u**2)
    solver = FractionalSolver((A(u) - 5) * fd.TestFunction(V) * dx, u)
    solver.solve()
    assert distance(u, A.solve(5)) < 1e-7 and solver.snes.getIterationNumber() <= 6


def test_failures_and_bad_arguments(capfd):
    V = square(6)
    A, u, v, w = FracLap(V, 0.5), noise(V), fd.TestFunction(V), fd.TrialFunction(V)
    F, other = (A(u) + u**3 - 50) * v * dx, fd.VectorSpaceBasis([noise(square(3))])
    with pytest.raises(fd.ConvergenceError, match="DIVERGED_MAX_IT"):
        FractionalSolver(F, u, solver_parameters={"snes_max_it": 1, "snes_view": None}).solve()
    assert np.array_equal(gather(u), gather(noise(V))) and "L^0.5" in capfd.readouterr().out
    for call, error, words in [
        (lambda: FractionalSolver(F, 2 * u), TypeError, "^u "),
        (lambda: FractionalSolver(A(u), u), TypeError, "^F "),
        (lambda: FractionalSolver(F, fd.Function(V)), ValueError, "depend on u"),
        (lambda: FractionalSolver(A(w) * v * dx == u * v * dx, u), ValueError, "must not contain u"),
        (lambda: FractionalSolver(F, u, bcs=1), TypeError, "^bcs "),
        (lambda: FractionalSolver(F, u, Jp=F), ValueError, "^Jp "),
        (lambda: FractionalSolver(F, u, solver_parameters={"snes_type": "vinewtonssls"}), ValueError, "^vinewtonssls"),
        (lambda: FractionalSolver(F, u, solver_parameters={"pc_type": "patch"}), ValueError, "PatchPC"),
        (lambda: FractionalSolver(F, u, nullspace=u), TypeError, "^nullspace "),
        (lambda: FractionalSolver(F, u, transpose_nullspace=other), ValueError, "^transpose_nullspace "),
        (lambda: FractionalSolver(F, u, appctx=1), TypeError, "^appctx "),
        (lambda: FractionalSolver(F, u, form_compiler_parameters=1), TypeError, "^form_compiler_parameters "),
        (lambda: FractionalSolver(F, u).solve(bounds=(0, 1)), ValueError, "^bounds"),
        (lambda: FractionalSolver(F, u).solve(bounds=(u, fd.Function(V))), ValueError, "lower below"),
        (lambda: fd.assemble(A(w) * v * dx), ValueError, "use FractionalSolver"),
    ]:
        with pytest.raises(error, match=words):
            call()


def nonlinear_model(V, m):
    A = FracLap(V, m["s"], coefficient=m["coefficient"], bcs=fd.DirichletBC(V, m["boundary"], (1, 3)), tol=1e-10)
    u, v = fd.Function(V), fd.TestFunction(V)
    F = (A(u) + m["coefficient"] * u**3 + 0.1 * u.dx(0) - 5 * m["source"]) * v * dx
    FractionalSolver(F, u, solver_parameters={"snes_rtol": 1e-10, "ksp_rtol": 1e-10}).solve()
    return fd.assemble(u**2 * dx)


@pytest.mark.parametrize("name", ["source", pytest.param("coefficient", marks=pytest.mark.slow), "boundary", "s"])
def test_gradients_where_the_jacobian_cannot_be_assembled(name, tape):
    V = square(40)
    x, y = fd.SpatialCoordinate(V.mesh())
    with stop_annotating():
        m = {key: fd.Function(V).interpolate(1 + x * y) for key in ("source", "coefficient", "boundary")}
        m["s"] = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=0.6)
        direction = m["s"].copy(deepcopy=True) if name == "s" else fd.Function(V).interpolate(fd.cos(3 * x + y))
    J = ReducedFunctional(nonlinear_model(V, m), Control(m[name]))
    assert taylor_test(J, m[name], direction) > 1.95


@pytest.mark.parallel([1, 2])
def test_replay_gradient_and_tangent_of_a_time_loop_with_bounds(tape):
    V = square(6)

    def model(m):
        dt, old, u, v = fd.Constant(0.0), fd.Function(V).assign(m), fd.Function(V), fd.TestFunction(V)
        A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, 0.1 * m, 1), tol=1e-10)
        solver = FractionalSolver((u - old + dt * A(u + u**3)) * v * dx, u, bcs=fd.DirichletBC(V, 0.1 * m, 1))
        for step in 0.1, 0.3:
            dt.assign(step)
            solver.solve(bounds=(fd.Function(V).assign(0.6 * m), fd.Function(V).assign(fd.Constant(1e9))))
            old.assign(u)
        return fd.assemble(u**2 * dx)

    with stop_annotating():
        m, point, direction = (fd.Function(V).assign(0.2 * noise(V, k) + 1) for k in range(3))
        behind, value, ahead = (model(fd.Function(V).assign(point + h * direction)) for h in (-1e-4, 0, 1e-4))
    J = ReducedFunctional(model(m), Control(m))
    assert J(point) == pytest.approx(value, rel=1e-8)
    slope = pytest.approx((ahead - behind) / 2e-4, rel=1e-4)
    assert gather(J.derivative()) @ gather(direction) == slope and J.tlm(direction) == slope
    with pytest.raises(NotImplementedError, match="L-BFGS"):
        J.hessian(direction)


def test_a_multiplier_in_the_real_space():
    V = square(6)
    W, oracle, f = V * fd.FunctionSpace(V.mesh(), "R", 0), Dense(V, bcs=None, null=1), noise(V)
    w, A = fd.Function(W), FracLap(V, 0.5, bcs=None)
    (u, mean), (v, q) = fd.split(w), fd.TestFunctions(W)
    FractionalSolver(((A(u) + mean - f) * v + u * q) * dx, w).solve()
    assert oracle.error(w.sub(0), oracle.solve(0.5, f)) < 1e-6


def test_a_gradient_on_a_mixed_space_under_a_schedule(tape):
    V = square(4)

    def model(m, steps=range):
        F, w, old = cahn_hilliard(V)
        solver = FractionalSolver(F + m * fd.TestFunctions(w.function_space())[1] * dx, w)
        for _ in steps(3):
            solver.solve()
            old.assign(w.sub(0))
        return fd.assemble(old**2 * dx)

    with stop_annotating():
        m, direction = noise(V), noise(V, 1)
        behind, ahead = (model(fd.Function(V).assign(m + h * direction)) for h in (-1e-3, 1e-3))
    tape.enable_checkpointing(Revolve(3, 2))
    J = ReducedFunctional(model(m, lambda n: tape.timestepper(iter(range(n)))), Control(m))
    assert gather(J.derivative()) @ gather(direction) == pytest.approx((ahead - behind) / 2e-3, rel=1e-4)


def test_the_defaults_are_overridden_one_by_one_and_the_command_line_comes_first():
    u, F = cubic(square(4))

    def settings(**keywords):
        solver = FractionalSolver(F, u.zero(), **keywords)
        solver.solve()
        snes = solver.snes
        assert isinstance(snes.ksp.pc.getPythonContext(), FractionalPC)
        return snes.getType(), snes.getLineSearch().getType(), snes.ksp.getType(), snes.getTolerances()[0]

    kind, search, *rest = settings()
    assert kind == "newtonls" and search in ("basic", "none") and rest == ["fgmres", 1e-8]
    assert settings(solver_parameters={"ksp_type": "gcr"}) == (kind, search, "gcr", 1e-8)
    fd.PETSc.Options()["given_snes_rtol"] = 1e-5
    try:
        assert settings(solver_parameters={"snes_rtol": 1e-3}, options_prefix="given") == (kind, search, "fgmres", 1e-5)
    finally:
        del fd.PETSc.Options()["given_snes_rtol"]


def test_fas_and_the_unknown_on_the_left_are_refused():
    V = square(4)
    (u, F), A, w, v = cubic(V), FracLap(V, 0.5), fd.TrialFunction(V), fd.TestFunction(V)
    with pytest.raises(ValueError, match="^fas"):
        FractionalSolver(F, u, solver_parameters={"snes_type": "fas"})
    for left in (A(w) + u * w) * v * dx, A(u * w) * v * dx:
        with pytest.raises(ValueError, match="must not contain u"):
            FractionalSolver(left == v * dx, u)


@pytest.mark.parametrize("kind", ["newtonls", "vinewtonrsls"])
def test_bounds_refuse_the_line_search_nleqerr(kind):
    V = square(4)
    u, F = cubic(V)
    with pytest.raises(ValueError, match="nleqerr"):
        solver = FractionalSolver(F, u, solver_parameters={"snes_type": kind, "snes_linesearch_type": "nleqerr"})
        solver.solve((fd.Function(V), fd.Function(V).assign(0.5)))
    assert not gather(u).any()


def test_bounds_refuse_nleqerr_that_is_set_between_solves():
    V = square(4)
    u, F = cubic(V)
    solver, bounds = FractionalSolver(F, u), (fd.Function(V), fd.Function(V).assign(0.5))
    solver.solve(bounds)
    solver.snes.getLineSearch().setType("nleqerr")
    with pytest.raises(ValueError, match="nleqerr"):
        solver.solve(bounds)


def test_the_fallback_has_all_of_snes_max_funcs():
    V = square(16)
    u, A = fd.Function(V), FracLap(V, 0.9)
    parameters = {"pc_type": "sor", "ksp_max_it": 10, "snes_max_funcs": 2}
    with pytest.warns(UserWarning, match="FractionalPC has taken its place"):
        FractionalSolver((A(u) - 10) * fd.TestFunction(V) * dx, u, solver_parameters=parameters).solve()
    assert distance(u, A.solve(10.0)) < 1e-6


def test_bounds_hold_for_one_solve_only():
    V = square(4)
    oracle, u = Dense(V), fd.Function(V)
    solver = FractionalSolver((FracLap(V, 0.5)(u) - 1) * fd.TestFunction(V) * dx, u)
    solver.solve((fd.Function(V), fd.Function(V).assign(0.1)))
    assert solver.snes.getType() == "vinewtonrsls" and gather(u).max() == 0.1
    solver.solve()
    assert oracle.error(u, oracle.solve(0.5, fd.TestFunction(V) * dx)) < 1e-7


def test_an_operand_in_an_expression_has_the_operators_lifting_and_the_problems_conditions():
    V = square(4)
    own, u, v = [fd.DirichletBC(V, 2, 1)], fd.Function(V), fd.TestFunction(V)
    oracle, given = Dense(V, bcs=own), fd.DirichletBC(V, 5, 1)
    FractionalSolver((FracLap(V, 0.5, bcs=own)(3 * u) + u - 1) * v * dx, u, given).solve()
    residual = oracle.M @ (oracle.apply(0.5, 3 * u * v * dx) + gather(u) - 1)
    assert (gather(u)[given.nodes] == 5).all() and np.abs(residual[oracle.free]).max() < 1e-7
