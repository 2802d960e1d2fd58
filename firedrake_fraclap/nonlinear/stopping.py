"""The stopping rule: a function for each numbered inequality of ``docs/method.md``, and the test that joins them.

Residuals and tolerances have an entry for each row. Norms, steps and verdicts have one for each component.
"""

from __future__ import annotations

from copy import copy

import numpy as np

from ..forms.fields import Components, Mask
from ..forms.jacobian import Jacobian, Responses
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from ..solvers.pencil import EPS

ROUNDING = 10 * EPS  # of each unknown
_BLURRED = 1000 * EPS  # of a component's largest value: a step that rounding in the form itself may explain
_OFFSET = 1e-5  # the share of a component's mean that counts towards the size of a term
_BLOWN_UP = 1e-3  # rounding that a growing iterate brings in excuses at most this share of the first residual
SLACK = 10  # a smaller scale, of a row or of one kind of term, counts only beyond this factor


@np.errstate(all="ignore")
def is_within(norm: Norm, residual: Array, tolerance: Array) -> Mask:
    """Test (5), ``rms(r / a) ≤ 1``. With the rounding floor added to ``a``, this is (6)."""
    return norm.components.rms(np.where(residual == 0, 0.0, residual / tolerance), norm.free) <= 1


def has_stalled(size: Array, last_size: Array, step: Array, last_step: Array, blur: Array) -> Mask:
    """Test (7): ``‖r⁻‖/2 < ‖r‖ < 2 ‖r⁻‖``, and ``δ ≤ β`` or ``δ > δ⁻/2``."""
    return (last_size / 2 < size) & (size / 2 < last_size) & ((step <= blur) | (step > last_step / 2))


def is_steady(step: Array, largest: Array, stol: float) -> Mask:
    """Test (8), ``δ ≤ min(stol, 1000 ε) |x|``: the last Newton step was itself no more than rounding."""
    return step <= min(stol, _BLURRED) * largest


def is_blurred(size: Array, bend: Array, step: Array, blur: Array) -> Mask:
    """Test (9): ``δ ≤ β`` in all components, and not because of a kink, ``‖(|J₀| - |J₀⁻|) δ‖ ≤ ‖r‖/4``."""
    return (step <= blur).all() & (bend <= size / 4)


def has_vanished(largest: Array, peak: Array) -> Mask:
    """Test (10), ``|x| ≤ 1e-14 max |x⁻|``: what is left of the component is rounding of what it was."""
    return (largest <= 1e-14 * peak) & (peak > 0)


def is_swamped(noise: Array, first_noise: Array, first: Array) -> Mask:
    """Test (11), ``‖n‖ > 10 ‖n₀‖ + R/10``: the operators' noise has grown as large as the load, as at a resonance."""
    return noise > SLACK * first_noise + first / SLACK


def hides_error(test: Stopping, vectors: list[Array], free: Mask) -> bool:
    """Test (12): whether the least ``e`` with ``Zᵀ J₀ e = Zᵀ r`` exceeds the accuracy, for the null ``vectors`` ``Z``.

    The sums ``Zᵀ r`` hold none of the operators' noise, unless a coefficient stands before an operator.
    """
    if not vectors:
        return False
    jacobian, components = test.jacobian, test.jacobian.components
    sizes = test.terms + jacobian.local(np.abs(test.x), test.transposed, magnitudes=True)
    sums, rounding = total(components.comm, [np.array(vectors) @ test.residual, ROUNDING * np.abs(vectors) @ sizes])
    rounding = np.where(rounding > 0, rounding, np.inf)
    # In these units rounding is 1 in each sum, and a vector of length 1 is as large as the iterate.
    scales = (components.largest(test.x) * np.sqrt(components.sum(free)))[components.labels] * free
    slopes = components.gathered([scales * jacobian.local(each, not test.transposed) for each in vectors])
    _, gains, directions = np.linalg.svd(slopes / rounding, False)
    visible = np.abs(directions @ (sums / rounding))
    return anywhere(components.comm, ((gains > 1) & (visible > 1 + test.accuracy * gains)).any())


