"""A power of ``λ`` to a few percent, from as few poles as can be: each costs a field in a sparse system."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from .rule import Array

_MOST_POLES = 8
_POINTS = 200


@dataclass(frozen=True)
class PartialFractions:
    """``constant + Σ weights / (λ + shifts)``."""

    constant: float
    weights: Array
    shifts: Array

    def __call__(self, lam: Array) -> Array:
        return self.constant + (self.weights / (lam[:, None] + self.shifts)).sum(axis=1)


def few_poles(power: float, lower: float, upper: float, error: float) -> PartialFractions:
    """Approximate ``λᵖ`` for ``0 < |p| < 1`` on ``[lower, upper]``, with a logarithm that is off by at most ``error``.

    The result is positive and finite for all ``λ ≥ 0``.
    """
    octaves = math.ceil(math.log2(max(upper / lower, 2.0)))
    least, heights, knees = _steps(abs(power), octaves, error)
    if power > 0:  # x = λ / lower, and x / (x + knee) = 1 - knee / (x + knee)
        size, shifts = lower**power, lower * knees
        return PartialFractions(size * (least + heights.sum()), -size * heights * shifts, shifts)
    size, shifts = upper**power, upper / knees  # x = upper / λ, and x / (x + knee) = shift / (λ + shift)
    return PartialFractions(size * least, size * heights * shifts, shifts)


@lru_cache(maxsize=64)
def _steps(power: float, octaves: int, error: float) -> tuple[float, Array, Array]:
    """Fit ``xᵖ ≈ least + Σ heights x / (x + knees)`` on ``[1, 2^octaves]``, with positive coefficients."""
    x = np.geomspace(1, 2.0**octaves, _POINTS)

    def misfits(logs: Array) -> Array:
        heights, knees = np.split(np.exp(logs[1:]), 2)
        return np.log(np.exp(logs[0]) + (heights * x[:, None] / (x[:, None] + knees)).sum(axis=1)) - power * np.log(x)

    for count in range(1, _MOST_POLES + 1):
        knees = np.log(x[-1]) * (np.arange(count) + power) / count
        start = np.concatenate([[0.0], power * knees, knees])
        # The cubes weigh the largest misfit most.
        logs = least_squares(lambda logs: (misfits(logs) / error) ** 3, start, bounds=(start - 30, start + 30)).x
        if np.abs(misfits(logs)).max() <= error:
            break
    heights, knees = np.split(np.exp(logs[1:]), 2)
    return float(np.exp(logs[0])), heights, knees
