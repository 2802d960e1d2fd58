"""Exchanges with the ranks that own the other rows of a distributed vector or matrix."""

from functools import cache

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..quadrature.rule import Array
from .collective import anywhere, everyone

Indices = NDArray[np.integer]


class Halo:
    """A numbering with this rank's ``rows`` first and its ghosts after them, and PETSc's exchanges for it.

    The ghosts are those of the global numbers in ``wanted`` that other ranks own. An array in this numbering has
    ``size`` rows, of any width and type.
    """

    def __init__(self, comm: MPI.Intracomm, rows: int, wanted: list[Indices]) -> None:
        self.rows = self.size = rows
        self._forest: PETSc.SF | None = None
        if comm.size == 1:
            return
        starts = np.cumsum([0, *everyone(comm, rows)])
        self._first = int(starts[comm.rank])
        self._ghosts = np.unique(np.concatenate([numbers[self._is_ghost(numbers)] for numbers in wanted]))
        self.size = rows + len(self._ghosts)
        owners = np.searchsorted(starts, self._ghosts, side="right") - 1
        originals = np.column_stack([owners, self._ghosts - starts[owners]])
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(rows, None, originals.astype(PETSc.IntType).ravel())
        self._copied = np.repeat(np.arange(rows), self._forest.computeDegree())  # a row for each ghost of it

    def localise(self, numbers: Indices) -> NDArray[np.int32]:
        """Convert global numbers to this numbering, which needs only 32 bits whatever ``PetscInt`` has."""
        if self._forest is None:
            return numbers.astype(np.int32, copy=False)
        local, ghosts = numbers - self._first, self._is_ghost(numbers)
        local[ghosts] = self.rows + np.searchsorted(self._ghosts, numbers[ghosts])
        return local.astype(np.int32, copy=False)

    def update(self, x: Array | Indices) -> None:
        """Give each ghost its owner's value."""
        if self._forest is not None:
            exchange = _row_type(x.shape[1] * x.itemsize), x[: self.rows], x[self.rows :], MPI.REPLACE
            self._forest.bcastBegin(*exchange)
            self._forest.bcastEnd(*exchange)

    def accumulate(self, x: Array) -> None:
        """Add each ghost to its owner's value. PETSc can move floats, but not add them."""
        if self._forest is not None:
            received = np.empty((len(self._copied), x.shape[1]), dtype=x.dtype)
            exchange = _row_type(x.shape[1] * x.itemsize), x[self.rows :], received
            self._forest.gatherBegin(*exchange)
            self._forest.gatherEnd(*exchange)
            np.add.at(x, self._copied, received)

    def _is_ghost(self, numbers: Indices) -> NDArray[np.bool_]:
        return (numbers < self._first) | (numbers >= self._first + self.rows)


class Scatter:
    """Moves values between a distributed vector with ``rows`` entries on this rank, and copies of some entries.

    ``numbers`` are the global numbers of the entries that this rank has copies of, in the order of those copies.
    """

    def __init__(self, comm: MPI.Intracomm, rows: int, numbers: Indices) -> None:
        self._shared = PETSc.Vec().createMPI((rows, None), comm=comm)
        self._copies = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._shared, wanted, self._copies, None)

    def spread(self, x: Array | Indices) -> Array:
        """Return this rank's copies of the entries of a distributed vector."""
        self._shared.array[:] = x
        self._scatter.scatter(self._shared, self._copies)
        return self._copies.array_r.copy()

    def add_up(self, rows: Array) -> Array:
        """Return, for each row of copies, the distributed vector whose entries are the sums of all their copies."""
        sums = np.empty((len(rows), self._shared.getLocalSize()))
        for row, result in zip(rows, sums, strict=True):
            self._copies.array[:] = row
            self._shared.zeroEntries()
            self._scatter.scatter(self._copies, self._shared, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            result[:] = self._shared.array_r
        return sums


def connected_pieces(matrix: PETSc.Mat) -> tuple[NDArray[np.intp], int]:
    """Return the global number of each local row's connected component, and how many of them this rank owns.

    The pattern must be symmetric. A component on several ranks is owned by a random one, which balances the ranks.
    """
    comm, (first, end) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    pointers, columns = matrix.getDiagonalBlock().getRowIJ()
    graph = sparse.csr_array((np.ones(len(columns)), columns, pointers), shape=(end - first, end - first))
    count, local = connected_components(graph, connection="strong")  # strong components need no transpose
    if comm.size == 1:
        return local.astype(np.intp), count
    pointers, columns, _ = matrix.getValuesCSR()
    outside = np.flatnonzero((columns < first) | (columns >= end))
    ours = local[np.searchsorted(pointers, outside, side="right") - 1]
    neighbours, size = Scatter(comm, end - first, columns[outside]), matrix.getSize()[0]
    # A local component's key is a random priority and its global number. Neighbours pass the least key on.
    priorities = np.random.default_rng(comm.rank).integers(2**16, size=count)
    own = size * priorities + comm.scan(count) - count + np.arange(count)
    keys, changed = own.copy(), True
    while changed:
        before = keys.copy()
        np.minimum.at(keys, ours, neighbours.spread(keys[local]).astype(np.int64))
        changed = anywhere(comm, (keys < before).any())
    owned = int((keys == own).sum())
    numbers = comm.scan(owned) - owned + np.cumsum(keys == own) - 1
    return Scatter(comm, count, keys % size).spread(numbers).astype(np.intp)[local], owned


@cache
def _row_type(size: int) -> MPI.Datatype:
    """Return an MPI type for ``size`` bytes."""
    return MPI.INT.Create_contiguous(size // MPI.INT.size).Commit()
