"""A V-cycle in floats, with a shift in each lane."""

import math
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ....parallel.collective import anywhere, collectively, largest
from ....parallel.halo import Halo
from ....quadrature.rule import Array
from ...errors import NOT_DEFINITE, Unsuitable
from ...pencil import own_block
from ..hierarchy import Hierarchy
from .kernels import ENTRY, CompressedRows, Interpolation, Kernels, Level, Update, lanes

_LARGEST_SHIFT = 1e6  # in the cycle's units. Beyond it, K + shift M is a multiple of M as far as a cycle can tell.
_WIDEST_RANGE = 1e24  # of the diagonals. Floats reach from 1e-38 to 1e38, and the shifts and vectors need the rest.
_MOST_ENTRIES = 2**30  # on a rank, for the loops count them in 32 bits
_LARGEST_DENSE = 600  # unknowns of a coarsest level that is solved exactly
_SINGULAR = 1e-14  # an eigenvalue of a matrix with unit diagonal that rounding cannot tell from zero
_NEGATIVE = -1e-6  # and one that rounding cannot explain, even after the cancellation in a Galerkin product


@dataclass(frozen=True)
class Grid:
    """One level: its matrices in floats, its vectors ``load`` and ``x``, and the interpolation from the next."""

    halo: Halo
    level: Level
    load: Array
    x: Array
    interpolation: Interpolation | None


class Cycle:
    """One Gauss–Seidel sweep on the way down, and its adjoint on the way up, so the cycle is symmetric and definite.

    :meth:`run` turns a load into ``finest.x``. The preconditioner is that map times ``gains``, for the
    cycle works in units that put the diagonals of ``K`` and ``M`` near 1. The finest matrices are also kept in doubles,
    as ``half + halfᵀ + outer``, where ``outer`` has the ghost columns.
    """

    def __init__(self, kernels: Kernels, hierarchy: Hierarchy) -> None:
        self._kernels, self._hierarchy, pencil = kernels, hierarchy, hierarchy.pencil
        top = largest(pencil.comm, pencil.M.diagonal) * pencil.stiffest
        bottom = -largest(pencil.comm, -(pencil.K.diagonal + hierarchy.base * pencil.M.diagonal))
        if top > _WIDEST_RANGE * bottom:
            raise Unsuitable("the entries of the matrices span more than floats can hold")
        self._stiffness_unit, self._shift_unit = top**0.5 * bottom**0.5, pencil.stiffest
        self._shifts = lanes(dtype=np.float32)
        scales = 1 / self._stiffness_unit, self._shift_unit / self._stiffness_unit
        self.half, self.outer, self._grids = _lay_out(kernels, hierarchy, scales, self._shifts)
        self.finest = self._grids[0]
        self.gains: Array = lanes()
        self._depth, self._sweeps, self._pairing = 0, 1, lanes()
        self._coarsest = None
        if hierarchy.levels and hierarchy.levels[-1].stiffness.getSize()[0] <= _LARGEST_DENSE:
            self._coarsest = CoarsestSolver(hierarchy.levels[-1].stiffness, hierarchy.levels[-1].mass)

    def set_shifts(self, shifts: Array, coarse_levels: bool) -> None:
        """Choose a shift for each lane, and whether to go below the finest level."""
        excess = np.maximum(shifts / self._shift_unit / _LARGEST_SHIFT, 1.0)
        self._shifts[:] = shifts / self._shift_unit / excess
        self.gains = 1 / (self._stiffness_unit * excess)
        self._depth = len(self._grids) - 1 if coarse_levels else self._sweeps - 1

    def sweep_twice(self) -> None:
        """Sweep twice on the finest level from now on. A sweep shrinks every error's energy, so the quality holds."""
        if self._sweeps == 1:
            # A copy of the finest grid goes below it, with the identity as their interpolation.
            grid, rows = self.finest, self.finest.halo.rows
            load, x, rest = (lanes(size, np.float32) for size in (grid.halo.size, grid.halo.size, rows))
            numbers = np.arange(rows + 1, dtype=np.int32)
            identity = Interpolation(start=numbers, column=numbers, weight=np.ones(rows, dtype=np.float32))
            level = Level(rows=rows, **{**grid.level.arrays, "load": load, "x": x, "rest": rest})
            self._grids[:1] = replace(grid, interpolation=identity), replace(grid, level=level, load=load, x=x)
            self._sweeps = 2

    def run(self, update: Update) -> Array:
        """Solve roughly for the load that the update makes, and return this rank's part of ``load·x``."""
        self._visit(0, update)
        return self._pairing

    def coarse_eigenvalue(self, index: int) -> float:
        """Return the coarsest level's eigenvalue with this index, or infinity. It lies above the finest level's."""
        inverses = np.empty(0) if self._coarsest is None else self._coarsest.inverse_eigenvalues[::-1]
        inverse = largest(self._hierarchy.pencil.comm, inverses[index:])
        return 1 / inverse if inverse > 0 else math.inf

    def describe(self) -> str:
        """Describe the levels that the last :meth:`run` visited."""
        sizes = [self._hierarchy.pencil.size] * self._sweeps
        sizes += [level.stiffness.getSize()[0] for level in self._hierarchy.levels]
        return f"V-cycle in floats with l1 Gauss-Seidel on {self._hierarchy.name}, levels {sizes[: self._depth + 1]}"

    def _visit(self, index: int, update: Update | None = None) -> None:
        """Solve roughly for the load on a level."""
        kernels, grid = self._kernels, self._grids[index]
        if index == len(self._grids) - 1 and self._coarsest is not None:
            rows = grid.halo.rows
            shifts = self._shifts.astype(float) * self._shift_unit - self._hierarchy.base
            grid.x[:rows] = self._stiffness_unit * self._coarsest.solve(np.maximum(shifts, 0.0), grid.load[:rows])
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


