"""The paper's scaling problem, 32,000 nodes on 66,049 unknowns, in Poisson solves."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from harness import SHRINK, TOL, checkerboard, distance, poisson, say, take_turns, warm_up

from firedrake_fraclap import BesselQuadrature, FracLap


def solve(V: Any, f: Any) -> fd.Function:
    return FracLap(V, 0.25, quadrature=BesselQuadrature(0.25, 10.0, 32_000), tol=TOL).solve(f)


def main() -> None:
    n = 256 // SHRINK
    V = fd.FunctionSpace(fd.UnitSquareMesh(n, n, quadrilateral=True), "CG", 1)
    warm_up(V)
    x, y = fd.SpatialCoordinate(V.mesh())
    f = fd.Function(V).interpolate((2 * fd.pi**2) ** 0.25 * fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    # The paper's data is an eigenvector, so the sum of all 32,000 solves is known. That also makes it easy.
    value = 24 * n**2 * np.sin(np.pi / n / 2) ** 2 / (2 + np.cos(np.pi / n))
    exact = fd.Function(V).assign(BesselQuadrature(0.25, 10.0, 32_000)(value) * f)
    turns = take_turns(partial(poisson, V), partial(solve, V, f), partial(solve, V, checkerboard(V)), rounds=5)
    for index, name in (1, "the paper's data"), (2, "the checkerboard"):
        say(f"{name}: {turns.seconds[index]:.2f} s = {turns.ratios[index]:.1f} Poisson solves")
    say(f"the error for the paper's data is {distance(turns.results[1], exact):.1e}")


if __name__ == "__main__":
    main()
