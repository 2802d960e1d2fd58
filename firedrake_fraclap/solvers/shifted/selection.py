"""Which solver a group uses for a call: kept factors, the one that the search found, or the user's own."""

import math

import numpy as np

from ...quadrature.rule import Array
from ...quadrature.scheme import BATCH
from ..errors import Unsuitable
from ..nullspace import NullSpace
from ..pencil import Pencil
from ..recent import recall
from ..spectrum import MARGIN, Spectrum, bound_above, lowest_eigenvalue, tiny_shift, white_noise
from .factors import MOST_KEPT, DirectSolver, can_factor, factor_bytes
from .hierarchy import Geometry
from .interface import Batch, ShiftedSolver, Solutions
from .options import Options
from .search import Search

FACTORS_AT_ONCE = {1: math.inf, 2: 600, 3: 300}
"""By dimension: up to this many unknowns, factors beat multigrid even for one solve (benchmarks/solver_choice.py)."""

_AUTOMATIC_BUDGET = 2.0**30  # bytes of factors on a rank, unless the user asks for factors or multigrid is slow
_SETS_REMEMBERED = 8
_SOLVE_WITH_FACTORS = 0.09  # of the time of a batch
_USUAL_PROBE, _SLOW_PROBE = 12, 50  # iterations


def break_even(unknowns: int, dimension: int, quality: float, stages: list[Array]) -> float:
    """Return the calls in which kept factors would save, over a cycle of this quality, the time that making them takes.

    Switching then costs about twice what the best choice in hindsight would, at worst. The times are in batches, and
    come from benchmarks/solver_choice.py.
    """
    factorisation = quality * (unknowns**2 / 1e6 if dimension == 3 else unknowns / 2200)
    batches, solves = sum(math.ceil(len(shifts) / BATCH) for shifts in stages), np.concatenate(stages)
    gain = max(batches - _SOLVE_WITH_FACTORS * len(solves), batches / 4)
    return max(2.0, len(np.unique(solves)) * factorisation / max(gain, 0.25))


class Solvers:
    """The solvers of one group for its copy of the pencil, each built at first use. A rank has ``memory`` bytes.

    :meth:`spectrum` comes first. Each call then starts with :meth:`choose`, and goes on with :meth:`solve`.
    """

    def __init__(
        self, pencil: Pencil, nullspace: NullSpace, geometry: Geometry, options: Options, memory: float
    ) -> None:
        self.pencil, self.nullspace, self._geometry, self._options = pencil, nullspace, geometry, options
        self._memory = memory / 4
        budget = min(self._memory, _AUTOMATIC_BUDGET) if options.automatic else self._memory
        self._factors = DirectSolver(pencil, options, geometry.dimension, budget)
        self._factor_bytes = factor_bytes(pencil, geometry.dimension)
        self._may_switch = options.automatic and pencil.comm.size == 1
        is_small = pencil.size <= FACTORS_AT_ONCE[geometry.dimension]
        self._always_factors = options.direct or (self._may_switch and is_small)
        self._countdowns: dict[bytes, tuple[int, float]] = {}  # for a set of shifts: its size, and calls to break even
        self.search = Search(pencil, nullspace, geometry, options, self._memory)
        self._found: ShiftedSolver | None = None
        self.current: ShiftedSolver = self._factors

    def spectrum(self) -> Spectrum:
        """Bound the spectrum, with a solver that can detect an indefinite matrix, which may not be the user's."""
        upper, mass_floor = bound_above(self.pencil)
        solver, start = self._probed_solver()
        try:
            lowest, scale = lowest_eigenvalue(self.pencil, self.nullspace, solver.precondition, solver.quality, start)
        finally:
            if solver is not self._found:
                solver.close()
        return Spectrum(MARGIN * lowest, upper, mass_floor, scale)

    def choose(self, stages: list[Array]) -> None:
        """Pick the solver for a call with these shifts in each stage."""
        self.current = self._factors
        if not self._always_factors:
            self._found = self._found or self.search.rebuild()
            if not self._may_switch or isinstance(self._found, DirectSolver) or not self._factors_pay(stages):
                self.current = self._found
        if isinstance(self.current, DirectSolver):
            self.current.expect(np.concatenate(stages))

    def solve(self, batch: Batch) -> Solutions:
        """Solve a batch with the chosen solver. If that proves unsuitable, search again among the others."""
        while True:
            try:
                return self.current.solve(batch)
            except Unsuitable as cause:
                if self.search.winner is None or self._options.tunes_cycle:  # the user chose this solver
                    raise
                self.search.failures[self.search.winner.name] = str(cause)
                self.reset()
                self.current, _ = self._run_search()

    def reset(self) -> None:
        """Free the KSPs, which a failure can leave in any state. The hierarchies stay."""
        self._factors.close()
        if self._found is not None:
            self._found.close()
        self._found, self.current = None, self._factors

    def _run_search(self) -> tuple[ShiftedSolver, Array]:
        self._found, start = self.search.run()
        if self._options.automatic and self.search.iterations > _SLOW_PROBE:  # factors are then worth more
            self._may_switch, self._factors.budget = can_factor(self.pencil), self._memory
        return self._found, start

    def _probed_solver(self) -> tuple[ShiftedSolver, Array]:
        """Return a solver that has passed its probe, under the user's options if possible, and the probe's vector."""
        pencil, nullspace = self.pencil, self.nullspace
        if self._options.multigrid and not self._always_factors:
            try:
                return self._run_search()
            except Unsuitable:
                if self._options.automatic:
                    raise
        private = Options(None, "fraclap_internal_")
        if self._always_factors and can_factor(pencil):
            factors, start = DirectSolver(pencil, private, self._geometry.dimension, 0.0), np.empty(pencil.local_size)
            factors.probe(tiny_shift(pencil, nullspace), white_noise(pencil, nullspace), start)
            return factors, start
        search = Search(pencil, nullspace, self._geometry, private, self._memory)
        solver, start = search.run()
        self.search.coarsenings += search.coarsenings
        return solver, start

    def _factors_pay(self, stages: list[Array]) -> bool:
        """Count a call with these shifts, and return whether they have come back often enough to pay for factors."""
        shifts, search = np.concatenate(stages), self.search

        def first_countdown() -> tuple[int, float]:
            calls = break_even(self.pencil.size, self._geometry.dimension, search.quality, stages)
            if search.winner and search.iterations > _USUAL_PROBE:  # a few poor modes make the quality mislead
                calls = max(calls, search.factor_time / (search.winner.cost * search.iterations))
            return len(np.unique(shifts)), calls

        key = shifts[: MOST_KEPT + 1].tobytes()
        count, calls = recall(self._countdowns, key, first_countdown, _SETS_REMEMBERED)
        self._countdowns[key] = count, calls - 1
        # Sets of shifts that take turns must all fit, or they would evict each other at every call.
        wanted = sum(size for size, left in self._countdowns.values() if left < 0)
        return calls < 1 and wanted <= min(MOST_KEPT, self._factors.budget / self._factor_bytes)
