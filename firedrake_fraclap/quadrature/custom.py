"""A function of the user's, of which nothing is known but its values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .functions import NOISE, Plan, SpectralFunction
from .rule import Array, log_grid

_CHECKED_POINTS = 30_000  # far more than a fit has seen, so that a narrow feature is found
_EXCUSED_TOL = 1e-8  # a fit that misses a tolerance below this may be held back by rounding, which gets a warning
_NEEDS_ARRAYS = (
    "g must take a NumPy array of eigenvalues, but this one takes only single numbers; write it with NumPy's "
    "functions, such as numpy.exp for math.exp and numpy.where for `if`, or pass numpy.vectorize(g, otypes=[float])"
)


@dataclass(frozen=True, eq=False)
class Formula:
    """The user's ``g``, and whether the tolerance is ``relative`` to the result."""

    g: Callable[[Array], ArrayLike]
    relative: bool

    def __call__(self, eigenvalues: Array) -> Array:
        """Return ``g(eigenvalues)``, with NaN where it is not real."""
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self.g(eigenvalues.copy()))
            except Exception as error:
                points = float(eigenvalues[0]), float(eigenvalues[-1]), 1.0
                if any(self._accepts(point) and not self._accepts(np.full(2, point)) for point in points):
                    raise TypeError(_NEEDS_ARRAYS) from error
                raise
        if values.dtype.kind not in "biufc" or values.shape not in ((), eigenvalues.shape):
            raise ValueError(
                f"g must map an array of eigenvalues to as many real numbers, but for {len(eigenvalues)} it gave "
                f"{values.dtype} values of shape {values.shape}"
            )
        return np.broadcast_to(np.where(values.imag == 0, values.real, np.nan), eigenvalues.shape).astype(float)

    def value_at(self, eigenvalue: float) -> float:
        """Return ``g(eigenvalue)``, or NaN outside the domain of ``g``."""
        try:
            return float(self(np.array([eigenvalue]))[0])
        except (ArithmeticError, ValueError):
            return np.nan

    @cached_property
    def at_zero(self) -> float | None:
        """``g(0)``, or ``None`` if it is not finite."""
        value = self.value_at(0.0)
        return value if np.isfinite(value) else None

    def _accepts(self, argument: Any) -> bool:
        try:
            self.g(argument)
        except Exception:
            return False
        return True

    def __repr__(self) -> str:
        name = getattr(self.g, "__name__", type(self.g).__name__)
        return f"{name}, relative=True" if self.relative else name


@dataclass(frozen=True)
class Custom(SpectralFunction):
    """``g(λˢ)`` for the user's ``g``."""

    formula: Formula
    s: float
    positive = False

    @property
    def relative(self) -> bool:  # type: ignore[override]
        return self.formula.relative

    @property
    def at_zero(self) -> float | None:  # type: ignore[override]
        return self.formula.at_zero

    def __call__(self, lam: Array) -> Array:
        values = self.formula(lam**self.s)
        if not np.isfinite(values).all():
            where = lam[~np.isfinite(values)][0] ** self.s
            raise ValueError(f"g must be finite and real between the bounds on the spectrum, but is not at {where:.6g}")
        return values[None]

    def sizes(self, lower: float, upper: float) -> Array:
        size = np.abs(_samples(self, lower, upper)[1]).max()
        return np.array([(size if self.relative else max(size, abs(self.at_zero or 0.0))) or 1.0])

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        (lam, values), size = _samples(self, lower, upper), self.sizes(lower, upper)[0]
        if self.relative and values.min() < 0 < values.max():
            raise ValueError("g changes sign on the spectrum, so no error is small relative to it; use relative=False")
        plan = super().plan(lower, upper, tol)
        errors = np.abs(plan.scheme(lam)[0] - values)
        allowed = tol * np.abs(values) + NOISE * size if self.relative else np.full(len(lam), tol * size)
        worst = int((errors / allowed).argmax())
        if errors[worst] > max(1.5, _EXCUSED_TOL / tol) * allowed[worst]:
            raise ValueError(
                f"no sum of shifted solves follows g to tol: the best is off by {errors[worst]:.1e} at "
                f"{lam[worst] ** self.s:.6g}. Smooth any jump or pole there; if g oscillates, take shorter steps"
            )
        excess = max(1.0, float((errors / (plan.relative * np.abs(values) + plan.absolute + 1e-300)).max()))
        return replace(plan, relative=excess * plan.relative, absolute=excess * plan.absolute)


@lru_cache(maxsize=1)
def _samples(function: Custom, lower: float, upper: float) -> tuple[Array, Array]:
    """Return a fine grid and the values on it. They are cached while one plan is made, for ``g`` may be slow."""
    lam = log_grid(lower, upper, _CHECKED_POINTS)
    return lam, function(lam)[0]
