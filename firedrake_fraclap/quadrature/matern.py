"""The constants of a Matérn field of smoothness ``ν`` in ``d`` dimensions, for ``κ = 1``."""

import math

from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfcx

_UNDERSHOOT = 0.16  # of the variance at an edge, for a large ν; chosen to balance the excess inside it and in a corner


def variance(smoothness: float, dimension: int) -> float:
    """Return the variance ``Γ(ν) / (Γ(α) (4π)^(d/2))`` of ``(1 - Δ)^(-α/2)`` of white noise, with ``α = ν + d/2``."""
    return math.gamma(smoothness) / math.gamma(smoothness + dimension / 2) / (4 * math.pi) ** (dimension / 2)


def robin_coefficient(smoothness: float, ratio: float | None = None) -> float:
    """Return the ``β`` of ``∂u/∂n + β u = 0`` that gives a flat edge this ``ratio`` of the inner variance.

    The ratio is the mean of ``2ξ² / (ξ² + β²)`` under the weight ``(1 + ξ²)^-(ν + ½)``, in any dimension. For ``ν > ½``
    the variance overshoots just inside the edge, and more so in a corner, so the default ratio is a little below 1.
    """
    ratio = 1 - _UNDERSHOOT * max(0.0, 1 - 0.5 / smoothness) if ratio is None else ratio
    whole = math.sqrt(math.pi) * math.gamma(smoothness) / math.gamma(smoothness + 0.5) / 2

    def excess(log_beta: float) -> float:
        def integrand(log_xi: float) -> float:
            weight = math.exp(log_xi - (smoothness + 0.5) * math.log1p(math.exp(2 * log_xi)))
            return weight / (1 + math.exp(2 * (log_xi - log_beta)))

        return float(quad(integrand, -45, log_beta + 25, points=[0, log_beta], limit=200)[0]) / whole - (1 - ratio / 2)

    largest = 12.0  # beyond it the condition is as good as Dirichlet's, which only ν < 0.03 asks for
    return math.exp(largest if excess(largest) < 0 else brentq(excess, -5, largest))


def corner_value(beta: float, power: int, dimension: int) -> float:
    """Return ``(1 - Δ)^-power 1`` in the corner of an orthant, under ``∂u/∂n + β u = 0``.

    The heat equation separates the axes, and leaves ``erfcx(β √t)`` of a constant at the end of a half-line.
    """

    def integrand(t: float) -> float:
        return float(t ** (power - 1) * math.exp(-t) * erfcx(beta * math.sqrt(t)) ** dimension)

    return float(quad(integrand, 0, math.inf)[0]) / math.gamma(power)
