"""A step of a time loop on about a thousand unknowns."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
from harness import POWERS, TOL, checkerboard, distance, poisson_again, say, space, take_turns

from firedrake_fraclap import FracLap


def hundred(call: Callable[[], object]) -> Callable[[], object]:
    return lambda: [call() for _ in range(100)]


def main() -> None:
    V = space(2, 32)
    f, out, again = fd.Function(V).interpolate(checkerboard(V)), fd.Function(V), poisson_again(V)
    say(f"{V.dim():,} unknowns")
    for s in POWERS:
        for kind in "resolvent", "propagator":
            step, exact = (getattr(FracLap(V, s, tol=tol), kind)(1e-3) for tol in (TOL, 1e-10))
            turns = take_turns(hundred(again), hundred(partial(step, f, out)), rounds=5, warm=True)
            say(
                f"  s = {s:<4} {kind:<10} {10 * turns.seconds[1]:.2f} ms, {turns.ratios[1]:.1f} re-solves; "
                f"error {distance(out, exact(f)):.1e}"
            )


if __name__ == "__main__":
    main()
