"""When an iteration has solved its equations, each on its own scale."""

from __future__ import annotations

from copy import copy

import numpy as np
from firedrake.exceptions import ConvergenceError

from ..forms.fields import Mask
from ..forms.jacobian import Jacobian, Responses
from ..quadrature.rule import Array
from ..solvers.pencil import EPS

_SLACK = 10  # a smaller scale, of the terms at the iterate or of a row, counts only beyond this factor
_OUTWEIGHED = 10  # the most by which other terms may exceed the operator's before that sets the scale
_OFFSET = 1e-5  # the share of a field's mean that counts towards the size of a term
_VANISHED = 1e-14  # a field that has shrunk by this is all rounding of what it was, and its terms set no scale
_STALLED = 0.5  # a step that changes the residual by less than this factor, either way, has met only rounding
ROUNDING = 10 * EPS  # of each unknown
_BLURRED = 1000 * EPS  # of a field's largest value: a step that rounding in the form itself may explain
_BENT = 0.25  # a residual is no rounding if the Jacobian's change over the last step explains this share of it
_BLOWN_UP = 1e-3  # rounding that a growing iterate brings in excuses at most this share of the first residual
_REACHABLE = 1e-10  # the most that one linear solve is asked to reduce a residual by
_LEAST, _LEAST_AT_FIRST, _LEAST_FOR_NEWTON = 0.1, 1e-3, 1e-2  # and the least: at all, at first, and far from the goal
_SPREAD = 100  # between the atoms' relative targets; a Krylov method stalls under weights that are far from balanced
_MARGIN = 0.3  # of what is allowed, for the linear solve to aim at


