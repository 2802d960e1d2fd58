"""One group's share of the shifted solves, each to its part of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from ..quadrature.rule import Array
from .collective import total
from .kernel import Kernel
from .pencil import EPS, Pencil
from .schedule import Schedule
from .selection import Solvers
from .spectrum import Spectrum
from .subspace import Subspace

_BLOCK_ENTRIES = 1 << 16  # solutions are added to the results in blocks, of at least this size if there are few results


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
    """What some solves cost, and what they did to the results.

    Attributes
    ----------
    spent : numpy.ndarray
        The bound on the error that they caused in each result.
    rounding : numpy.ndarray
        The squared error that rounding is expected to have caused.
    lowest : float
        The least Rayleigh quotient that was seen below the spectrum's lower bound, if any.
    """

    spent: Array
    rounding: Array
    lowest: float = math.inf
    solves: int = 0
    iterations: int = 0
    setups: int = 0
    solver: str = ""

    @classmethod
    def total(cls, accounts: list[Account]) -> Account:
        """The errors of several groups together."""
        spent, rounding = np.sum([(each.spent, each.rounding) for each in accounts], axis=0)
        return cls(spent, rounding, min(each.lowest for each in accounts))


class Worker:
    """The solves of one group, on its own copy of the pencil: :meth:`begin`, :meth:`run` each stage, :meth:`finish`."""

    def __init__(self, pencil: Pencil, kernel: Kernel, solvers: Solvers) -> None:
        self._pencil, self._kernel, self._solvers = pencil, kernel, solvers
        self._subspace = Subspace(pencil)

    def begin(
        self, schedule: Schedule, hint: Array | None, budget: Budget, spectrum: Spectrum, advance: Callable[[], None]
    ) -> None:
        """Start an evaluation. ``hint`` is near the data, and ``advance`` is called after each solve."""
        self._schedule, self._hint, self._budget = schedule, hint, budget
        self._spectrum, self._advance = spectrum, advance
        self._solvers.choose(schedule.my_shifts)
        self._subspace.clear()
        self._account = Account(np.zeros(len(schedule.sizes)), np.zeros(len(schedule.sizes)))
        count, pencil = len(schedule.sizes), self._pencil
        width = max(min(count, 16), min(_BLOCK_ENTRIES * pencil.comm.size // pencil.size, 64))
        self._sums, self._solutions = np.zeros((count, pencil.local_size)), np.zeros((width, pencil.local_size))
        self._pending: list[tuple[float, Array, Array]] = []  # shift, weights and gains of each row of _solutions
        self._setups_before = self._solvers.current.setups
        self._earned = 0.0  # the share of the budget that belongs to the solves so far
        clear = min(max(1e-4 * spectrum.lower, self._kernel.resolution), spectrum.lower / 4)
        self._least_shift = clear if self._kernel.dimension else 0.0

    def run(self, k: int, load: Array) -> Array:
        """Solve this group's share of stage ``k``, and return its part of what the stage hands on."""
        schedule = self._schedule
        stage, gains, mine = schedule.scheme.stages[k], schedule.scheme.gains[k], schedule.mine[k]
        handed = np.zeros(self._pencil.local_size)
        if len(mine) and self._solvers.iterative:
            self._prepare(max(stage.shifts[mine[0]], self._least_shift), load)
        for j in mine:
            shift, solution = float(stage.shifts[j]), self._solutions[len(self._pending)]
            self._earned += schedule.shares[k][j]
            self._solve(shift, gains[:, j], load, solution)
            if stage.feeds[j]:
                handed += stage.feeds[j] * solution
            self._pending.append((shift, stage.weights[:, j], gains[:, j]))
            if len(self._pending) == len(self._solutions):
                self._add_pending()
            self._advance()
        return handed

    def finish(self) -> tuple[Array, Account]:
        """This group's terms of each result, and the account of this evaluation."""
        self._add_pending()
        solver, account, sums = self._solvers.current, self._account, self._sums
        account.solver, account.setups = solver.name, solver.setups - self._setups_before
        account.solves = len(self._schedule.my_shifts)
        del self._sums, self._solutions, self._hint
        return sums, account

    def _add_pending(self) -> None:
        """Add the latest solutions to the results, in one pass over those."""
        if not self._pending:
            return
        done, spectrum = self._solutions[: len(self._pending)], self._spectrum
        shifts, weights, gains = (np.array(column) for column in zip(*self._pending, strict=True))
        self._pending.clear()
        squares = total(self._pencil.comm, np.einsum("ji,ji,i->j", done, done, self._pencil.M.diagonal))
        # K + shift M is itself rounded, which moves the lowest modes by a relative error of about this.
        noise = EPS / 4 * (2 + spectrum.stiffness / (spectrum.lower + shifts))
        self._account.rounding += squares @ (gains * noise[:, None]) ** 2
        if self._sums.size:
            dgemm(1.0, done.T, weights, beta=1.0, c=self._sums.T, overwrite_c=True)

    def _prepare(self, shift: float, load: Array) -> None:
        """Point the subspace at a new load, and seed it with one rough and one smooth vector if it is empty."""
        rough = load / self._pencil.M.diagonal
        self._load_norm = math.sqrt(self._pencil.dot(load, rough))
        self._subspace.set_load(load)
        if not self._subspace.size:
            self._learn(rough if self._hint is None else self._hint.copy())
            self._learn(self._solvers.krylov.precondition(shift, load))

    def _solve(self, shift: float, gains: Array, load: Array, out: Array) -> None:
        """Solve one system into ``out``."""
        if shift >= self._least_shift:
            self._account.spent += gains * self._solve_once(shift, gains, load, out)
            return
        # A shift too close to zero for a singular K is reached from a safe one, by a fixed-point iteration.
        safe = self._least_shift
        contraction = (safe - shift) / (self._spectrum.lower + safe)
        error = self._solve_once(safe, gains * 2, load, out)
        for _ in range(math.ceil(math.log(EPS) / math.log(contraction))):
            self._kernel.remove(out)
            data = load + (safe - shift) * self._pencil.M(out)
            error = contraction * error + self._solve_once(safe, gains * 2, data, out, warm=True)
        self._account.spent += gains * error

    def _solve_once(self, shift: float, gains: Array, load: Array, out: Array, warm: bool = False) -> float:
        """Solve within what has been earned of the budget, from ``out`` if ``warm``, and return the error's bound."""
        account, budget = self._account, self._budget
        if not self._solvers.iterative:
            account.iterations += self._solvers.direct.solve(shift, load, out)
            return 0.0
        size = self._load_norm / (self._spectrum.lower + shift)
        room = np.maximum(self._earned * budget.tol * budget.norms - account.spent, 0.0)
        limiting = gains * 10 * size > room
        target = max((room[limiting] / gains[limiting]).min(initial=10 * size), EPS / 100 * size)
        if not warm:
            out[:] = self._subspace.guess(shift)
        correction, error, iterations = self._solvers.krylov.solve(
            shift, load, out, target, self._spectrum, budget.insist
        )
        account.iterations += iterations
        out += correction
        if iterations and not warm:
            if self._subspace.full:
                self._subspace.clear()
                correction = out.copy()
            self._learn(correction)
        return error

    def _learn(self, vector: Array) -> None:
        """Add a vector to the subspace, estimate the results' norms there, and watch for a mode below the bound."""
        spectrum, budget, pencil = self._spectrum, self._budget, self._pencil
        self._kernel.remove(vector)
        self._subspace.add(vector)
        values, coefficients, shares = self._subspace.ritz(spectrum.lower)
        if len(values) and values[0] < spectrum.lower:
            mode = self._subspace.vector(coefficients[:, 0])
            self._kernel.remove(mode)
            self._account.lowest = min(self._account.lowest, pencil.dot(mode, pencil.K(mode)) / pencil.norm(mode) ** 2)
        if budget.estimate is not None and len(values):
            budget.norms = budget.estimate(np.clip(values, spectrum.lower, spectrum.upper), shares)
