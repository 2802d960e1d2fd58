"""The levels of a hierarchy, laid out for the compiled loops."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ....parallel.collective import anywhere, largest
from ....parallel.halo import Halo
from ....quadrature.rule import Array
from ...errors import Unsuitable
from ..hierarchy import Hierarchy
from .kernels import ENTRY, CompressedRows, Interpolation, Kernels, Level, lanes

_WIDEST_RANGE = 1e24  # of the diagonals. Floats reach from 1e-38 to 1e38, and the shifts and vectors need the rest.
_MOST_ENTRIES = 2**30  # on a rank, for the loops count them in 32 bits


@dataclass(frozen=True)
class Units:
    """The cycle works on ``(K + shift M) / stiffness``, with the shifts counted in multiples of ``shift``."""

    stiffness: float
    shift: float

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> Units:
        """Those that put the diagonals of ``K`` and of ``M`` as near to 1 as can be."""
        pencil = hierarchy.pencil
        top = largest(pencil.comm, pencil.M.diagonal) * pencil.stiffest
        bottom = -largest(pencil.comm, -(pencil.K.diagonal + hierarchy.base * pencil.M.diagonal))
        if top > _WIDEST_RANGE * bottom:
            raise Unsuitable("the entries of the matrices span more than floats can hold")
        return cls(top**0.5 * bottom**0.5, pencil.stiffest)


@dataclass(frozen=True)
class Grid:
    """One level: its matrices in floats, its vectors ``load`` and ``x``, and the interpolation from the next."""

    halo: Halo
    level: Level
    load: Array
    x: Array
    interpolation: Interpolation | None


@dataclass(frozen=True)
class Halves:
    """The matrices are ``half + halfᵀ + outer``, where the last has the ghost columns."""

    half: CompressedRows
    outer: CompressedRows


def lay_out(kernels: Kernels, hierarchy: Hierarchy, units: Units, shifts: Array) -> tuple[Halves, list[Grid]]:
    """The finest matrices in doubles, and all grids from fine to coarse. They share the array ``shifts``."""
    pencil = hierarchy.pencil
    pairs = [(pencil.K.mat, pencil.M.mat), *((level.stiffness, level.mass) for level in hierarchy.levels)]
    transfers = [None, *(level.interpolation for level in hierarchy.levels)]
    grids: list[Grid] = []
    from_coarser = None
    for (stiffness, mass), to_finer in zip(pairs[::-1], transfers[::-1], strict=True):
        halo, matrices, interpolation = _localise(stiffness, mass, to_finer)
        level = _split(kernels, matrices, halo, units, shifts)
        grids.insert(0, Grid(halo, level, level.arrays["load"], level.arrays["x"], from_coarser))
        from_coarser = interpolation
    return _halve(kernels, matrices), grids


def swept_twice(grid: Grid) -> list[Grid]:
    """The grid, and below it one on the same matrices. A cycle through both sweeps twice in each direction."""
    rows, size = grid.halo.rows, grid.halo.size
    load, x, numbers = lanes(size, np.float32), lanes(size, np.float32), np.arange(rows + 1, dtype=np.int32)
    identity = Interpolation(start=numbers, column=numbers, weight=np.ones(rows, dtype=np.float32))
    level = Level(rows=rows, **{**grid.level.arrays, "load": load, "x": x, "rest": lanes(rows, np.float32)})
    return [replace(grid, interpolation=identity), replace(grid, level=level, load=load, x=x)]


def _localise(
    stiffness: PETSc.Mat, mass: PETSc.Mat, to_finer: PETSc.Mat | None
) -> tuple[Halo, CompressedRows, Interpolation | None]:
    """A level's matrices and its interpolation to the finer one, with the columns of both in one local numbering."""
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
    m = mass.getValuesCSR()[2]
    return (
        halo,
        CompressedRows(rows=rows, start=start.astype(np.int32), column=halo.localise(columns), k=k, m=m),
        interpolation,
    )


def _halve(kernels: Kernels, matrices: CompressedRows) -> Halves:
    half, outer = (
        CompressedRows(rows=matrices.rows, **{name: np.empty_like(each) for name, each in matrices.arrays.items()})
        for _ in range(2)
    )
    kernels.halve(matrices, half, outer)
    return Halves(half, outer)


def _split(kernels: Kernels, matrices: CompressedRows, halo: Halo, units: Units, shifts: Array) -> Level:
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
    kernels.split(matrices, 1 / units.stiffness, units.shift / units.stiffness, level)
    return level
