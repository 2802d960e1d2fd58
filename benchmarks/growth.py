"""How the time for each unknown grows from 100 thousand to 4 million unknowns, against Poisson's."""

from functools import partial

from harness import TOL, checkerboard, poisson, say, space, timed, warm_up

from firedrake_fraclap import FracLap


def first_bound(V: object) -> float:
    A = FracLap(V, 0.5, tol=TOL)
    A.solve(checkerboard(V))
    return A.stats.error_bound


def main() -> None:
    before = None
    for n, repeats in (316, 5), (1000, 2), (2000, 1):
        V = space(2, n)
        warm_up(V)
        theirs, (ours, bound) = timed(partial(poisson, V), repeats)[0], timed(partial(first_bound, V), repeats)
        growth = f"; grows {ours / theirs / before:.2f} times as much as Poisson's" if before else ""
        say(
            f"{V.dim():9,} unknowns: {1e6 * ours / V.dim():.1f} us each against {1e6 * theirs / V.dim():.1f}, "
            f"error bound {bound:.1e}{growth}"
        )
        before = ours / theirs


if __name__ == "__main__":
    main()
