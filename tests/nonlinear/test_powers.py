"""``A(u, power=p)``."""

import cases
import firedrake as fd
import pytest
from firedrake import dx, grad, inner
from oracle import Dense, distance, gather, noise, square
from taping import check_tape

from firedrake_fraclap import MATFREE_PARAMETERS, BesselQuadrature, FracLap, FractionalSolver


@pytest.mark.parametrize("name", ["partly_dirichlet_with_data", "one_component_fixed"])
def test_its_value_follows_the_power_through_a_change_of_sign(name):
    V, arguments, oracle = cases.build(name)
    A, u, p = FracLap(V, 0.6, **arguments), noise(V), fd.Constant(1.0)
    operand = A(u, power=p)
    for value in 0.3, -0.3, -2.5, 1.4:
        p.assign(value)
        exact = oracle.apply(value, u) if value > 0 else oracle.solve(-value, u)
        assert max(oracle.error(fd.assemble(each), exact) for each in (operand, A(u, power=value))) <= 1e-8


def test_all_powers_share_one_hierarchy_and_a_negative_one_drops_the_null_space_silently(lanes):
    V = square(10)
    A, u, oracle = FracLap(V, 0.6, bcs=None), fd.Function(V).assign(noise(V) + 5), Dense(V, bcs=None, null=1)
    fd.assemble(A(u))
    assert A.stats.coarsenings == 1
    assert oracle.error(fd.assemble(A(u, power=-0.4)), oracle.solve(0.4, u)) <= 1e-8 and A.stats.coarsenings == 0


def test_a_given_rule_serves_its_own_power():
    V = square(6)
    A, u = FracLap(V, 0.5, quadrature=BesselQuadrature(0.5, 1, 9)), noise(V)
    assert distance(fd.assemble(A(u, power=-0.5)), A.solve(u)) < 1e-12
    assert Dense(V).error(fd.assemble(A(u, power=-0.4)), Dense(V).solve(0.4, u)) <= 1e-8


@pytest.mark.parallel([1, 2])
def test_a_negative_power_passes_no_conditions_to_the_unknown():
    V = square(6)
    bcs, f, u, w, v = [fd.DirichletBC(V, 2, 1)], noise(V), fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    A, oracle = FracLap(V, 0.6, bcs=bcs), Dense(V, bcs=bcs)
    FractionalSolver((w + 3 * A(w, power=-0.5)) * v * dx == f * v * dx, u).solve()
    assert oracle.error(f, gather(u) + 3 * oracle.solve(0.5, u)) < 1e-7
    F = (u + 3 * A(u, power=-0.5) - f) * v * dx
    fd.solve(F == 0, u.zero(), solver_parameters=MATFREE_PARAMETERS)
    assert oracle.error(f, gather(u) + 3 * oracle.solve(0.5, u)) < 1e-6


@pytest.mark.parametrize("method", ["symbol", "stand_in"])
def test_ohta_kawasaki_and_a_pressure_in_a_few_iterations(method):
    V = square(24)
    A, f, u, v, oracle = (
        FracLap(V, 0.5, bcs=None),
        noise(V),
        fd.Function(V),
        fd.TestFunction(V),
        Dense(V, bcs=None, null=1),
    )
    for term, symbol in [
        (1e-3 * inner(grad(u), grad(v)) + 300 * A(u, power=-1) * v, lambda lam: 1e-3 * lam + 300 / lam),
        (inner(grad(A(u, power=-0.3)), grad(v)), lambda lam: lam**0.7),
    ]:
        solver = FractionalSolver((term + (u - f) * v) * dx, u.zero(), solver_parameters={"fractional_method": method})
        solver.solve()
        assert oracle.error(u, oracle.function(lambda lam, symbol=symbol: 1 / (1 + symbol(lam)), f, 1.0)) < 1e-6
        assert solver.snes.getLinearSolveIterations() <= 15


@pytest.mark.parametrize("sign", [1, -1])
def test_gradients_in_a_functional_and_through_a_solve(sign, tape):
    V = square(4)

    def model(loop, p, number, f, kappa):
        A, u, v = (
            FracLap(V, 0.5, coefficient=kappa, bcs=fd.DirichletBC(V, f, 1), tol=1e-10),
            fd.Function(V),
            fd.TestFunction(V),
        )
        F = (u + u**3 + A(u, power=sign * 0.6 * number) - f) * v * dx
        FractionalSolver(F, u, solver_parameters={"snes_rtol": 1e-12}).solve()
        return fd.assemble(A(u, power=sign * p / 3) ** 2 * dx)

    check_tape(model, [fd.FunctionSpace(V.mesh(), "R", 0), float, V, V])


@pytest.mark.parametrize(("power", "error"), [(0, ValueError), (-21, ValueError), ("1", TypeError), (True, TypeError)])
def test_a_bad_power_is_named(power, error):
    V = square(3)
    with pytest.raises(error, match="^power "):
        FracLap(V, 0.5)(fd.Function(V), power=power)


def test_a_power_that_changes_its_sign_needs_a_new_solver():
    V = square(4)
    u, power = fd.Function(V), fd.Constant(-0.5)
    solver = FractionalSolver((FracLap(V, 0.5)(u, power=power) + u - 1) * fd.TestFunction(V) * dx, u)
    power.assign(0.5)
    with pytest.raises(ValueError, match="sign"):
        solver.solve()
    assert not u.dat.data_ro.any()


@pytest.mark.parametrize("power", [20, -20])
def test_the_ends_of_the_range(power):
    V = square(4)
    oracle, A, u = Dense(V), FracLap(V, 0.5), noise(V)
    assert oracle.error(fd.assemble(A(u, power=power)), oracle.function(lambda lam: lam**power, u)) <= 1e-8
    with pytest.raises(ValueError, match="^power "):
        A(u, power=1.001 * power)
