"""Kept factors against multigrid, by size: the measurements behind the default in solvers/selection.py."""

from functools import partial

from harness import checkerboard, distance, first_solve, say, space, timed, warm_up

from firedrake_fraclap import AMG_PARAMETERS, FracLap

SOLVERS = {
    "AMG": AMG_PARAMETERS,
    "factors": {"pc_type": "cholesky"},
    "CHOLMOD": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
}


def main() -> None:
    say("first and later solve in ms, tol = 1e-8" + "".join(f"{name:>18}" for name in SOLVERS) + "   difference")
    for dimension, n, degree in [
        *((2, n, 1) for n in (16, 32, 64, 128, 256)),
        (2, 16, 3),
        (2, 48, 3),
        *((3, n, 1) for n in (6, 10, 16, 22)),
        (3, 8, 2),
    ]:
        V = space(dimension, n, degree)
        warm_up(V)
        line, results = f"{dimension}D, degree {degree}, {V.dim():7,} unknowns".ljust(39), []
        for parameters in SOLVERS.values():
            first, _ = timed(partial(first_solve, V, 0.5, tol=1e-8, solver_parameters=parameters), 2)
            later, u = timed(partial(FracLap(V, 0.5, solver_parameters=parameters).solve, checkerboard(V)), 3)
            line += f"{1e3 * first:10.0f} {1e3 * later:7.1f}"
            results.append(u)
        say(f"{line} {distance(*results[:2]):12.0e}")


if __name__ == "__main__":
    main()
