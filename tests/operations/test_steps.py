"""The time steps, many powers and the extension."""

import gc
import tracemalloc

import cases
import firedrake as fd
import numpy as np
import pytest
from oracle import AMG, Dense, gather, noise, square
from scipy.special import gamma, kv

from firedrake_fraclap import FracLap


@pytest.mark.parametrize(
    ("s", "tol"), [(0.05, 1e-8), (0.5, 1e-10), (0.75, 1e-3), (0.98, 1e-10), (1, 1e-8), (1.7, 1e-8)]
)
def test_steps_of_any_size_on_one_hierarchy(s, tol, solver):
    V = square(14)
    oracle, size = Dense(V), fd.Constant(0)
    A = FracLap(V, s, tol=tol, solver_parameters=solver)
    resolvent, propagator = A.resolvent(size), A.propagator(size)
    A.solve(1.0)
    for time in 0, 1e-8, 1e-5, 1e-3, 0.1, 10, 1e3:
        size.assign(time)
        for f in oracle.samples():
            assert oracle.error(resolvent(f), oracle.resolvent(s, time, f)) <= tol
            assert A.stats.coarsenings == 0
            assert oracle.error(propagator(f), oracle.propagator(s, time, f), gather(f)) <= tol
            assert A.stats.coarsenings == 0


def test_a_step_size_may_be_an_expression_in_constants():
    V, dt = square(), fd.Constant(1.0)
    oracle, f, step = Dense(V), noise(V), FracLap(V, 0.5).resolvent(dt / 2)
    dt.assign(0.2)
    assert oracle.error(step(f), oracle.resolvent(0.5, 0.1, f)) <= 1e-8


def test_a_resolvent_takes_as_many_solves_as_a_solve():
    A = FracLap(square(), 0.6)
    A.resolvent(0.01)(1.0)
    assert A.stats.shifts == len(A.quadrature)


@pytest.mark.parametrize("kind", ["resolvent", "propagator"])
def test_mass_is_conserved_to_rounding_at_any_tol(kind, solver):
    V = square(14)
    u = fd.Function(V).assign(noise(V) + 1)
    step, before = (
        getattr(FracLap(V, 0.7, bcs=None, tol=1e-2, solver_parameters=solver), kind)(0.01),
        fd.assemble(u * fd.dx),
    )
    for _ in range(20):
        step(u, out=u)
    assert fd.assemble(u * fd.dx) == pytest.approx(before, rel=1e-13)


@pytest.mark.slow
def test_memory_is_flat_over_a_thousand_changing_steps():
    V = square(5)
    u, tau = noise(V), fd.Constant(0)
    step = FracLap(V, 0.5, bcs=None, tol=1e-3).resolvent(tau)

    def held_after(steps):
        for k in steps:
            tau.assign(1e-3 + 1e-6 * k)
            step(u, out=u)
        gc.collect()
        solvers = sum(isinstance(each, fd.PETSc.KSP) for each in gc.get_objects())
        return tracemalloc.get_traced_memory()[0], solvers

    tracemalloc.start()
    early, late = held_after(range(200)), held_after(range(200, 1000))
    tracemalloc.stop()
    assert late[0] - early[0] < 100_000 and late[1] == early[1] > 0


@pytest.mark.parametrize("powers", [np.linspace(0.02, 0.98, 50), [2.0, 0.3, 1, 0.3, fd.Constant(1.6)], [0.4]])
def test_many_powers(powers, solver):
    V = square(14)
    oracle, A = Dense(V), FracLap(V, 0.5, solver_parameters=solver)
    for f in oracle.samples():
        for power, u in zip(powers, A.solve_many(f, powers), strict=True):
            assert oracle.error(u, oracle.solve(float(power), f)) <= 1e-8
        assert A.stats.shifts <= 3 * len(A.quadrature)  # with the rough solve that sizes the results
    assert A.solve_many(f, []) == []


@pytest.mark.parametrize("s", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("name", ["natural_with_its_basis", "partly_dirichlet_with_data"])
def test_the_extension(name, s, solver):
    V, arguments, oracle = cases.build(name)
    A, f, heights = FracLap(V, s, solver_parameters=solver, **arguments), oracle.samples()[1], [0.3, 0, 1e-6, 0.01, 50]
    trace = oracle.solve(s, f) - oracle.lifting

    def exact(y):
        def profile(z):
            return 2 * (z / 2) ** s * kv(s, z) / gamma(s)

        return oracle.lifting + oracle.function(lambda lam: lam**-s * (profile(y * lam**0.5) if y else 1.0), f)

    for y, U in zip(heights, A.extension(f, heights), strict=True):
        assert oracle.error(U, exact(y), trace) <= 1e-8
    assert oracle.error(A.extension(f, 0.3), exact(0.3), trace) <= 1e-8


def test_the_extension_of_the_half_laplacian_has_f_as_its_flux():
    V = square(8)
    f, y = Dense(V).samples()[0], 1e-5
    bottom, above = FracLap(V, 0.5, tol=1e-10, solver_parameters=AMG).extension(f, np.array([0, y]))
    assert fd.norm((bottom - above) / y - f) < 1e-4 * fd.norm(f)
