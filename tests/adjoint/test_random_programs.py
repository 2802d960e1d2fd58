"""Seeded random programs of everything that is taped, against fresh runs and their differences."""

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from oracle import gather, noise, square
from pyadjoint import stop_annotating

from firedrake_fraclap import FracLap, FractionalSolver, MaternCovariance

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")


def program(V, seed, m, steps=range):
    """Random steps, assignments and calls in place, in which the control ``m`` turns up anywhere."""
    rng, x, v = np.random.default_rng(seed), fd.SpatialCoordinate(V.mesh()), fd.TestFunction(V)
    s, dt, height, reaction, sigma = (fd.Constant(value) for value in (0.5, 0.05, 1.0, 1.0, 1.0))
    kappa, edge, density, old, u = (fd.Function(V).assign(fd.Constant(1.0)) for _ in range(5))
    w, above = fd.Function(V * V).assign(fd.Constant(0.5)), fd.Function(V).assign(fd.Constant(1e9))
    bcs = [fd.DirichletBC(V, edge, 1), fd.DirichletBC(V, height * x[0], 3), fd.DirichletBC(V, w.sub(0), 2)]
    mass = density * fd.TrialFunction(V) * v * dx
    A = FracLap(V, s, coefficient=kappa, reaction=reaction, mass=mass, bcs=bcs, tol=1e-10)
    inverse, (a, b), (p, q) = FracLap(V, 1, tol=1e-10), fd.split(w), fd.TestFunctions(V * V)
    exact = {"snes_rtol": 1e-11}

    def implicit(bounds=None):
        old.assign(u)
        FractionalSolver((u - old + dt * A(u) + dt * m * u**3) * v * dx, u, solver_parameters=exact).solve(bounds)

    def coupled():
        B = FracLap(V, s, coefficient=1 + w.sub(1) ** 2, tol=1e-10)
        FractionalSolver(((A(a) + b - u) * p + (B(b) + b - a * m) * q) * dx, w, solver_parameters=exact).solve()
        u.assign(w.sub(0) + w.sub(1))

    def covariance():
        return MaternCovariance(V, 0.7, 0.4 * kappa, sigma * m, seed=seed, tol=1e-10)

    changes = [
        lambda r: s.assign(0.3 + r),
        lambda r: dt.assign(0.1 * r),
        lambda r: height.assign(2 * r),
        lambda r: reaction.assign(5 * r),
        lambda r: sigma.assign(0.5 + r),
        lambda r: density.assign(fd.Constant(0.5 + r)),
        lambda r: kappa.assign(fd.Constant(r) * m + fd.Constant(1.0)),
        lambda r: edge.assign(fd.Constant(r) * m),
        lambda r: edge.assign(u),
        lambda r: w.assign(fd.Constant(r)),
        lambda r: w.sub(0).assign(fd.Constant(r) * m),
        lambda r: w.sub(1).assign(u),
        lambda r: bcs[1].set_value(fd.Constant(r) * x[0]),
        lambda r: bcs[0].homogenize(),
    ]
    calls = [
        lambda: A.resolvent(dt)(u, out=u),
        lambda: A.propagator(dt)(u + m * u / 4, out=u),
        lambda: A.phi(1, dt)(u + m, out=u),
        lambda: A.solve(u + w.sub(1), out=u),
        lambda: u.assign(A.solve_many(u, [s, 0.2])[0]),
        lambda: inverse.solve(A(u), out=u),
        lambda: u.assign(inverse.solve(fd.assemble(A(m))) + u),
        implicit,
        lambda: implicit((u, above)),
        lambda: implicit((fd.Function(V).assign(0.7 * m), above)),
        coupled,
        lambda: u.assign(u + 0.1 * covariance().sample()),
        lambda: covariance().apply_action(fd.assemble(u * v * dx), tensor=u),
        lambda: A.solve(1e-3 * covariance().apply_inverse(u), out=u),
    ]
    for step in steps(4):
        if not step:
            u.assign(m)
        for _ in range(3):
            changes[rng.integers(len(changes))](rng.random())
        calls[(4 * seed + step) % len(calls) if seed < 4 else rng.integers(len(calls))]()  # the first four draw each
    return fd.assemble((u**2 + 0.01 * m**2) * dx)


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[] if seed < 4 else pytest.mark.slow) for seed in range(40)])
def test_a_random_program(seed, tape):
    V, step = square(4), 1e-4
    with stop_annotating():
        m, point, direction = (fd.Function(V).assign(0.2 * noise(V, k) + fd.Constant(1.0)) for k in range(3))
        behind, value, ahead = (
            program(V, seed, fd.Function(V).assign(point + h * direction)) for h in (-step, 0, step)
        )
    if seed % 3 == 2:
        tape.enable_checkpointing(Revolve(4, 2))
    J = ReducedFunctional(program(V, seed, m, lambda n: tape.timestepper(iter(range(n)))), Control(m))
    slope = pytest.approx((ahead - behind) / (2 * step), rel=1e-4)
    assert J(point) == pytest.approx(value, rel=1e-9) and gather(J.derivative()) @ gather(direction) == slope
    assert seed % 3 == 2 or J.tlm(direction) == slope
