"""The null space of the stiffness matrix."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..parallel.collective import total
from ..parallel.halo import connected_pieces
from ..quadrature.rule import Array
from .errors import MASS_NOT_DEFINITE
from .pencil import Pencil

_ROUNDING = 1e-13  # |K z| below this share of |diag(K) z| is what assembly leaves of a zero
_CLEAR = 10  # times that
_NEGLIGIBLE = 1e-4  # a shift, beside the lowest eigenvalue


@dataclass(frozen=True)
class NullVectors:
    """``count`` null vectors on disjoint pieces: number ``i`` is ``values`` where ``labels == i``, and else zero.

    No matrix entry couples two pieces. The label -1 belongs to none.
    """

    values: Array
    labels: NDArray[np.intp]
    count: int

    def columns(self, values: Array) -> sparse.csc_array:
        """Return the matrix whose column ``i`` is ``values`` on piece ``i``, and zero elsewhere."""
        rows = np.flatnonzero(self.labels >= 0)
        return sparse.csc_array((values[rows], (rows, self.labels[rows])), shape=(len(values), self.count))


class NullSpace:
    """Splits vectors into a part in the null space and a part orthogonal to it in the mass inner product.

    The ``spanning`` vectors must be independent.
    """

    def __init__(self, pencil: Pencil, spanning: list[NullVectors]) -> None:
        self._comm = pencil.comm
        self.dimension, self.resolution = 0, 0.0
        if not spanning:
            return
        self._basis = sparse.hstack([each.columns(each.values) for each in spanning], format="csc")
        self._loads = sparse.hstack([each.columns(pencil.M(each.values)) for each in spanning], format="csc")
        gram = total(self._comm, (self._basis.T @ self._loads).toarray())
        if (gram.diagonal() <= 0).any():
            raise ValueError(MASS_NOT_DEFINITE)
        sizes = np.sqrt(gram.diagonal())
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        if values[0] <= 0:
            raise ValueError(MASS_NOT_DEFINITE)
        self._whiten = vectors / np.sqrt(values) / sizes[:, None]
        self.dimension = len(values)
        stiffness = total(self._comm, self._basis.power(2).T @ pencil.K.diagonal)
        self.resolution = _CLEAR * _ROUNDING * float((stiffness / sizes**2).max())
        """A shift that lifts the null space well clear of the rounding errors in ``K``."""

    def least_shift(self, lowest: float) -> float:
        """Return the least shift that is safe to solve with, if no nonzero eigenvalue lies below ``lowest``."""
        return min(max(_NEGLIGIBLE * lowest, self.resolution), lowest / 4) if self.dimension else 0.0

    def split_load(self, load: Array) -> tuple[Array, Array, float]:
        """Return the load without its null part, that part as a vector, and that part's norm."""
        if not self.dimension:
            return load, np.broadcast_to(0.0, len(load)), 0.0
        coordinates = total(self._comm, self._basis.T @ load) @ self._whiten
        coefficients = self._whiten @ coordinates
        return load - self._loads @ coefficients, self._basis @ coefficients, float(np.linalg.norm(coordinates))

    def remove(self, x: Array) -> None:
        """Take the null part out of a vector, or out of each row of an array, in place."""
        if self.dimension:
            coordinates = self._whiten.T @ total(self._comm, self._loads.T @ x.T)
            x -= (self._basis @ (self._whiten @ coordinates)).T


def floating_constants(pencil: Pencil, constants: list[Array], anchored: NDArray[np.bool_]) -> list[NullVectors]:
    """Return the restrictions of ``constants`` to the connected pieces on which ``K`` maps them to zero.

    A piece with an ``anchored`` unknown is known not to float, however close to zero it is mapped.
    """
    labels, owned = connected_pieces(pencil.K.mat)
    count, floating = int(total(pencil.comm, owned)), []
    for constant in constants:
        residual, size = _null_test(pencil, constant)
        sums = [np.bincount(labels, terms, count) for terms in (residual, size, anchored * constant**2, constant**2)]
        residual, size, anchors, present = total(pencil.comm, sums)
        floats = (residual <= _ROUNDING**2 * size) & (anchors == 0) & (present > 0)
        if floats.any():
            numbers = np.where(floats, np.cumsum(floats) - 1, -1)
            floating.append(NullVectors(constant, numbers[labels], int(floats.sum())))
    return floating


def null_defect(pencil: Pencil, vector: Array) -> float:
    """Return ``|K z| / |diag(K) z|``, which is at the level of rounding for a null vector ``z``."""
    residual, size = total(pencil.comm, np.array(_null_test(pencil, vector)).sum(axis=1))
    return math.sqrt(residual / size) if size else 0.0


def _null_test(pencil: Pencil, vector: Array) -> tuple[Array, Array]:
    """Return the squared entries of ``K z`` and of ``diag(K) z``, both divided by the diagonal."""
    diagonal = np.abs(pencil.K.diagonal)
    return pencil.K(vector) ** 2 / np.where(diagonal > 0, diagonal, 1.0), diagonal * vector**2
