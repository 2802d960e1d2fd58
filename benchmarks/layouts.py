"""A first solve under the default layout against the best `groups`. Run under mpiexec."""

from functools import partial
from typing import Any

import firedrake as fd
from harness import TOL, first_solve, say, space, take_turns

from firedrake_fraclap import BesselQuadrature, FracLap


def measure(V: Any, **arguments: Any) -> None:
    layouts = [groups for groups in range(1, V.comm.size + 1) if V.comm.size % groups == 0]
    calls = [partial(first_solve, V, 0.5, groups=groups, **arguments) for groups in layouts]
    ratios = dict(zip(layouts, take_turns(*calls, rounds=5, warm=True).ratios, strict=True))
    default = FracLap(V, 0.5, tol=TOL, **arguments).groups
    rule = f"{len(arguments['quadrature'])} nodes" if arguments else "default rule"
    times = ", ".join(f"{groups}: {ratio:.2f}" for groups, ratio in ratios.items())
    say(
        f"{V.dim():>7,} unknowns of degree {V.ufl_element().degree()}, {rule}; time by groups {times}; "
        f"the default, {default}, takes {ratios[default] / min(ratios.values()):.2f} times the best"
    )


def main() -> None:
    if fd.COMM_WORLD.size == 1:
        say("one rank has only one layout; run this under mpiexec")
        return
    for n in 16, 32, 64, 96, 128, 192, 384:
        measure(space(2, n))
    measure(space(2, 24, 3))
    measure(space(3, 24))
    for nodes in 50, 100, 1000:
        measure(space(2, 192), quadrature=BesselQuadrature(0.5, 5.0, nodes * fd.COMM_WORLD.size), compress=False)


if __name__ == "__main__":
    main()
