"""Iterations of FractionalSolver and SobolevPC from 32² to 256². It also runs under mpiexec."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from harness import checkerboard, say, space

from firedrake_fraclap import FracLap, FractionalSolver


def second_order(V: Any) -> Any:
    u, v = fd.Function(V), fd.TestFunction(V)
    solver = FractionalSolver((inner(grad(u), grad(v)) + (FracLap(V, 0.5)(u) - checkerboard(V)) * v) * dx, u)
    solver.solve()
    return solver.snes.getLinearSolveIterations()


def cahn_hilliard(V: Any) -> Any:
    x, y = fd.SpatialCoordinate(V.mesh())
    old = fd.Function(V).interpolate(
        0.1 + 0.3 * fd.cos(2 * fd.pi * x) * fd.cos(fd.pi * y) + 0.2 * fd.cos(3 * fd.pi * y)
    )
    w = fd.Function(V * V)
    w.sub(0).assign(old)
    (u, mu), (q, v), A = fd.split(w), fd.TestFunctions(V * V), FracLap(V, 0.5, bcs=None)
    F = (u - old + 0.01 * A(mu)) * q + (mu - u**3 + old) * v - 0.05**2 * inner(grad(u), grad(v))
    solver = FractionalSolver(F * dx, w)
    solver.solve()
    return f"{solver.snes.getLinearSolveIterations() / solver.snes.getIterationNumber():.1f}"


def obstacle(V: Any, **parameters: Any) -> Any:
    x, y = fd.SpatialCoordinate(V.mesh())
    below = fd.Function(V).interpolate(0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    u = fd.Function(V).interpolate(fd.max_value(below, 0))
    solver = FractionalSolver(FracLap(V, 0.5)(u) * fd.TestFunction(V) * dx, u, solver_parameters=parameters)
    solver.solve(bounds=(below, fd.Function(V).assign(np.inf)))
    return solver.snes.getLinearSolveIterations()


def multiplier(V: Any) -> Any:
    mesh = V.mesh()
    edge = fd.Submesh(mesh, subdomain_id="on_boundary")
    W = V * fd.FunctionSpace(edge, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    both = fd.Measure("dx", edge, intersect_measures=(fd.Measure("ds", mesh),))
    bulk, load = (inner(grad(u), grad(v)) + u * v) * dx(mesh), fd.exp(fd.SpatialCoordinate(edge)[0]) * q * dx(edge)
    parameters = {
        "ksp_type": "minres",
        "ksp_rtol": 1e-8,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "additive",
        "fieldsplit_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1": {"pc_type": "python", "pc_python_type": "firedrake_fraclap.SobolevPC", "sobolev_s": -0.5},
    }
    a, diagonal = bulk + (p * v + u * q) * both, bulk + p * q * dx(edge)
    problem = fd.LinearVariationalProblem(a, load, fd.Function(W), aP=diagonal)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    solver.solve()
    return solver.snes.getLinearSolveIterations()


def main() -> None:
    spaces = [space(2, n) for n in (32, 64, 128, 256)]
    for problem in second_order, cahn_hilliard, obstacle, multiplier:
        say(f"{problem.__name__:<16}" + "".join(f"{problem(V):>8}" for V in spaces))
    say(f"the obstacle problem on 128² without a preconditioner: {obstacle(spaces[2], pc_type='none')}")


if __name__ == "__main__":
    main()
