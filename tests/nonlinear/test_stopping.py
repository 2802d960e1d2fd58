"""Success means that every equation is solved, whatever else is in the problem and whatever came before."""

import contextlib
import warnings

import FIAT
import finat
import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from oracle import Dense, distance, gather, noise, square
from problems import cubic

from firedrake_fraclap import AccuracyWarning, FracLap, FractionalSolver


@pytest.mark.parametrize(
    "parameters",
    [None, {"snes_linesearch_type": "bt"}, {"snes_atol": 0}, {"ksp_type": "gmres"}, {"ksp_rtol": 1e-3}],
    ids=str,
)
def test_a_large_field_does_not_freeze_a_small_one(parameters):
    V = square(8)
    w, old = fd.Function(V * V), fd.Function(V)
    (p, c), (q, v) = fd.split(w), fd.TestFunctions(V * V)
    F = (FracLap(V, 0.5)(p) - 1e12) * q * dx + ((c - old) / 10 - (1 - c**2) / 100) * v * dx
    solver, right = FractionalSolver(F, w, solver_parameters=parameters), 0.0
    for _ in range(5):
        solver.solve()
        old.assign(w.sub(1))
        right = 5 * (np.sqrt(1 + 0.4 * (right + 0.1)) - 1)
    assert gather(old) == pytest.approx(right, rel=1e-7)


def test_noise_excuses_only_the_rows_that_it_enters():
    V = square(8)
    x, u, v = fd.SpatialCoordinate(V.mesh())[0], fd.Function(V), fd.TestFunction(V)
    A, far = FracLap(V, 0.5, bcs=None, tol=1e-3), gather(fd.Function(V).interpolate(x)) > 0.6
    lumped = dx(scheme="KMV", degree=1)
    F = fd.conditional(x < 0.5, 1e9, 0) * (A(u) + u - x) * v * dx + (u**3 + u - 10) * v * lumped
    w = fd.TrialFunction(V)
    FractionalSolver(F, u, Jp=fd.conditional(x < 0.5, 1e9, 0) * w * v * dx + (3 * u**2 + 1) * w * v * lumped).solve()
    assert gather(u)[far] == pytest.approx(2, rel=1e-7)


def test_a_drift_below_the_noise_adds_up():
    V = square(8)
    A, v = FracLap(V, 0.5, bcs=None, tol=1e-3), fd.TestFunction(V)
    u = Dense(V, bcs=None, null=1).samples()[1]
    old, force = u.copy(deepcopy=True), A.apply(u)
    solver = FractionalSolver((u - old + A(u) - force - 1e-4) * v * dx, u)
    for _ in range(10):
        solver.solve()
        old.assign(u)
    assert fd.assemble(u * dx) == pytest.approx(1e-3, rel=1e-2)


def test_nothing_carries_over_and_a_far_first_guess_sets_no_scale():
    V = square(8)
    oracle, A, u, v = Dense(V), FracLap(V, 0.5), fd.Function(V), fd.TestFunction(V)
    weight, size, f = fd.Constant(1.0), fd.Constant(1.0), noise(V)
    solver = FractionalSolver(weight * (A(u) - size * f) * v * dx, u)
    for factor, scale in (1e10, 1), (1, 2), (1, 1e10), (1, 1e-10), (1e-30, 1e-30):
        weight.assign(factor), size.assign(scale), solver.solve()
        assert oracle.error(u, scale * oracle.solve(0.5, f)) < 1e-6
    size.assign(0), solver.solve()
    assert np.abs(gather(u)).max() < 1e-45


@pytest.mark.parametrize("parameters", [None, {"snes_linesearch_type": "bt"}], ids=str)
def test_a_first_guess_that_is_the_solution(parameters):
    V = square(6)
    A, v, box = FracLap(V, 0.5), fd.TestFunction(V), (fd.Function(V), fd.Function(V).assign(np.inf))
    for f, bounds in (-1, box), (0, box), (0, None):
        u = fd.Function(V)
        solver = FractionalSolver((A(u) - fd.Constant(f)) * v * dx, u, solver_parameters=parameters)
        solver.solve(bounds)
        assert not gather(u).any() and solver.snes.getIterationNumber() == 0
    solver = FractionalSolver((A(u) + u**3 - 10) * v * dx, u, solver_parameters=parameters)
    for _ in range(4):
        solver.solve()
        assert distance(u, A.solve(10 - u**3)) < 1e-7
    assert solver.snes.getIterationNumber() <= 2


