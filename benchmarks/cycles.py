"""Other cycles, smoothers and hierarchies against the default, and iteration counts for harder operators."""

from functools import partial
from typing import Any

import firedrake as fd
from harness import SHRINK, TOL, checkerboard, say, space, timed, warm_up

from firedrake_fraclap import AMG_PARAMETERS, FracLap
from firedrake_fraclap.solvers import krylov

SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
VARIANTS = {
    "default": {},
    "W-cycle": {"pc_mg_cycle_type": "w"},
    "Chebyshev and Jacobi": {"mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"}},
    "forward, then backward sweep": {
        "pc_mg_distinct_smoothup": None,
        "mg_levels": {**SWEEP, "pc_sor_local_forward": None, "up": {**SWEEP, "pc_sor_local_backward": None}},
    },
    "GAMG's own thresholds": {"pc_gamg_threshold": -1, "pc_gamg_prolongator_filter": 0},
}


def measure(label: str, V: Any, parameters: dict[str, Any] | None, **arguments: Any) -> None:
    A = FracLap(V, 0.5, tol=TOL, solver_parameters=parameters, **arguments)
    A.solve(checkerboard(V))
    setup, (later, _) = A.stats.setup_time, timed(partial(A.solve, checkerboard(V)), 3)
    say(
        f"  {label:<36} set-up {setup:5.2f} s, later solve {later:5.2f} s, "
        f"{A.stats.iterations / A.stats.shifts:4.1f} iterations a shift, error bound {A.stats.error_bound:.0e}"
    )


def main() -> None:
    V = space(2, 512)
    warm_up(V)
    say(f"{V.dim():,} unknowns")
    for label, parameters in VARIANTS.items():
        measure(label, V, {**AMG_PARAMETERS, **parameters})
    default = krylov.ONE_LEVEL
    for krylov.ONE_LEVEL, label in (1e30, "multigrid for all shifts"), (default / 10, "one level for more shifts"):
        measure(label, V, AMG_PARAMETERS)
    krylov.ONE_LEVEL = default

    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(32 // SHRINK, 32 // SHRINK), 4)[-1], "CG", 1)
    warm_up(V)
    say("on a MeshHierarchy")
    for label, parameters in ("GAMG", AMG_PARAMETERS), ("geometric levels", {"pc_type": "mg"}):
        measure(label, V, parameters)

    say("under refinement")
    for degree, jump in (1, 1.0), (2, 1.0), (3, 1.0), (1, 1e4):
        for n in 96, 384:
            V = space(2, n // degree, degree)
            x, y = fd.SpatialCoordinate(V.mesh())
            kappa = fd.conditional((x - 0.5) * (y - 0.25) > 0, fd.Constant(jump), 1.0)
            measure(f"degree {degree}, jump {jump:g}, {V.dim():,}", V, AMG_PARAMETERS, coefficient=kappa)


if __name__ == "__main__":
    main()