class Stopping:
    """The test at one iterate of a solve, with the Jacobian or its transpose. Each atom is judged on its own.

    An atom is solved if the root mean square of ``residual / allowed`` over its rows is at most 1, for

        allowed = rtol · min(its first residual, 10 · the size of its own terms now) + the operators' noise in that row.

    Where some rows have far smaller coefficients, all get the first part of those, for a stiff region may rest on a
    soft one. Where the last step made no progress, the atom may also have a floor: what rounding can put into that row.
    The first guess passes only with a residual of zero, for a change that is small beside the noise may add up over
    time steps.
    """

    x: Array
    free: Mask
    _responses: Responses

    def __init__(self, jacobian: Jacobian, transposed: bool, rtol: float, stol: float) -> None:
        self._jacobian, self._atoms, self._transposed = jacobian, jacobian.atoms, transposed
        self._rtol, self._stol, self._labels = rtol, stol, jacobian.atoms.labels
        self.accuracy = max([_SLACK * rtol, *(link.state.settings.tol for link in jacobian.links)])
        """The relative error that a well-conditioned solve may have."""
        self._peaks = np.zeros(len(self._atoms.parts))
        self._steps = np.full(len(self._atoms.parts), np.inf)
        self._first_rows: Array = np.zeros(len(self._labels))
        self._start: Array = np.zeros(len(self._labels))  # the first of those that was not zero, in each atom
        self.residual: Array = np.zeros(len(self._labels))
        self._slopes: Array = np.zeros((len(self._atoms.parts), len(self._labels)))
        self.solved = self._at_floor = np.zeros(len(self._atoms.parts), dtype=bool)

    @property
    def is_solved(self) -> bool:
        """Whether every atom was, at the last iterate."""
        return bool(self.solved.all())

    @property
    def is_at_floor(self) -> bool:
        """Whether every atom would count as solved if no further step made progress."""
        return bool(self._at_floor.all())

    @property
    def is_swamped(self) -> bool:
        """Whether the iterate has grown until the operators' noise is as large as the load, as at a resonance."""
        return bool((self._size(self._noise) > self._size(self._first_noise) * _SLACK + self._first / _SLACK).any())

    def after(
        self, x: Array, residual: Array, responses: Responses, free: Mask, step: Array | None, is_newton: bool = True
    ) -> Stopping:
        """The test at the next iterate, with the ``responses`` in its residual and the full ``step`` to it, if any.

        Only a Newton step tells how far off the last iterate was. The test at that one stays as it is.
        """
        following = copy(self)
        following._responses = responses
        following._judge(x, residual, free, step, is_newton)
        return following

    @np.errstate(over="ignore", invalid="ignore")
    def _judge(self, x: Array, residual: Array, free: Mask, step: Array | None, is_newton: bool) -> None:
        atoms, jacobian, transposed = self._atoms, self._jacobian, self._transposed
        last, self.x, self.residual, self.free = self.residual, x, residual, free
        largest = atoms.largest(x)
        varying = x - (1 - _OFFSET) * atoms.mean(x, np.ones(len(x), dtype=bool))[self._labels]
        self._peaks = np.maximum(self._peaks, largest)
        if step is None or not jacobian.is_constant:
            self._shares = self._row_shares()

        self._sizes, first = self._size(residual), self._size(self._first_rows)
        self.has_grown = bool(((self._sizes > first) | (first == 0)).any())
        self._is_first = step is None
        self.widen(np.abs(residual) * free)
        self.vanished = (largest <= _VANISHED * self._peaks) & (self._peaks > 0)
        ceiling = _SLACK * self._scales(varying)
        self._ceiling, self._noise = (
            np.where(self.vanished | (step is None), np.inf, ceiling),
            jacobian.noise(self._responses, transposed),
        )

        earlier, self._steps = self._steps, self._steps if step is None else atoms.largest(step)
        self._guess: Array = largest if step is None else self._guess
        blur = self._stol * atoms.largest(varying) + _BLURRED * np.maximum(largest, self._guess)
        self._find_rounding(blur, is_newton)

        allowed, before = self._allowed(), self._size(last)
        self._at_floor = self._within(residual, allowed + self._floor + self._blur)
        stalled = self._at_floor & (_STALLED * before < self._sizes) & (_STALLED * self._sizes < before)
        stalled &= (self._steps <= blur) | (self._steps > _STALLED * earlier)
        self.solved = self._sizes == 0 if step is None else self._within(residual, allowed) | stalled
        self.has_risen = bool(((self._sizes > first) & (first > 0) & ~self._at_floor).any())
        """Whether an equation is further from solved than ever."""
        self.was_harmed = bool((~self._at_floor & (self._sizes > before)).any())
        """Whether the last step has raised a residual, to above its floor."""
        ratios = np.divide(self._sizes, before, out=np.ones(len(before)), where=before > self._sizes)
        self._reduction = float(np.max(ratios, where=~self.solved, initial=0.0))
        self.is_falling = self._is_first or self._reduction < _LEAST
        """Unless the last step gained little, as it may have because its products were inexact."""

    def is_negligible(self, load: Array) -> Mask:
        """For each atom, whether a residual like this would be allowed, with rounding."""
        return self._within(load, self._allowed() + self._floor)

    def is_noise(self, residual: Array) -> Mask:
        """For each row, whether it could be that."""
        return np.abs(residual) <= _SLACK * (self._allowed() + self._floor)

    def widen(self, reach: Array) -> Array:
        """Count terms of these sizes towards the first residual, and return that of each atom.

        An equation that the first guess satisfies has no scale but that of the terms that a step brings into it.
        """
        self._first_rows = np.maximum(self._first_rows, reach)
        self._first, is_open = self._size(self._first_rows), self._is_first | (self._atoms.largest(self._start) == 0)
        if is_open.any():
            self._start = np.where(is_open[self._labels], self._typical(self._first_rows), self._start)
        return self._first

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def targets(self) -> tuple[Array, float, float]:
        """Weights for the rows, and the reduction of the weighted norm with which a linear solve meets this test.

        The last is the reduction that a Newton step can use, for it leaves about the square of the last one's anyway
        (Eisenstat and Walker, 1996).
        """
        atoms, first = self._atoms, np.where(self._first > 0, self._first, np.inf)
        progress = np.max(self._sizes / first, where=~self.solved, initial=0.0)
        targets = self._allowed() + self._floor + self._blur + _REACHABLE * progress * self._typical(self._first_rows)
        if (known := (relative := self._size(targets) / first) > 0).any():
            limit = _SPREAD * relative[known].min()
            targets *= (limit / np.maximum(relative, limit))[self._labels]
            # An atom that is all at its bounds counts in a line search, on the scale of the force that holds it.
            forces = atoms.rms(self.residual, ~self.free) * (atoms.sum(self.free) == 0)
            targets = np.maximum(targets, (limit * forces * np.sqrt(atoms.sum(~self.free)))[self._labels])
        targets = np.where(targets > 0, targets, atoms.largest(targets).max() or 1.0)  # rows that nothing reaches
        weights = 1 / (targets * np.sqrt(np.maximum(atoms.sum(self.free), 1))[self._labels])
        excess = np.sqrt(atoms.sum((weights * self.residual * self.free) ** 2)[~self.solved].sum())
        if not np.isfinite(excess):
            raise ConvergenceError("the iteration has diverged beyond the range of floating point")
        needed = min(_MARGIN / max(excess, _MARGIN), _LEAST_AT_FIRST if self._is_first else _LEAST)
        return weights, float(max(needed, _REACHABLE)), min(_MARGIN * self._reduction**2, _LEAST_FOR_NEWTON)

    def _find_rounding(self, blur: Array, is_newton: bool) -> None:
        """The floor from rounding the unknowns, and the wider one of a ``blur`` in each atom, once steps are below it.

        A step is also short where the Jacobian is steep over no more than that step, as at a regularised kink.
        """
        jacobian, transposed, atoms = self._jacobian, self._transposed, range(len(blur))
        floor = self._at_least_typical(jacobian.spread(ROUNDING * np.abs(self.x), self._responses, transposed))
        slopes = [jacobian.local(1.0 * (self.free & (self._labels == each)), transposed, True) for each in atoms]
        last, self._slopes = self._slopes, np.array(slopes)
        blurred = self._at_least_typical(blur @ self._slopes)
        if self._is_first:
            self._first_noise, self._first_floor, self._first_blur = self._noise, floor, blurred
        is_straight = self._size(self._steps @ np.abs(self._slopes - last)) <= _BENT * self._sizes
        is_blurred = is_straight & (is_newton and bool((self._steps <= blur).all()))
        # An iterate that has blown up has so much rounding that it would excuse anything.
        self._floor = np.minimum(floor, self._first_floor + _BLOWN_UP * self._start)
        self._blur = np.minimum(blurred, _SLACK * self._first_blur + self._start) * is_blurred[self._labels]

    def _scales(self, x: Array) -> Array:
        """For each atom, the size of the terms that its residual must be small beside. It notes all ``terms``.

        A load that another field balances, as a pressure does a weight, must not hide the atom's own terms. And large
        terms that cancel, as those of a fast reaction do, must not hide the operator. A residual ``r`` in the equation
        of atom ``j`` shows in that of ``i`` as ``r Tᵢⱼ / Tⱼⱼ``, where ``Tᵢⱼ`` is the size of the terms in ``j`` there.
        """
        terms, uncancelled = self._jacobian.local_sizes(x, self._transposed)
        operators = self._jacobian.operator_sizes(self._responses, self._transposed)
        self.terms = terms.sum(axis=0) + operators
        blocks, slow = np.transpose([self._size(each) for each in terms + uncancelled]), self._size(operators)
        own = blocks.diagonal() + slow
        scales = np.where(own > 0, own, blocks.sum(axis=1))
        if len(slow) > 1:  # plain sums miss an exchange of gradients
            scales *= np.min([self._independence(x, slow, each) for each in (np.ones(len(x)), self._atoms.noise)], 0)
        scales = np.where(slow > 0, np.minimum(scales, _OUTWEIGHED * slow), scales)
        with np.errstate(all="ignore"):
            for _ in scales[1:]:
                limits = np.where((blocks > 0) & (own > 0), _OUTWEIGHED * scales[:, None] * own / blocks, np.inf)
                scales = np.minimum(scales, limits.min(axis=0))
        return scales

    def _independence(self, x: Array, slow: Array, weights: Array) -> Array:
        """For each atom, what is left of a weighted sum of its equations beside the others', times a margin, up to 1.

        That finds a fast exchange between fields that no operator enters.
        """
        atoms, jacobian = self._atoms, self._jacobian
        sizes, counts = atoms.largest(x)[self._labels] * self.free, atoms.sum(self.free)
        rows = [weights * (self.free & (self._labels == label)) for label in range(len(slow))]
        slopes = [sizes * jacobian.local(each, not self._transposed) for each in rows]
        stacked = np.vstack([atoms.gathered(slopes), np.diag(slow * np.sqrt(counts))])
        if not np.isfinite(lengths := np.linalg.norm(stacked, axis=0)).all():
            return np.ones(len(slow))
        _, gains, directions = np.linalg.svd(stacked / np.where(lengths > 0, lengths, 1.0), False)
        shares = (np.abs(directions) * (lengths > 0) / np.maximum(gains, EPS)[:, None]).max(axis=0)
        return 1 / np.maximum(shares / _OUTWEIGHED, 1.0)

    def _row_shares(self) -> Array:
        """The size of each row's coefficients beside those of its atom, in the block where it is largest, up to 1."""
        shares = np.zeros(len(self._labels))
        for label in range(len(self._atoms.parts)):
            rows = self._jacobian.row_sizes(1.0 * (self._labels == label), self._transposed)
            typical = self._atoms.rms(rows, self.free)[self._labels] / _SLACK
            shares = np.maximum(shares, rows / np.where(typical > 0, typical, np.inf))
        return np.where((shares > 0) & (shares < 1), shares, 1.0)

    def _at_least_typical(self, rows: Array) -> Array:
        """For rounding, which does not cancel where a row's entries do."""
        return np.maximum(rows, self._typical(rows))

    def _typical(self, rows: Array) -> Array:
        """Each row's share of their size. Soft rows with more than their share must not raise that of the others."""
        return np.minimum(self._rows(self._size(rows)), self._atoms.rms(rows, self.free)[self._labels])

    def _size(self, rows: Array) -> Array:
        """One number for each atom."""
        return self._atoms.rms(rows / self._shares, self.free)

    def _rows(self, sizes: Array) -> Array:
        """The reverse."""
        return sizes[self._labels] * self._shares

    def _allowed(self) -> Array:
        softest = 1 / np.maximum(self._atoms.largest(self.free / self._shares), 1.0)
        return self._rtol * (softest * np.minimum(self._first, self._ceiling))[self._labels] + self._noise

    def _within(self, load: Array, allowed: Array) -> Mask:
        with np.errstate(all="ignore"):
            return self._atoms.rms(np.where(load == 0, 0.0, load / allowed), self.free) <= 1
