"""Galerkin projection of a pencil on a few vectors."""

from dataclasses import dataclass

import numpy as np

from ..parallel.collective import total
from ..quadrature.rule import Array
from .pencil import Pencil

_CAPACITY = 24
_DEPENDENT = 1e-11  # an eigenvalue of a Gram matrix with unit diagonal that is too small to be told from rounding


@dataclass(frozen=True)
class Galerkin:
    """``K``, ``M`` and a load, projected on the rows of ``vectors``, which may be nearly dependent."""

    vectors: Array
    stiffness: Array
    mass: Array
    load: Array

    def solve(self, shift: float) -> Array:
        """Return the Galerkin solution of ``(K + shift M) x = load``."""
        basis = self._orthonormal_basis(shift)
        return basis @ (self.load @ basis) @ self.vectors

    def ritz(self, shift: float) -> tuple[Array, Array]:
        """Return the ascending Ritz values, and the coefficients of their unit vectors in rows.

        They are found from ``M`` against ``K + shift M``, so that the smallest are accurate whatever the largest are.
        """
        basis = self._orthonormal_basis(shift)
        inverses, vectors = np.linalg.eigh(basis.T @ self.mass @ basis)
        resolved = np.flatnonzero(inverses > 1e-15 * inverses.max(initial=0.0))[::-1]
        coefficients = basis @ vectors[:, resolved] / np.sqrt(inverses[resolved])
        return 1 / inverses[resolved] - shift, coefficients.T

    def _orthonormal_basis(self, shift: float) -> Array:
        """Return the coefficients of a basis that is orthonormal in ``K + shift M``, less dependent directions."""
        gram = self.stiffness + shift * self.mass
        sizes = np.sqrt(np.abs(gram.diagonal())) + 1e-300
        values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
        kept = values > _DEPENDENT
        return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


class Subspace:
    """A span that grows by one vector at a time.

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

    @property
    def projection(self) -> Galerkin:
        """The Galerkin projection on the present vectors."""
        k = self.size
        return Galerkin(self._vectors[:k], self._stiffness[:k, :k], self._mass[:k, :k], self._load[:k])

    def clear(self) -> None:
        """Forget all vectors."""
        self.size = 0

    def set_load(self, load: Array) -> None:
        """Choose the load that is projected."""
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
