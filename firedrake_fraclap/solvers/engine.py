"""Evaluate a function of ``M⁻¹K`` on a load vector, to a tolerance, with the shifts shared among groups."""

from __future__ import annotations

import math
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..quadrature.functions import Plan, SpectralFunction
from ..quadrature.rule import Array, log_grid
from ..quadrature.scheme import Scheme
from .collective import collectively, largest
from .errors import NOT_DEFINITE, SolveFailure
from .groups import Layout, rank_memory, share
from .kernel import Family, Kernel
from .krylov import ONE_LEVEL
from .options import Options
from .pencil import Pencil
from .progress import progress_bar
from .selection import Solvers
from .spectrum import MARGIN, Spectrum
from .stats import Stats
from .worker import Task, Worker

_PLANS_KEPT = 12
_ATTEMPTS = 4


@dataclass(frozen=True)
class Result:
    """Rows of results, each with a bound on its error and the norm that the tolerance refers to.

    ``dropped`` is the share of the data that lay in the null space and was left out.
    """

    vectors: Array
    errors: Array
    norms: Array
    dropped: float = 0.0


@dataclass(frozen=True)
class _Schedule:
    """A plan, scaled to results of order one, with its solves shared out."""

    plan: Plan
    sizes: Array
    scheme: Scheme
    shares: list[Array]
    mine: list[NDArray[np.intp]]
    my_shifts: Array


