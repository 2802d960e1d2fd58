"""The default rule at a million unknowns on one rank and on all. Run under mpiexec."""

import time

import firedrake as fd
from harness import SHRINK, TOL, checkerboard, say

from firedrake_fraclap import FracLap


def run(comm: object, groups: int | None) -> tuple[float, float, str]:
    """The best times of a first and a later solve, and what the answer was."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(1024 // SHRINK, 1024 // SHRINK, comm=comm), "CG", 1)
    fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx)
    firsts, laters = [], []
    for _ in range(2):
        start = time.perf_counter()
        with FracLap(V, 0.5, tol=TOL, groups=groups) as A:
            A.solve(checkerboard(V))
            firsts.append(time.perf_counter() - start)
            u = A.solve(checkerboard(V))
            laters.append(A.stats.solve_time)
    return (
        min(firsts),
        min(laters),
        f"{A.groups} group(s), norm {fd.norm(u):.7e}, error bound {A.stats.error_bound:.1e}",
    )


def main() -> None:
    world = fd.COMM_WORLD
    first, later, answer = run(fd.COMM_SELF, None) if world.rank == 0 else (1.0, 1.0, "")
    request = world.Ibarrier()
    while not request.Test():  # a waiting rank must not spin
        time.sleep(0.05)
    say(f"1 rank:  first {first:.2f} s, later {later:.2f} s; {answer}")
    for groups in None, world.size:
        a, b, answer = run(world, groups)
        say(
            f"{world.size} ranks: first {a:.2f} s (speed-up {first / a:.2f}), "
            f"later {b:.2f} s ({later / b:.2f}); {answer}"
        )


if __name__ == "__main__":
    main()
