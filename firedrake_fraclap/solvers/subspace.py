"""Galerkin projection of a pencil on a few vectors."""

from __future__ import annotations

import numpy as np

from ..quadrature.rule import Array
from .collective import total
from .pencil import Pencil

_CAPACITY = 24


class Subspace:
    """The span of some vectors, with the projections of ``K``, ``M`` and a load on it.

    The vectors are not orthogonalised. They are mostly Galerkin corrections, which are far from dependent already.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._vectors = np.empty((_CAPACITY, pencil.local_size))  # a row takes memory only once it is written
        self._product, self._data = np.zeros((2, pencil.local_size))
        self._stiffness, self._mass = np.zeros((2, _CAPACITY, _CAPACITY))
        self._load = np.zeros(_CAPACITY)
        self.size = 0

    @property
    def full(self) -> bool:
        """Whether there is no room for another vector."""
        return self.size == _CAPACITY

    def clear(self) -> None:
        """Forget all vectors."""
        self.size = 0

    def set_load(self, load: Array) -> None:
        """Choose the load that :meth:`guess` and :meth:`ritz` refer to."""
        self._data = load
        self._load[: self.size] = total(self._pencil.comm, self._vectors[: self.size] @ load)

    def add(self, vector: Array) -> None:
        """Extend the span, unless ``vector`` is zero."""
        k = self.size
        self._vectors[k] = vector
        pencil, vectors = self._pencil, self._vectors[: k + 1]
        columns = [vectors @ matrix(vectors[k], out=self._product) for matrix in (pencil.K, pencil.M)]
        stiffness, mass, load = total(pencil.comm, [*columns, np.full(k + 1, vectors[k] @ self._data)])
        if 1e-280 < mass[k] < np.inf:
            self._stiffness[k, : k + 1] = self._stiffness[: k + 1, k] = stiffness
            self._mass[k, : k + 1] = self._mass[: k + 1, k] = mass
            self._load[k] = load[k]
            self.size += 1

    def guess(self, shift: float) -> Array:
        """The Galerkin solution of ``(K + shift M) x = load``."""
        whiten = self._whiten(shift)
        return self.vector(whiten @ (self._load[: self.size] @ whiten))

    def ritz(self, shift: float) -> tuple[Array, Array, Array]:
        """Ascending Ritz values, the coefficients of their unit vectors in columns, and the load's share in each.

        They are found from ``M`` against ``K + shift M``, so that the smallest are accurate whatever the largest are.
        """
        whiten = self._whiten(shift)
        inverse, vectors = np.linalg.eigh(whiten.T @ self._mass[: self.size, : self.size] @ whiten)
        resolved = np.flatnonzero(inverse > 1e-15 * inverse.max(initial=0.0))[::-1]
        coefficients = whiten @ vectors[:, resolved] / np.sqrt(inverse[resolved])
        return 1 / inverse[resolved] - shift, coefficients, self._load[: self.size] @ coefficients

    def vector(self, coefficients: Array) -> Array:
        """The vector with these coefficients."""
        return coefficients @ self._vectors[: self.size]

    def _whiten(self, shift: float) -> Array:
        """Coefficients of a basis that is orthonormal in ``K + shift M``, without directions lost to rounding."""
        gram = (self._stiffness + shift * self._mass)[: self.size, : self.size]
        sizes = np.sqrt(np.abs(gram.diagonal())) + 1e-300
        values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
        kept = values > 1e-11
        return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
