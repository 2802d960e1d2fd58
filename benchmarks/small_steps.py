"""A step of a time loop on about a thousand unknowns."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
from harness import POWERS, TOL, checkerboard, distance, poisson_again, say, space, timed

from firedrake_fraclap import FracLap


def per_call(call: Callable[[], object]) -> float:
    """Milliseconds, in the best of five loops."""
    return 1e3 * timed(lambda: [call() for _ in range(100)], 5)[0] / 100


def main() -> None:
    V = space(2, 32)
    f, out = fd.Function(V).interpolate(checkerboard(V)), fd.Function(V)
    theirs = per_call(poisson_again(V))
    say(f"{V.dim():,} unknowns; a Poisson re-solve takes {theirs:.2f} ms")
    for s in POWERS:
        for kind in "resolvent", "propagator":
            step, exact = (getattr(FracLap(V, s, tol=tol), kind)(1e-3) for tol in (TOL, 1e-10))
            ours = per_call(partial(step, f, out))
            say(
                f"  s = {s:<4} {kind:<10} {ours:.2f} ms, {ours / theirs:.1f} re-solves; "
                f"error {distance(out, exact(f)):.1e}"
            )


if __name__ == "__main__":
    main()
