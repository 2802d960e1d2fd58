"""The functions of ``L`` that the operator offers, each with its way to a scheme of shifted solves."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .compression import compress, thin
from .fitting import fit
from .powers import power_rule, resolvent_rule, whole_series
from .rule import Array, Rule, log_grid
from .scheme import Scheme, Stage

NOISE = 1e-14  # no fit is asked to be closer than this, relative to the function's largest value


@dataclass(frozen=True, eq=False)
class Plan:
    """A scheme for ``g`` whose error at ``λ`` is at most ``relative |g(λ)| + absolute``, row by row.

    ``rule`` is the quadrature that the scheme was made from, if any.
    """

    scheme: Scheme
    relative: float
    absolute: Array | float = 0.0
    rule: Rule | None = None


class SpectralFunction(ABC):
    """One or several functions ``g(λ)``. Instances are immutable and serve as keys."""

    at_zero: float | None = None
    """What multiplies the part of the data in the null space, or ``None`` if that part is dropped."""

    relative: bool = True
    """Whether the tolerance is relative to the result, rather than to the data times :meth:`sizes`."""

    positive: bool = True
    """Whether a value of zero can only come from underflow."""

    insists: bool = False
    """Whether its solves must reach the tolerance even under a stopping rule of the user's."""

    floor: float = 0.0
    """A promise that each result is at least this share of the data's norm times the function's largest value.
    Smaller values then need no relative accuracy."""

    @abstractmethod
    def __call__(self, lam: Array) -> Array:
        """Return the values at positive ``lam``, a row for each function."""

    def sizes(self, lower: float, upper: float) -> Array:
        """Return the scale of each function: its largest value on the spectrum if it is ``relative``, and else 1."""
        largest = np.abs(self(log_grid(lower, upper, 50))).max(axis=1)
        if self.relative and self.positive and largest.min() < 1e-290:
            raise FloatingPointError("underflow")
        return np.where(self.relative & (largest > 0), largest, 1.0)

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        """Return a plan that aims at an error of ``tol`` on the spectrum ``[lower, upper]``."""
        size = self.sizes(lower, upper)[:, None]
        relative, absolute = 0.0, np.full_like(size, tol)
        if self.relative:
            relative = tol / 2 if self.floor else tol  # the floor takes the other half
            absolute = self._slack(lower, size, relative)

        def scaled(lam: Array) -> Array:
            return self(lam) / size

        scheme, ratio = fit(scaled, lambda lam: relative * np.abs(scaled(lam)) + absolute, lower, upper)
        return Plan(scheme.times(size), ratio * relative, ratio * (absolute * size)[:, 0])

    def derivatives(self, lam: Array) -> dict[str, Array]:
        """Return the derivatives of the values with respect to each parameter, by its name."""
        return {}

    def with_fewest_shifts(self) -> SpectralFunction:
        """Return an equal function whose plan uses a compressed rule."""
        return self

    def _slack(self, lower: float, size: Array, tol: float) -> Array:
        """Return the absolute error that a relative fit may have, as a share of ``size``."""
        return np.full_like(size, tol * self.floor + NOISE)


@dataclass(frozen=True)
class InversePower(SpectralFunction):
    """``λ⁻ˢ`` for ``s ≥ 0``: a rule for the last fraction of ``s``, then whole inversions."""

    s: float
    compressed: bool = True

    def __call__(self, lam: Array) -> Array:
        return lam[None] ** -self.s

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        inversions = max(0, math.ceil(self.s) - 1)
        fraction = self.s - inversions
        if self.compressed or fraction in (0, 1):
            rule, error = power_rule(fraction, lower, upper, tol)
        else:
            rule, error = whole_series(fraction, lower, upper, tol), tol / 2
        return Plan(Scheme.from_rule(rule, lower, upper, inversions), error, rule=rule)

    def derivatives(self, lam: Array) -> dict[str, Array]:
        return {"s": -np.log(lam) * self(lam)}

    def with_fewest_shifts(self) -> SpectralFunction:
        return replace(self, compressed=True)


@dataclass(frozen=True)
class Identity(InversePower):
    """1, on the null space too: a solve with the mass matrix."""

    s: float = 0.0
    at_zero = 1.0


@dataclass(frozen=True)
class RuleSum(SpectralFunction):
    """The sum that a given rule defines."""

    rule: Rule
    compressed: bool

    def __call__(self, lam: Array) -> Array:
        return self._thinned(lam)[None]

    @cached_property
    def _thinned(self) -> Rule:
        return thin(self.rule)

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        rule, error = compress(self._thinned, lower, upper, tol) if self.compressed else (self.rule, 0.0)
        return Plan(Scheme.from_rule(rule, lower, upper), error, rule=rule)

    def with_fewest_shifts(self) -> SpectralFunction:
        return replace(self, compressed=True)