class Engine:
    """Functions of one pencil. Every method is collective on ``world``, which holds all groups.

    ``families`` span the null space, and ``modes`` are the smooth vectors for multigrid.
    """

    def __init__(
        self,
        pencil: Pencil,
        families: list[Family],
        modes: list[Array],
        dimension: int,
        layout: Layout,
        world: MPI.Intracomm,
        options: Options,
        progress: bool,
    ) -> None:
        self.pencil, self.kernel = pencil, Kernel(pencil, families)
        self._layout, self._world, self._options, self._progress = layout, world, options, progress
        self._spectrum: Spectrum | None = None
        self._schedules: dict[tuple[SpectralFunction, float], _Schedule] = {}
        self.trivial = pencil.size == self.kernel.dimension
        """Whether nothing lies outside the null space."""
        if not self.trivial:
            copy = layout.replicate(pencil)
            kernel = self.kernel if copy is pencil else Kernel(copy, [layout.spread_family(f) for f in families])
            modes = [layout.spread(mode) for mode in modes]
            self._solvers = Solvers(copy, kernel, modes, dimension, options, rank_memory(world))
            self._worker = Worker(copy, kernel, self._solvers)

    def spectrum(self, stats: Stats) -> Spectrum:
        """The bounds, found at first use."""
        if self._spectrum is None and self.trivial:
            self._spectrum = Spectrum(1.0, 1.0, 1.0, 1.0)
        if self._spectrum is None:
            start, before = time.perf_counter(), self._solvers.coarsenings
            with PETSc.Log.Event("FracLapSetUp"), self._in_groups():
                own = self._solvers.spectrum()
            found = self._world.allgather((own, self._solvers.coarsenings - before))
            self._spectrum = min((each for each, _ in found), key=lambda each: each.lower)
            stats.coarsenings += max(count for _, count in found)
            stats.setup_time += time.perf_counter() - start
        if not self.trivial:
            stats.lambda_min, stats.lambda_max = self._spectrum.lower, self._spectrum.upper
        return self._spectrum

    def plan(self, function: SpectralFunction, tol: float, stats: Stats) -> Plan:
        """The plan that :meth:`evaluate` follows."""
        return self._schedule(function, tol, self.spectrum(stats)).plan

    def evaluate(
        self, function: SpectralFunction, load: Array, tol: float, stats: Stats, hint: Array | None = None
    ) -> Result:
        """``function(M⁻¹K) M⁻¹ load``. ``hint`` is a vector near ``M⁻¹ load``, if one is known."""
        spectrum = self.spectrum(stats)
        # Work on data of order one, so that no square overflows.
        unit = largest(self.pencil.comm, np.abs(load) / np.sqrt(self.pencil.M.diagonal))
        count = len(self._schedule(function, tol, spectrum).sizes)
        if unit <= 0:
            return Result(np.zeros((count, len(load))), np.zeros(count), np.zeros(count))
        load, null, null_norm = self.kernel.split_load(load / unit)
        rough = load / self.pencil.M.diagonal
        paired, rough_norm = self.pencil.dot(load, rough), self.pencil.norm(rough)
        data_norm = paired / rough_norm if rough_norm else 0.0  # from below, and close
        if self.trivial or not data_norm:
            result = Result(np.zeros((count, len(load))), np.zeros(count), np.full(count, function.at_zero * null_norm))
        else:
            hint = None if hint is None else hint / unit
            with PETSc.Log.Event("FracLapSolve"):
                result = self._converge(function, load, hint, data_norm, function.at_zero * null_norm, tol, stats)
        vectors = result.vectors
        if function.at_zero:
            vectors += null
        vectors *= unit
        dropped = 0.0 if function.at_zero else null_norm / math.hypot(null_norm, data_norm)
        return Result(vectors, unit * result.errors, unit * result.norms, dropped)

    def destroy(self) -> None:
        """Free the solvers now."""
        if not self.trivial:
            self._solvers.reset()

    def _converge(
        self,
        function: SpectralFunction,
        load: Array,
        hint: Array | None,
        data_norm: float,
        kept_norm: float,
        tol: float,
        stats: Stats,
    ) -> Result:
        """Run the scheme, and again if it turns out that a norm or the lower bound was overestimated."""
        known: Array | None = None
        for _ in range(_ATTEMPTS):
            spectrum = self.spectrum(stats)
            schedule = self._schedule(function, tol, spectrum)
            plan, sizes = schedule.plan, schedule.sizes
            planned = plan.relative + (0.0 if function.relative else float(np.max(plan.absolute)))
            task = self._task(function, schedule, data_norm, kept_norm, max(tol - planned, tol / 4), known)
            vectors, spent, rounding, lowest = self._run(schedule, load, hint, task, spectrum, stats)
            own = np.array([self.pencil.norm(vector) for vector in vectors])
            if not np.isfinite(own).all():
                raise SolveFailure("a shifted solve gave NaN or infinity; choose another solver in `solver_parameters`")
            norms = np.hypot(own if function.relative else data_norm / sizes, kept_norm / sizes)
            if lowest < spectrum.lower:
                if lowest <= 0:
                    raise ValueError(NOT_DEFINITE)
                self._spectrum = replace(spectrum, lower=MARGIN * lowest / 2)
                self._schedules.clear()
            elif known is not None and (known <= norms).all() or self._options.own_stopping or (spent <= np.maximum(task.tol * norms, rounding)).all():
                break
            else:
                known = np.maximum(norms - spent, 1e-3 * norms) / 2
        errors = plan.relative * own + plan.absolute * data_norm / sizes + spent + rounding
        vectors *= sizes[:, None]
        return Result(vectors, errors * sizes, norms * sizes)

    def _task(
        self, function: SpectralFunction, schedule: _Schedule, data: float, kept: float, tol: float, known: Array | None
    ) -> Task:
        sizes = schedule.sizes

        def estimate(values: Array, shares: Array) -> Array:
            return np.hypot(0.8 * np.linalg.norm(function(values) / sizes[:, None] * shares, axis=1), kept / sizes)

        guess = np.hypot(data * (0.01 if function.relative else 1 / sizes), kept / sizes)
        refined = estimate if function.relative and known is None else None
        return Task(tol, guess if known is None else known, refined, np.zeros(len(sizes)), np.zeros(len(sizes)))

    def _run(
        self, schedule: _Schedule, load: Array, hint: Array | None, task: Task, spectrum: Spectrum, stats: Stats
    ) -> tuple[Array, Array, Array, float]:
        """The results, the errors from solves and from rounding, and the lowest eigenvalue seen below the bound."""
        layout, scheme = self._layout, schedule.scheme
        hint = None if hint is None else layout.spread(hint)
        setups = 0
        with progress_bar(len(schedule.my_shifts), self._progress and self._world.rank == 0) as advance:
            for k, stage in enumerate(scheme.stages):
                own_load = layout.spread(load)
                with self._in_groups():
                    if not k:
                        self._worker.begin(schedule.my_shifts, hint)
                        setups = -self._solvers.current.setups
                    part = stage, scheme.gains[k], schedule.shares[k], schedule.mine[k]
                    sums = self._worker.run(*part, own_load, task, spectrum, advance)
                last = k == len(scheme.stages) - 1
                sums = layout.add_up(sums[:-1] if last else sums)
                if k:
                    vectors += sums[: len(vectors)]  # noqa: F821
                else:
                    vectors = sums[: len(stage.weights)]
                if not last:
                    load = self.kernel.split_load(stage.carry * load + self.pencil.M(sums[-1]))[0]
                if task.estimate is not None and not last:
                    # The estimates hold for the first load alone. The group with the smallest shift has the best.
                    informed = self._world.allgather((stage.shifts[schedule.mine[0]].min(initial=np.inf), task.norms))
                    task.norms, task.estimate = min(informed, key=lambda pair: pair[0])[1], None
        self.kernel.remove(vectors)
        solver = self._solvers.current
        task.estimate = None
        accounts = {
            index: rest
            for index, *rest in self._world.allgather((layout.index, task, setups + solver.setups, solver.name))
        }
        tasks, setups_by_group, names = zip(*(accounts[index] for index in sorted(accounts)), strict=True)
        stats.solver = names[0]
        stats.setups += sum(setups_by_group)
        stats.shifts += sum(each.solves for each in tasks)
        stats.iterations += sum(each.iterations for each in tasks)
        before = stats.group_shifts or [0] * len(tasks)
        stats.group_shifts = [count + each.solves for count, each in zip(before, tasks, strict=True)]
        rounding = np.sqrt(sum(each.rounding for each in tasks))
        return vectors, sum(each.spent for each in tasks), rounding, min(each.lowest for each in tasks)

    def _schedule(self, function: SpectralFunction, tol: float, spectrum: Spectrum) -> _Schedule:
        schedule = self._schedules.pop((function, tol), None) or self._new_schedule(function, tol, spectrum)
        self._schedules[function, tol] = schedule
        if len(self._schedules) > _PLANS_KEPT:
            del self._schedules[next(iter(self._schedules))]
        return schedule

    def _new_schedule(self, function: SpectralFunction, tol: float, spectrum: Spectrum) -> _Schedule:
        with collectively(self._world):
            try:
                with np.errstate(over="raise", under="ignore"):
                    sizes = np.abs(function(log_grid(spectrum.lower, spectrum.upper, 20))).max(axis=1)
                    plan = function.plan(spectrum.lower, spectrum.upper, tol / 2)
            except (OverflowError, FloatingPointError) as error:
                raise ValueError(
                    f"this power of an operator with eigenvalues from {spectrum.lower:.1e} to {spectrum.upper:.1e} "
                    "overflows; change the unit of length or the scale of `coefficient`"
                ) from error
        # Ranks on different processors can round their way to different plans.
        arrays = (np.ascontiguousarray(a) for stage in plan.scheme.stages for a in (stage.shifts, stage.weights))
        if len(set(self._world.allgather(sum(zlib.crc32(a.data) for a in arrays)))) > 1:
            plan = self._world.bcast(plan)
        sizes = np.where(function.relative & (sizes > 1e-300), sizes, 1.0)
        stages = plan.scheme.stages
        costs = [expected_cost(stage.shifts, self.pencil.stiffest) for stage in stages]
        mine = [np.flatnonzero(share(cost, self._layout.sizes) == self._layout.index) for cost in costs]
        whole = sum(cost.sum() for cost in costs)
        my_shifts = np.concatenate([stage.shifts[own] for stage, own in zip(stages, mine, strict=True)])
        # The dearer a solve, the more of the tolerance it gets.
        return _Schedule(
            plan, sizes, plan.scheme.times(1 / sizes[:, None]), [c / whole for c in costs], mine, my_shifts
        )

    @contextmanager
    def _in_groups(self) -> Iterator[None]:
        """Work that each group does on its own: a failure in one raises in all, and leaves the solvers fresh."""
        try:
            with collectively(self._world), self._options.inserted():
                yield
        except BaseException:
            self._solvers.reset()
            raise


def expected_cost(shifts: Array, stiffest: float) -> Array:
    """The cost of each solve: 1 with multigrid, and falling from there as the shift makes the matrix a mass matrix."""
    return np.clip(np.sqrt(ONE_LEVEL * stiffest / np.maximum(shifts, 1e-300 * stiffest)) * 0.6, 0.2, 1.0)
