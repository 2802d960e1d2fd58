"""The most Krylov iterations of any Newton step, with default parameters. It also runs under mpiexec."""

from typing import Any

import hard
from harness import say, space, timed

from firedrake_fraclap import FractionalSolver


def cell(problem: Any, V: Any) -> str:
    solver = FractionalSolver(*problem(V))
    counts = hard.steps_of(solver)
    seconds, _ = timed(solver.solve)
    return f"{max(counts):>6} in {seconds:5.1f} s"


def main() -> None:
    spaces = [space(2, n) for n in (32, 64, 128, 256)]
    for problem in hard.HARD:
        say(
            f"{problem.__name__:<16}"
            + "".join(cell(problem, V) for V in spaces[: 3 if problem is hard.helmholtz else 4])
        )
    say(f"{'contrast in 3D':<16}" + "".join(cell(hard.contrast, space(3, n)) for n in (16, 32)) + " on 16³ and 32³")


if __name__ == "__main__":
    main()
