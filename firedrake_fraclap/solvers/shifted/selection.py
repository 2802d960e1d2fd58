"""Which solver a group uses for a call: kept factors, the one that the ladder found, or the user's own."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...quadrature.rule import Array
from ...quadrature.scheme import BATCH
from ..errors import Unsuitable
from ..nullspace import NullSpace
from ..pencil import Pencil
from ..recent import recall
from ..spectrum import Spectrum, bound_above, enclose, tiny_shift, white_noise
from .factors import MOST_KEPT, DirectSolver, can_factor, factor_bytes
from .hierarchy import Geometry
from .interface import Batch, ShiftedSolver, Solutions
from .ladder import Ladder
from .options import Options, private_options

FACTORS_AT_ONCE = {1: math.inf, 2: 600, 3: 300}
"""By dimension: up to this many unknowns, factors beat multigrid even for one solve (benchmarks/solver_choice.py)."""

_AUTOMATIC_BUDGET = 2.0**30  # bytes of factors on a rank that nobody asked for
_SETS_REMEMBERED = 8
_SOLVE_WITH_FACTORS = 0.09  # of the time of a batch


def break_even(unknowns: int, dimension: int, quality: float, stages: list[Array]) -> float:
    """The calls after which a cycle of this quality has lost about as much time to kept factors as they take to make.

    Switching then costs about twice what the best choice in hindsight would, at worst. The times are in batches, and
    come from benchmarks/solver_choice.py.
    """
    factorisation = quality * (unknowns**2 / 1e6 if dimension == 3 else unknowns / 2200)
    batches, solves = sum(math.ceil(len(shifts) / BATCH) for shifts in stages), np.concatenate(stages)
    gain = max(batches - _SOLVE_WITH_FACTORS * len(solves), batches / 4)
    return max(2.0, len(np.unique(solves)) * factorisation / max(gain, 0.25))


@dataclass
class _Habit:
    """A set of so many shifts, and the calls with it that are still to come before factors pay."""

    shifts: int
    patience: float


class Solvers:
    """The solvers of one group, each built when it is first needed. ``memory`` is the bytes that a rank has.

    :meth:`spectrum` comes first. Each call then starts with :meth:`choose`, and goes on with :meth:`solve`.
    """

    def __init__(
        self, pencil: Pencil, nullspace: NullSpace, geometry: Geometry, options: Options, memory: float
    ) -> None:
        self._pencil, self._nullspace, self._geometry, self._options = pencil, nullspace, geometry, options
        self._memory = memory / 4
        budget = min(self._memory, _AUTOMATIC_BUDGET) if options.automatic else self._memory
        self._factors = DirectSolver(pencil, options, geometry.dimension, budget)
        self._fitting = min(MOST_KEPT, int(budget / factor_bytes(pencil, geometry.dimension)))
        self._may_switch = free = options.automatic and pencil.comm.size == 1
        self._always_factors = options.direct or (free and pencil.size <= FACTORS_AT_ONCE[geometry.dimension])
        self._habits: dict[bytes, _Habit] = {}
        self._ladder = Ladder(pencil, nullspace, geometry, options, self._memory)
        self._private_coarsenings = 0
        self._make: Callable[[], ShiftedSolver] = self._ladder.unproven
        self._found: ShiftedSolver | None = None
        self._quality = 0.0
        self.current: ShiftedSolver = self._factors

    @property
    def coarsenings(self) -> int:
        """The hierarchies that were built so far."""
        return self._ladder.coarsenings + self._private_coarsenings

    def spectrum(self) -> Spectrum:
        """Bound the spectrum. That takes a solver which can tell a definite matrix, so maybe not the user's."""
        pencil, nullspace, above = self._pencil, self._nullspace, bound_above(self._pencil)
        if self._options.multigrid and not self._always_factors:
            try:
                solver, start = self._climb()
                return enclose(pencil, nullspace, solver, start, above)
            except Unsuitable:
                if self._options.automatic:
                    raise
        if self._always_factors and can_factor(pencil):
            solver = DirectSolver(pencil, private_options(), self._geometry.dimension, budget=0.0)
            start = solver.probe(tiny_shift(pencil, nullspace), white_noise(pencil, nullspace), most=1)
        else:
            ladder = Ladder(pencil, nullspace, self._geometry, private_options(), self._memory)
            solver, _, start = ladder.climb()
            self._private_coarsenings += ladder.coarsenings
        with contextlib.closing(solver):
            return enclose(pencil, nullspace, solver, start, above)

    def choose(self, stages: list[Array]) -> None:
        """Pick the solver for a call with these shifts in each stage."""
        if self._always_factors:
            self.current = self._factors
        else:
            if self._found is None:
                self._found = self._make()
                self._found.quality = self._quality
            pays = self._may_switch and not isinstance(self._found, DirectSolver) and self._factors_pay(stages)
            self.current = self._factors if pays else self._found
        if isinstance(self.current, DirectSolver):
            self.current.expect(np.concatenate(stages))

    def solve(self, batch: Batch) -> Solutions:
        """With the chosen solver or, if that turns out not to serve, with the next on the ladder."""
        while True:
            try:
                return self.current.solve(batch)
            except Unsuitable:
                if not self._quality or self._options.tunes_cycle:  # it is the user's choice
                    raise
                self.reset()
                self.current, _ = self._climb(beyond_last=True)

    def reset(self) -> None:
        """Free the KSPs, which a failure can leave in any state. The hierarchy stays."""
        self._factors.close()
        if self._found is not None:
            self._found.close()
        self._found, self.current = None, self._factors

    def _climb(self, beyond_last: bool = False) -> tuple[ShiftedSolver, Array]:
        solver, rung, start = self._ladder.climb(beyond_last)
        self._found, self._make, self._quality = solver, rung.make, solver.quality
        return solver, start

    def _factors_pay(self, stages: list[Array]) -> bool:
        """Count a call with these shifts, and say whether they have come back often enough."""
        shifts = np.concatenate(stages)

        def new_habit() -> _Habit:
            patience = break_even(self._pencil.size, self._geometry.dimension, self._quality, stages)
            return _Habit(len(np.unique(shifts)), patience)

        habit = recall(self._habits, shifts[: MOST_KEPT + 1].tobytes(), new_habit, _SETS_REMEMBERED)
        habit.patience -= 1
        # Sets of shifts that take turns must all fit, or they would evict each other at every call.
        return (
            habit.patience < 0
            and sum(each.shifts for each in self._habits.values() if each.patience < 0) <= self._fitting
        )