class CoarsestSolver:
    """The inverse of ``A + shift M`` for any shift, from the eigenvectors ``M v = μ A v`` with ``v·A v = 1``.

    It is ``Σ v vᵀ / (1 + shift μ)``. GAMG gathers this level on one rank. If it has not, each rank inverts its own
    block, which keeps the cycle definite.
    """

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> None:
        A, M = own_block(stiffness).toarray(), own_block(mass).toarray()
        sizes = np.sqrt(A.diagonal())
        values, vectors = np.linalg.eigh(A / sizes / sizes[:, None])
        with collectively(stiffness.comm.tompi4py()):
            if (values < _NEGATIVE).any():
                raise ValueError(NOT_DEFINITE)
        basis = vectors / np.sqrt(np.maximum(np.abs(values), _SINGULAR)) / sizes[:, None]
        inverses, rotation = np.linalg.eigh(basis.T @ M @ basis)
        self._vectors = basis @ rotation
        self.inverse_eigenvalues: Array = np.maximum(inverses, 0.0)  # μ, ascending

    def solve(self, shifts: Array, loads: Array) -> Array:
        """Return the solution for each shift and its column of ``loads``."""
        return self._vectors @ ((self._vectors.T @ loads) / (1 + np.outer(self.inverse_eigenvalues, shifts)))


def _lay_out(
    kernels: Kernels, hierarchy: Hierarchy, scales: tuple[float, float], shifts: Array
) -> tuple[CompressedRows, CompressedRows, list[Grid]]:
    """Return the finest matrices in doubles, as ``half`` and ``outer``, and all grids from fine to coarse.

    The grids hold ``K`` and ``M`` times their ``scales``, and share the array ``shifts``.
    """
    pencil = hierarchy.pencil
    pairs = [(pencil.K.mat, pencil.M.mat), *((level.stiffness, level.mass) for level in hierarchy.levels)]
    transfers = [None, *(level.interpolation for level in hierarchy.levels)]
    grids: list[Grid] = []
    from_coarser = None
    for (stiffness, mass), to_finer in zip(pairs[::-1], transfers[::-1], strict=True):
        halo, matrices, interpolation = _localise(stiffness, mass, to_finer)
        level = _empty_level(halo, len(matrices.arrays["k"]), shifts)
        kernels.split(matrices, *scales, level)
        grids.insert(0, Grid(halo, level, level.arrays["load"], level.arrays["x"], from_coarser))
        from_coarser = interpolation
    half, outer = (
        CompressedRows(rows=matrices.rows, **{name: np.empty_like(each) for name, each in matrices.arrays.items()})
        for _ in range(2)
    )
    kernels.halve(matrices, half, outer)
    return half, outer, grids


def _localise(
    stiffness: PETSc.Mat, mass: PETSc.Mat, to_finer: PETSc.Mat | None
) -> tuple[Halo, CompressedRows, Interpolation | None]:
    """Return a level's halo, and its matrices and its interpolation with their columns in that numbering."""
    comm = stiffness.comm.tompi4py()
    start, columns, k = stiffness.getValuesCSR()
    if anywhere(comm, len(columns) > _MOST_ENTRIES):
        raise Unsuitable("a rank holds too many entries")
    rows, interpolation = len(start) - 1, None
    if to_finer is None:
        halo = Halo(comm, rows, [columns])
    else:
        pointers, numbers, weights = to_finer.getValuesCSR()
        halo, pointers = Halo(comm, rows, [columns, numbers]), pointers.astype(np.int32)
        interpolation = Interpolation(start=pointers, column=halo.localise(numbers), weight=weights.astype(np.float32))
    start, columns, m = start.astype(np.int32), halo.localise(columns), mass.getValuesCSR()[2]
    return halo, CompressedRows(rows=rows, start=start, column=columns, k=k, m=m), interpolation


def _empty_level(halo: Halo, entries: int, shifts: Array) -> Level:
    """Return a level with room for all ``entries`` in each part. Only what is written takes memory."""
    rows = halo.rows
    return Level(
        rows=rows,
        lower_start=np.empty(rows + 1, dtype=np.int32),
        lower=np.empty(entries, dtype=ENTRY),
        outer_start=np.empty(rows + 1, dtype=np.int32),
        outer=np.empty(entries, dtype=ENTRY),
        pivots=np.empty(rows, dtype=ENTRY),
        shifts=shifts,
        load=lanes(halo.size, np.float32),
        x=lanes(halo.size, np.float32),
        rest=lanes(rows, np.float32),
    )
