"""The lanes against a KSP for each shift, geometric levels against GAMG's, and iteration counts under refinement."""

from functools import partial
from typing import Any

import firedrake as fd
from harness import SHRINK, TOL, checkerboard, say, space, take_turns, warm_up
from pyop2.configuration import configuration

from firedrake_fraclap import AMG_PARAMETERS, FracLap


def later_solve(V: Any, flags: str = "", **arguments: Any) -> partial:
    """A solve on an operator that is set up, with ``flags`` for the compiler of its loops."""
    A, f, default = FracLap(V, 0.5, tol=TOL, **arguments), fd.assemble(load(V)), configuration["cflags"]
    configuration["cflags"] = f"{default} {flags}"
    A.solve(f)
    configuration["cflags"] = default
    return partial(A.solve, f)


def load(V: Any) -> fd.Form:
    return checkerboard(V) * fd.TestFunction(V) * fd.dx


def main() -> None:
    for V in space(2, 1024), space(3, 64):
        warm_up(V)
        flags = {"this processor": "", "AVX2": "-march=haswell", "SSE2": "-march=x86-64"}
        turns = take_turns(
            later_solve(V, solver_parameters=AMG_PARAMETERS), *(later_solve(V, f) for f in flags.values())
        )
        gains = ", ".join(f"{1 / ratio:.1f} for {name}" for name, ratio in zip(flags, turns.ratios[1:], strict=True))
        say(f"{V.dim():,} unknowns: a KSP for each shift takes {turns.seconds[0]:.2f} s; lanes are faster by {gains}")

    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(32 // SHRINK, 32 // SHRINK), 4)
    spaces = fd.FunctionSpace(hierarchy[-1], "CG", 1), space(2, 512)
    turns = take_turns(*map(later_solve, spaces), rounds=5)
    say(f"{spaces[0].dim():,} unknowns: GAMG's levels take {turns.ratios[1]:.2f} times as long as a MeshHierarchy's")

    for degree, jump in (1, 1.0), (2, 1.0), (3, 1.0), (1, 1e4):
        for n in 96, 384:
            V = space(2, n // degree, degree)
            x, y = fd.SpatialCoordinate(V.mesh())
            A = FracLap(V, 0.5, tol=TOL, coefficient=fd.conditional((x - 0.5) * (y - 0.25) > 0, fd.Constant(jump), 1.0))
            A.solve(checkerboard(V))
            count = A.stats.iterations / A.stats.shifts
            say(f"degree {degree}, jump {jump:g}, {V.dim():,} unknowns: {count:.1f} iterations a shift")


if __name__ == "__main__":
    main()
