"""A plan made ready to run: scaled, agreed between the ranks, and shared out among the groups."""

from __future__ import annotations

import zlib

import numpy as np

from ..parallel.collective import collectively
from ..parallel.groups import Layout, share
from ..quadrature.functions import Plan, SpectralFunction
from ..quadrature.rule import Array
from .shifted.interface import ONE_LEVEL
from .spectrum import Spectrum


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
        pairs = zip(self.scheme.stages, self.mine, strict=True)
        self.my_shifts = [stage.shifts[own] for stage, own in pairs]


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
