"""One evaluation of the engine: its problem, its schedule of solves, and its result."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace

import numpy as np

from ..parallel.collective import collectively
from ..parallel.groups import Layout, share
from ..quadrature.functions import Plan, SpectralFunction
from ..quadrature.rule import Array
from .budget import Budget
from .pencil import EPS
from .shifted.interface import ONE_LEVEL
from .spectrum import Spectrum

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
    """A function of the pencil, for a load of order one outside the null space."""

    function: SpectralFunction
    tol: float
    load: Array
    hint: Array | None  # a vector near M⁻¹ load
    norm: float  # a lower bound on ‖M⁻¹ load‖
    null_norm: float  # the norm of the data's part in the null space

    def norms(self, own: Array, schedule: Schedule) -> Array:
        """Return the norms that ``tol`` refers to, from the results' ``own`` norms outside the null space."""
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


class Schedule:
    """The solves of one function, and the group that does each. Making a schedule is collective on all groups.

    Attributes
    ----------
    sizes : numpy.ndarray
        The scale of each function.
    scheme : Scheme
        The plan's scheme, divided by the sizes, so that no square of a result overflows.
    shares : list of numpy.ndarray
        By stage, the part of the tolerance that each solve gets. The costlier solves get more.
    mine : list of numpy.ndarray
        By stage, the solves of this group.
    """

    def __init__(
        self, function: SpectralFunction, tol: float, spectrum: Spectrum, *, stiffest: float, layout: Layout
    ) -> None:
        world = layout.world
        with collectively(world):
            plan, sizes = _plan(function, tol, spectrum)
        # Ranks on different processors can round their way to different plans.
        arrays = (np.ascontiguousarray(a) for stage in plan.scheme.stages for a in (stage.shifts, stage.weights))
        agreed = len(set(world.allgather(sum(zlib.crc32(a.data) for a in arrays)))) == 1
        self.plan: Plan = plan if agreed else world.bcast(plan)
        self.sizes: Array = sizes
        self.scheme = self.plan.scheme.times(1 / sizes[:, None])
        costs = [expected_cost(stage.shifts, stiffest) for stage in self.scheme.stages]
        whole = sum(cost.sum() for cost in costs)
        self.shares = [cost / whole for cost in costs]
        self.mine = [np.flatnonzero(share(cost, layout.sizes) == layout.index) for cost in costs]
        self.my_shifts = [stage.shifts[own] for stage, own in zip(self.scheme.stages, self.mine, strict=True)]


def expected_cost(shifts: Array, stiffest: float) -> Array:
    """Return each solve's cost: 1 with multigrid, and down to 1/4 as a large shift makes it a mass solve."""
    threshold = ONE_LEVEL * stiffest
    return np.maximum(np.sqrt(threshold / np.maximum(shifts, threshold)), 0.25)


def _plan(function: SpectralFunction, tol: float, spectrum: Spectrum) -> tuple[Plan, Array]:
    try:
        with np.errstate(over="raise", under="ignore"):
            sizes = function.sizes(spectrum.lower, spectrum.upper)
            return function.plan(spectrum.lower, spectrum.upper, tol / 2), sizes
    except (OverflowError, FloatingPointError) as error:
        raise ValueError(
            f"this power of an operator with eigenvalues from {spectrum.lower:.1e} to {spectrum.upper:.1e} is out of "
            "the range of floating point; change the unit of length or the scale of `coefficient`"
        ) from error
