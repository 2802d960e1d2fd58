"""Rough functions of ``L`` for preconditioners: a symbol ``S(λ) = Σ C_k λ^(p_k)``, its inverse, and sums of powers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from .fitting import fit
from .functions import InversePower, Plan, SpectralFunction
from .rule import Array

_ROUGH = 0.02  # the relative error of a preconditioner's scheme
_FITS = 0.05  # the relative misfit at which no further terms are tried
_MOST_TERMS = 3  # in an entry
_SUM_ERROR = 0.005  # relative to the value at each λ, so that the scheme is positive wherever the function is


@dataclass(frozen=True)
class Symbol:
    """``coefficients[i][j][k]`` multiplies ``λ^powers[k]`` in row ``i`` and column ``j``."""

    powers: tuple[float, ...]
    coefficients: tuple[tuple[tuple[float, ...], ...], ...]

    def __call__(self, lam: Array) -> Array:
        """Return the matrix ``S(λ)`` for each ``λ``. At 0, the null space, every power but ``λ⁰`` is dropped."""
        lam, powers = lam[:, None], np.array(self.powers)
        terms = np.where(lam > 0, np.where(lam > 0, lam, 1.0) ** powers, powers == 0)
        return np.einsum("ijk,lk->lij", self.coefficients, terms)

    def __str__(self) -> str:
        lines = []
        for i, row in enumerate(self.coefficients):
            for j, entry in enumerate(row):
                terms = [f"{c:+.3g} L^{power:g}" for c, power in zip(entry, self.powers, strict=True) if c]
                lines.append(f"    S[{i}, {j}] = {' '.join(terms) or 0}\n")
        return "".join(lines)

    def transposed(self) -> Symbol:
        """Return ``S(λ)ᵀ``."""
        return replace(self, coefficients=tuple(zip(*self.coefficients, strict=True)))

    def is_regular(self, lam: Array) -> bool:
        """Return whether the determinant keeps its sign at these points, without cancelling to nothing."""
        matrices = self(lam)
        determinants = np.linalg.det(matrices)
        diagonals = np.abs(np.prod(np.diagonal(matrices, axis1=1, axis2=2), axis=1))
        return bool((determinants * np.sign(determinants[0]) > 1e-3 * diagonals).all())

    def uncoupled(self) -> Symbol:
        """Return the diagonal of ``S``. A zero entry is replaced by the strongest coupling of its row, or else by 1."""
        coefficients, diagonal = np.array(self.coefficients), np.zeros_like(self.coefficients)
        for i, row in enumerate(coefficients):
            diagonal[i, i] = row[i] if row[i].any() else np.abs(row).max(axis=0)
            diagonal[i, i, 0] += not diagonal[i, i].any()
        return replace(self, coefficients=_frozen(diagonal))


def fit_symbol(responses: Array, moments: Callable[[float], Array], powers: Sequence[float]) -> Symbol:
    """Fit a symbol to ``Σ_k C_ijk moments(p_k)[b] ≈ responses[i, j, b]`` for each probe ``b``, the roughest last.

    It draws on 0, 1 and the operators' ``powers`` and, if those do not fit, on their sums. All terms of an entry get
    one sign, so that a negative reaction still has a definite preconditioner. They are rounded to steps of √2, so
    that successive Newton and time steps share their shifts.
    """
    plain = {0.0, 1.0, *powers}
    for others in plain, {a + b for a in plain for b in plain}:
        candidates = [0.0, *sorted(others - {0.0})]
        terms = np.column_stack([moments(power) for power in candidates])
        fits = [[_fit_entry(terms, entry) for entry in row] for row in responses]
        if max(misfit for row in fits for misfit, _ in row) <= _FITS:
            break
    return Symbol(tuple(candidates), _frozen(np.array([[coefficients for _, coefficients in row] for row in fits])))


def fit_reciprocal(responses: Array, moments: Array, powers: Sequence[float]) -> Symbol:
    """Fit a scalar symbol, with terms of one sign, to ``Σ_k C_k / moments[k, b] ≈ 1 / responses[b]``."""
    if not responses.all():
        return Symbol((0.0,), (((1.0,),),))
    terms = np.abs(responses) / moments
    sizes = terms.max(axis=1)
    weights = nnls((terms / sizes[:, None]).T, np.ones(len(responses)))[0] / sizes
    return Symbol(tuple(powers), _frozen(_rounded(weights, np.sign(responses[-1]))[None, None]))


def _fit_entry(terms: Array, responses: Array) -> tuple[float, Array]:
    """Return the largest relative misfit and the coefficients, for the fewest terms that fit the responses."""
    best: tuple[float, Array] = (1.0 if responses.any() else 0.0), np.zeros(terms.shape[1])
    for count in range(1, _MOST_TERMS + 1):
        if best[0] <= _FITS:
            break
        subsets = itertools.combinations(range(terms.shape[1]), count)
        best = min([best, *(_fit_terms(terms, list(chosen), responses) for chosen in subsets)], key=lambda fit: fit[0])
    return best


def _fit_terms(terms: Array, chosen: list[int], responses: Array) -> tuple[float, Array]:
    """Return the misfit and the coefficients of the ``chosen`` terms. Only the reaction may differ in sign."""
    sizes, coefficients = np.abs(responses) + 1e-12 * np.abs(responses).max(), np.zeros(terms.shape[1])
    for _ in range(2):  # where the reaction cancels the rest, the second pass measures against its size
        scaled = terms[:, chosen] / sizes[:, None]
        lengths = np.linalg.norm(scaled, axis=0) + 1e-300
        coefficients[chosen] = np.linalg.lstsq(scaled / lengths, responses / sizes, rcond=None)[0] / lengths
        sizes = np.maximum(sizes, abs(coefficients[0]))
    sign = np.sign(responses[-1])
    has_wrong_sign = (sign * coefficients[1:] < 0).any()
    misfit = math.inf if has_wrong_sign else (np.abs(terms @ coefficients - responses) / sizes).max()
    return float(misfit), _rounded(coefficients, sign)


def _rounded(coefficients: Array, sign: float) -> Array:
    with np.errstate(divide="ignore"):
        return sign * 2 ** (np.round(2 * np.log2(np.abs(coefficients))) / 2)


def _frozen(coefficients: Array) -> tuple[tuple[tuple[float, ...], ...], ...]:
    return tuple(tuple(map(tuple, row)) for row in coefficients.tolist())


@dataclass(frozen=True)
class Entries(SpectralFunction):
    """Some entries of ``S(λ)``, by a fixed scheme of few shifts: a preconditioner that is linear to ``tol``."""

    symbol: Symbol
    rows: tuple[int, ...]
    columns: tuple[int, ...]
    positive = False

    def __call__(self, lam: Array) -> Array:
        return self.symbol(lam)[:, self.rows, self.columns].T

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        sizes = self.sizes(lower, upper)[:, None]

        def allowed(lam: Array) -> Array:
            """Return an error relative to the values nearby, for an entry may change sign."""
            nearby = sum(np.abs(self(np.clip(lam * factor, lower, upper))) for factor in (0.7, 1.4)) / 2
            return _ROUGH * nearby / sizes + 1e-13

        scheme, _ = fit(lambda lam: self(lam) / sizes, allowed, lower, upper)
        return Plan(scheme.times(sizes), 0.0)


@dataclass(frozen=True)
class InverseEntries(Entries):
    """Some entries of ``S(λ)⁻¹``, by a fixed scheme of few shifts."""

    def __call__(self, lam: Array) -> Array:
        return np.linalg.inv(self.symbol(lam))[:, self.rows, self.columns].T


@dataclass(frozen=True)
class RoughPower(InversePower):
    """``λ⁻ˢ`` by a fixed positive rule of few shifts."""

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        return Plan(super().plan(lower, upper, _ROUGH / 4).scheme, 0.0)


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
        scheme, ratio = fit(lambda lam: self(lam) / size, lambda lam: _SUM_ERROR * self(lam) / size, lower, upper)
        if not ratio * _SUM_ERROR < 1:
            raise FloatingPointError("rounding keeps the scheme from being positive")
        # The scheme defines the map, so it has no error of its own, and all of `tol` is left to the solves.
        return Plan(scheme.times(size), 0.0)
