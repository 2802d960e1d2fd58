"""The model problem, the Poisson yardstick, and timing."""

import gc
import os
import time
from collections.abc import Callable
from typing import Any

import firedrake as fd

from firedrake_fraclap import AMG_PARAMETERS, FracLap

TOL = 1e-6
POWERS = (0.5, 0.25, 0.75)
POISSON = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6}
SHRINK = int(os.environ.get("FRACLAP_BENCH_SHRINK", 1))  # divides the cells along each side, for a trial run


def say(text: str) -> None:
    """Print once."""
    if fd.COMM_WORLD.rank == 0:
        print(text, flush=True)


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The best time of some calls, and the last result."""
    best, result = float("inf"), None
    for _ in range(repeats):
        result = None
        gc.collect()
        fd.COMM_WORLD.barrier()
        start = time.perf_counter()
        result = call()
        fd.COMM_WORLD.barrier()
        best = min(best, time.perf_counter() - start)
    return best, result


def space(dimension: int, n: int, degree: int = 1) -> Any:
    """Lagrange elements on the unit square or cube, with ``n`` cells along each side."""
    n = max(n // SHRINK, 4)
    return fd.FunctionSpace(fd.UnitSquareMesh(n, n) if dimension == 2 else fd.UnitCubeMesh(n, n, n), "CG", degree)


def checkerboard(V: Any) -> Any:
    """±1 on the quadrants or octants."""
    product = 1
    for x in fd.SpatialCoordinate(V.mesh()):
        product *= x - 0.5
    return fd.conditional(product > 0, 1.0, -1.0)


def poisson_solver(V: Any) -> tuple[fd.LinearVariationalSolver, fd.Function]:
    """A Poisson solver that keeps its preconditioner, and its solution."""
    u, v, w = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
    a, load = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, checkerboard(V) * v * fd.dx
    problem = fd.LinearVariationalProblem(a, load, w, bcs=fd.DirichletBC(V, 0, "on_boundary"), constant_jacobian=True)
    return fd.LinearVariationalSolver(problem, solver_parameters=POISSON), w


def poisson(V: Any) -> None:
    """The yardstick: one Poisson solve, with assembly and set-up."""
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    equation = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == checkerboard(V) * v * fd.dx
    fd.solve(equation, fd.Function(V), bcs=fd.DirichletBC(V, 0, "on_boundary"), solver_parameters=POISSON)


def poisson_again(V: Any) -> Callable[[], None]:
    """A call that solves Poisson's equation again, from zero, with the preconditioner kept."""
    solver, solution = poisson_solver(V)
    solver.solve()

    def again() -> None:
        solution.zero()
        solver.solve()

    return again


def first_solve(V: Any, s: float, **arguments: Any) -> fd.Function:
    """Everything from the constructor on."""
    return FracLap(V, s, **{"tol": TOL, **arguments}).solve(checkerboard(V))


def warm_up(V: Any) -> float:
    """Compile the kernels, and build the sparsity pattern that both sides need. Return the seconds for the latter."""
    small = space(V.mesh().topological_dimension, 4, V.ufl_element().degree())
    poisson(small)
    first_solve(small, 0.5, solver_parameters=AMG_PARAMETERS)
    V.cell_node_map()
    V.boundary_nodes("on_boundary")
    mass = fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx
    return max(timed(lambda: fd.assemble(mass))[0] - timed(lambda: fd.assemble(mass))[0], 0.0)


def distance(u: fd.Function, reference: fd.Function) -> float:
    """The relative L² error."""
    return fd.errornorm(reference, u) / fd.norm(reference)
