"""A(u) in UFL forms, and the preconditioner."""

import warnings

import cases
import firedrake as fd
import irksome
import pytest
from firedrake import dx, inner
from oracle import Dense, distance, gather, noise, square
from problems import cubic

from firedrake_fraclap import MATFREE_PARAMETERS, FracLap, FractionalPC


def newton(F, u, bcs):
    problem = fd.NonlinearVariationalProblem(F, u, bcs=bcs)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={**MATFREE_PARAMETERS, "snes_rtol": 1e-8})
    solver.solve()
    return solver.snes.getLinearSolveIterations() / solver.snes.getIterationNumber()


@pytest.mark.parametrize("name", ["partly_dirichlet_with_data", "one_component_fixed"])
def test_action_jacobian_and_adjoint(name):
    V, arguments, oracle = cases.build(name)
    A, u, w, v = FracLap(V, 0.6, **arguments), noise(V), noise(V, 1), fd.TestFunction(V)
    assert oracle.error(fd.assemble(A(u)), oracle.apply(0.6, u)) <= 1e-8
    F = inner(A(3 * u), v) * dx
    assert gather(fd.assemble(F)) == pytest.approx(oracle.M @ oracle.apply(0.6, inner(3 * u, v) * dx), abs=1e-7)
    expected = 3 * oracle.M @ oracle.function(lambda lam: lam**0.6, w)
    J = fd.derivative(F, u)
    for form in fd.action(J, w), fd.derivative(inner(A(3 * u), w) * dx, u):
        assert gather(fd.assemble(form)) == pytest.approx(expected, abs=1e-7)
    jacobian = fd.derivative(A(u), u)
    cofunction = fd.assemble(inner(3 * w, v) * dx)
    assert gather(fd.assemble(fd.action(fd.adjoint(jacobian), cofunction))) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("s", [pytest.param(0.3, marks=pytest.mark.slow), 0.8, 1.3])
def test_a_nonlinear_problem_in_iterations_that_do_not_grow(s):
    iterations = []
    for n in 24, 72:
        V = square(n)
        x, y = fd.SpatialCoordinate(V.mesh())
        A, u, v = FracLap(V, s), fd.Function(V), fd.TestFunction(V)
        exact = fd.Function(V).interpolate(40 * x * (1 - x) * y * (1 - y))
        F = (A(u) + u**3 - A.apply(exact) - exact**3) * v * dx
        iterations.append(newton(F, u, fd.DirichletBC(V, 0, "on_boundary")))
        assert distance(u, exact) < 1e-6
    assert iterations[1] <= min(iterations[0] + 3, 25)


@pytest.mark.parametrize("tau", [1e-6, 0.01, 100])
@pytest.mark.parametrize("walls", [True, False])
def test_an_implicit_step_in_iterations_that_do_not_grow(tau, walls):
    for n in 8, 48:
        V = square(n)
        bcs = [fd.DirichletBC(V, 1.0, 1)] if walls else []
        A, old, u, v = FracLap(V, 0.7, bcs=bcs), noise(V), fd.Function(V), fd.TestFunction(V)
        assert newton(((u - old) / fd.Constant(tau) + A(u)) * v * dx, u, bcs) <= 10
        assert distance(u, A.resolvent(tau)(old)) < 1e-6


def test_two_operators_in_one_form():
    V = square(8)
    oracle, f, u, v = Dense(V), noise(V), fd.Function(V), fd.TestFunction(V)
    A, B = FracLap(V, 0.3), FracLap(V, 0.8)
    newton((A(u) + B(u) - f) * v * dx, u, fd.DirichletBC(V, 0, "on_boundary"))
    assert oracle.error(u, oracle.function(lambda lam: 1 / (lam**0.3 + lam**0.8), f)) < 1e-6


def test_an_operand_as_a_right_hand_side():
    V = square(8)
    oracle, A = Dense(V), FracLap(V, 0.3)
    u = oracle.samples()[1]
    assert distance(A.solve(A(u)), u) < 1e-7 and distance(A.solve(2 * A(u) + 0 * u), 2 * u) < 1e-7