@pytest.mark.parametrize("f", [0, 1])
def test_a_first_guess_at_the_boundary_value_gives_no_warning(f):
    V = square(8)
    A, u = FracLap(V, 0.6, bcs=fd.DirichletBC(V, 293.0, "on_boundary")), fd.Function(V).assign(293)
    FractionalSolver((A(u) - fd.Constant(f)) * fd.TestFunction(V) * dx, u).solve()
    assert gather(u) - 293 == pytest.approx(f * Dense(V).solve(0.6, fd.TestFunction(V) * dx), abs=1e-8)


def test_rounding_that_only_the_form_knows_of():
    V = square(6)
    u, v, f = fd.Function(V), fd.TestFunction(V), noise(V)
    solver = FractionalSolver((1e-3 * FracLap(V, 0.5, bcs=None)(u) + (1e3 + u) ** 4 - 1e12 - 4e9 * f) * v * dx, u)
    for _ in range(3):
        solver.solve()
        assert distance(u, f) < 1e-2


def test_a_fluid_at_rest():
    Q = square(4)
    U = fd.VectorFunctionSpace(Q.mesh(), "CG", 2)
    w, y = fd.Function(U * Q), fd.SpatialCoordinate(Q.mesh())[1]
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(U * Q)
    basis = fd.MixedVectorSpaceBasis(U * Q, [(U * Q).sub(0), fd.VectorSpaceBasis(constant=True, comm=Q.comm)])
    F = (inner(FracLap(U, 0.75)(u), v) - p * fd.div(v) - q * fd.div(u) + 1e4 * v[1]) * dx
    solver = FractionalSolver(F, w, nullspace=basis)
    for _ in range(2):
        solver.solve()
        assert distance(w.sub(1), 1e4 * (0.5 - y)) < 1e-7 and fd.norm(u) < 1e-5


def test_an_iterate_that_the_operator_refuses_is_a_failure_and_the_solver_goes_on():
    V = square(6)
    u, v, f = fd.Function(V).assign(1), fd.TestFunction(V), fd.Constant(-50)
    A = FracLap(V, 0.5, bcs=None, reaction=1)
    solver = FractionalSolver((A(fd.sqrt(u)) - f) * v * dx, u)
    with pytest.raises(fd.ConvergenceError, match="NaN"):
        solver.solve()
    assert (gather(u) == 1).all()
    f.assign(2), solver.solve()
    assert gather(u) == pytest.approx(4)


def test_the_monitor_and_the_users_tolerances_mean_the_true_residual():
    V = square(6)
    w, norms = fd.Function(V * V), []
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    F = (
        (FracLap(V, 0.5, bcs=None)(a) + a**3 + a - 9 - noise(V)) * p + 1e-6 * (inner(grad(b), grad(q)) + (b - a) * q)
    ) * dx
    solver = FractionalSolver(F, w, solver_parameters={"snes_atol": 1e-2})
    solver.snes.setMonitor(
        lambda snes, step, norm: norms.append((norm, np.linalg.norm(np.hstack(fd.assemble(F).dat.data_ro))))
    )
    solver.solve()
    shown, true = np.transpose(norms)
    assert shown == pytest.approx(true, rel=1e-5) and true[-1] < 1e-2 < true[-2]


@pytest.mark.parametrize("bounded", [False, True])
def test_an_exception_in_a_monitor_leaves_all_usable(bounded):
    V = square(6)
    A, u, v = FracLap(V, 0.5), fd.Function(V), fd.TestFunction(V)
    solver = FractionalSolver((A(u) + u**3 - 10) * v * dx, u)
    bounds = (fd.Function(V), fd.Function(V).assign(50)) if bounded else None
    for stop in solver.snes.setMonitor, solver.snes.ksp.setMonitor:
        stop(lambda _, step, norm: 1 / (step - 1))
        with pytest.raises(ZeroDivisionError):
            solver.solve(bounds)
        solver.snes.monitorCancel(), solver.snes.ksp.monitorCancel()
        assert not gather(u).any()
    solver.solve(bounds)
    assert distance(u, A.solve(10 - u**3)) < 1e-7


