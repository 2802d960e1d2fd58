"""An alternative to one KSP for each shift: multigrid CG for eight shifts at once, in a compiled kernel.

It borrows the operator's own hierarchy, rule and error bound, and runs on one rank. Shifts that are solved together
cannot start from each other's solutions, so it needs more iterations, each of which is cheaper for a shift.
"""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from harness import TOL, checkerboard, say, space, timed, warm_up
from scipy import sparse

from firedrake_fraclap import AMG_PARAMETERS, FracLap
from firedrake_fraclap.solvers.krylov import ONE_LEVEL

WIDTH = 8
ONES = np.ones(WIDTH)


class Kernels:
    """The functions of block_kernel.c, called with arrays."""

    def __init__(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            source, library = Path(__file__).with_suffix(".c"), f"{folder}/kernel.so"
            subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", "-o", library, source], check=True)
            self._library = ctypes.CDLL(library)

    def __call__(self, name: str, rows: int, *arrays: np.ndarray) -> np.ndarray:
        getattr(self._library, name)(rows, *(ctypes.c_void_p(each.ctypes.data) for each in arrays))
        return arrays[-1]


class BlockSolver:
    """CG and V-cycles on interleaved vectors."""

    def __init__(self, pencil: Any, levels: list[Any]) -> None:
        self.call, self.levels, self.transfers = Kernels(), [], []
        for K, M in [(pencil.K.mat, pencil.M.mat), *((level.base, level.mass) for level in levels)]:
            matrix = (*K.getValuesCSR(), M.getValuesCSR()[2])
            diagonals = K.getDiagonal().array_r.copy(), M.getDiagonal().array_r.copy()
            self.levels.append((K.getSize()[0], matrix, diagonals, np.zeros((3, K.getSize()[0], WIDTH))))
        for level in levels:
            P = sparse.csr_array(level.interpolation.getValuesCSR()[::-1], shape=level.interpolation.getSize())
            self.transfers.append([(each.indptr, each.indices, each.data) for each in (P, P.T.tocsr())])
        self.coarse = levels[-1].base[:, :], levels[-1].mass[:, :]
        self.work = np.zeros((4, pencil.size, WIDTH))

    def cycle(self, depth: int, shifts: np.ndarray, b: np.ndarray, one_level: bool = False) -> np.ndarray:
        rows, matrix, diagonals, (x, residual, _) = self.levels[depth]
        if depth == len(self.transfers):
            x[:] = np.linalg.solve(self.coarse[0] + shifts[:, None, None] * self.coarse[1], b.T[:, :, None])[:, :, 0].T
            return x
        x[:] = 0
        self.call("sweep", rows, *matrix, shifts, *diagonals, b, x)
        if one_level:
            return x
        self.call("combine", rows, ONES, b, -ONES, self.call("multiply", rows, *matrix, shifts, x, residual))
        (up, down), coarse = self.transfers[depth], self.levels[depth + 1][3][2]
        coarse[:] = 0
        self.call("transfer", len(coarse), *down, residual, coarse)
        self.call("transfer", rows, *up, self.cycle(depth + 1, shifts, coarse), x)
        return self.call("sweep", rows, *matrix, shifts, *diagonals, b, x)

    def solve(
        self, shifts: np.ndarray, load: np.ndarray, limits: np.ndarray, one_level: bool
    ) -> tuple[np.ndarray, int]:
        """Iterate until every natural residual norm is below its limit."""
        (rows, matrix, _, _), (x, r, p, q) = self.levels[0], self.work
        x[:], r[:], p[:], before = 0, load[:, None], 0, ONES
        for iteration in range(200):
            z = self.cycle(0, shifts, r, one_level)
            energy = self.call("dot", rows, r, z, np.empty(WIDTH))
            if (energy <= limits**2).all():
                return x, iteration
            self.call("multiply", rows, *matrix, shifts, self.call("combine", rows, ONES, z, energy / before, p), q)
            step, before = energy / self.call("dot", rows, p, q, np.empty(WIDTH)), energy
            self.call("combine", rows, step, p, ONES, x)
            self.call("combine", rows, -step, q, ONES, r)
        raise RuntimeError("block CG did not converge")


def compare(V: Any) -> None:
    A = FracLap(V, 0.5, tol=TOL, solver_parameters=AMG_PARAMETERS)
    theirs, u = timed(partial(A.solve, checkerboard(V)), 3)
    calculus, rule, lower = A._calculus, A.quadrature, A.stats.lambda_min
    solvers, pencil = calculus.engine._solvers, calculus.system.pencil
    exact = u.dat.data_ro[calculus.system.boundary.free]
    with calculus.aside():
        load = calculus.read("f", checkerboard(V) * calculus.system.forms.mass.arguments()[0] * fd.dx).load
    solver = BlockSolver(pencil, solvers._hierarchy._levels)
    limits = (
        TOL
        / 2
        * pencil.norm(exact)
        / len(rule)
        / rule.weights
        * np.sqrt(solvers.krylov.quality * (lower + rule.shifts))
    )

    def solve() -> tuple[np.ndarray, list[int]]:
        total, counts = np.zeros_like(load), []
        for start in range(0, len(rule), WIDTH):
            block = np.minimum(start + np.arange(WIDTH), len(rule) - 1)
            one_level = rule.shifts[start] > ONE_LEVEL * pencil.stiffest
            x, count = solver.solve(rule.shifts[block], load, limits[block], one_level)
            total += x @ (rule.weights[block] * (block == start + np.arange(WIDTH)))
            counts.append(count)
        return total, counts

    ours, (total, counts) = timed(solve, 2)
    say(
        f"{V.dim():9,} unknowns: one KSP for each shift {theirs:.2f} s; blocks of eight {ours:.2f} s, in {counts} "
        f"iterations; they differ by {pencil.norm(total - exact) / pencil.norm(exact):.0e}"
    )


def main() -> None:
    for dimension, n in (2, 1024), (3, 64):
        V = space(dimension, n)
        warm_up(V)
        compare(V)


if __name__ == "__main__":
    main()