def test_the_jacobian_is_assembled_on_small_meshes_only():
    V = square(5)
    oracle, u, f = Dense(V), fd.Function(V), noise(V)
    fd.solve((FracLap(V, 0.5)(u) + u - f) * fd.TestFunction(V) * dx == 0, u, bcs=fd.DirichletBC(V, 0, "on_boundary"))
    assert oracle.error(u, oracle.resolvent(0.5, 1.0, f)) < 1e-7
    u = fd.Function(square(40))
    with pytest.raises(ValueError, match="MATFREE_PARAMETERS"):
        fd.assemble(fd.derivative(FracLap(u.function_space(), 0.5)(u), u))


@pytest.mark.parametrize(
    ("stages", "stability"), [(1, lambda z: 1 / (1 + z)), (2, lambda z: (1 - z / 3) / (1 + 2 * z / 3 + z**2 / 6))]
)
def test_an_irksome_stepper(stages, stability):
    V = square(8)
    oracle, A, v = Dense(V), FracLap(V, 0.6), fd.TestFunction(V)
    u = oracle.samples()[0]
    expected = oracle.function(lambda lam: stability(0.05 * lam**0.6) ** 3, u)
    stepper = irksome.TimeStepper(
        irksome.Dt(u) * v * dx + A(u) * v * dx,
        irksome.RadauIIA(stages),
        fd.Constant(0),
        fd.Constant(0.05),
        u,
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
        solver_parameters=MATFREE_PARAMETERS,
    )
    for _ in range(3):
        stepper.advance()
    assert oracle.error(u, expected) < 1e-6


def test_an_operand_follows_its_function_and_a_call_does_not():
    V = square(4)
    oracle, A, u, v = Dense(V), FracLap(V, 0.5), noise(V), fd.TestFunction(V)
    forms = [each * v * dx for each in (A(u), A.apply(u), A.solve(u))]
    u.assign(noise(V, 1))
    expected = oracle.apply(0.5, u), oracle.apply(0.5, noise(V)), oracle.solve(0.5, noise(V))
    for form, right in zip(forms, expected, strict=True):
        assert gather(fd.assemble(form)) == pytest.approx(oracle.M @ right, abs=1e-7)


def test_a_nonlinear_operand_is_projected_and_not_interpolated():
    V = square(4)
    oracle, A, u = Dense(V), FracLap(V, 0.5), noise(V)
    right = oracle.apply(0.5, u**3 * fd.TestFunction(V) * dx)
    assert oracle.error(fd.assemble(A(u**3)), right) < 1e-8
    assert oracle.error(A.apply(fd.Function(V).interpolate(u**3)), right) > 0.1


def test_the_matfree_parameters_select_the_fractional_preconditioner():
    V = square(4)
    u, F = cubic(V)
    problem = fd.NonlinearVariationalProblem(F, u, bcs=fd.DirichletBC(V, 0, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=MATFREE_PARAMETERS)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*same `bcs`")
        solver.solve()
    assert isinstance(solver.snes.ksp.pc.getPythonContext(), FractionalPC)


def test_firedrakes_solver_warns_of_other_boundary_values():
    V = square(4)
    u, F = cubic(V)
    with pytest.warns(UserWarning, match="same `bcs`"):
        fd.solve(F == 0, u, bcs=fd.DirichletBC(V, 1, "on_boundary"), solver_parameters=MATFREE_PARAMETERS)


@pytest.mark.parametrize("separate", [True, False])
def test_irksomes_stage_values_need_separate_integrals(separate):
    V = square(4)
    oracle, A, v = Dense(V), FracLap(V, 0.6), fd.TestFunction(V)
    u = oracle.samples()[0]
    expected = oracle.resolvent(0.6, 0.05, u) if separate else gather(u)
    F = irksome.Dt(u) * v * dx + A(u) * v * dx if separate else (irksome.Dt(u) + A(u)) * v * dx
    keywords = {"bcs": fd.DirichletBC(V, 0, "on_boundary"), "solver_parameters": MATFREE_PARAMETERS}
    time = fd.Constant(0), fd.Constant(0.05)
    irksome.TimeStepper(F, irksome.RadauIIA(1), *time, u, stage_type="value", **keywords).advance()
    assert oracle.error(u, expected) < 1e-6
