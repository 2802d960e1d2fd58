"""A coarse correction on the null space of the operators, where only a weak term may fix the solution."""

from __future__ import annotations

import numpy as np
from scipy.linalg import pinv

from ..forms.jacobian import Jacobian
from ..parallel.collective import total
from ..quadrature.rule import Array
from .shells import Map
from .stopping import ROUNDING


class Deflation:
    """``x + Z (ZᵀJZ)⁺ Zᵀ(r - J x)`` after a preconditioner ``x = P r``, where ``product`` multiplies by ``J``.

    A Krylov method then reduces the sums ``Zᵀ r`` as fast as the rest, however small they are beside it.
    """

    def __init__(self, jacobian: Jacobian, transposed: bool, vectors: list[Array], product: Map) -> None:
        self._comm, self._Z = jacobian.space.comm, np.array(vectors)
        self._ZJ = np.array([product(z, not transposed) for z in vectors])
        magnitudes = np.array([jacobian.row_sizes(np.abs(z), not transposed) for z in vectors])
        coarse, sizes = total(self._comm, [self._ZJ @ self._Z.T, magnitudes @ np.abs(self._Z.T)])
        # Equilibrated by the sizes of its terms, the coarse matrix has the same rounding in all units.
        rows = _reciprocal(sizes.max(axis=1))[:, None]
        scales = rows * _reciprocal((rows * sizes).max(axis=0))
        self._inverse = scales.T * pinv(scales * coarse, atol=len(vectors) * ROUNDING)

    def __call__(self, x: Array, load: Array) -> Array:
        return x + self._inverse @ total(self._comm, self._Z @ load - self._ZJ @ x) @ self._Z


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)