def test_a_slow_flow_under_a_large_weight():
    """The pressure balances the weight. Its constant is not named, so a step on rounding alone would do harm."""
    Q = square(8)
    U = fd.VectorFunctionSpace(Q.mesh(), "CG", 2)
    w, (x, y), speed, weight = fd.Function(U * Q), fd.SpatialCoordinate(Q.mesh()), fd.Constant(1), fd.Constant(0)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(U * Q)
    A = FracLap(U, 1, bcs=fd.DirichletBC(U, fd.as_vector([speed * 16 * x**2 * (1 - x) ** 2 * y, 0]), "on_boundary"))
    solver = FractionalSolver((1e-3 * inner(A(u), v) - p * fd.div(v) - q * fd.div(u) + weight * v[1]) * dx, w)
    solver.solve()
    weightless = w.sub(0).copy(deepcopy=True)
    for slow in 1e-3, 1e-1:
        speed.assign(slow), weight.assign(1e4), w.zero()
        for _ in range(2):
            solver.solve()
            assert distance(w.sub(0), slow * weightless) < 1e-5


def test_a_field_in_balance_follows_another_that_starts_to_move():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1000), "CG", 1)
    w, x, right, test = fd.Function(V * V), fd.SpatialCoordinate(V.mesh())[0], fd.Function(V), fd.TestFunction(V)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(V * V)
    w.sub(1).interpolate(4 * x * (1 - x))
    F = ((FracLap(V, 0.5)(u) - 1) * v + inner(grad(p), grad(q)) - (8 + 0.3 * u**2) * q) * dx
    FractionalSolver(F, w, fd.DirichletBC((V * V).sub(1), 0, "on_boundary")).solve()
    plain = (inner(grad(right), grad(test)) - (8 + 0.3 * u**2) * test) * dx
    fd.solve(plain == 0, right, fd.DirichletBC(V, 0, "on_boundary"))
    assert distance(w.sub(1), right) < 1e-8


@pytest.mark.parametrize("method", ["qn", "anderson", "ngmres"])
def test_other_methods_than_newtons_are_right_or_fail(method):
    V = square(6)
    u, v, size = fd.Function(V), fd.TestFunction(V), fd.Constant(1)
    A = FracLap(V, 0.3, bcs=fd.DirichletBC(V, 293, "on_boundary"))
    F = (A(u) + size * (((u - 293) / size) ** 3 - 5)) * v * dx
    FractionalSolver(F, u.assign(293)).solve()
    right, solver = gather(u) - 293, FractionalSolver(F, u, solver_parameters={"snes_type": method, "snes_max_it": 99})
    for amplitude in 1e-6, 1:
        size.assign(amplitude), u.assign(293)
        try:
            solver.solve()
            assert (gather(u) - 293) / amplitude == pytest.approx(right, abs=1e-4)
        except fd.ConvergenceError:
            assert (gather(u) == 293).all()


def test_an_absolute_tolerance_for_the_linear_solves_ends_a_decay():
    V = square(4)
    u, v, old = fd.Function(V).assign(1), fd.TestFunction(V), fd.Function(V)
    solver = FractionalSolver((2 * (u - old) + FracLap(V, 0.5)(u)) * v * dx, u, solver_parameters={"ksp_atol": 1e-8})
    for _ in range(30):
        old.assign(u)
        solver.solve()
    assert fd.norm(u) < 1e-7


def test_a_resonance_is_never_a_silent_success():
    V = square(6)
    u, v, lowest = fd.Function(V), fd.TestFunction(V), Dense(V).values[0]
    with warnings.catch_warnings(), pytest.raises((fd.ConvergenceError, AccuracyWarning)):
        warnings.simplefilter("error")
        FractionalSolver((FracLap(V, 0.5)(u) - lowest**0.5 * u - 1) * v * dx, u).solve()


