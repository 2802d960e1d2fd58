"""First and later solves, steps and many powers, in Poisson solves."""

from functools import partial
from typing import Any

import numpy as np
from harness import POWERS, TOL, checkerboard, distance, first_solve, poisson, poisson_again, say, space, timed, warm_up

from firedrake_fraclap import FracLap


def interleaved(first: Any, second: Any, repeats: int) -> tuple[float, float, Any]:
    """The best times of two calls that take turns, so that both meet the same machine, and the second's result."""
    runs = [(timed(first)[0], *timed(second)) for _ in range(repeats)]
    return min(run[0] for run in runs), min(run[1] for run in runs), runs[-1][2]


def main() -> None:
    for name, dimension, n in ("square", 2, 1024), ("cube", 3, 64):
        V = space(dimension, n)
        pattern, f = warm_up(V), checkerboard(V)
        say(f"{name}, {V.dim():,} unknowns; the sparsity pattern takes {pattern:.2f} s")
        again = poisson_again(V)
        for s in POWERS:
            theirs, ours, u = interleaved(partial(poisson, V), partial(first_solve, V, s), 2)
            error = distance(u, first_solve(V, s, tol=1e-8))
            say(
                f"  s = {s:<4} first solve {ours:5.2f} s / {theirs:.2f} s = {ours / theirs:.2f}, "
                f"or {(ours + pattern) / (theirs + pattern):.2f} with the pattern; error {error:.1e}"
            )
            A = FracLap(V, s, tol=TOL)
            A.solve(f)
            calls = {"later solve": A.solve, "propagator": A.propagator(0.01)}
            if s == POWERS[0]:
                calls["resolvent"] = A.resolvent(0.01)
                calls["50 powers"] = partial(A.solve_many, powers=np.linspace(0.02, 0.98, 50))
            for label, call in calls.items():
                theirs, ours, _ = interleaved(again, partial(call, f), 2 if label == "later solve" else 1)
                say(
                    f"           {label:<11} {ours:5.2f} s / {theirs:.2f} s = {ours / theirs:.2f}; {A.stats.shifts} "
                    f"shifts, {A.stats.iterations} iterations, error bound {A.stats.error_bound:.1e}"
                )


if __name__ == "__main__":
    main()
