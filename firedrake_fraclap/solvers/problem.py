"""What the engine is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..quadrature.functions import SpectralFunction
from ..quadrature.rule import Array
from .budget import Budget
from .pencil import EPS
from .schedule import Schedule

_SPARE = 0.95  # of the solves' tolerance is given out, so that a slight overdraft needs no second pass
_ESTIMATE = 0.9  # of a norm that is estimated from Ritz values is relied on


@dataclass(frozen=True)
class Result:
    """Rows of results, each with a bound on its error and the norm that the tolerance refers to.

    Attributes
    ----------
    references : numpy.ndarray or None
        The vectors that have these norms, unless the tolerance refers to the data.
    dropped : float
        The share of the data that lay in the null space and was left out.
    data_norm : float
        The norm of the data outside the null space, from below.
    """

    vectors: Array
    errors: Array
    norms: Array
    references: Array | None = None
    dropped: float = 0.0
    data_norm: float = 0.0

    @classmethod
    def zero(cls, count: int, size: int) -> Result:
        """Return ``count`` results that are zero vectors of this local size."""
        return cls(np.zeros((count, size)), np.zeros(count), np.zeros(count))

    def rows(self, chosen: list[int]) -> Result:
        """Return the ``chosen`` results, in that order."""
        if chosen == list(range(len(self.vectors))):
            return self
        vectors = references = self.vectors[chosen]
        if self.references is not self.vectors:
            references = None if self.references is None else self.references[chosen]  # type: ignore[assignment]
        errors, norms = self.errors[chosen], self.norms[chosen]
        return replace(self, vectors=vectors, errors=errors, norms=norms, references=references)


@dataclass(frozen=True)
class Problem:
    """A function of the pencil, for a load of order one outside the null space.

    Attributes
    ----------
    hint : numpy.ndarray or None
        A vector near ``M⁻¹ load``.
    norm : float
        A lower bound on ``‖M⁻¹ load‖``.
    null_norm : float
        The norm of the data's part in the null space.
    """

    function: SpectralFunction
    tol: float
    load: Array
    hint: Array | None
    norm: float
    null_norm: float

    def norms(self, own: Array, schedule: Schedule) -> Array:
        """Return the norms that ``tol`` refers to, over the sizes, given the results' ``own`` outside the null space."""
        function = self.function
        if function.relative:
            return np.hypot(own, (function.at_zero or 0.0) * self.null_norm / schedule.sizes)
        return np.full(len(own), np.hypot(self.norm, 0.0 if function.at_zero is None else self.null_norm))

    def budget(self, schedule: Schedule, known: Array | None) -> Budget:
        """Return the part of ``tol`` that the quadrature leaves, relative to ``known`` or to estimated norms."""
        function, plan, sizes = self.function, schedule.plan, schedule.sizes
        planned = float(np.max(plan.absolute / sizes))
        if function.relative:
            planned = 2 * plan.relative if function.floor else plan.relative
        tol = _SPARE * max(self.tol - planned, self.tol / 4)
        insist = self.tol <= EPS or function.insists  # nobody accounts for the error of such a solve
        if known is not None:
            return Budget(tol, known, insist)

        def estimate(values: Array, shares: Array) -> Array:
            own = np.linalg.norm(function(values) / sizes[:, None] * shares, axis=1)
            return self.norms(_ESTIMATE * own, schedule)

        largest_possible = self.norms(np.full(len(sizes), self.norm), schedule)
        return Budget(tol, largest_possible, insist, estimate if function.relative else None)
