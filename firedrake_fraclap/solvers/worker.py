"""One group's share of the shifted solves of one evaluation."""

from collections.abc import Callable

import numpy as np

from ..quadrature.rule import Array
from ..quadrature.scheme import BATCH
from .budget import Account, Allowance, Budget
from .pencil import EPS
from .problem import Schedule
from .shifted.interface import Batch, Solutions
from .shifted.selection import Solvers
from .spectrum import Spectrum
from .subspace import Galerkin

_CHUNK = 4096  # columns of the results that are updated at once, so that no large temporary is made


class Worker:
    """A group's solves. :meth:`run` each stage, then read ``sums``, its terms of each result, and ``account``.

    ``hint`` is a vector near the data, if one is known, and ``advance`` is told how many solves each batch had.
    """

    def __init__(
        self,
        solvers: Solvers,
        schedule: Schedule,
        *,
        budget: Budget,
        spectrum: Spectrum,
        hint: Array | None,
        advance: Callable[[int], None],
    ) -> None:
        self._pencil, self._nullspace, self._solvers = solvers.pencil, solvers.nullspace, solvers
        self._schedule, self._budget, self._spectrum = schedule, budget, spectrum
        self._hint, self._advance = hint, advance
        count = len(schedule.sizes)
        self.sums = np.zeros((count, self._pencil.local_size))
        self.account = Account(spent=np.zeros(count), rounding=np.zeros(count))
        self._least_shift = self._nullspace.least_shift(spectrum.lower)

    def run(self, k: int, load: Array) -> Array:
        """Solve this group's share of stage ``k``, and return its part of what the stage hands on."""
        schedule, account = self._schedule, self.account
        if k == 0:
            self._solvers.choose([np.maximum(shifts, self._least_shift) for shifts in schedule.my_shifts])
            account.solver = self._solvers.current.name
        stage, mine = schedule.scheme.stages[k], schedule.mine[k]
        handed = np.zeros((1, self._pencil.local_size))
        for start in range(0, len(mine), BATCH):
            chosen = mine[start : start + BATCH]
            shifts, shares = stage.shifts[chosen], schedule.shares[k][chosen]
            gains = schedule.scheme.gains[k][:, chosen]
            solutions = self._solve(shifts, load, gains, shares)
            _add_combinations(self.sums, stage.weights[:, chosen], solutions.vectors)
            if stage.feeds[chosen].any():
                _add_combinations(handed, stage.feeds[None, chosen], solutions.vectors)
            # K + shift M is itself rounded: estimate (4) of docs/method.md.
            noise = EPS / 4 * (2 + self._spectrum.stiffness / (self._spectrum.lower + shifts))
            account.rounding += (gains * noise) ** 2 @ solutions.squares
            account.spent += gains @ solutions.errors
            account.earned += shares.sum()
            account.solves += len(chosen)
            self._advance(len(chosen))
        return handed[0]

    def _solve(self, shifts: Array, load: Array, gains: Array, shares: Array) -> Solutions:
        """Solve one batch. A shift too close to zero for a singular ``K`` is reached from the least safe one."""
        unsafe = shifts < self._least_shift
        allowance = Allowance(self._budget, self.account, gains * np.where(unsafe, 2.0, 1.0), shares)
        safe_shifts, first = np.maximum(shifts, self._least_shift), not self.account.solves
        solutions = self._submit(Batch(safe_shifts, load, allowance, self._spectrum, self._observe, first, self._hint))
        if not unsafe.any():
            return solutions
        vectors, errors = solutions.vectors.copy(), solutions.errors.copy()
        for j in np.flatnonzero(unsafe):
            errors[j] = self._lower_shift(shifts[j], vectors[j], errors[j])
        return Solutions(vectors, errors, solutions.squares, solutions.iterations)

    def _lower_shift(self, shift: float, x: Array, error: float) -> float:
        """Turn the solution ``x`` at the least safe shift into that at ``shift``, and return its error.

        With ``S = (K + safe M)⁻¹`` and ``T = (safe - shift) S M``, the solution is ``Σ Tᵏ x``, and ``‖T‖ ≤ 1/5``. The
        terms' errors and the remainder are kept so small that the error at most doubles.
        """
        pencil, safe = self._pencil, self._least_shift
        contraction = (safe - shift) / (self._spectrum.lower + safe)
        self._nullspace.remove(x)
        term, size = x, pencil.norm(x)
        target = max(error, EPS * size) / 8
        negligible = 2 * target
        while contraction * size > negligible:
            load = self._nullspace.split_load((safe - shift) * pencil.M(term))[0]
            allowance = Allowance.of_one_solve(target, self._budget.insist)
            solved = self._submit(Batch(np.array([safe]), load, allowance, self._spectrum))
            term = solved.vectors[0].copy()
            self._nullspace.remove(term)
            x += term
            error, target, size = error + solved.errors[0], target / 2, min(pencil.norm(term), contraction * size)
        return float((error + contraction * size) / (1 - contraction))

    def _submit(self, batch: Batch) -> Solutions:
        solver, account = self._solvers.current, self.account
        before = solver.setups
        solutions = self._solvers.solve(batch)
        account.setups += solver.setups - before
        account.iterations += solutions.iterations
        account.solver = self._solvers.current.name
        return solutions

    def _observe(self, projection: Galerkin) -> None:
        """Estimate the results' norms from Ritz values, and watch for a mode below the spectrum's bound."""
        spectrum, budget, pencil = self._spectrum, self._budget, self._pencil
        values, coefficients = projection.ritz(spectrum.lower)
        if not len(values):
            return
        if values[0] < spectrum.lower:
            mode = coefficients[0] @ projection.vectors
            self._nullspace.remove(mode)
            self.account.lowest = min(self.account.lowest, pencil.dot(mode, pencil.K(mode)) / pencil.norm(mode) ** 2)
        if budget.estimate is not None:
            shares = coefficients @ projection.load
            budget.norms = budget.estimate(np.clip(values, spectrum.lower, spectrum.upper), shares)


def _add_combinations(sums: Array, weights: Array, vectors: Array) -> None:
    """Add ``weights @ vectors`` to ``sums``, in place."""
    for start in range(0, sums.shape[1], _CHUNK):
        sums[:, start : start + _CHUNK] += weights @ vectors[:, start : start + _CHUNK]
