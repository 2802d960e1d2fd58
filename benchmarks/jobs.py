"""A Matérn sample against Firedrake's own, the error estimate against a solve, and a φ step against a propagator."""

from functools import partial

import firedrake as fd
from firedrake.adjoint import AutoregressiveCovariance
from harness import TOL, checkerboard, say, space, take_turns, warm_up

from firedrake_fraclap import FracLap, MaternCovariance


def main() -> None:
    V, length = space(2, 512), 0.05
    warm_up(V)
    # Both have ν = 3 and the same κ, which is √(2ν) / length for ours and 2 / length for Firedrake's.
    makers = partial(MaternCovariance, V, 3, length), partial(AutoregressiveCovariance, V, length * 2 / 6**0.5, m=4)
    covariances = [make() for make in makers]
    later = take_turns(*(each.sample for each in covariances), rounds=5, warm=True)
    first = take_turns(*(lambda make=make: make().sample() for make in makers))
    for name, turns in ("first", first), ("later", later):
        say(f"a {name} sample on {V.dim():,} unknowns: {turns.seconds[0]:.2f} s, {turns.ratios[1]:.1f} times faster")

    V = space(2, 256)
    f, make = checkerboard(V), partial(FracLap, V, 0.5, tol=TOL)
    A = make()
    later = take_turns(partial(A.solve, f), partial(A.estimate, f), rounds=5, warm=True)
    first = take_turns(lambda: make().solve(f), lambda: make().estimate(f))
    say(f"an estimate on {V.dim():,} unknowns: {first.ratios[1]:.1f} solves at first, {later.ratios[1]:.1f} later")

    A, u = make(bcs=None), fd.Function(V).interpolate(f)
    steps = [A.propagator(0.01), *(A.phi(k, 0.01) for k in (1, 2, 3))]
    turns = take_turns(*(partial(step, u) for step in steps), rounds=5, warm=True)
    say("φ_1, φ_2, φ_3: " + ", ".join(f"{ratio:.2f}" for ratio in turns.ratios[1:]) + " propagators")


if __name__ == "__main__":
    main()
