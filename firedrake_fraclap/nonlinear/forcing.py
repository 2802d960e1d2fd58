"""How far each linear solve must go, and in which norm, for its step to meet the stopping test."""

from __future__ import annotations

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..quadrature.rule import Array
from .stopping import Stopping

REACHABLE = 1e-10  # the most that one linear solve is asked to reduce a residual by
LEAST, _LEAST_AT_FIRST, _LEAST_FOR_NEWTON = 0.1, 1e-3, 1e-2  # and the least: at all, at first, and far from the goal
_SPREAD = 100  # between the components' relative targets; a Krylov method stalls under very unbalanced weights
_MARGIN = 0.3  # of the tolerance, for the linear solve to aim at


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def targets(test: Stopping) -> tuple[Array, float, float]:
    """Return row weights, the reduction of the weighted norm that meets the test, and the one that Newton can use."""
    norm, components, free = test.norm, test.norm.components, test.norm.free
    first, labels = np.where(test.first > 0, test.first, np.inf), components.labels
    progress = np.max(test.size / first, where=~test.solved, initial=0.0)
    goals = test.tolerance + test.floor + test.blur_floor + REACHABLE * progress * norm.typical(test.first_rows)
    if (known := (relative := norm(goals) / first) > 0).any():
        limit = _SPREAD * relative[known].min()
        goals *= (limit / np.maximum(relative, limit))[labels]
        # A component that is all at its bounds counts in a line search, on the scale of the force that holds it.
        forces = components.rms(test.residual, ~free) * (components.sum(free) == 0)
        goals = np.maximum(goals, (limit * forces * np.sqrt(components.sum(~free)))[labels])
    goals = np.where(goals > 0, goals, components.largest(goals).max() or 1.0)  # rows that nothing reaches
    weights = 1 / (goals * np.sqrt(np.maximum(components.sum(free), 1))[labels])
    excess = np.sqrt(components.sum((weights * test.residual * free) ** 2)[~test.solved].sum())
    if not np.isfinite(excess):
        raise ConvergenceError("the iteration has diverged beyond the range of floating point")
    needed = min(_MARGIN / max(excess, _MARGIN), _LEAST_AT_FIRST if test.number == 0 else LEAST)
    return weights, float(max(needed, REACHABLE)), min(_nonlinear_remainder(test), _LEAST_FOR_NEWTON)


def _nonlinear_remainder(test: Stopping) -> float:
    """Return the share of the residual that an exact Newton step would leave (Eisenstat and Walker, 1996).

    After a step it is about the square of that step's reduction, and before the first ``‖r‖ / ‖J₀ x‖``.
    """
    if test.number > 0 or test.jacobian.is_constant:
        return _MARGIN * test.reduction**2
    terms = test.norm(np.sum(test.jacobian.local_sizes(test.x, test.transposed), axis=(0, 1)))
    return float(np.max(test.size / terms, where=~test.solved, initial=0.0))
