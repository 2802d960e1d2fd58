"""The inverse of a weighted sum of powers, roughly, for a preconditioner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .fitting import fit
from .functions import Plan, SpectralFunction
from .rule import Array

_ERROR = 0.005  # relative to the value at each λ, so that the scheme is positive wherever the function is


@dataclass(frozen=True)
class RoughInverseSum(SpectralFunction):
    """``1 / Σ weights[k] λ^powers[k]`` for positive weights, by a fixed scheme of few shifts.

    The scheme is fitted, for a sum such as ``1/λ + λ`` has complex zeros, and so no positive rule.
    """

    powers: tuple[float, ...]
    weights: tuple[float, ...]

    def __call__(self, lam: Array) -> Array:
        return 1 / (np.array([self.weights]) @ lam ** np.array(self.powers)[:, None])

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        size = self.sizes(lower, upper)[:, None]
        scheme, ratio = fit(lambda lam: self(lam) / size, lambda lam: _ERROR * self(lam) / size, lower, upper)
        if not ratio * _ERROR < 1:
            raise FloatingPointError("rounding keeps the scheme from being positive")
        # The scheme defines the map, so it has no error of its own, and all of `tol` is left to the solves.
        return Plan(scheme.times(size), 0.0)
