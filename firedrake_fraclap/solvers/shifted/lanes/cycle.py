"""A V-cycle in floats, with a shift in each lane."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI

from ....parallel.collective import total
from ....quadrature.rule import Array
from ..hierarchy import Hierarchy
from .coarsest import LARGEST_DENSE, CoarsestSolver
from .grids import Grid, Units, lay_out, swept_twice
from .kernels import Kernels, Update, lanes

_LARGEST_SHIFT = 1e6  # in the cycle's units. Beyond it, K + shift M is a multiple of M as far as a cycle can tell.


class Cycle:
    """One Gauss–Seidel sweep on the way down, and its adjoint on the way up, so the cycle is symmetric and definite.

    :meth:`run` turns a load into ``finest.x``. The preconditioner is that map times ``gains``.
    """

    def __init__(self, kernels: Kernels, hierarchy: Hierarchy) -> None:
        self._kernels, self._hierarchy, self._units = kernels, hierarchy, Units.of(hierarchy)
        self._shifts = lanes(dtype=np.float32)
        self.matrices, self._grids = lay_out(kernels, hierarchy, self._units, self._shifts)
        self.finest = self._grids[0]
        self.gains: Array = lanes()
        self._depth, self._sweeps, self._pairing = 0, 1, lanes()
        self._coarsest = None
        if hierarchy.levels and hierarchy.levels[-1].stiffness.getSize()[0] <= LARGEST_DENSE:
            self._coarsest = CoarsestSolver(hierarchy.levels[-1].stiffness, hierarchy.levels[-1].mass)

    def set_shifts(self, shifts: Array, coarse_levels: bool) -> None:
        """Choose a shift for each lane, and whether to go below the finest level."""
        units = self._units
        excess = np.maximum(shifts / units.shift / _LARGEST_SHIFT, 1.0)
        self._shifts[:] = shifts / units.shift / excess
        self.gains = 1 / (units.stiffness * excess)
        self._depth = len(self._grids) - 1 if coarse_levels else self._sweeps - 1

    def sweep_twice(self) -> None:
        """On the finest level, from now on. A sweep shrinks every error's energy, so the quality can only gain."""
        if self._sweeps == 1:
            self._grids[:1], self._sweeps = swept_twice(self.finest), 2

    def run(self, update: Update) -> Array:
        """Solve roughly for the load that the update makes, and return this rank's part of ``load·x``."""
        self._visit(0, update)
        return self._pairing

    def coarse_eigenvalue(self, index: int) -> float:
        """The eigenvalue with this index on the coarsest level, or infinity. It lies above that of the finest."""
        inverses = np.empty(0) if self._coarsest is None else self._coarsest.inverse_eigenvalues[::-1]
        inverse = total(self._hierarchy.pencil.comm, inverses[index:].max(initial=0.0), MPI.MAX)
        return 1 / float(inverse) if inverse > 0 else math.inf

    def describe(self) -> str:
        """What the last :meth:`run` did."""
        sizes = [self._hierarchy.pencil.size] * self._sweeps
        sizes += [level.stiffness.getSize()[0] for level in self._hierarchy.levels]
        return f"V-cycle in floats with l1 Gauss-Seidel on {self._hierarchy.name}, levels {sizes[: self._depth + 1]}"

    def _visit(self, index: int, update: Update | None = None) -> None:
        """Solve roughly for the load on a level."""
        kernels, grid = self._kernels, self._grids[index]
        if index == len(self._grids) - 1 and self._coarsest is not None:
            rows, units = grid.halo.rows, self._units
            shifts = self._shifts.astype(float) * units.shift - self._hierarchy.base
            grid.x[:rows] = units.stiffness * self._coarsest.solve(np.maximum(shifts, 0.0), grid.load[:rows])
            return
        kernels.sweep_down(grid.level, update, index < self._depth)
        if index < self._depth:
            coarse = self._grids[index + 1]
            self._take_ghosts(grid)
            coarse.load.fill(0)
            kernels.restrict_residual(grid.level, grid.interpolation, coarse.load)
            coarse.halo.accumulate(coarse.load)
            self._visit(index + 1)
            coarse.halo.update(coarse.x)
            kernels.add_correction(grid.level, grid.interpolation, coarse.x)
        self._take_ghosts(grid)
        kernels.sweep_up(grid.level, self._pairing)

    def _take_ghosts(self, grid: Grid) -> None:
        grid.halo.update(grid.x)
        if grid.halo.size > grid.halo.rows:
            self._kernels.subtract_outer(grid.level)
