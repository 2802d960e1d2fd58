"""The model problem, the Poisson yardstick, and timing."""

import gc
import os
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap
from firedrake_fraclap.solvers.shifted.lanes.kernels import load_kernels

TOL = 1e-6
POWERS = (0.5, 0.25, 0.75)
POISSON = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6}
SHRINK = int(os.environ.get("FRACLAP_BENCH_SHRINK", 1))  # divides the cells along each side, for a trial run


def peak_mebibytes() -> float:
    """Of this process's memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def say(text: str) -> None:
    """Print once."""
    if fd.COMM_WORLD.rank == 0:
        print(text, flush=True)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    gc.collect()
    fd.COMM_WORLD.barrier()
    start = time.perf_counter()
    result = call()
    fd.COMM_WORLD.barrier()
    return time.perf_counter() - start, result


@dataclass
class Turns:
    """The ``times`` of some calls, a column each and a row for each round, and their last ``results``."""

    times: np.ndarray
    results: list[Any]

    @property
    def seconds(self) -> np.ndarray:
        """The median time of each call."""
        return np.median(self.times, axis=0)

    @property
    def ratios(self) -> np.ndarray:
        """The median, over the rounds, of each call's time over the first call's."""
        return np.median(self.times / self.times[:, :1], axis=0)


def take_turns(*calls: Callable[[], Any], rounds: int = 3, warm: bool = False) -> Turns:
    """Time calls in turn, so that all meet the same machine. With ``warm``, an untimed round comes first."""
    times, results = np.zeros((rounds + warm, len(calls))), [None] * len(calls)
    for row in times:
        for index, call in enumerate(calls):
            results[index] = None
            row[index], results[index] = timed(call)
    return Turns(times[int(warm) :], results)


def space(dimension: int, n: int, degree: int = 1) -> Any:
    """Lagrange elements on the unit interval, square or cube, with ``n`` cells along each side."""
    mesh = {1: fd.UnitIntervalMesh, 2: fd.UnitSquareMesh, 3: fd.UnitCubeMesh}[dimension]
    return fd.FunctionSpace(mesh(*[max(n // SHRINK, 4)] * dimension), "CG", degree)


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


def warm_up(V: Any) -> None:
    """Compile the kernels, and build the maps and the sparsity pattern that both sides need."""
    small = space(V.mesh().topological_dimension, 12, V.ufl_element().degree())
    poisson(small)
    first_solve(small, 0.5)
    load_kernels(V.comm)
    V.boundary_nodes("on_boundary")
    fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx)


def distance(u: fd.Function, reference: fd.Function) -> float:
    """The relative L² error."""
    return fd.errornorm(reference, u) / fd.norm(reference)
