"""The default rule at a million unknowns on one rank, on all, and in independent parts. Run under mpiexec."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from harness import SHRINK, TOL, checkerboard, first_solve, say, take_turns

from firedrake_fraclap import FracLap


def square(comm: Any, parts: int = 1) -> Any:
    cells = round(1024 / SHRINK / parts**0.5)
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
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
    part = square(fd.COMM_SELF, ranks)  # each rank's own, without messages: the machine's limit
    cases = {"in 1 group": (split, 1), f"in {ranks} groups": (split, ranks), "on independent parts": (part, 1)}
    firsts = [partial(first_solve, V, 0.5, groups=groups) for V, groups in cases.values()]
    first = take_turns(partial(alone, partial(first_solve, whole, 0.5)), *firsts)
    serial = partial(alone, alone(partial(later_solve, whole)))
    later = take_turns(serial, *(later_solve(*each) for each in cases.values()), rounds=7, warm=True)
    say(f"1 rank: first {first.seconds[0]:.2f} s, later {later.seconds[0]:.2f} s")
    for name, one, other in zip(cases, first.ratios[1:], later.ratios[1:], strict=True):
        say(f"{ranks} ranks {name}, speed-up: first {1 / one:.2f}, later {1 / other:.2f}")


if __name__ == "__main__":
    main()
