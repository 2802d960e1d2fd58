"""``phi`` and ``function``, against the dense oracle."""

import math

import cases
import firedrake as fd
import mpmath
import numpy as np
import pytest
from oracle import Dense, gather, noise, square
from scipy.special import erfcx

from firedrake_fraclap import FracLap
from firedrake_fraclap.quadrature.functions import Phi


def phi(k, x):
    """φ_k(-x), by the recurrence in enough digits."""
    with mpmath.workdps(40 + 20 * k):
        value = mpmath.exp(-mpmath.mpf(x))
        for j in range(k):
            value = (1 / mpmath.factorial(j) - value) / x
        return float(value)


def check(A, oracle, tol=1e-8, times=(1e-9, 1e-5, 1e-2, 1, 1e3)):
    """For s = 1/2, so that the eigenvalues of A are a = √λ."""
    f = noise(oracle.V)
    for k in 1, 2, 3, 4:
        for t in times:
            exact = oracle.function(np.vectorize(lambda lam, k=k, t=t: phi(k, t * lam**0.5)), f, 1 / math.factorial(k))
            assert oracle.error(A.phi(k, t)(f), exact, gather(f)) <= tol / math.factorial(k)
    for g in lambda a: erfcx(a / 10), lambda a: np.cos(0.3 * np.sqrt(a)), lambda a: 7 * a / (1 + a):
        exact = oracle.function(lambda lam, g=g: g(lam**0.5), f, g(0.0))
        size = np.abs(g(np.append(0, oracle.values[oracle.null :] ** 0.5))).max()
        assert oracle.error(A.function(g)(f), exact, gather(f)) <= tol * size
    for f in oracle.samples():
        exact = oracle.function(lambda lam: 1 / (lam + lam**0.5), f)
        assert oracle.error(A.function(lambda a: 1 / (a**2 + a), relative=True)(f), exact) <= tol


@pytest.mark.parametrize("name", ["natural_with_its_basis", "partly_dirichlet_with_data"])
def test_tol_holds(name, solver):
    V, arguments, oracle = cases.build(name)
    check(FracLap(V, 0.5, solver_parameters=solver, **arguments), oracle)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("bcs", [None, "on_boundary"])
def test_tol_holds_under_groups(bcs, lanes):
    V = square(8)
    check(FracLap(V, 0.5, bcs=bcs, groups=2, tol=1e-6), Dense(V, bcs=bcs, null=int(bcs is None)), 1e-6, times=[1e-2])


@pytest.mark.parametrize("k", [1, 2, 4, 9, 40, 100])
def test_the_values_of_phi(k):
    x = np.geomspace(1e-12, 1e25, 150)
    assert Phi(k, 1.0, 1.0)(x)[0] == pytest.approx([phi(k, each) for each in x], rel=1e-13, abs=0)


def test_a_step_size_of_zero_and_one_that_changes():
    V, t = square(6), fd.Constant(0)
    f, step = noise(V), FracLap(V, 0.5, bcs=None).phi(3, t)
    assert gather(step(f)) == pytest.approx(gather(f) / 6, abs=1e-8)
    t.assign(1e12)
    assert step(f, out=f) is f and gather(f) == pytest.approx(fd.assemble(noise(V) * fd.dx) / 6, abs=1e-8)


def test_the_null_space_is_dropped_only_where_g_is_infinite():
    V = square(6)
    A, f, oracle = FracLap(V, 1, bcs=None), fd.Function(V).assign(noise(V) + 3), Dense(V, bcs=None, null=1)
    with pytest.warns(UserWarning, match="null space"):
        assert oracle.error(A.function(np.log)(f), oracle.function(np.log, f)) <= 1e-7
    assert oracle.error(A.function(np.sqrt, relative=True)(f), oracle.function(np.sqrt, f)) <= 1e-8
    assert gather(A.function(lambda a: -2.0)(f)) == pytest.approx(-2 * gather(f), abs=1e-7)
    assert not gather(A.function(np.zeros_like)(f)).any()


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("g", "relative", "words"),
    [
        (lambda a: np.sqrt(a - 10), False, "finite and real"),
        (lambda a: np.exp(1j * a), False, "finite and real"),
        (lambda a: np.exp(a**3), False, "finite and real"),
        (lambda a: a[:1].tolist() * 2, False, "as many real numbers"),
        (lambda a: None, False, "as many real numbers"),
        (lambda a: a > 10, False, "jump"),
        (lambda a: 1 / (a - 10), False, "pole"),
        (lambda a: np.cos(100 * a), False, "oscillates"),
        (lambda a: 1 + np.exp(-1e6 * (a - 9) ** 2), False, "no sum"),
        (lambda a: a - 10, True, "changes sign"),
    ],
)
def test_a_function_that_cannot_be_had(g, relative, words):
    V = square(10)
    A, out = FracLap(V, 0.5), noise(V)
    with pytest.raises(ValueError, match=words):
        A.function(g, relative=relative)(1.0, out=out)
    assert A.stats.shifts == 0 and np.array_equal(gather(out), gather(noise(V)))


def test_bad_arguments():
    A = FracLap(square(3), 0.5)
    for call, error, words in [
        (lambda: A.function(2.0), TypeError, "^g "),
        (lambda: A.function(np.exp, relative=1), TypeError, "^relative "),
        (lambda: A.phi(0, 1.0), ValueError, "^k "),
        (lambda: A.phi(1.0, 1.0), TypeError, "^k "),
        (lambda: A.phi(1000, 1.0), ValueError, "^k "),
        (lambda: A.phi(1, -1.0), ValueError, "^t "),
    ]:
        with pytest.raises(error, match=words):
            call()


@pytest.mark.parallel(2)
def test_a_function_that_differs_between_ranks():
    V = square(4)
    with pytest.raises(ValueError, match="g differs"):
        FracLap(V, 0.5).function(lambda a: a + V.comm.rank)


def test_an_operator_and_its_steps_say_what_they_are():
    dt = fd.Constant(0.25)
    A = FracLap(square(4), 0.5)
    name = "FracLap(<Lagrange of degree 1, 25 degrees of freedom>, s=0.5, tol=1e-08)"
    steps = A.resolvent(dt / 2), A.propagator(dt), A.phi(2, 1), A.function(np.cos, relative=True)
    calls = "resolvent(tau=0.125)", "propagator(t=0.25)", "phi(k=2, t=1)", "function(cos, relative=True)"
    assert [repr(A), *map(repr, steps)] == [name, *(f"{name}.{call}" for call in calls)]
    assert np.array_equal(gather(steps[1](u0=1.0)), gather(steps[1](1.0))) and fd.norm(steps[0](f=1.0)) > 0