@pytest.mark.parametrize("jump", [1e8, 1e12])
def test_a_stiff_region_that_rests_on_a_soft_one(jump):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "CG", 1)
    u, right, v, bc = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.DirichletBC(V, 0, 2)
    kappa = fd.conditional(fd.SpatialCoordinate(V.mesh())[0] < 0.5, fd.Constant(jump), 1)
    FractionalSolver((kappa * u.dx(0) * v.dx(0) + (FracLap(V, 1, bcs=bc)(u) + u**3 - 5) * v) * dx, u).solve()
    plain = ((kappa + 1) * right.dx(0) * v.dx(0) + (right**3 - 5) * v) * dx
    fd.solve(plain == 0, right, bc, solver_parameters={"snes_convergence_test": "skip", "snes_max_it": 20})
    assert distance(u, right) < 1e-7


def test_a_contact_by_a_large_penalty_is_that_by_a_bound():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "CG", 1)
    A, u, right, v = FracLap(V, 1), fd.Function(V), fd.Function(V), fd.TestFunction(V)
    ends = FIAT.quadrature.GaussLobattoLegendreQuadratureLineRule(FIAT.ufc_simplex(1), 2)
    lumped = dx(scheme=finat.quadrature.QuadratureRule(finat.point_set.PointSet(ends.get_points()), ends.get_weights()))
    FractionalSolver((A(u) - 5) * v * dx + 1e10 * fd.max_value(u - 0.3, 0) * v * lumped, u).solve()
    FractionalSolver((A(right) - 5) * v * dx, right).solve((fd.Function(V), fd.Function(V).assign(0.3)))
    assert distance(u, right) < 1e-7


def test_the_components_under_one_operator_may_have_other_units():
    V = square(6)
    U, unit = fd.VectorFunctionSpace(V.mesh(), "CG", 1), fd.Constant(1)
    u, v, right = fd.Function(U), fd.TestFunction(U), fd.Function(V)
    FractionalSolver((FracLap(V, 0.4)(right) + 1e3 * right**3 - 1) * fd.TestFunction(V) * dx, right).solve()
    F = (inner(FracLap(U, 0.4)(u), v) - v[0] + unit * (1e3 * (u[1] / unit) ** 3 - 1) * v[1]) * dx
    solver = FractionalSolver(F, u)
    for small in 1e-6, 1e-10:
        unit.assign(small), u.zero(), solver.solve()
        assert distance(right, u[1] / unit) < 1e-6


@pytest.mark.parametrize(("n", "s", "jump"), [(8, 0.5, 1e-8), (8, 0.5, 1e-12), (16, 1, 0.1), (16, 2, 0.1)])
def test_a_jump_inside_the_operand(n, s, jump):
    V = square(n)
    u, right, v, (x, y) = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    inside = fd.conditional(fd.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25, fd.Constant(jump), 1)
    k, bc = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(inside), fd.DirichletBC(V, 0, "on_boundary")
    FractionalSolver((FracLap(V, s)(k * u) - 1) * v * dx, u, bc).solve()
    load = fd.Function(V, val=Dense(V).solve(s, v * dx)) * v * dx
    fd.solve(k * fd.TrialFunction(V) * v * dx == load, right, bc, solver_parameters={"pc_factor_zeropivot": 0.0})
    assert distance(u, right) < 1e-6


def test_preonly_that_is_set_later_is_no_exact_solve_either():
    V = square(8)
    A, u, f = FracLap(V, 0.5), fd.Function(V), noise(V)
    solver = FractionalSolver((A(u) - f) * fd.TestFunction(V) * dx, u, solver_parameters={"snes_type": "ksponly"})
    solver.snes.ksp.setType("preonly")
    solver.solve()
    assert distance(u, A.solve(f)) < 1e-6


