"""The functions of ``L`` that the operator offers, each with its way to a scheme of shifted solves."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import gamma, kv

from .compression import compress, thin
from .fitting import fit
from .powers import power_rule, resolvent_rule, whole_series
from .rule import Array, Rule, log_grid
from .scheme import Scheme, Stage

_NOISE = 1e-14  # no fit is asked to be closer than this, relative to the function's largest value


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

    at_zero: ClassVar[float] = 0.0
    """What multiplies the part of the data in the null space."""

    relative: ClassVar[bool] = True
    """Whether the tolerance is relative to the result, rather than to the data."""

    positive: ClassVar[bool] = True
    """Whether a value of zero can only come from underflow."""

    floor: float = 0.0
    """A promise that each result is at least this share of the data's norm times the function's largest value.
    Smaller values then need no relative accuracy."""

    @abstractmethod
    def __call__(self, lam: Array) -> Array:
        """The values at positive ``lam``, a row for each function."""

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        """A plan that aims at an error of ``tol`` on the spectrum ``[lower, upper]``."""
        size = np.abs(self(log_grid(lower, upper, 50))).max(axis=1, keepdims=True) if self.relative else np.ones((1, 1))
        size[size == 0] = 1.0
        relative = tol / (1 + bool(self.floor)) if self.relative else 0.0
        absolute = self._slack(lower, size, relative) if self.relative else np.full((1, 1), tol)

        def scaled(lam: Array) -> Array:
            return self(lam) / size

        scheme, ratio = fit(scaled, lambda lam: relative * np.abs(scaled(lam)) + absolute, lower, upper)
        return Plan(scheme.times(size), ratio * relative, ratio * (absolute * size)[:, 0])

    def derivative(self, parameter: str, lam: Array) -> Array:
        """The derivative of the values with respect to the field named ``parameter``."""
        raise NotImplementedError(f"{type(self).__name__} cannot be differentiated with respect to {parameter}")

    def _slack(self, lower: float, size: Array, tol: float) -> Array:
        """The absolute error that a relative fit may have, as a share of ``size``."""
        return np.full_like(size, tol * self.floor + _NOISE)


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

    def derivative(self, parameter: str, lam: Array) -> Array:
        return -np.log(lam) * self(lam)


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
        if self.time * upper**self.s < _NOISE:
            return Identity().plan(lower, upper, tol)
        if self.s > 1:
            return super().plan(lower, upper, tol)
        rule, error = power_rule(self.s, lower, upper, tol)
        return Plan(Scheme.from_rule(resolvent_rule(rule, self.time), lower, upper), error)

    def derivative(self, parameter: str, lam: Array) -> Array:
        return -_rate_derivative(self.s, self.time, parameter, lam) * self(lam) ** 2


@dataclass(frozen=True)
class Propagator(SpectralFunction):
    """``exp(-time λˢ)``."""

    s: float
    time: float
    at_zero = 1.0
    relative = False

    def __call__(self, lam: Array) -> Array:
        return np.exp(-self.time * lam[None] ** self.s)

    def derivative(self, parameter: str, lam: Array) -> Array:
        return -_rate_derivative(self.s, self.time, parameter, lam) * self(lam)


@dataclass(frozen=True)
class ExtensionProfile(SpectralFunction):
    """``2 (z/2)ˢ K_s(z) / Γ(s)`` with ``z = y √λ``: how a mode decays with the height ``y > 0``."""

    s: float
    heights: tuple[float, ...]
    relative = False

    def __call__(self, lam: Array) -> Array:
        z = np.clip(np.array(self.heights)[:, None] * np.sqrt(lam), 1e-300, 700.0)
        return 2 / gamma(self.s) * (z / 2) ** self.s * kv(self.s, z)


@dataclass(frozen=True)
class Sensitivity(SpectralFunction):
    """The derivative of ``function`` with respect to one of its fields, ``"s"`` or ``"time"``."""

    function: SpectralFunction
    parameter: str
    positive = False

    def __call__(self, lam: Array) -> Array:
        return self.function.derivative(self.parameter, lam)

    def _slack(self, lower: float, size: Array, tol: float) -> Array:
        # log λ changes sign, so the error is measured against the values on the lowest modes as well.
        smooth = np.abs(self(lower * np.array([1.0, 3.0, 10.0]))).max(axis=1, keepdims=True)
        return tol * smooth / size + _NOISE


@dataclass(frozen=True)
class ShiftedInverses(SpectralFunction):
    """``1/(shift + λ)`` for each of some ascending shifts."""

    shifts: tuple[float, ...]

    def __call__(self, lam: Array) -> Array:
        return 1 / (np.array(self.shifts)[:, None] + lam)

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        count = len(self.shifts)
        return Plan(Scheme([Stage(np.array(self.shifts), np.eye(count), np.zeros(count))], lower, upper), 0.0)


@dataclass(frozen=True)
class RoughResolvent(Resolvent):
    """A fixed approximation of the resolvent in a few shifts: a preconditioner that is linear to ``tol``."""

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        return Plan(super().plan(lower, upper, 0.02).scheme, 0.0)


def _rate_derivative(s: float, time: float, parameter: str, lam: Array) -> Array:
    """The derivative of ``time λˢ``."""
    return lam**s * (time * np.log(lam) if parameter == "s" else 1.0)
