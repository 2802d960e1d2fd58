"""The three kinds of shifted solver by size: the measurements behind solvers/shifted/selection.py."""

import math
from functools import partial

import firedrake as fd
from harness import checkerboard, first_solve, say, space, take_turns, warm_up

from firedrake_fraclap import AMG_PARAMETERS, FracLap
from firedrake_fraclap.solvers.shifted import selection

SOLVERS = {"lanes": None, "KSP": AMG_PARAMETERS, "factors": {"pc_type": "cholesky"}}
SIZES = [
    *((1, n, 1) for n in (1000, 30_000)),
    *((2, n, 1) for n in (16, 24, 32, 48, 64, 128, 256)),
    *((2, n, 3) for n in (8, 16, 48)),
    *((3, n, 1) for n in (6, 8, 10, 13, 16)),
    (3, 6, 2),
]


def main() -> None:
    selection.FACTORS_AT_ONCE = {1: 0, 2: 0, 3: 0}
    selection.break_even = lambda *_: math.inf
    say("first and later solve in ms, tol = 1e-8" + "".join(f"{name:>16}" for name in SOLVERS) + "   factors pay after")
    for dimension, n, degree in SIZES:
        V = space(dimension, n, degree)
        warm_up(V)
        f = fd.Function(V).interpolate(checkerboard(V))
        firsts = take_turns(*(partial(first_solve, V, 0.5, tol=1e-8, solver_parameters=p) for p in SOLVERS.values()))
        calls = [partial(FracLap(V, 0.5, solver_parameters=p).solve, f) for p in SOLVERS.values()]
        first, later = firsts.seconds, take_turns(*calls, rounds=7, warm=True).seconds
        gain = later[0] - later[2]
        # By then the spectrum is known, so a switch costs the factors alone: about the first call's solve time.
        A = FracLap(V, 0.5, solver_parameters=SOLVERS["factors"])
        A.solve(f)
        calls_to_pay = f"{A.stats.solve_time / gain:.0f} calls" if gain > 0 else "never"
        times = "".join(f"{1e3 * a:9.0f}{1e3 * b:7.1f}" for a, b in zip(first, later, strict=True))
        say(f"{dimension}D, degree {degree}, {V.dim():7,} unknowns".ljust(39) + f"{times} {calls_to_pay:>19}")


if __name__ == "__main__":
    main()