def test_a_power_that_rounding_defeats_says_so():
    V = square(16)
    u = fd.Function(V)
    solver = FractionalSolver((FracLap(V, 8)(u) - 1) * fd.TestFunction(V) * dx, u, solver_parameters={"ksp_max_it": 20})
    with pytest.raises(fd.ConvergenceError, match="rounding"):
        solver.solve()


def test_the_unknown_in_the_mass_is_refused():
    V = square(3)
    u, v = fd.Function(V), fd.TestFunction(V)
    A = FracLap(V, 0.5, mass=(1 + u**2) * fd.TrialFunction(V) * v * dx)
    with pytest.raises(ValueError, match="`mass` depends on u"):
        FractionalSolver((A(u) - 1) * v * dx, u)


@pytest.mark.parametrize("place", ["beside operators", "beside no operator"])
def test_a_fast_reaction_hides_no_slow_equation(place):
    V, rate = square(6), fd.Constant(1)
    W, A = V * V * V, FracLap(V, 1, bcs=None)
    old = fd.Function(W).assign(fd.Constant(0.5))
    old.sub(0).assign(1 + 0.2 * noise(V))
    w, twin, tests = fd.Function(W), fd.Function(W), fd.TestFunctions(W)

    def residual(unknown, fractional):
        a, b, c = fields = fd.split(unknown)
        F = (inner(unknown - old, fd.TestFunction(W)) + rate * (a * a - b) * (tests[0] - tests[1]) - a * tests[2]) * dx
        for i, (u, v) in enumerate(zip(fields, tests, strict=True)):
            F += 0.1 * (A(u) * v if i in fractional else inner(grad(u), grad(v))) * dx
        return F

    solver = FractionalSolver(residual(w, (0, 2) if place == "beside operators" else (2,)), w)
    for value in 1e4, 1e9:
        rate.assign(value), w.assign(old), twin.assign(old), solver.solve()
        steps = {"snes_convergence_test": "skip", "snes_max_it": 8}
        fd.solve(residual(twin, ()) == 0, twin, solver_parameters=steps)
        assert distance(w, twin) < 1e-6


def test_loose_steps_that_go_astray_are_taken_back():
    mesh = fd.RectangleMesh(8, 4, 2, 1)
    (x, y), U = fd.SpatialCoordinate(mesh), fd.VectorFunctionSpace(mesh, "CG", 2)
    W, outlet = U * fd.FunctionSpace(mesh, "CG", 1), fd.Constant(0)
    A = FracLap(U, 0.9, bcs=fd.DirichletBC(U, fd.as_vector([4 * y * (1 - y) * (1 - x / 2), 0]), (1, 3, 4)))
    w, (v, q), flows = fd.Function(W), fd.TestFunctions(W), []
    u, p = fd.split(w)
    F = (inner(A(u) + grad(u) * u, v) - p * fd.div(v) - q * fd.div(u)) * dx + outlet * v[0] * fd.ds(2)
    solver = FractionalSolver(F, w)
    for pressure in 0, 1e4:
        outlet.assign(pressure), w.zero(), solver.solve(), flows.append(w.sub(0).copy(deepcopy=True))
    assert distance(*flows) < 1e-6


@pytest.mark.parametrize("kind", ["ksponly", "newtontr"])
def test_bounds_under_a_solver_without_a_line_search(kind):
    V = square(4)
    u, top = fd.Function(V), fd.Function(V).assign(0.1)
    F = (FracLap(V, 0.5)(u) - 1) * fd.TestFunction(V) * dx
    FractionalSolver(F, u, solver_parameters={"snes_type": kind}).solve((fd.Function(V), top))
    assert gather(u).max() == 0.1


def test_a_line_search_beside_a_field_that_starts_on_its_bound():
    V, weight, counts = square(6), fd.Constant(1), []
    w, (p, q) = fd.Function(V * V), fd.TestFunctions(V * V)
    a, b = fd.split(w)
    F = ((FracLap(V, 0.5)(a) + a**3 + b - 10) * p + weight * (b - a + 0.5) * q) * dx
    solver = FractionalSolver(F, w, solver_parameters={"snes_linesearch_type": "bt"})
    for value in 1, 1e9:
        weight.assign(value), solver.solve((w.zero().copy(deepcopy=True), fd.Function(V * V).assign(np.inf)))
        counts.append(solver.snes.getIterationNumber())
    assert counts[1] <= counts[0] + 1 and gather(w.sub(1)).max() > 0.5


