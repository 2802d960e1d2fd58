"""A stiffness and a mass matrix, with products on the local parts of distributed vectors."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..parallel.collective import anywhere, largest, total
from ..quadrature.rule import Array

EPS = float(np.finfo(float).eps)


class Views:
    """A pair of PETSc vectors without storage, through which PETSc works on NumPy arrays in place."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        (self._source, self._result), self._are_placed = matrix.createVecs(), False

    @contextmanager
    def __call__(self, source: Array, result: Array) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        if self._are_placed:  # an interrupt has cut the last use short
            self._source, self._result = self._source.duplicate(), self._result.duplicate()
        self._are_placed = True
        self._source.placeArray(source)
        self._result.placeArray(result)
        try:
            yield self._source, self._result
        finally:
            self._source.resetArray()
            self._result.resetArray()
            self._are_placed = False


class Product:
    """Multiplication by one matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.mat = matrix
        self._views = Views(matrix)
        self._rows = matrix.getLocalSize()[0]

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        out = np.empty(self._rows) if out is None else out
        with self._views(x, out) as vectors:
            self.mat.mult(*vectors)
        return out

    def transposed(self, x: Array) -> Array:
        """Return the product of the transposed matrix with ``x``."""
        out = np.empty(self.mat.getLocalSize()[1])
        with self._views(out, x) as (result, source):
            self.mat.multTranspose(source, result)
        return out

    @cached_property
    def diagonal(self) -> Array:
        """The local part of the diagonal."""
        return self.mat.getDiagonal().array_r.copy()


class Pencil:
    """Symmetric matrices ``K`` and ``M`` with one nonzero pattern, on one communicator."""

    def __init__(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> None:
        self.K, self.M = Product(stiffness), Product(mass)
        self.comm = stiffness.comm.tompi4py()
        self.local_size, self.size = stiffness.getSizes()[0]

    def shifted(self, shift: float, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return ``K + shift M``, written into ``out`` if given."""
        return combine(self.K.mat, shift, self.M.mat, out)

    def dot(self, x: Array, y: Array) -> float:
        """Return the Euclidean product ``x·y`` over all ranks."""
        return float(total(self.comm, x @ y))

    def length(self, x: Array) -> float:
        """Return the Euclidean norm ``√(x·x)``."""
        return self.dot(x, x) ** 0.5

    def norm(self, x: Array) -> float:
        """Return ``√(x·M x)``, without overflow or underflow."""
        with np.errstate(all="ignore"):
            square = self.dot(x, self.M(x))
        if 1e-250 < square < 1e250:
            return square**0.5
        size = largest(self.comm, np.abs(x))
        if not 0 < size < np.inf:
            return max(size, 0.0)
        return size * self.dot(x / size, self.M(x / size)) ** 0.5

    def noise(self, seed: int) -> Array:
        """Return normal random numbers, which are equal in every run on the same layout."""
        return np.random.default_rng([seed, self.comm.rank]).standard_normal(self.local_size)

    @cached_property
    def nonzeros(self) -> int:
        """The stored entries of ``K`` on all ranks."""
        return int(self.K.mat.getInfo()["nz_used"])

    @property
    def diagonal_ratios(self) -> Array:
        """``K_ii / M_ii``."""
        return self.K.diagonal / self.M.diagonal

    @cached_property
    def stiffest(self) -> float:
        """The largest ``K_ii / M_ii``: the scale of the highest eigenvalues."""
        return largest(self.comm, self.diagonal_ratios)


def combine(a: PETSc.Mat, factor: float, b: PETSc.Mat, out: PETSc.Mat | None = None) -> PETSc.Mat:
    """Return ``a + factor b`` for matrices with one nonzero pattern, written into ``out`` if given."""
    same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    if out is None:
        out = a.duplicate(copy=True)
        # The kernels for rows with one pattern take any pivot below 1e-14 for zero, in whatever units.
        out.setOption(PETSc.Mat.Option.USE_INODES, False)
        out.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        out.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    else:
        a.copy(out, structure=same)
    out.axpy(factor, b, structure=same)
    return out


def own_block(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return the diagonal block of a matrix: the rows and columns of this rank."""
    start, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    return sparse.csr_array((values, columns, start), shape=(len(start) - 1,) * 2)


def share_pattern(a: PETSc.Mat, b: PETSc.Mat) -> None:
    """Give both matrices the union of their nonzero patterns, in place."""
    patterns = zip(a.getValuesCSR()[:2], b.getValuesCSR()[:2], strict=True)
    if anywhere(a.comm.tompi4py(), not all(np.array_equal(*pair) for pair in patterns)):
        for one, other in (a, b), (b, a):
            # PETSc returns at once from adding zero times a matrix, without touching the pattern.
            one.axpy(1.0, other.duplicate(copy=False), structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
