"""The time for each unknown from 100 thousand to 4 million unknowns, against Poisson's."""

from functools import partial
from statistics import median

from harness import TOL, checkerboard, poisson, say, space, take_turns, warm_up

from firedrake_fraclap import FracLap


def first_solve(V: object, solves: list[float]) -> None:
    A = FracLap(V, 0.5, tol=TOL)
    A.solve(checkerboard(V))
    solves.append(A.stats.solve_time)


def main() -> None:
    for n, rounds in (316, 5), (1000, 3), (2000, 3):
        V, solves = space(2, n), []
        warm_up(V)
        turns = take_turns(partial(poisson, V), partial(first_solve, V, solves), rounds=rounds)
        first, later = (1e6 * seconds / V.dim() for seconds in (turns.seconds[1], median(solves)))
        say(
            f"{V.dim():9,} unknowns: {first:.1f} us each for a first solve, which is {turns.ratios[1]:.2f} Poisson "
            f"solves; {later:.2f} us of that after the set-up"
        )


if __name__ == "__main__":
    main()