def test_conditions_beat_bounds_and_come_from_no_expression_and_steps_are_loose():
    V = square(6)
    A, u, v, edge = FracLap(V, 0.5), fd.Function(V), fd.TestFunction(V), V.boundary_nodes("on_boundary")
    F, counts = (A(u) + u**3 - 1) * v * dx, []
    FractionalSolver(F, u).solve((fd.Function(V).assign(0.2), fd.Function(V).assign(9)))
    assert not gather(u)[edge].any() and np.delete(gather(u), edge).min() == 0.2
    for parameters in {}, {"ksp_rtol": 1e-10}:
        solver = FractionalSolver(F, u.assign(5), solver_parameters=parameters)
        solver.solve(), counts.append(solver.snes.getLinearSolveIterations())
    assert counts[0] < 0.7 * counts[1]
    FractionalSolver((A(u**3) + u - 1) * v * dx, u.assign(1)).solve()
    assert gather(u)[edge].min() > 0.5


@pytest.mark.parametrize("step", [9e-4, 1.8e-3, 3e-3])
def test_an_ignition_that_blows_up_is_solved_or_fails(step):
    V = fd.FunctionSpace(fd.IntervalMesh(30, 0.01), "CG", 1)
    A, x = FracLap(V, 0.75, bcs=fd.DirichletBC(V, 300, 2), coefficient=1e-5), fd.SpatialCoordinate(V.mesh())[0]
    old = fd.Function(V).interpolate(300 + 700 * fd.exp(-((x / 0.002) ** 2)))
    u = old.copy(deepcopy=True)
    F = ((u - old) / fd.Constant(step) + A(u) - 1e8 * (2500 - u) * fd.exp(-15000 / u)) * fd.TestFunction(V) * dx
    try:
        FractionalSolver(F, u).solve()
        assert np.abs(gather(fd.assemble(F))[:-1]).max() < 1e-4
    except fd.ConvergenceError:
        assert np.array_equal(gather(u), gather(old))


def test_a_field_that_stays_idle_causes_no_second_attempt():
    V = square(4)
    w, (p, q), steps = fd.Function(V * V), fd.TestFunctions(V * V), []
    a, b = fd.split(w)
    F = ((FracLap(V, 0.5)(a) + a**3 - 10) * p + b * (1 + a) * q) * dx
    solver = FractionalSolver(F, w, solver_parameters={"snes_error_if_not_converged": None})
    solver.snes.setMonitor(lambda snes, step, norm: steps.append(step))
    solver.solve()
    assert steps.count(0) == 1 and len(steps) > 3


@pytest.mark.parametrize(
    "parameters", [{"ksp_atol": 1e-10}, {"ksp_type": "preonly", "snes_type": "ksponly", "ksp_rtol": 1e-11}], ids=str
)
def test_habitual_options_cost_no_accuracy(parameters):
    V = square(6)
    A, u, f = FracLap(V, 0.6, tol=1e-10), fd.Function(V), fd.Function(V).assign(1e-8 * noise(V))
    FractionalSolver((A(u) + u - f) * fd.TestFunction(V) * dx, u, solver_parameters=parameters).solve()
    assert distance(u, A.resolvent(1)(f)) < 1e-8


@pytest.mark.parametrize("bounded", [False, True])
def test_a_step_that_is_short_because_of_a_kink_is_no_rounding(bounded):
    V = square(8)
    A, u, v = FracLap(V, 0.6, bcs=fd.DirichletBC(V, 1, 1)), fd.Function(V), fd.TestFunction(V)
    rate, width = fd.Constant(1), fd.Constant(1)
    F = (A(u) + rate * u / (width + abs(u))) * v * dx(degree=2)
    solver = FractionalSolver(F, u)
    bounds = (fd.Function(V), fd.Function(V).assign(np.inf)) if bounded else None
    for small in 1e-9, 1e-11, 1e-14:
        width.assign(small), u.zero(), solver.solve(bounds)
        assert distance(u, A.solve(-1.0)) < 1e-6
    rate.assign(10), width.assign(1e-9), u.zero()
    with contextlib.suppress(fd.ConvergenceError):  # Newton's method may cycle around the dead core
        solver.solve()
        assert np.abs(np.delete(gather(fd.assemble(F)), V.boundary_nodes(1))).max() < 1e-6


