"""A weighted sum of shifted reciprocals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]

FAR_SHIFT = 1e16  # this multiple of the largest eigenvalue makes a shifted solve a mass solve

_BLOCK = 1 << 18  # entries of the largest temporary made while a rule is evaluated


class Rule:
    """The function ``Σ weights / (shifts + λ)``.

    Attributes
    ----------
    shifts, weights : numpy.ndarray
        Read-only arrays of one length, the shifts in ascending order.
    s : float or None
        The power, if the sum stands for ``λ⁻ˢ``.
    """

    def __init__(self, shifts: ArrayLike, weights: ArrayLike, s: float | None = None) -> None:
        self.shifts: Array = np.asarray(shifts, dtype=float)
        self.weights: Array = np.asarray(weights, dtype=float)
        self.shifts.flags.writeable = self.weights.flags.writeable = False
        self.s = s

    def __len__(self) -> int:
        return len(self.shifts)

    def __call__(self, lam: ArrayLike) -> Array:
        """Evaluate the sum at a number, or at every entry of an array."""
        points = np.asarray(lam, dtype=float)
        total = np.zeros(points.shape)
        step = max(1, _BLOCK // max(1, points.size))
        for start in range(0, len(self), step):
            block = slice(start, start + step)
            total += (1 / (points[..., None] + self.shifts[block])) @ self.weights[block]
        return total[()]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for s = {self.s} with {len(self)} shifts>"


def log_grid(lower: float, upper: float, points: int) -> Array:
    """Return Chebyshev points in ``log λ``, which crowd at the ends as the errors of rational fits do."""
    return lower * (upper / lower) ** ((1 - np.cos(np.linspace(0, np.pi, points))) / 2)
