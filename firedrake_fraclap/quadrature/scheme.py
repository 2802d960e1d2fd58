"""How shifted solves combine into one or more functions of an operator."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .rule import Array, Rule, log_grid

BATCH = 8
"""The shifts of a stage that are solved at once, for the price of one. It is the ``LANES`` of ``kernels.c``."""


@dataclass(frozen=True)
class Stage:
    """Independent solves ``x_j = (L + shifts[j])⁻¹ v`` with one right-hand side ``v``.

    The stage adds ``Σ weights[p, j] x_j`` to result ``p``, and hands ``carry v + Σ feeds[j] x_j`` to the next stage.
    """

    shifts: Array
    weights: Array
    feeds: Array
    carry: float = 0.0


class Scheme:
    """A chain of stages that evaluates several functions of ``L``, whose spectrum is in ``[lower, upper]``.

    A quadrature rule is a scheme of one stage.

    Attributes
    ----------
    gains : list of numpy.ndarray
        ``gains[k][p, j]`` is the most that an error in solve ``j`` of stage ``k`` grows on its way to result ``p``.
    """

    def __init__(self, stages: list[Stage], lower: float, upper: float) -> None:
        self.stages, self.lower, self.upper = stages, lower, upper
        self.gains = [np.abs(stages[-1].weights)]
        if len(stages) == 1:
            return
        lam = log_grid(lower, upper, 200)
        # What the stages after the current one do to their right-hand side, for each result.
        later = _last_stage(stages[-1], lam)
        for stage in stages[-2::-1]:
            influence = stage.weights[:, :, None] + stage.feeds[:, None] * later[:, None, :]
            self.gains.insert(0, np.abs(influence).max(axis=2))
            later = (influence / (stage.shifts[:, None] + lam)).sum(axis=1) + stage.carry * later

    @classmethod
    def from_rule(cls, rule: Rule, lower: float, upper: float, inversions: int = 0) -> Scheme:
        """Return the scheme for ``λ^-inversions rule(λ)``."""
        steps = [(rule.shifts, rule.weights)] + [(np.zeros(1), np.ones(1))] * inversions
        stages, size = [], 1.0
        for shifts, weights in steps[:-1]:
            # Each stage hands on data of about the size that it got.
            largest = float(weights @ (1 / (shifts + lower)))
            stages.append(Stage(shifts, np.zeros((1, len(shifts))), weights / largest))
            size *= largest
        shifts, weights = steps[-1]
        stages.append(Stage(shifts, size * weights[None], np.broadcast_to(0.0, len(shifts))))
        return cls(stages, lower, upper)

    def times(self, factors: Array) -> Scheme:
        """Return the scheme whose results are multiplied by ``factors``, a column."""
        stages = [replace(stage, weights=stage.weights * factors) for stage in self.stages]
        return Scheme(stages, self.lower, self.upper)

    def amplification(self) -> float:
        """Return the relative error of the worst result if every solve has a relative error of 1."""
        spread = np.hstack(self._reaches()).sum(axis=1)
        size = np.abs(self(log_grid(self.lower, self.upper, 20))).max(axis=1)
        return float((spread / np.maximum(size, 1e-300)).max())

    def cost(self, errors: Array) -> float:
        """Return the digits that all batches must gain to keep the results within ``errors``, plus one per batch."""
        cost = 0.0
        for reaches in self._reaches():
            for start in range(0, reaches.shape[1], BATCH):
                excess = (reaches[:, start : start + BATCH] / errors).sum(axis=1).max()
                cost += 1 + math.log10(max(excess, 1.0))
        return cost

    def _reaches(self) -> list[Array]:
        """Return, by stage, the most that each solution can add to each result, for data of unit norm."""
        return [gains / (stage.shifts + self.lower) for gains, stage in zip(self.gains, self.stages, strict=True)]

    def __call__(self, lam: Array) -> Array:
        """Return the value of each result, a row each, at the eigenvalues ``lam``."""
        values = _last_stage(self.stages[-1], lam)
        for stage in self.stages[-2::-1]:
            solutions = 1 / (stage.shifts[:, None] + lam)
            values = stage.weights @ solutions + (stage.carry + stage.feeds @ solutions) * values
        return values


def _last_stage(stage: Stage, lam: Array) -> Array:
    if len(stage.weights) == 1:
        return Rule(stage.shifts, stage.weights[0])(lam)[None]  # in blocks: a given rule can be very long
    return stage.weights @ (1 / (stage.shifts[:, None] + lam))
