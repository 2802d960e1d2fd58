"""Equations that a preconditioner which averages over space cannot solve in a few iterations.

Each takes a scalar space, and returns the residual, the unknown and the conditions.
"""

from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner

from firedrake_fraclap import FracLap


def bump(V: Any) -> Any:
    x = fd.SpatialCoordinate(V.mesh())
    return fd.max_value(0, 1 - 16 * sum((each - 0.5) ** 2 for each in x))


def contrast(V: Any) -> Any:
    u, x = fd.Function(V), fd.SpatialCoordinate(V.mesh())[0]
    return (FracLap(V, 0.5)(u) + fd.conditional(x < 0.5, 1e6, 1) * u - 1) * fd.TestFunction(V) * dx, u, None


def two_orders(V: Any) -> Any:
    u, A, left = fd.Function(V), FracLap(V, 0.3), fd.conditional(fd.SpatialCoordinate(V.mesh())[0] < 0.5, 1, 0)
    return (u + left * A(u) + (1 - left) * A(u, power=0.9) - 1) * fd.TestFunction(V) * dx, u, None


def porous_medium(V: Any) -> Any:
    u, old = (fd.Function(V).interpolate(bump(V)) for _ in range(2))
    F = ((u - old) / 0.1 + FracLap(V, 0.5)(u * abs(u) ** 2)) * fd.TestFunction(V) * dx(degree=4)
    return F, u, fd.DirichletBC(V, 0, "on_boundary")


def schroedinger(V: Any) -> Any:
    U = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    u, v = fd.Function(U), fd.TestFunction(U)
    return (inner(u + 0.025 * fd.perp(FracLap(U, 0.75)(u)), v) - bump(V) * v[0]) * dx, u, None


def stokes(V: Any) -> Any:
    U, (x, y) = fd.VectorFunctionSpace(V.mesh(), "CG", 2), fd.SpatialCoordinate(V.mesh())
    w = fd.Function(U * V)
    (u, p), (v, q), f = fd.split(w), fd.TestFunctions(U * V), fd.as_vector([fd.sin(fd.pi * y) * x, x * x])
    return (inner(FracLap(U, 0.75)(u) - f, v) - p * fd.div(v) - q * fd.div(u)) * dx, w, None


def beside_poisson(V: Any) -> Any:
    W = V * fd.FunctionSpace(V.mesh(), "CG", 2)
    w = fd.Function(W)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = ((FracLap(V, 0.5)(u) - 1 + p) * v + inner(grad(p), grad(q)) - u * q) * dx
    return F, w, fd.DirichletBC(W.sub(1), 0, "on_boundary")


def helmholtz(V: Any) -> Any:
    """4.5 wavelengths across the square."""
    u, (x, y) = fd.Function(V), fd.SpatialCoordinate(V.mesh())
    source = fd.exp(-100 * ((x - 0.3) ** 2 + (y - 0.4) ** 2))
    return (FracLap(V, 0.75)(u) - 150 * u - source) * fd.TestFunction(V) * dx, u, None


HARD = [contrast, two_orders, porous_medium, schroedinger, stokes, beside_poisson, helmholtz]


def steps_of(solver: Any) -> list[int]:
    """A list that gets the Krylov iterations of each Newton step."""
    counts: list[int] = []
    solver.snes.setMonitor(lambda snes, step, norm: counts.extend([snes.ksp.getIterationNumber()] * bool(step)))
    return counts
