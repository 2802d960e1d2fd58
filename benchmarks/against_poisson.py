"""First and later solves, steps and many powers, in Poisson solves."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from harness import (
    POWERS,
    SHRINK,
    TOL,
    checkerboard,
    distance,
    first_solve,
    poisson,
    poisson_again,
    say,
    space,
    take_turns,
    warm_up,
)

from firedrake_fraclap import FracLap


def measure(name: str, V: Any, everything: bool) -> None:
    warm_up(V)
    firsts = take_turns(partial(poisson, V), *(partial(first_solve, V, s) for s in POWERS))
    f, again, s = checkerboard(V), poisson_again(V), fd.Constant(0.5)
    say(f"{name}, {V.dim():,} unknowns; a Poisson solve takes {firsts.seconds[0]:.2f} s")
    A, tight = FracLap(V, s, tol=TOL), FracLap(V, s, tol=1e-8)
    A.solve(f)
    for power, seconds, ratio, u in zip(POWERS, firsts.seconds[1:], firsts.ratios[1:], firsts.results[1:], strict=True):
        s.assign(power)
        calls = {"later solve": A.solve}
        if everything:
            calls.update(resolvent=A.resolvent(0.01), propagator=A.propagator(0.01))
        if everything and power == 0.5:
            calls["50 powers"] = partial(A.solve_many, powers=np.linspace(0.02, 0.98, 50))
        later = take_turns(again, *(partial(call, f) for call in calls.values()))
        say(f"  s = {power:<4} first solve {seconds:5.2f} s = {ratio:.2f}, error {distance(u, tight.solve(f)):.1e}")
        for label, seconds, ratio in zip(calls, later.seconds[1:], later.ratios[1:], strict=True):
            say(f"           {label:<11} {seconds:5.2f} s = {ratio:.2f} re-solves")


def main() -> None:
    measure("square", space(2, 1024), everything=True)
    measure("cube", space(3, 64), everything=True)
    disc = fd.UnitDiskMesh(7 - SHRINK.bit_length() + 1)
    measure("degree 2 on a disc", fd.FunctionSpace(disc, "CG", 2), everything=False)


if __name__ == "__main__":
    main()
