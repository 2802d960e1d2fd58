"""When an iteration has solved its equations, each on its own scale."""

from __future__ import annotations

import numpy as np

from ..quadrature.rule import Array
from ..solvers.pencil import EPS
from .fields import Mask
from .jacobian import Jacobian

_SLACK = 10  # the terms at the iterate set the scale only if they are this much smaller than the first residual
_OFFSET = 1e-5  # the share of a field's mean that counts towards the size of a term
_VANISHED = 1e-24  # a field that has shrunk by this is zero, and its terms set no scale
_STALLED = 0.5  # a step that leaves more of the residual has made no progress
_ROUNDING = 10 * EPS  # of each unknown
_BLURRED = 1000 * EPS  # of a field's largest value: a step that only rounding in the form itself explains
_BLOWN_UP = 1e-3  # rounding that a growing iterate brings in excuses at most this share of the first residual
_REACHABLE = 1e-10  # the most that one linear solve is asked to reduce a residual by
_LEAST = 1e-3  # and the least
_MARGIN = 0.3  # of what is allowed, for the linear solve to aim at


class Stopping:
    """The test for one solve, with the Jacobian or its transpose. Each atom of the space is judged on its own.

    An atom is solved if the root mean square of ``residual / allowed`` over its rows is at most 1, for

        allowed = rtol · min(its first residual, the size of its terms now) + the operators' noise in that row.

    Where the last step made no progress, it may also have a ``floor``: what rounding can put into that row. The first
    guess passes only with a residual of zero, for a change that is small beside the noise may add up over time steps.
    """

    def __init__(self, jacobian: Jacobian, transposed: bool, rtol: float, stol: float) -> None:
        self._jacobian, self._atoms, self._transposed = jacobian, jacobian.atoms, transposed
        self._rtol, self._stol = rtol, stol
        self._first, self._peaks = np.zeros((2, len(self._atoms.parts)))
        self._first_floor: Array | None = None
        self._sizes = np.full(len(self._atoms.parts), np.inf)
        self.solved = self._at_floor = np.zeros(len(self._atoms.parts), dtype=bool)

    @property
    def is_solved(self) -> bool:
        """Whether every atom was, at the last iterate."""
        return bool(self.solved.all())

    @property
    def is_at_floor(self) -> bool:
        """Whether every atom would count as solved if no further step made progress."""
        return bool(self._at_floor.all())

    def judge(self, x: Array, residual: Array, free: Mask, step: Array | None) -> None:
        """An iterate whose residual was the links' last work, and the full ``step`` that led to it, if any."""
        atoms, jacobian, labels = self._atoms, self._jacobian, self._atoms.labels
        self._residual, self._free = residual, free
        before, self._sizes = self._sizes, atoms.rms(residual, free)
        self.has_grown = bool(((self._sizes > self._first) | (self._first == 0)).any())
        self._first = np.maximum(self._first, self._sizes)
        largest = atoms.largest(x)
        self._peaks = np.maximum(self._peaks, largest)

        varying = x - (1 - _OFFSET) * atoms.mean(x, np.ones(len(x), dtype=bool))[labels]
        terms = jacobian.local_sizes(varying, self._transposed) + jacobian.operator_sizes(self._transposed)
        self.terms = atoms.rms(terms, free)
        vanished = (largest <= _VANISHED * self._peaks) & (self._peaks > 0)
        self._ceiling = np.where(vanished | (step is None), np.inf, _SLACK * self.terms)
        self._noise = jacobian.noise(self._transposed)

        errors = _ROUNDING * np.abs(x)
        if step is not None:
            blur = self._stol * atoms.largest(varying) + _BLURRED * self._peaks
            errors += np.where(atoms.largest(step) <= blur, blur, 0.0)[labels] * free
        floor = jacobian.spread(errors, self._transposed)
        self._first_floor = floor if self._first_floor is None else self._first_floor
        self._floor = np.minimum(floor, self._first_floor + _BLOWN_UP * self._first[labels])

        self._at_floor = self.is_negligible(residual)
        stalled = self._at_floor & (self._sizes > _STALLED * before)
        self.solved = self._sizes == 0 if step is None else self._within(residual, self._allowed()) | stalled

    def is_negligible(self, load: Array) -> Mask:
        """For each atom, whether a residual like this would be allowed, with the floor."""
        return self._within(load, self._allowed() + self._floor)

    def widen(self, reach: Array) -> Array:
        """Count the size of the terms that the next step brings into each row towards the first residual.

        An equation that the first guess satisfies has no other scale. It returns the scales.
        """
        self._first = np.maximum(self._first, self._atoms.rms(reach, self._free))
        return self._first

    def targets(self) -> tuple[Array, float]:
        """Weights for the rows, and the reduction of the weighted norm with which a linear solve meets this test."""
        atoms, labels = self._atoms, self._atoms.labels
        progress = np.max(self._sizes / np.where(self._first > 0, self._first, np.inf), where=~self.solved, initial=0.0)
        targets = self._allowed() + self._floor + _REACHABLE * progress * self._first[labels]
        targets = np.where(targets > 0, targets, atoms.largest(targets).max() or 1.0)  # rows that nothing reaches
        weights = 1 / (targets * np.sqrt(np.maximum(atoms.sum(self._free), 1))[labels])
        excess = np.sqrt(atoms.sum((weights * self._residual * self._free) ** 2)[~self.solved].sum())
        return weights, float(np.clip(_MARGIN / max(excess, _MARGIN), _REACHABLE, _LEAST))

    def _allowed(self) -> Array:
        return self._rtol * np.minimum(self._first, self._ceiling)[self._atoms.labels] + self._noise

    def _within(self, load: Array, allowed: Array) -> Mask:
        with np.errstate(all="ignore"):
            return self._atoms.rms(np.where(load == 0, 0.0, load / allowed), self._free) <= 1
