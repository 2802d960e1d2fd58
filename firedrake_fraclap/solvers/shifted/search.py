"""The table of candidate solvers, and the search for the one with the least expected time.

The unit of time is one iteration of CG in lanes, on a batch of shifts. No clock is read, so the choice is repeatable.
"""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from ...checks import warn
from ...parallel.collective import anywhere
from ...quadrature.rule import Array
from ..errors import TRY_FACTORS, Unsuitable
from ..nullspace import NullSpace
from ..pencil import Pencil
from ..spectrum import tiny_shift, white_noise
from .factors import DirectSolver, can_factor, factor_bytes, factor_time
from .hierarchy import Descent, Geometry, Hierarchy
from .interface import PROBE_REDUCTION, ShiftedSolver
from .krylov import KrylovSolver
from .lanes.kernels import can_load_kernels
from .lanes.solver import LaneSolver
from .lines import find_lines
from .multigrid import GAUSS_SEIDEL, INCOMPLETE_CHOLESKY, LINES, USERS_OWN, Smoother
from .options import Options

_CONTRAST = 1e3  # in K_ii / M_ii, from which the probe has a second load, on the stiffest rows
_LONGEST_FORECAST = 3  # times the iterations so far, since CG often speeds up after a plateau
_NO_MUMPS = (
    "multigrid is slow for this operator, and without MUMPS a group of several ranks has no factors; pass `groups` "
    "equal to the rank count, so that each rank has its own"
)


@dataclass(frozen=True)
class Candidate:
    """A solver whose expected time is ``cost`` times the iterations of its probe."""

    name: str
    make: Callable[[], ShiftedSolver]
    cost: float  # the time of one iteration for a batch of shifts
    assumed: int  # the iterations that are expected before the probe starts
    unbroken: int = 1  # the iterations that the probe runs before it can be paused