def test_a_second_run_within_a_solve_adds_to_the_counts():
    V = square(4)
    u, calls = fd.Function(V).assign(1), []
    solver = FractionalSolver((FracLap(V, 0.5)(u) + u**3 + u - 1e-30) * fd.TestFunction(V) * dx, u)
    solver.snes.setMonitor(lambda snes, step, norm: calls.append(("run", step)))
    solver.snes.ksp.setMonitor(lambda ksp, step, norm: calls.append(("iteration", min(step, 1))))
    solver.solve()
    assert calls.count(("run", 0)) == 2 and solver.snes.getLinearSolveIterations() == calls.count(("iteration", 1))


@pytest.mark.parametrize("search", ["cp", "secant", "bt"])
def test_a_line_search_ends_no_solve_by_its_own_tolerances(search):
    V = square(6)
    A, u, load = FracLap(V, 0.5), fd.Function(V), fd.Constant(1e-9)
    F = (A(u) - load) * fd.TestFunction(V) * dx
    FractionalSolver(F, u, solver_parameters={"snes_linesearch_type": search}).solve()
    assert distance(u, A.solve(load)) < 1e-6
    if search == "cp":
        solver = FractionalSolver(F, u.zero(), solver_parameters={"snes_linesearch": {"type": "cp", "atol": 1e-8}})
        with pytest.raises(fd.ConvergenceError, match="LINE_SEARCH"):
            solver.solve()


@pytest.mark.filterwarnings("error:.*taken its place")
@pytest.mark.parametrize("kind", ["ksponly", "newtontr", "qn"])
def test_a_solve_with_bounds_leaves_the_method_as_it_was(kind):
    V = square(4)
    u, results = fd.Function(V), []
    F = (FracLap(V, 0.5)(u) + u**3 - 5) * fd.TestFunction(V) * dx
    solver = FractionalSolver(F, u, solver_parameters={"snes_type": kind, "snes_max_it": 200})
    for bounds in None, (fd.Function(V), fd.Function(V).assign(0.9)), None:
        u.zero(), solver.solve(bounds), results.append((solver.snes.getType(), gather(u)))
    assert results[2][0] == kind and results[2][1] == pytest.approx(results[0][1], rel=1e-5)


@pytest.mark.parametrize("method", ["gmres", "cg"])
def test_a_norm_through_a_preconditioner_without_the_operator_is_not_believed(method):
    V = square(8)
    u, (x, y) = fd.Function(V), fd.SpatialCoordinate(V.mesh())
    F = (FracLap(V, 1)(u) + 5 * fd.exp(-200 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)) * u - 10) * fd.TestFunction(V) * dx
    FractionalSolver(F, u).solve()
    right, parameters = u.copy(deepcopy=True), {"snes_type": "ksponly", "ksp_rtol": 1e-8, "pc_type": "jacobi"}
    with pytest.warns(UserWarning, match="taken its place"):
        FractionalSolver(F, u.zero(), solver_parameters={**parameters, "ksp_type": method}).solve()
    assert distance(u, right) < 1e-6


def test_a_stiff_exchange_of_gradients_hides_no_slow_equation():
    V = square(12)
    W, x = V * V * V, fd.SpatialCoordinate(V.mesh())[0]
    w, (p, q, r) = fd.Function(W).assign(1), fd.TestFunctions(W)
    a, b, c = fd.split(w)
    rest = (a - 1 - fd.cos(3 * x)) * p + (b - a) * q + (2 * c - b) * r + 1e8 * inner(grad(b - c), grad(q - r))
    rest += inner(grad(b), grad(q)) + inner(grad(c), grad(r))
    FractionalSolver((FracLap(V, 1, bcs=None)(a) * p + rest) * dx, w).solve()
    found, steps = w.copy(deepcopy=True), {"snes_convergence_test": "skip", "snes_max_it": 5}
    fd.solve((inner(grad(a), grad(p)) + rest) * dx == 0, w.assign(1), solver_parameters=steps)
    assert distance(found, w) < 1e-7


