"""The default rule at a million unknowns on one rank and on all. Run under mpiexec."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from harness import SHRINK, TOL, checkerboard, first_solve, say, take_turns

from firedrake_fraclap import FracLap


def square(comm: Any) -> Any:
    V = fd.FunctionSpace(fd.UnitSquareMesh(1024 // SHRINK, 1024 // SHRINK, comm=comm), "CG", 1)
    first_solve(V, 0.5)
    return V


def alone(call: Callable[[], Any]) -> Any:
    """Call on the first rank, while the others sleep: a waiting rank must not spin."""
    result = call() if fd.COMM_WORLD.rank == 0 else None
    request = fd.COMM_WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.005)
    return result


def later_solve(V: Any, groups: int = 1) -> Callable[[], Any]:
    return partial(FracLap(V, 0.5, tol=TOL, groups=groups).solve, checkerboard(V))


def main() -> None:
    ranks = fd.COMM_WORLD.size
    whole, split = alone(partial(square, fd.COMM_SELF)), square(fd.COMM_WORLD)
    layouts = [partial(first_solve, split, 0.5, groups=groups) for groups in (1, ranks)]
    first = take_turns(partial(alone, partial(first_solve, whole, 0.5)), *layouts)
    serial = partial(alone, alone(partial(later_solve, whole)))
    later = take_turns(serial, later_solve(split), later_solve(split, ranks), rounds=7, warm=True)
    say(f"1 rank: first {first.seconds[0]:.2f} s, later {later.seconds[0]:.2f} s")
    for index, groups in (1, 1), (2, ranks):
        speeds = f"first {1 / first.ratios[index]:.2f}, later {1 / later.ratios[index]:.2f}"
        say(f"{ranks} ranks in {groups} group(s), speed-up: {speeds}")


if __name__ == "__main__":
    main()
