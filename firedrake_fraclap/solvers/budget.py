"""How the tolerance is shared among the shifted solves, by inequality (1) of ``docs/method.md``."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..quadrature.rule import Array


@dataclass
class Budget:
    """The solves of all groups together may put an error of ``tol * norms`` into the results.

    While ``estimate`` is given, it updates ``norms`` from Ritz values and the data's share in each Ritz vector.
    ``insist`` holds the solves to this even under a stopping rule of the user's.
    """

    tol: float
    norms: Array
    insist: bool
    estimate: Callable[[Array, Array], Array] | None = None


@dataclass
class Account:
    """The cost of some solves, and the errors that they put into the results."""

    spent: Array  # the bound on the error that the solves caused in each result
    rounding: Array  # the squared error that rounding is expected to have caused
    earned: float = 0.0  # the sum of their shares of the budget
    lowest: float = math.inf  # the least Rayleigh quotient that was seen below the spectrum's lower bound
    solves: int = 0
    iterations: int = 0
    setups: int = 0
    solver: str = ""

    @classmethod
    def total(cls, accounts: list[Account]) -> Account:
        """Add up the errors of several groups."""
        spent, rounding = np.sum([(each.spent, each.rounding) for each in accounts], axis=0)
        return cls(spent, rounding, lowest=min(each.lowest for each in accounts))


@dataclass(frozen=True)
class Allowance:
    """The errors that a batch of solves may have: its ``shares`` of the budget, and what earlier solves left.

    An error ``e`` in solve ``j`` puts at most ``gains[p, j] e`` into result ``p``.
    """

    budget: Budget
    account: Account
    gains: Array
    shares: Array

    @classmethod
    def of_one_solve(cls, error: float, insist: bool) -> Allowance:
        """Return the allowance of a single solve that may have this error."""
        one, zero = np.ones(1), np.zeros(1)
        return cls(Budget(error, one, insist), Account(zero, zero), gains=one[None], shares=one)

    def admits(self, errors: Array) -> bool:
        """Return whether ``Σ_j gains[p, j] errors[j]`` fits the allowance for every result ``p``."""
        return bool((self.gains @ errors <= self._room(len(errors))).all())

    def next_target(self, errors: Sequence[float]) -> float:
        """Return the largest error that the next solve may have, when the solves before it had ``errors``."""
        done = len(errors)
        room = np.maximum(self._room(done + 1) - self.gains[:, :done] @ errors, self._least_room(self.shares[done]))
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return float(np.fmin.reduce(room / self.gains[:, done], initial=math.inf))

    def _room(self, count: int) -> Array:
        """Return the error that the first ``count`` solves may put into each result."""
        share = self.shares[:count].sum()
        left = (self.account.earned + share) * self.budget.tol * self.budget.norms - self.account.spent
        return np.maximum(left, self._least_room(share))

    def _least_room(self, share: float) -> Array:
        """Return a tenth of a share, in case falling estimates of the norms leave none. The engine checks the sum."""
        return share / 10 * self.budget.tol * self.budget.norms
