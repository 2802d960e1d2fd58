"""Reduce a positive rule to the few shifts that a spectrum and a tolerance need."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import svdvals
from scipy.special import ellipk, ellipkm1

from .rule import Array, Rule, log_grid

_MOST_SHIFTS = 120
_BIN_WIDTH = 0.25  # in log(shift)
_BIN_NODES = 6
_FEW_NODES = 1000  # a rule of no more is not worth thinning


def expected_shifts(condition: float, tol: float) -> int:
    """Return the least ``n`` for which the best rule's error, ``4 exp(-2π² n / log(16 condition))``, meets ``tol``."""
    return math.ceil(math.log(4 / tol) * math.log(16 * condition) / (2 * math.pi**2))


def compress(
    rule: Rule, lower: float, upper: float, tol: float, exact: Callable[[Array], Array] | None = None
) -> tuple[Rule, float]:
    """Return the shortest rule within ``tol`` of ``exact`` on ``[lower, upper]``, and its relative error.

    ``exact`` is ``rule`` itself unless given. If rounding stops the error above ``tol``, the best rule is returned.
    A rule of more than a few thousand nodes should pass through :func:`thin` first.
    """
    upper = max(upper, 2 * lower)
    expected = expected_shifts(upper / lower, tol)
    grid = log_grid(lower, upper, 60 * (expected + 4))
    values = (exact or rule)(grid)

    def attempt(count: int) -> tuple[Rule, float]:
        short = rule if count >= len(rule) else _refit(_gauss_shifts(rule, lower, upper, count), grid, values, rule.s)
        if not (short.weights > 0).all():
            return short, math.inf
        return short, 1.02 * float(np.abs(short(grid) / values - 1).max())  # 2% for peaks between grid points

    count = min(expected, len(rule))
    best = attempt(count)
    if tol < best[1] < math.inf:
        for more in range(count + 1, min(count + 6, _MOST_SHIFTS, len(rule)) + 1):
            best = min(best, attempt(more), key=lambda pair: pair[1])
            if best[1] <= tol:
                break
        return best
    # A rule that is nearly a single term needs fewer shifts, and more than it needs lose positivity.
    for fewer in range(count - 1, 0, -1):
        trial = attempt(fewer)
        if trial[1] <= max(tol, best[1]):
            best = trial
        elif trial[1] < math.inf:
            break
    return best


def zolotarev_points(lower: float, upper: float, count: int) -> Array:
    """Return the interpolation points in ``[lower, upper]`` that are best for functions with a cut on ``λ ≤ 0``.

    They are ``upper dn²(u)`` at equal steps of ``u``, for the complementary modulus ``√(lower/upper)``.
    This modulus is too near zero for ``scipy.special.ellipj``, so ``dn`` is summed as a train of ``sech`` pulses.
    """
    short, long = ellipk(lower / upper), ellipkm1(lower / upper)
    u = long * (np.arange(count) + 0.5) / count
    pulses = np.arange(-12, 13)[:, None]
    argument = np.abs(math.pi / (2 * short) * (u - 2 * long * pulses))
    dn = math.pi / short * (np.exp(-argument) / (1 + np.exp(-2 * argument))).sum(axis=0)
    return upper * dn[::-1] ** 2


def _orthonormal_basis(start: Array, factors: list[Array]) -> Array:
    """Run Arnoldi's method for diagonal matrices: each row is the last times a factor, orthonormalised."""
    basis = np.empty((len(factors), len(start)))
    vector = start
    for row, factor in enumerate(factors):
        vector = vector * factor
        for _ in range(2):
            vector -= (basis[:row] @ vector) @ basis[:row]
        basis[row] = vector = vector / np.linalg.norm(vector)
    return basis


def _gauss_shifts(rule: Rule, lower: float, upper: float, count: int) -> Array:
    """Return the Ritz values of ``diag(rule.shifts)`` on the rational Krylov space with Zolotarev poles."""
    centre = math.sqrt(lower * upper)
    mu = rule.shifts / centre
    poles = zolotarev_points(lower, upper, count) / centre
    # Each factor cancels the previous pole's decay, so that the newest vector keeps its reach at both ends.
    factors = [(mu + 1) / (mu + poles[0])] + [(mu - pole) / (mu + pole) for pole in poles[1:]]
    basis = _orthonormal_basis(np.sqrt(rule.weights / rule.weights.max() / (mu + 1)), factors)
    # μ = sin²/cos² of a CS decomposition: both small and large shifts come from small singular values.
    sines = svdvals(basis * np.sqrt(mu / (mu + 1)))[::-1]
    cosines = svdvals(basis * np.sqrt(1 / (mu + 1)))
    return centre * (sines / cosines) ** 2


def _refit(shifts: Array, grid: Array, values: Array, s: float | None) -> Rule:
    """Return the rule with these shifts whose weights minimise the relative error in the least-squares sense."""
    columns = 1 / ((grid[::4, None] + shifts) * values[::4, None])
    sizes = np.linalg.norm(columns, axis=0)
    weights = np.linalg.lstsq(columns / sizes, np.ones(len(columns)), rcond=None)[0]
    return Rule(shifts, weights / sizes, s)


def thin(rule: Rule) -> Rule:
    """Return an equal sum, to rounding, of a few hundred nodes: a Gauss rule replaces each crowded range of shifts."""
    if len(rule) <= _FEW_NODES:
        return rule
    first, last = np.log(rule.shifts[[0, -1]])
    cuts = np.searchsorted(rule.shifts, np.exp(np.arange(first + _BIN_WIDTH, last, _BIN_WIDTH)))
    parts = [_gauss_rule(*part) for part in zip(np.split(rule.shifts, cuts), np.split(rule.weights, cuts), strict=True)]
    return Rule(np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]), rule.s)


def _gauss_rule(shifts: Array, weights: Array) -> tuple[Array, Array]:
    if len(shifts) <= 2 * _BIN_NODES:
        return shifts, weights
    if len(shifts) > 1 << 16:  # halve, so that the memory used does not grow with the rule
        middle = len(shifts) // 2
        halves = _gauss_rule(shifts[:middle], weights[:middle]), _gauss_rule(shifts[middle:], weights[middle:])
        return np.concatenate([h[0] for h in halves]), np.concatenate([h[1] for h in halves])
    centre, radius = (shifts[-1] + shifts[0]) / 2, (shifts[-1] - shifts[0]) / 2
    x = (shifts - centre) / radius
    basis = _orthonormal_basis(np.sqrt(weights), [np.ones_like(x)] + [x] * (_BIN_NODES - 1))
    nodes, vectors = np.linalg.eigh((basis * x) @ basis.T)
    return centre + radius * nodes, weights.sum() * vectors[0] ** 2