class Stopping:
    """The test at one iterate of a solve with the Jacobian or its transpose. No public method changes it.

    A component is ``solved`` if (5) holds, or (6) with (7) or (8). The first guess passes only with a residual of zero,
    for a change that is small beside the noise may add up over time steps. ``accuracy`` is the relative error that a
    well-conditioned solve may have.
    """

    x: Array
    norm: Norm
    first: Array  # R, the norm of ``first_rows``

    def __init__(self, jacobian: Jacobian, transposed: bool, rtol: float, stol: float) -> None:
        self.jacobian, self.transposed, self._rtol, self._stol = jacobian, transposed, rtol, stol
        self.accuracy = max([SLACK * rtol, *(call.state.settings.tol for call in jacobian.calls)])
        rows, count = len(jacobian.components.labels), len(jacobian.components.parts)
        self.number, self.x = -1, np.full(rows, np.nan)  # of the iterate; there is none yet
        self.residual: Array = np.zeros(rows)
        self.first_rows = self._start = self.residual
        self._peak, self._step, self._slopes = np.zeros(count), np.full(count, np.inf), np.zeros((count, rows))
        self.solved = self.vanished = np.zeros(count, dtype=bool)
        self.is_solved = self.is_at_floor = self.is_swamped = False

    @property
    def tolerance(self) -> Array:
        """``a = rtol σ min(R, 10 T) + n``, with the least row share ``σ``: a stiff region may rest on a soft one."""
        relative = self._rtol * self.norm.least_share * np.minimum(self.first, self._ceiling)
        return relative[self.norm.components.labels] + self._noise

    def is_negligible(self, load: Array) -> Mask:
        """Return whether a residual like ``load`` is within the tolerance and the rounding of the unknowns."""
        return is_within(self.norm, load, self.tolerance + self.floor)

    def widened(self, terms: Array) -> Stopping:
        """Return a copy whose first residual ``R`` counts ``terms``, the only scale if it starts at zero."""
        test = copy(self)
        test.first_rows = np.maximum(self.first_rows, terms)
        test.first, components = self.norm(test.first_rows), self.norm.components
        if (is_open := (self.number == 0) | (components.largest(self._start) == 0)).any():
            test._start = np.where(is_open[components.labels], self.norm.typical(test.first_rows), self._start)
        return test

    @np.errstate(over="ignore", invalid="ignore")
    def after(self, x: Array, residual: Array, responses: Responses, free: Mask, update: Array | None) -> Stopping:
        """Return the test at the next iterate. ``update`` is the full Newton step to it, if there was one."""
        test, components = copy(self), self.jacobian.components
        test.number, test.x, test.residual = self.number + 1, x, residual
        is_kept = test.number > 0 and self.jacobian.is_constant
        shares = self.norm.shares if is_kept else _row_shares(self.jacobian, self.transposed, free)
        test.norm = Norm(components, free, shares)
        if test.number > 0:
            test._step = components.largest(np.maximum(np.abs(x - self.x), 0.0 if update is None else np.abs(update)))
        test = test.widened(np.abs(residual) * free)
        test._judge(self, responses, is_newton=update is not None)
        return test

    def _judge(self, last: Stopping, responses: Responses, is_newton: bool) -> None:
        norm, components, residual, is_first = self.norm, self.norm.components, self.residual, self.number == 0
        self.size, last_size, last_first = norm(residual), norm(last.residual), norm(last.first_rows)
        largest = components.largest(self.x)
        varying = self.x - (1 - _OFFSET) * components.mean(self.x, np.ones(len(self.x), dtype=bool))[components.labels]
        self._guess: Array = largest if is_first else last._guess
        self._peak = np.maximum(last._peak, largest)
        self.vanished = has_vanished(largest, self._peak)
        scales, self.terms = _term_scales(self.jacobian, self.transposed, norm, varying, responses)
        self._ceiling = np.where(self.vanished | is_first, np.inf, SLACK * scales)
        self._noise = self.jacobian.noise(responses, self.transposed)
        blur = self._stol * components.largest(varying) + _BLURRED * np.maximum(largest, self._guess)
        self._find_floors(last, responses, blur, is_newton)

        tolerance = self.tolerance
        at_floor = is_within(norm, residual, tolerance + self.floor + self.blur_floor)
        self.solved = is_within(norm, residual, tolerance)
        self.solved |= at_floor & has_stalled(self.size, last_size, self._step, last._step, blur)
        if is_newton and (steady := is_steady(self._step, largest, self._stol)).any():
            self.solved |= steady & self.is_negligible(residual)
        if is_first:
            self.solved = self.size == 0
        self.is_solved, self.is_at_floor = bool(self.solved.all()), bool(at_floor.all())
        self.is_swamped = bool(is_swamped(norm(self._noise), norm(self._first_noise), self.first).any())

        # Some component's residual is above R, or had no R (grown); is above R and the floor (risen); or is above the
        # last one and the floor (harmed). The reduction is the slowest of an unsolved component in the last step.
        self.has_grown = bool(((self.size > last_first) | (last_first == 0)).any())
        self.has_risen = bool(((self.size > last_first) & (last_first > 0) & ~at_floor).any())
        self.was_harmed = bool(((self.size > last_size) & ~at_floor).any())
        ratios = np.divide(self.size, last_size, out=np.ones(len(last_size)), where=last_size > self.size)
        self.reduction = float(np.max(ratios, where=~self.solved, initial=0.0))

    def _find_floors(self, last: Stopping, responses: Responses, blur: Array, is_newton: bool) -> None:
        """Find the ``floor`` ``f = 10 ε |J| |x|``, and the ``blur_floor`` ``b = |J₀| β``, which counts under (9)."""
        jacobian, norm, labels = self.jacobian, self.norm, self.norm.components.labels
        ones = [1.0 * (norm.free & (labels == label)) for label in range(len(blur))]
        self._slopes = np.array([jacobian.local(each, self.transposed, magnitudes=True) for each in ones])
        found = jacobian.spread(ROUNDING * np.abs(self.x), responses, self.transposed), blur @ self._slopes
        floor, blurred = (np.maximum(rows, norm.typical(rows)) for rows in found)  # rounding does not cancel
        if self.number == 0:
            self._first_noise, self._first_floor, self._first_blurred = self._noise, floor, blurred
        bend = norm(self._step @ np.abs(self._slopes - last._slopes))
        counts = is_newton & is_blurred(self.size, bend, self._step, blur)
        # An iterate that has blown up has so much rounding that it would excuse anything.
        self.floor = np.minimum(floor, self._first_floor + _BLOWN_UP * self._start)
        self.blur_floor = np.minimum(blurred, SLACK * self._first_blurred + self._start) * counts[labels]


