"""Schemes for functions that come from no positive measure, such as ``exp(-tλˢ)``.

One stage of real shifts cannot reach them: its weights would cancel to many digits. So the shifts are chosen one at a
time, each the one that most reduces a weighted least-squares residual, and a new stage starts when the best
candidate is too nearly a combination of the terms so far. A stage hands on its input times a factor
``(λ - zero)/(λ + shift)`` for each shift, with zeros that keep the product flat. That is a rational Newton basis, in
which the weights stay small.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr, solve_triangular

from .rule import FAR_SHIFT, Array, log_grid
from .scheme import BATCH, Scheme, Stage

Functions = Callable[[Array], Array]
"""Maps eigenvalues to an array with a row for each function."""

_MOST_SHIFTS = 380
_FIRST_POINTS, _MOST_POINTS = 400, 1600  # of the grid of a fit, which is checked on one four times as fine
_BETWEEN_POINTS = 1.02  # by which an error may exceed what the finer grid shows
_AIM = 0.9  # of the allowed error, so that the finer grid passes too
_PROGRESS, _MOST_IDLE = 0.8, 60  # a search ends after so many shifts that have not cut the error by this factor
_SPACING = 0.25  # of the candidates in log(shift)

# A new term must lie outside the span of the others by a share, its novelty. Less of it makes for fewer and fuller
# stages, but for larger weights. The first set is tried for speed, and the second if that amplifies errors too much.
_BOLD_NOVELTIES = (0.01, 0.003, 0.001)
_SAFE_NOVELTIES = (0.03, 0.1, 0.25)
_SAFE_AMPLIFICATION = 300.0  # an amplification of rounding that is accepted at any tolerance
_ROUNDING = 1e-10  # of a typical solve; a larger amplification is accepted if this times it stays allowed

# A stage goes on while it can gain this share of what a new stage could. Until its batch is full, more shifts are free.
_LEAST_GAIN, _LEAST_GAIN_TO_FILL = 0.6, 0.02


def fit(values: Functions, allowed: Functions, lower: float, upper: float) -> tuple[Scheme, float]:
    """Return a scheme for ``values`` on ``[lower, upper]``, and the largest ratio of its error to ``allowed``.

    The ratio is at most 1 unless rounding or a nearly discontinuous function prevents it.
    """
    upper = max(upper, 2 * lower)
    errors = allowed(log_grid(lower, upper, 20)).min(axis=1, keepdims=True)
    acceptable = max(_SAFE_AMPLIFICATION, errors.min() / _ROUNDING)
    quick: list[tuple[Scheme, float]] = []
    others: list[tuple[Scheme, float]] = []
    for novelty in _BOLD_NOVELTIES[: 1 if len(errors) > BATCH else None]:  # many functions take long to fit
        scheme, ratio = _fit_all(values, allowed, lower, upper, novelty)
        if ratio > 1:
            break
        (quick if scheme.amplification() <= acceptable else others).append((scheme, ratio))
    if quick:
        return min(quick, key=lambda attempt: attempt[0].cost(errors))
    for novelty in _SAFE_NOVELTIES:
        scheme, ratio = _fit_all(values, allowed, lower, upper, novelty)
        others.append((scheme, ratio))
        if ratio > 1 or scheme.amplification() <= acceptable:
            break
    return min(others, key=lambda attempt: (max(attempt[1], 1.0), attempt[0].amplification()))


def _fit_all(values: Functions, allowed: Functions, lower: float, upper: float, novelty: float) -> tuple[Scheme, float]:
    """Let a few of the functions choose the shifts, and add to them, or refine the grid, until all pass the check."""
    attempts = []
    leaders = set(np.linspace(0, len(values(np.array([lower]))) - 1, 3).round().astype(int).tolist())
    points = _FIRST_POINTS
    for _ in range(6):
        lam = log_grid(lower, upper, points)
        wanted, weight = values(lam), 1 / allowed(lam)
        search = _Search(lam, wanted[sorted(leaders)], weight[sorted(leaders)])
        converged = search.run(novelty)
        scheme = search.scheme(wanted, weight)
        fine = log_grid(lower, upper, 4 * points)
        ratios = _BETWEEN_POINTS * (np.abs(scheme(fine) - values(fine)) / allowed(fine)).max(axis=1)
        worst = int(ratios.argmax())
        attempts.append((scheme, float(ratios[worst])))
        if ratios[worst] <= 1 or not converged or (worst in leaders and points >= _MOST_POINTS):
            break
        if worst in leaders:
            points *= 2
        leaders.add(worst)
    return min(attempts, key=lambda attempt: attempt[1])


class _Search:
    """The greedy choice of shifts, led by a few functions that each have their own weight."""

    def __init__(self, lam: Array, wanted: Array, weight: Array) -> None:
        self.lam, self.weight = lam, weight
        self.residual = wanted * weight
        self.basis = np.empty((len(wanted), _MOST_SHIFTS, len(lam)))
        self.terms: list[Array] = []
        self.closed: list[tuple[Array, Array, float]] = []
        self.shifts: list[float] = []
        self.source = np.ones_like(lam)
        self.importance = (weight / weight.min(axis=1, keepdims=True)).max(axis=0)
        finite = np.exp(np.arange(np.log(lam[0] / 30), np.log(lam[-1] * 30), _SPACING))
        self.candidates = np.concatenate([[0.0], finite, [FAR_SHIFT * lam[-1]]])

    def run(self, least_novelty: float) -> bool:
        """Add shifts, and return whether the residual came within what is allowed."""
        pool = self._pool()
        best, since_best = np.inf, 0
        while len(self.terms) < _MOST_SHIFTS and since_best < _MOST_IDLE:
            novelty = np.einsum("pcm,pcm->pc", pool, pool)
            gain = ((pool @ self.residual[:, :, None])[:, :, 0] ** 2 / np.maximum(novelty, 1e-20)).sum(axis=0)
            usable = np.where(novelty.max(axis=0) > least_novelty**2, gain, -1.0)
            usable[np.isin(self.candidates, self.shifts)] = -1.0
            least_gain = _LEAST_GAIN_TO_FILL if len(self.shifts) % BATCH else _LEAST_GAIN
            if self.shifts and usable.max() < least_gain * gain.max() and min(self.shifts) < FAR_SHIFT * self.lam[-1]:
                self._close_stage()
                pool = self._pool()
                continue
            direction = self._add(self.candidates[(usable if usable.max() >= 0 else novelty.max(axis=0)).argmax()])
            pool -= (pool @ direction[:, :, None]) * direction[:, None, :]
            error = np.abs(self.residual).max()
            if error <= _AIM:
                return True
            best, since_best = (error, 0) if error < _PROGRESS * best else (best, since_best + 1)
        return False

    def scheme(self, wanted: Array, weight: Array) -> Scheme:
        """Return the scheme with the least-squares weights of every function for the chosen shifts."""
        terms = np.array(self.terms)
        weights = np.array([_least_squares(terms, *pair) for pair in zip(wanted, weight, strict=True)])
        stages, start = [], 0
        for shifts, feeds, carry in [*self.closed, (np.array(self.shifts), np.zeros(len(self.shifts)), 0.0)]:
            order = np.argsort(shifts)
            stages.append(Stage(shifts[order], weights[:, start + order], feeds[order], carry))
            start += len(shifts)
        return Scheme(stages, self.lam[0], self.lam[-1])

    def _pool(self) -> Array:
        """Return the candidate terms of this stage, of unit length, less their part in the span of those chosen."""
        pool = self.source / (self.candidates[:, None] + self.lam) * self.weight[:, None, :]
        pool /= np.linalg.norm(pool, axis=2, keepdims=True)
        basis = self.basis[:, : len(self.terms)]
        return pool - (pool @ basis.transpose(0, 2, 1)) @ basis

    def _add(self, shift: float) -> Array:
        basis = self.basis[:, : len(self.terms)]
        term = self.source / (shift + self.lam)
        direction = term * self.weight
        for _ in range(2):
            direction -= (direction[:, None, :] @ basis.transpose(0, 2, 1) @ basis)[:, 0]
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        self.basis[:, len(self.terms)] = direction
        self.terms.append(term)
        self.shifts.append(shift)
        self.residual -= (self.residual * direction).sum(axis=1, keepdims=True) * direction
        return direction

    def _close_stage(self) -> None:
        shifts = np.array(self.shifts)
        finite = shifts < self.candidates[-1]
        poles = shifts[finite]
        handed, zeros = self.source.copy(), []
        for pole in poles:
            # A flat source stays flat under an all-pass factor; later zeros go to the peaks, as Leja points do.
            peak = self.lam[np.abs(handed * self.importance / np.sqrt(self.lam + pole)).argmax()]
            zeros.append(peak if self.closed else pole + self.lam[0])
            handed *= (self.lam - zeros[-1]) / (self.lam + pole)
        size = np.abs(handed).max()
        # Partial fractions of Π (λ - zero)/(λ + pole).
        apart = poles - poles[:, None] + np.eye(len(poles))
        feeds = np.zeros(len(shifts))
        feeds[finite] = np.prod(-(poles[:, None] + zeros) / apart, axis=1) / size
        self.closed.append((shifts, feeds, 1 / size))
        self.source, self.shifts = handed / size, []


def _least_squares(terms: Array, target: Array, weight: Array) -> Array:
    (r,) = qr((np.vstack([terms, target]) * weight).T, mode="r", overwrite_a=True)
    r = r[: len(terms) + 1]
    return solve_triangular(r[:-1, :-1], r[:-1, -1])
