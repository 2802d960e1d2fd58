"""A default first solve on tetrahedra with slivers, over one with AMG_PARAMETERS. It also runs under mpiexec."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from harness import SHRINK, TOL, checkerboard, distance, say, take_turns

from firedrake_fraclap import AMG_PARAMETERS, FracLap

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from flat import slivers  # noqa: E402

# The points along a side, their distance from a lattice, the degree, and the Dirichlet boundary.
ROWS = [
    (16, 2e-3, 1, None),
    (16, 2e-4, 1, None),
    (16, 2e-4, 1, "on_boundary"),
    (32, 1e-3, 1, None),
    (10, 2e-3, 2, "on_boundary"),
]


def first_solve(V: Any, bcs: str | None, parameters: dict[str, Any] | None) -> tuple[fd.Function, str]:
    A = FracLap(V, 0.4, bcs=bcs, reaction=1, tol=TOL, solver_parameters=parameters)
    return A.solve(checkerboard(V)), A.stats.solver


def main() -> None:
    for n, jitter, degree, bcs in ROWS:
        V = fd.FunctionSpace(slivers(max(n // SHRINK, 5), jitter), "CG", degree)
        turns = take_turns(*(partial(first_solve, V, bcs, each) for each in (AMG_PARAMETERS, None)), warm=True)
        (reference, _), (u, solver) = turns.results
        say(
            f"P{degree}, {V.dim():6,} unknowns, jitter {jitter:g}, {'Dirichlet' if bcs else 'Neumann  '}: "
            f"{turns.seconds[1]:.2f} s = {turns.ratios[1]:.2f} of AMG_PARAMETERS, "
            f"distance {distance(u, reference):.0e}, by {solver}"
        )


if __name__ == "__main__":
    main()