class Search:
    """The search among the solvers that ``options`` allow, with ``budget`` bytes on a rank for factors.

    After :meth:`run`, ``winner`` is the candidate found, and ``iterations`` and ``quality`` are those of its probe.
    """

    def __init__(
        self, pencil: Pencil, nullspace: NullSpace, geometry: Geometry, options: Options, budget: float
    ) -> None:
        self._pencil, self._nullspace, self._geometry = pencil, nullspace, geometry
        self._options, self._budget = options, budget
        self._shift = tiny_shift(pencil, nullspace)
        self._base = self._shift if nullspace.dimension else 0.0
        self._smoother = USERS_OWN if options.mentions("mg_levels_", "mg_fine_") else GAUSS_SEIDEL
        self._hierarchies: dict[int, Hierarchy] = {}
        self.failures: dict[str, str] = {}  # by name, why a candidate is ruled out
        self.winner: Candidate | None = None
        self.iterations, self.quality, self.coarsenings = 0, 0.0, 0

    def run(self) -> tuple[ShiftedSolver, Array]:
        """Return the solver with the least expected time, and a vector from its probe that is rich in low modes.

        The probe of the candidate with the least expected time advances, and the others wait. The first to converge
        wins. Raise :class:`Unsuitable` if all fail.
        """
        waiting = (candidate for candidate in self._candidates() if candidate.name not in self.failures)
        times = dict.fromkeys(islice(waiting, 1), 0.0)  # most operators never need the rest of the table
        loads, probes = self._loads(), {}
        try:
            while times:
                best = min(times, key=times.__getitem__)
                if best not in probes:
                    probes[best] = self._probe(best, loads)
                try:
                    times[best] = next(probes[best])
                except StopIteration as converged:
                    return converged.value
                except Unsuitable as cause:
                    self.failures[best.name] = str(cause)
                    del times[best]
                times.update({candidate: candidate.cost * candidate.assumed for candidate in waiting})
        finally:
            for probe in probes.values():
                probe.close()
        causes = "; ".join(dict.fromkeys(self.failures.values()))
        raise Unsuitable(f"no solver suits this operator: {causes}. {TRY_FACTORS}")

    def rebuild(self) -> ShiftedSolver:
        """Return a new solver like the winner. Without one, return the user's KSP, which checks true residuals."""
        if self.winner is not None:
            solver = self.winner.make()
            solver.quality = self.quality
            return solver
        if self._options.multigrid:
            return self._krylov(self._smoother)
        return KrylovSolver(self._pencil, self._nullspace, self._options)

    @cached_property
    def factor_time(self) -> float:
        """The expected time of a batch of solves with new Cholesky factors. Collective."""
        return factor_time(self._pencil, self._geometry.dimension)

    def _candidates(self) -> Iterator[Candidate]:
        """Yield the table of ``docs/solver-options.md``."""
        pencil, options = self._pencil, self._options
        has_lanes = options.lanes and can_load_kernels(pencil.comm)
        multigrid, cost = (self._lanes, 1) if has_lanes else (partial(self._krylov, self._smoother), 4)
        # Coarser meshes and lower degrees ignore the matrix. GAMG reads it, and so can follow an anisotropy.
        for depth in range(len(self._descents), -1, -1):
            unbroken = 12 if depth and self._descents[depth - 1].geometric else 24
            yield Candidate(f"multigrid {depth}", partial(multigrid, depth), cost, assumed=12, unbroken=unbroken)
        if self._smoother is USERS_OWN:
            return
        yield Candidate("lines", self._along_lines, cost=5, assumed=4)
        yield Candidate("ICC", partial(self._krylov, INCOMPLETE_CHOLESKY), cost=8, assumed=4)
        if has_lanes:
            yield Candidate("double precision", partial(self._krylov, GAUSS_SEIDEL), cost=4, assumed=24)
        copies = 1 if can_factor(pencil) else pencil.comm.size
        if options.automatic and copies * factor_bytes(pencil, self._geometry.dimension) <= self._budget:
            yield Candidate("factors", self._factors, self.factor_time, assumed=1)

    def _probe(self, candidate: Candidate, loads: list[Array]) -> Generator[float, None, tuple[ShiftedSolver, Array]]:
        """Probe a candidate, and yield its expected time after each iteration. Free its solver unless it wins."""
        solver, vector = candidate.make(), np.empty(self._pencil.local_size)
        iterations, quality = 1, 1.0
        try:
            for load in loads:
                for done, reduction in enumerate(solver.probe(self._shift, load, vector), start=1):
                    iterations = max(iterations, done + 1)
                    if done >= candidate.unbroken:
                        yield candidate.cost * _forecast(done, reduction)
                quality = min(quality, solver.quality)
        except BaseException:
            solver.close()
            raise
        solver.quality = quality
        self.winner, self.iterations, self.quality = candidate, iterations, quality
        return solver, vector

    def _loads(self) -> list[Array]:
        """Return the probe's loads, with white noise last.

        Levels that ignore the matrix may miss a mode inside a stiff region, where white noise has little energy.
        """
        pencil, noise = self._pencil, white_noise(self._pencil, self._nullspace)
        if self._descents and anywhere(pencil.comm, (_CONTRAST * pencil.diagonal_ratios < pencil.stiffest).any()):
            return [self._nullspace.split_load(noise * np.sqrt(pencil.diagonal_ratios / pencil.stiffest))[0], noise]
        return [noise]

    def _lanes(self, depth: int) -> ShiftedSolver:
        return LaneSolver(self._hierarchy(depth), self._nullspace, self._options)

    def _krylov(self, smoother: Smoother, depth: int = 0) -> ShiftedSolver:
        return KrylovSolver(self._pencil, self._nullspace, self._options, self._hierarchy(depth), smoother)

    def _along_lines(self) -> ShiftedSolver:
        return KrylovSolver(self._pencil, self._nullspace, self._options, self._line_hierarchy, LINES)

    def _factors(self) -> ShiftedSolver:
        if not can_factor(self._pencil):
            warn(_NO_MUMPS, RuntimeWarning)
            raise Unsuitable("this PETSc has no parallel factors")
        return DirectSolver(self._pencil, self._options, self._geometry.dimension, self._budget)

    @cached_property
    def _descents(self) -> list[Descent]:
        return self._geometry.descents() if self._options.levels_from_space else []

    def _hierarchy(self, depth: int) -> Hierarchy:
        """Return the hierarchy in which GAMG takes over after the first ``depth`` descents."""
        if depth not in self._hierarchies:
            modes = (self._descents[depth - 1] if depth else self._geometry).modes
            self.coarsenings += 1
            self._hierarchies[depth] = Hierarchy(self._pencil, self._base, self._options, modes, self._descents[:depth])
        return self._hierarchies[depth]

    @cached_property
    def _line_hierarchy(self) -> Hierarchy:
        lines = find_lines(self._pencil)
        self.coarsenings += 1
        return Hierarchy(self._pencil, self._base, self._options, modes=[], lines=lines)


def _forecast(done: int, reduction: float) -> float:
    """Return a probe's total iterations, ``done log(PROBE_REDUCTION) / log(reduction)``, at its mean rate so far."""
    progress = math.log(reduction) / math.log(PROBE_REDUCTION)
    return done / max(progress, 1 / _LONGEST_FORECAST)