@dataclass(frozen=True)
class InversePowers(SpectralFunction):
    """``λ⁻ᵖ`` for several ``p``, from one set of shifts."""

    powers: tuple[float, ...]
    floor: float = 0.0

    def __call__(self, lam: Array) -> Array:
        return lam ** -np.array(self.powers)[:, None]


@dataclass(frozen=True)
class Resolvent(SpectralFunction):
    """``1/(1 + time λˢ)``."""

    s: float
    time: float
    at_zero = 1.0

    def __call__(self, lam: Array) -> Array:
        return 1 / (1 + self.time * lam[None] ** self.s)

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        if self.time * upper**self.s < NOISE:
            return Identity().plan(lower, upper, tol)
        if self.s > 1:
            return super().plan(lower, upper, tol)
        rule, error = power_rule(self.s, lower, upper, tol)
        return Plan(Scheme.from_rule(resolvent_rule(rule, self.time), lower, upper), error)

    def derivatives(self, lam: Array) -> dict[str, Array]:
        return _through_rate(-(self(lam) ** 2), lam, self.s, tau=self.time)


@dataclass(frozen=True)
class Propagator(SpectralFunction):
    """``exp(-time λˢ)``."""

    s: float
    time: float
    at_zero = 1.0
    relative = False

    def __call__(self, lam: Array) -> Array:
        return np.exp(-self.time * lam[None] ** self.s)

    def derivatives(self, lam: Array) -> dict[str, Array]:
        return _through_rate(-self(lam), lam, self.s, t=self.time)


@dataclass(frozen=True)
class Phi(SpectralFunction):
    """``φ_k(-t λˢ)``, with ``φ_k(z) = Σ zʲ/(j + k)!``."""

    k: int
    s: float
    t: float
    relative = False

    @property
    def at_zero(self) -> float:  # type: ignore[override]
        return 1 / math.factorial(self.k)

    def __call__(self, lam: Array) -> Array:
        return self.at_zero * _phi(self.k, self.t * lam[None] ** self.s)

    def sizes(self, lower: float, upper: float) -> Array:
        return np.array([self.at_zero])

    def derivatives(self, lam: Array) -> dict[str, Array]:
        k, x = self.k, self.t * lam[None] ** self.s
        # φ_k' is both φ_k - k φ_(k+1) and (φ_(k-1) - k φ_k) / z. The first cancels at large x, the second at small.
        near, far = k / (k + 1) * _phi(k + 1, x) - _phi(k, x), k * (_phi(k - 1, x) - _phi(k, x)) / np.maximum(x, 1)
        slope = self.at_zero * np.where(x < k, near, far)
        return _through_rate(slope, lam, self.s, t=self.t)


@dataclass(frozen=True)
class Sensitivity(SpectralFunction):
    """The derivative of ``function`` with respect to one of its parameters."""

    function: SpectralFunction
    parameter: str
    positive = False

    def __call__(self, lam: Array) -> Array:
        return self.function.derivatives(lam)[self.parameter]

    def _slack(self, lower: float, size: Array, tol: float) -> Array:
        # log λ changes sign, so the error is measured against the values on the lowest modes as well.
        smooth = np.abs(self(lower * np.array([1.0, 3.0, 10.0]))).max(axis=1, keepdims=True)
        return tol * smooth / size + NOISE


@dataclass(frozen=True)
class ShiftedInverses(SpectralFunction):
    """``1/(shift + λ)`` for each of some ascending shifts."""

    shifts: tuple[float, ...]

    def __call__(self, lam: Array) -> Array:
        return 1 / (np.array(self.shifts)[:, None] + lam)

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        count = len(self.shifts)
        return Plan(Scheme([Stage(np.array(self.shifts), np.eye(count), np.zeros(count))], lower, upper), 0.0)


def _through_rate(slope: Array, lam: Array, s: float, **time: float) -> dict[str, Array]:
    """Return the derivatives of ``h(time λˢ)`` in ``s`` and in the time, named by its keyword, for ``h' = slope``."""
    ((name, value),) = time.items()
    return {"s": slope * value * lam**s * np.log(lam), name: slope * lam**s}


def _phi(k: int, x: Array) -> Array:
    """Return ``k! φ_k(-x)`` for ``x ≥ 0``. SciPy's ``hyp1f1(1, k + 1, -x)`` is equal, but loses digits at some ``k``.

    The series has falling terms below ``x = k + 1``, and the recurrence in ``k`` is stable above.
    """
    small, large = np.minimum(x, k + 1), np.maximum(x, k + 1)
    series, recurrence = np.ones_like(small), np.exp(-large)
    for j in range(30 + k, 0, -1):
        series = 1 - series * small / (k + j)
    for j in range(1, k + 1):
        recurrence = j * (1 - recurrence) / large
    return np.where(x < k + 1, series, recurrence)
