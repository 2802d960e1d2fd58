"""The levels of a hierarchy, laid out for the compiled loops."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ....parallel.collective import anywhere
from ....parallel.halo import Halo
from ....quadrature.rule import Array
from ...errors import Unsuitable
from ..hierarchy import Hierarchy
from .kernels import ENTRY, CompressedRows, Interpolation, Kernels, Level, lanes

_MOST_ENTRIES = 2**30  # on a rank, for the loops count them in 32 bits


@dataclass(frozen=True)
class Grid:
    """One level: its matrices in floats, its vectors ``load`` and ``x``, and the interpolation from the next."""

    halo: Halo
    level: Level
    load: Array
    x: Array
    interpolation: Interpolation | None


def lay_out(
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
        level = _split(kernels, matrices, halo, scales, shifts)
        grids.insert(0, Grid(halo, level, level.arrays["load"], level.arrays["x"], from_coarser))
        from_coarser = interpolation
    half, outer = (
        CompressedRows(rows=matrices.rows, **{name: np.empty_like(each) for name, each in matrices.arrays.items()})
        for _ in range(2)
    )
    kernels.halve(matrices, half, outer)
    return half, outer, grids


def swept_twice(grid: Grid) -> list[Grid]:
    """Return the grid, and a copy to go below it. A cycle through both sweeps twice in each direction."""
    rows, size = grid.halo.rows, grid.halo.size
    load, x, numbers = lanes(size, np.float32), lanes(size, np.float32), np.arange(rows + 1, dtype=np.int32)
    identity = Interpolation(start=numbers, column=numbers, weight=np.ones(rows, dtype=np.float32))
    level = Level(rows=rows, **{**grid.level.arrays, "load": load, "x": x, "rest": lanes(rows, np.float32)})
    return [replace(grid, interpolation=identity), replace(grid, level=level, load=load, x=x)]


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
        weight_start, weight_columns, weights = to_finer.getValuesCSR()
        halo = Halo(comm, rows, [columns, weight_columns])
        interpolation = Interpolation(
            start=weight_start.astype(np.int32),
            column=halo.localise(weight_columns),
            weight=weights.astype(np.float32),
        )
    start, columns, m = start.astype(np.int32), halo.localise(columns), mass.getValuesCSR()[2]
    return halo, CompressedRows(rows=rows, start=start, column=columns, k=k, m=m), interpolation


def _split(kernels: Kernels, matrices: CompressedRows, halo: Halo, scales: tuple[float, float], shifts: Array) -> Level:
    rows, entries = halo.rows, len(matrices.arrays["k"])  # room for all, but only what is written takes memory
    level = Level(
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
    kernels.split(matrices, *scales, level)
    return level