def test_snes_rtol_sets_the_residual_that_is_kept():
    V = square(4)
    (u, F), free, left = cubic(V), Dense(V).free, []
    first = np.linalg.norm(gather(fd.assemble(F))[free])
    for rtol in 1e-2, 1e-7:
        FractionalSolver(F, u.zero(), solver_parameters={"snes_rtol": rtol}).solve()
        left.append(np.linalg.norm(gather(fd.assemble(F))[free]) / first)
    assert left[1] < 1e-7 and 1e-6 < left[0] < 1e-2


def test_only_a_residual_below_1e_120_takes_no_step():
    V = square(4)
    oracle, u, v, load = Dense(V), fd.Function(V), fd.TestFunction(V), fd.Constant(1)
    solver, unit = FractionalSolver((FracLap(V, 0.5)(u) - load) * v * dx, u), oracle.solve(0.5, v * dx)
    size = np.linalg.norm(gather(fd.assemble(v * dx))[oracle.free])
    load.assign(0.5e-120 / size), solver.solve()
    assert solver.snes.getIterationNumber() == 0 and not gather(u).any()
    load.assign(2e-120 / size), solver.solve()
    assert oracle.error(u, float(load) * unit) < 1e-6


@pytest.mark.parametrize(
    ("linear", "parameters", "is_read"),
    [
        (True, {"snes_type": "ksponly"}, False),
        (True, {"ksp_rtol": 1e-8}, False),
        (False, {"snes_type": "ksponly"}, True),
        (True, {"snes_type": "ksponly", "ksp_rtol": 1e-8}, True),
        (True, {"snes_convergence_test": "skip", "snes_max_it": 1}, True),
    ],
    ids=str,
)
def test_where_ksp_atol_is_read(linear, parameters, is_read):
    V = square(4)
    oracle, u, v = Dense(V), fd.Function(V), fd.TestFunction(V)
    F = (FracLap(V, 0.5)(u) + (u if linear else u + u**3) - fd.Constant(1e-12)) * v * dx
    FractionalSolver(F, u, solver_parameters={**parameters, "ksp_atol": 1e-10}).solve()
    error = oracle.error(u, 1e-12 * oracle.resolvent(0.5, 1.0, v * dx))
    assert error == pytest.approx(1.0 * is_read, abs=1e-6)


def test_ksponly_with_a_ksp_rtol_is_one_linear_solve_to_that_tolerance():
    V = square(8)
    oracle, u, f = Dense(V), fd.Function(V), noise(V)
    F = (FracLap(V, 0.5)(u) + u - f) * fd.TestFunction(V) * dx
    solver = FractionalSolver(F, u, solver_parameters={"snes_type": "ksponly", "ksp_rtol": 1e-2})
    solver.solve()
    assert solver.snes.getType() == "ksponly" and 1e-6 < oracle.error(u, oracle.resolvent(0.5, 1.0, f)) < 0.05


@pytest.mark.parallel(2)
def test_an_error_that_may_be_on_one_rank_alone_restores_u_without_an_exchange(monkeypatch):
    """The other ranks would never join it."""
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    u = fd.Function(V).assign(1.0)
    solver = FractionalSolver(inner(FracLap(V, 0.5)(u) + u, fd.TestFunction(V)) * dx, u)

    def fail(*arguments):
        u.assign(2.0)
        monkeypatch.setattr("firedrake.halo.Halo.global_to_local_begin", None)
        raise MemoryError

    monkeypatch.setattr("firedrake_fraclap.nonlinear.attempts.solve", fail)
    with pytest.raises(MemoryError):
        solver.solve()
    assert u.dat.halo_valid
    assert (u.dat.data_ro_with_halos == 1).all()
