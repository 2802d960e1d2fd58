"""What one group of ranks does: bound the spectrum, choose a solver, and solve its share of a stage."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgemm

from ..quadrature.rule import Array
from ..quadrature.scheme import Stage
from .collective import total
from .kernel import Kernel
from .pencil import EPS, Pencil
from .selection import Solvers
from .spectrum import Spectrum
from .subspace import Subspace

_BLOCK = 8  # solutions that are added to the results in one product


@dataclass
class Task:
    """One group's part in one evaluation, and its account of it.

    Attributes
    ----------
    tol : float
        The error that the solves of all groups may cause together, relative to ``norms``.
    norms : numpy.ndarray
        For each result, the norm that ``tol`` refers to.
    estimate : callable or None
        While given, it updates ``norms`` from Ritz values and the share of the data in each Ritz vector.
    earned : float
        The share of ``tol`` that belongs to the solves so far.
    spent : numpy.ndarray
        The bound on the error that those caused in each result.
    rounding : numpy.ndarray
        The squared error that rounding is expected to have caused.
    lowest : float
        An eigenvalue estimate that fell below the spectrum's lower bound, if one did.
    """

    tol: float
    norms: Array
    estimate: Callable[[Array, Array], Array] | None
    spent: Array
    rounding: Array
    earned: float = 0.0
    solves: int = 0
    iterations: int = 0
    lowest: float = math.inf


class Worker:
    """The shifted solves of one group, on its own copy of the pencil."""

    def __init__(self, pencil: Pencil, kernel: Kernel, solvers: Solvers) -> None:
        self._pencil, self._kernel, self.solvers = pencil, kernel, solvers
        self._subspace = Subspace(pencil)

    def begin(self, shifts: Array, hint: Array | None) -> None:
        """Start an evaluation with these shifts. ``hint`` is the data as a vector, if that is known."""
        self.solvers.choose(shifts)
        self._subspace.clear()
        self._hint = hint

    def run(
        self,
        stage: Stage,
        gains: Array,
        shares: Array,
        mine: NDArray[np.intp],
        load: Array,
        task: Task,
        spectrum: Spectrum,
        advance: Callable[[], None],
    ) -> Array:
        """This group's terms of each result, and in a last row those of the next stage's data.

        ``shares`` are the parts of the tolerance that belong to each solve.
        """
        sums = np.zeros((len(stage.weights) + 1, self._pencil.local_size))
        solutions = np.zeros((min(_BLOCK, len(mine)), self._pencil.local_size))
        if len(mine) and self.solvers.iterative:
            self._prepare(stage.shifts[mine[0]], load, task, spectrum)
        for start in range(0, len(mine), _BLOCK):
            block = mine[start : start + _BLOCK]
            for j, solution in zip(block, solutions, strict=False):
                task.earned += shares[j]
                self._solve(float(stage.shifts[j]), gains[:, j], load, solution, task, spectrum)
                task.solves += 1
                advance()
            done = solutions[: len(block)]
            squares = total(self._pencil.comm, np.einsum("ji,ji,i->j", done, done, self._pencil.M.diagonal))
            # K + shift M is itself rounded, which moves the lowest modes by a relative error of about this.
            noise = EPS / 4 * (2 + spectrum.stiffness / (spectrum.lower + stage.shifts[block]))
            task.rounding += (gains[:, block] * noise) ** 2 @ squares
            if sums.size:
                weights = np.vstack([stage.weights[:, block], stage.feeds[block]])
                dgemm(1.0, done.T, weights.T, beta=1.0, c=sums.T, overwrite_c=True)
        return sums

    def _prepare(self, shift: float, load: Array, task: Task, spectrum: Spectrum) -> None:
        """Point the subspace at a new load, and seed it with one rough and one smooth vector if it is empty."""
        self._subspace.set_load(load)
        self._load_norm = math.sqrt(self._pencil.dot(load, load / self._pencil.M.diagonal))
        if not self._subspace.size:
            self._add(load / self._pencil.M.diagonal if self._hint is None else self._hint.copy())
            self._add(self.solvers.krylov.precondition(max(shift, self._least_shift(spectrum)), load))
            self._learn(task, spectrum)

    def _solve(self, shift: float, gains: Array, load: Array, out: Array, task: Task, spectrum: Spectrum) -> None:
        """Solve one system into ``out``, using up no more of the tolerance than has been earned."""
        safe = max(shift, self._least_shift(spectrum))
        # A shift too close to zero for a singular K is reached from a safe one, by a fixed-point iteration.
        contraction = (safe - shift) / (spectrum.lower + safe)
        rounds = 1 if safe == shift else math.ceil(math.log(EPS) / math.log(contraction))
        for count in range(rounds):
            data = load + (safe - shift) * self._pencil.M(out) if count else load
            if self.solvers.iterative:
                error = self._iterate(safe, gains, data, out, task, spectrum, again=count > 0) / (1 - contraction)
            else:
                error = 0.0
                task.iterations += self.solvers.direct.solve(safe, data, out)
            if rounds > 1:
                self._kernel.remove(out)
        task.spent += gains * error

    def _iterate(
        self, shift: float, gains: Array, load: Array, out: Array, task: Task, spectrum: Spectrum, again: bool
    ) -> float:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            target = np.nanmin(np.append((task.earned * task.tol * task.norms - task.spent) / gains, np.inf))
        size = self._load_norm / (spectrum.lower + shift)
        target = min(max(target, EPS / 100 * size), 10 * size)
        if not again:
            out[:] = self._subspace.guess(shift)
        correction, error, iterations = self.solvers.krylov.solve(shift, load, out, target, spectrum)
        task.iterations += iterations
        if iterations:
            out += correction
            if self._subspace.full:
                self._subspace.clear()
                correction = out.copy()
            self._add(correction)
            self._learn(task, spectrum)
        return error

    def _add(self, vector: Array) -> None:
        self._kernel.remove(vector)
        self._subspace.add(vector)

    def _learn(self, task: Task, spectrum: Spectrum) -> None:
        """Read the norms of the results off the subspace, and watch for a mode below the lower bound."""
        values, coefficients, shares = self._subspace.ritz(spectrum.lower)
        if len(values) and values[0] < spectrum.lower:
            mode = self._subspace.vector(coefficients[:, 0])
            self._kernel.remove(mode)
            quotient = self._pencil.dot(mode, self._pencil.K(mode)) / self._pencil.norm(mode) ** 2
            task.lowest = min(task.lowest, quotient)
        if task.estimate is not None and len(values):
            task.norms = task.estimate(np.clip(values, spectrum.lower, spectrum.upper), shares)

    def _least_shift(self, spectrum: Spectrum) -> float:
        if not self._kernel.dimension:
            return 0.0
        return min(max(1e-4 * spectrum.lower, self._kernel.resolution), spectrum.lower / 4)
