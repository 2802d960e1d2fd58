"""The exact solve at the bottom of the cycle."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ....parallel.collective import collectively
from ....quadrature.rule import Array
from ...errors import NOT_DEFINITE
from ...pencil import own_block

LARGEST_DENSE = 600
"""The most unknowns that the coarsest level may have for this."""

_SINGULAR = 1e-14  # an eigenvalue of a matrix with unit diagonal that rounding cannot tell from zero
_NEGATIVE = -1e-6  # and one that rounding cannot explain, even after the cancellation in a Galerkin product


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
        self.inverse_eigenvalues: Array = np.maximum(inverses, 0.0)
        """``μ``, ascending."""

    def solve(self, shifts: Array, loads: Array) -> Array:
        """The solution for each shift and its column of ``loads``."""
        return self._vectors @ ((self._vectors.T @ loads) / (1 + np.outer(self.inverse_eigenvalues, shifts)))