class Norm:
    """``‖r‖ = rms(rᵢ / σᵢ)`` over the ``free`` rows of each component, for the rows' ``shares`` ``σ``."""

    def __init__(self, components: Components, free: Mask, shares: Array) -> None:
        self.components, self.free, self.shares = components, free, shares
        self.least_share = 1 / np.maximum(components.largest(free / shares), 1.0)

    def __call__(self, rows: Array) -> Array:
        return self.components.rms(rows / self.shares, self.free)

    def typical(self, rows: Array) -> Array:
        """Return ``min(σᵢ ‖r‖, rms(r))`` for each row. The cap keeps soft rows from raising the others."""
        labels = self.components.labels
        return np.minimum(self.shares * self(rows)[labels], self.components.rms(rows, self.free)[labels])


def _row_shares(jacobian: Jacobian, transposed: bool, free: Mask) -> Array:
    """Return ``σ``: ten times each row's size over the component's rms, in the row's largest block, up to 1."""
    components, shares = jacobian.components, np.zeros(len(free))
    for label in range(len(components.parts)):
        rows = jacobian.row_sizes(1.0 * (components.labels == label), transposed)
        typical = components.rms(rows, free)[components.labels] / SLACK
        shares = np.maximum(shares, rows / np.where(typical > 0, typical, np.inf))
    return np.where((shares > 0) & (shares < 1), shares, 1.0)


def _term_scales(
    jacobian: Jacobian, transposed: bool, norm: Norm, x: Array, responses: Responses
) -> tuple[Array, Array]:
    """Return ``T``, the size of the terms that each component's residual must be small beside, and all terms by row.

    A load that another field balances, as a pressure does a weight, must not hide the component's own terms. And large
    terms that cancel, as those of a fast reaction do, must not hide the operator. A residual ``r`` in the equation of
    component ``j`` shows in that of ``i`` as ``r Tᵢⱼ / Tⱼⱼ``, where ``Tᵢⱼ`` is the size of the terms in ``j`` there.
    """
    terms, uncancelled = jacobian.local_sizes(x, transposed)
    operators = jacobian.operator_sizes(responses, transposed)
    blocks, slow = np.transpose([norm(each) for each in terms + uncancelled]), norm(operators)
    own = blocks.diagonal() + slow
    scales = np.where(own > 0, own, blocks.sum(axis=1))
    if len(slow) > 1:  # plain sums miss an exchange of gradients
        weights = norm.free * 1.0, norm.free * norm.components.noise
        scales *= np.min([_independence(jacobian, transposed, norm, x, slow, each) for each in weights], axis=0)
    scales = np.where(slow > 0, np.minimum(scales, SLACK * slow), scales)
    with np.errstate(all="ignore"):
        for _ in scales[1:]:
            limits = np.where((blocks > 0) & (own > 0), SLACK * scales[:, None] * own / blocks, np.inf)
            scales = np.minimum(scales, limits.min(axis=0))
    return scales, terms.sum(axis=0) + operators


def _independence(jacobian: Jacobian, transposed: bool, norm: Norm, x: Array, slow: Array, weights: Array) -> Array:
    """Return ten times what is left of a weighted sum of each component's equations beside the others', up to 1.

    A small value shows a fast exchange between fields that no operator enters.
    """
    components, labels = norm.components, norm.components.labels
    sizes = components.largest(x)[labels] * norm.free
    slopes = [sizes * jacobian.local(weights * (labels == label), not transposed) for label in range(len(slow))]
    stacked = np.vstack([components.gathered(slopes), np.diag(slow * np.sqrt(components.sum(norm.free)))])
    if not np.isfinite(lengths := np.linalg.norm(stacked, axis=0)).all():
        return np.ones(len(slow))
    _, gains, directions = np.linalg.svd(stacked / np.where(lengths > 0, lengths, 1.0), False)
    shares = (np.abs(directions) * (lengths > 0) / np.maximum(gains, EPS)[:, None]).max(axis=0)
    return 1 / np.maximum(shares / SLACK, 1.0)
