"""Rules for a power of ``λ``: to a tolerance from Bessel's series, and to a few percent from the fewest poles."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares
from scipy.special import erfc

from .bessel import BesselQuadrature, sin_pi
from .compression import compress
from .rule import FAR_SHIFT, Array, Rule

# The exact nodes hand over to the integral that they sample through an erfc window, here in units of
# the node spacing. A sharp cut after N nodes would leave an error of order 1/N².
_JOIN, _WINDOW, _REACH = 30.0, 2.0, 14.0
_TAIL_END = 1e7  # beyond this multiple of the largest eigenvalue, one node stands for the whole tail
_MOST_POLES, _POINTS = 8, 200  # of a fit with few poles, each of which costs a field in a sparse system


def whole_series(s: float, lower: float, upper: float, tol: float) -> Rule:
    """Return the infinite Bessel rule in a few hundred nodes, within ``tol`` of ``λ⁻ˢ`` on ``[lower, upper]``."""
    height = math.log(8 / tol) / (2 * math.sqrt(lower))
    spacing = math.pi / height  # of t = √shift
    head = BesselQuadrature(s, height, int(_JOIN + _REACH))

    def window(t: Array, side: int) -> Array:
        return erfc(side * (t / spacing - _JOIN) / _WINDOW) / 2

    near = np.log(spacing * np.arange(_JOIN - _REACH, _JOIN + _REACH, 2 * _WINDOW))
    start = math.log(spacing * (_JOIN + _REACH))
    end = max(start + 1, math.log(_TAIL_END * upper) / 2)
    edges = np.concatenate([near, np.linspace(start, end, math.ceil(end - start) + 1)])
    x, w = np.polynomial.legendre.leggauss(14)
    half = np.diff(edges)[:, None] / 2
    t = np.exp(edges[:-1, None] + half * (1 + x)).ravel()
    density = sin_pi(s) / math.pi  # of shift⁻ˢ d(shift)
    tail = 2 * density * t ** (2 - 2 * s) * (half * w).ravel() * window(t, -1)
    # The last node matches two moments of what remains.
    cut = math.exp(2 * end)
    last = cut * (1 + s) / s
    shifts = np.concatenate([head.shifts, t**2, [last]])
    weights = np.concatenate([head.weights * window(np.sqrt(head.shifts), 1), tail, [density * cut**-s / s * last]])
    order = np.argsort(shifts)
    return Rule(shifts[order], weights[order], s)


@lru_cache(maxsize=16)
def power_rule(s: float, lower: float, upper: float, tol: float) -> tuple[Rule, float]:
    """Return a short positive rule for ``λ⁻ˢ`` on ``[lower, upper]``, ``0 ≤ s ≤ 1``, and its relative error."""
    centre = math.sqrt(lower) * math.sqrt(upper)
    lower, upper = lower / centre, upper / centre
    # Close to 0 or 1, a single term does: a mass solve, as a shift far beyond the spectrum, or a Poisson solve.
    error = min(s, 1 - s) * math.log(upper) * 1.01
    if error <= tol / 2:
        far = FAR_SHIFT * upper
        rule = Rule([0.0], [1.0]) if s > 0.5 else Rule([far], [far])
    else:
        rule, error = compress(whole_series(s, lower, upper, tol / 100), lower, upper, tol, lambda lam: lam**-s)
    return Rule(rule.shifts * centre, rule.weights * centre ** (1 - s), s), error


def resolvent_rule(rule: Rule, tau: float) -> Rule:
    """Return the rule ``r/(r + τ) ≈ 1/(1 + τλˢ)`` for a rule ``r ≈ λ⁻ˢ``: as long, positive, and no less accurate.

    Its shifts solve ``r(-shift) = -τ``, one above each shift of ``r``. Each root is found by bisection
    on the logarithm of its distance from the nearer pole, which keeps that distance accurate.
    """
    mu, w = rule.shifts, rule.weights / tau
    gaps = np.append(np.diff(mu), 4 * w.sum())

    def distances(origin: Array, offset: Array) -> Array:
        return (origin[:, None] - mu) + offset[:, None]

    from_left = (w / distances(mu, gaps / 2)).sum(axis=1) < 1
    origin, sign = np.where(from_left, mu, np.roll(mu, -1)), np.where(from_left, 1.0, -1.0)
    low, high = np.full(len(mu), 1e-100), np.full(len(mu), 0.5)
    for _ in range(62):
        middle = np.sqrt(low * high)
        beyond = ((w / distances(origin, sign * gaps * middle)).sum(axis=1) < 1) == from_left
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    offset = sign * gaps * high
    apart = distances(origin, offset)
    return Rule(origin + offset, 1 / (w / apart / apart).sum(axis=1))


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
