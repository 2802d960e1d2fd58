"""Iterations a shift on cells up to 1e4 times wider than high, on white noise. It also runs under mpiexec."""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from harness import SHRINK, say

from firedrake_fraclap import FracLap

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from flat import MESHES  # noqa: E402

ASPECTS = 10, 100, 1e4


def main() -> None:
    say("iterations a shift, and seconds, at the aspect ratios " + ", ".join(f"{each:g}" for each in ASPECTS))
    for name, make in MESHES.items():
        for degree, n in (1, 64), (2, 16):
            line = ""
            for aspect in ASPECTS:
                V = fd.FunctionSpace(make(max(n // SHRINK, 8), aspect), "CG", degree)
                f = fd.Function(V)
                f.dat.data[:] = np.random.default_rng(V.comm.rank).standard_normal(len(f.dat.data))
                A = FracLap(V, 0.5, bcs=None, reaction=8, tol=1e-5, groups=1)
                A.solve(f)
                kind = A.stats.solver.removeprefix("cg + shared AMG with ").replace(" + shared AMG", "")
                line += f" | {A.stats.iterations / A.stats.shifts:4.1f} {A.stats.solve_time:4.1f} s {kind:<16}"
            say(f"{name:<15} degree {degree}, {V.dim():6,} unknowns{line}")


if __name__ == "__main__":
    main()
