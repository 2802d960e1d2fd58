"""Iterative refinement with any solver, until the true residual bounds the error."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...quadrature.rule import Array
from ..pencil import EPS, Pencil
from ..spectrum import Spectrum

_ROUNDS = 60

# Rounding x, and the product with it, leaves a residual of about EPS |A| |x|. A row of |A| sums to a few times its
# diagonal for P1, and to tens of times at high degree.
_ROUNDED_RESIDUAL = 200 * EPS

RoughSolve = Callable[[Array, float], tuple[Array, int]]
"""Takes a load and the factor by which its residual should fall, and returns a solution and the iterations."""


@dataclass(frozen=True)
class Refined:
    """A solution, a bound on its error in the norm of ``M``, and the iterations."""

    vector: Array
    error: float
    iterations: int


@dataclass(frozen=True)
class ShiftedSystem:
    """``(K + shift M) x = load``, where ``multiply`` is the product with that matrix."""

    pencil: Pencil
    spectrum: Spectrum
    shift: float
    multiply: Callable[[Array], Array]
    load: Array

    def residual(self, x: Array) -> Array:
        """Return ``load - (K + shift M) x``."""
        return self.load - self.multiply(x)

    def error_bound(self, residual: Array) -> float:
        """Return ``√(r·diag(M)⁻¹ r / m) / (λ_min + shift)``, which is bound (3) of ``docs/method.md``."""
        square = self.pencil.dot(residual, residual / self.pencil.M.diagonal) / self.spectrum.mass_floor
        return math.sqrt(square) / (self.spectrum.lower + self.shift)

    def only_rounding(self, x: Array, error: float) -> bool:
        """Return whether rounding explains a residual of ``x`` that has this error bound."""
        diagonal = self.pencil.K.diagonal + self.shift * self.pencil.M.diagonal
        return error <= _ROUNDED_RESIDUAL * self.error_bound(diagonal * x)

    def refine(self, solve: RoughSolve, guess: Array, target: float) -> Refined:
        """Correct ``guess`` until its error is below ``target``, or is rounding, or the rounds are used up.

        Each correction is scaled to leave the least energy, so that not even a poor solver makes things worse.
        """
        x, iterations = guess, 0
        residual = self.residual(x)
        error, whole = self.error_bound(residual), self.error_bound(self.load)
        for _ in range(_ROUNDS):
            if not target < error < math.inf:
                break
            scale = error / (whole or error)  # so that a ksp_atol means for a residual what it does for the load
            step, count = solve(residual / scale, target / error)
            energy = self.pencil.dot(step, self.multiply(step))
            x = x + (self.pencil.dot(step, residual) / energy if energy else 0.0) * step
            iterations += count
            residual = self.residual(x)
            before, error = error, self.error_bound(residual)
            if error > max(target, before / 2) and self.only_rounding(x, error):
                return Refined(x, target, iterations)  # rounding is accounted for apart
        return Refined(x, error if np.isfinite(error) else math.inf, iterations)
