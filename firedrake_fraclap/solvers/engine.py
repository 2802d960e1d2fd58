"""Evaluate a function of ``M⁻¹K`` on a load vector, to a tolerance, with the shifts shared among groups."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..parallel.collective import anywhere, collectively, everyone, largest
from ..parallel.groups import Layout, rank_memory
from ..quadrature.functions import Plan, SpectralFunction
from ..quadrature.rule import Array
from .budget import Account, Budget
from .errors import NOT_DEFINITE, SolveFailure
from .nullspace import NullSpace, NullVectors
from .pencil import EPS, Pencil
from .progress import progress_bar
from .schedule import Schedule
from .shifted.hierarchy import Geometry
from .shifted.options import Options
from .shifted.selection import Solvers
from .spectrum import MARGIN, Spectrum
from .stats import Stats
from .worker import Group, Worker

_SCHEDULES_KEPT = 16
_ATTEMPTS = 5
_OVERFLOW = "the result is out of the range of floating point; scale the data or lower the power"


@dataclass(frozen=True)
class Result:
    """Rows of results, each with a bound on its error and the norm that the tolerance refers to.

    ``dropped`` is the share of the data that lay in the null space and was left out, and ``data_norm`` is the
    norm of the rest, from below.
    """

    vectors: Array
    errors: Array
    norms: Array
    dropped: float = 0.0
    data_norm: float = 0.0


@dataclass(frozen=True)
class _Problem:
    """A load of order one, outside the null space, with a lower bound on its norm and the norm of the rest."""

    function: SpectralFunction
    load: Array
    hint: Array | None
    norm: float
    kept_norm: float
    tol: float


class Engine:
    """Functions of one pencil. Every method is collective on ``world``, which holds all groups.

    ``null_vectors`` span the null space.
    """

    def __init__(
        self,
        pencil: Pencil,
        null_vectors: list[NullVectors],
        geometry: Geometry,
        layout: Layout,
        world: MPI.Intracomm,
        options: Options,
        progress: bool,
    ) -> None:
        self.pencil, self.nullspace = pencil, NullSpace(pencil, null_vectors)
        self._layout, self._world, self._options, self._progress = layout, world, options, progress
        self._schedules: dict[tuple[SpectralFunction, float], Schedule] = {}
        self.trivial = pencil.size == self.nullspace.dimension
        """Whether nothing lies outside the null space."""
        self._spectrum = Spectrum(1.0, 1.0, 1.0, 1.0) if self.trivial else None
        self._stiffest = 1.0 if self.trivial else pencil.stiffest
        if self._stiffest <= 0:
            raise ValueError(NOT_DEFINITE)
        if not self.trivial:
            self._group = self._copy_to_group(null_vectors, geometry)
            self._solvers = self._group.solvers

    def spectrum(self, stats: Stats) -> Spectrum:
        """The bounds, found at first use."""
        if self._spectrum is None:
            start, before = time.perf_counter(), self._solvers.coarsenings
            with PETSc.Log.Event("FracLapSetUp"), self._in_groups():
                own = self._solvers.spectrum()
            found = everyone(self._world, (own, self._solvers.coarsenings - before))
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
        pencil, count = self.pencil, len(self._schedule(function, tol, self.spectrum(stats)).sizes)
        nothing = Result(np.zeros((count, len(load))), np.zeros(count), np.zeros(count))
        unit = largest(pencil.comm, np.abs(load) / np.sqrt(pencil.M.diagonal))
        if not unit < np.inf:
            raise ValueError(_OVERFLOW)
        if unit <= 0:
            return nothing
        load, null, null_norm = self.nullspace.split_load(load / unit)
        rough = load / pencil.M.diagonal
        paired, rough_norm = pencil.dot(load, rough), pencil.norm(rough)
        norm = paired / rough_norm if rough_norm else 0.0
        problem = _Problem(
            function, load, None if hint is None else hint / unit, norm, function.at_zero * null_norm, tol
        )
        with PETSc.Log.Event("FracLapSolve"):
            result = nothing if self.trivial or not norm else self._converge(problem, stats)
        vectors = result.vectors
        if function.at_zero:
            vectors += null
        with np.errstate(over="ignore"):
            vectors *= unit
        if anywhere(self._world, not np.isfinite(vectors).all()):
            raise ValueError(_OVERFLOW)
        dropped = 0.0 if function.at_zero else null_norm / math.hypot(null_norm, norm)
        return Result(vectors, unit * result.errors, unit * result.norms, dropped, unit * norm)

    def destroy(self) -> None:
        """Free the solvers now."""
        if not self.trivial:
            self._solvers.reset()

    def _copy_to_group(self, null_vectors: list[NullVectors], geometry: Geometry) -> Group:
        layout, pencil, nullspace = self._layout, self.pencil, self.nullspace
        if layout.groups > 1:
            pencil, spread = Pencil(*layout.replicate(pencil.K.mat, pencil.M.mat)), layout.spread
            copies = [
                NullVectors(spread(each.values), spread(each.labels.astype(float)).astype(np.intp), each.count)
                for each in null_vectors
            ]
            nullspace = NullSpace(pencil, copies)
            geometry = Geometry(geometry.dimension, [spread(mode) for mode in geometry.modes])  # without coarse meshes
        return Group(pencil, nullspace, Solvers(pencil, nullspace, geometry, self._options, rank_memory(self._world)))

    def _converge(self, problem: _Problem, stats: Stats) -> Result:
        """Run the scheme, and again if it turns out that a norm or the lower bound was overestimated."""
        function, known = problem.function, None
        for _ in range(_ATTEMPTS):
            spectrum = self.spectrum(stats)
            schedule = self._schedule(function, problem.tol, spectrum)
            plan, sizes = schedule.plan, schedule.sizes
            budget = _budget(problem, schedule, known)
            vectors, account = self._run(problem, schedule, budget, spectrum, stats)
            own = np.array([self.pencil.norm(vector) for vector in vectors])
            if not np.isfinite(own).all():
                raise SolveFailure("a shifted solve gave NaN or infinity; choose another solver in `solver_parameters`")
            if account.lowest <= 0:
                raise ValueError(NOT_DEFINITE)
            if account.lowest < spectrum.lower:
                self._spectrum = replace(spectrum, lower=MARGIN * account.lowest / 2)
                self._schedules.clear()
                continue
            norms = np.hypot(own if function.relative else problem.norm, problem.kept_norm / sizes)
            rounding = np.sqrt(account.rounding)
            met = (account.spent <= np.maximum(budget.tol * norms, rounding)).all()
            if (
                met
                or (self._options.own_stopping and not budget.insist)
                or (known is not None and (known <= norms).all())
            ):
                errors = plan.relative * own + plan.absolute * problem.norm / sizes + account.spent + rounding
                vectors *= sizes[:, None]
                return Result(vectors, errors * sizes, norms * sizes)
            known = np.maximum(norms - account.spent, 1e-4 * norms) / 2
        raise SolveFailure("the spectrum's bounds or the size of the result did not settle; try pc_type cholesky")

    def _run(
        self, problem: _Problem, schedule: Schedule, budget: Budget, spectrum: Spectrum, stats: Stats
    ) -> tuple[Array, Account]:
        """The results of one pass over the stages, and the account of all groups."""
        layout, stages = self._layout, schedule.scheme.stages
        load, hint = problem.load, None if problem.hint is None else layout.spread(problem.hint)
        with progress_bar(len(schedule.my_shifts), self._progress and self._world.rank == 0) as advance:
            worker = Worker(self._group, schedule, budget=budget, spectrum=spectrum, hint=hint, advance=advance)
            for k, stage in enumerate(stages):
                own_load = layout.spread(load)
                with self._in_groups():
                    handed = worker.run(k, own_load)
                if k == len(stages) - 1:
                    break
                load = self.nullspace.split_load(stage.carry * load + self.pencil.M(layout.add_up(handed[None])[0]))[0]
                if budget.estimate is not None:
                    # Estimates come from the first load alone, and the group with the smallest shift has the best.
                    offers = everyone(self._world, (stage.shifts[schedule.mine[0]].min(initial=np.inf), budget.norms))
                    budget.norms, budget.estimate = min(offers, key=lambda offer: offer[0])[1], None
        vectors = layout.add_up(worker.sums)
        self.nullspace.remove(vectors)
        by_group = dict(everyone(self._world, (layout.index, worker.account)))
        accounts = [by_group[index] for index in sorted(by_group)]
        _record(stats, accounts)
        return vectors, Account.total(accounts)

    def _schedule(self, function: SpectralFunction, tol: float, spectrum: Spectrum) -> Schedule:
        schedule = self._schedules.pop((function, tol), None)
        schedule = schedule or Schedule(function, tol, spectrum, self._stiffest, self._layout, self._world)
        self._schedules[function, tol] = schedule
        if len(self._schedules) > _SCHEDULES_KEPT:
            del self._schedules[next(iter(self._schedules))]
        return schedule

    @contextmanager
    def _in_groups(self) -> Iterator[None]:
        """Work that each group does on its own: a failure in one raises in all, and leaves the solvers fresh."""
        try:
            with collectively(self._world), self._options.inserted():
                yield
        except BaseException:
            self._solvers.reset()
            raise


def _record(stats: Stats, accounts: list[Account]) -> None:
    """Add one pass over some shifts, with an account for each group."""
    solves = [account.solves for account in accounts]
    stats.solver = accounts[0].solver
    stats.shifts += sum(solves)
    stats.iterations += sum(account.iterations for account in accounts)
    stats.setups += sum(account.setups for account in accounts)
    stats.group_shifts = [old + new for old, new in zip_longest(stats.group_shifts, solves, fillvalue=0)]


def _budget(problem: _Problem, schedule: Schedule, known: Array | None) -> Budget:
    """What the quadrature leaves of the tolerance, relative to norms that are ``known`` or still to be estimated."""
    function, plan, kept = problem.function, schedule.plan, problem.kept_norm / schedule.sizes
    planned = plan.relative * (1 + bool(function.floor)) if function.relative else float(np.max(plan.absolute))
    tol = max(problem.tol - planned, problem.tol / 4) * 0.95
    insist = problem.tol <= EPS  # nobody accounts for the error of a solve that is meant to be exact
    if known is not None or not function.relative:
        return Budget(tol, np.hypot(problem.norm, kept) if known is None else known, insist)

    def estimate(values: Array, shares: Array) -> Array:
        return np.hypot(0.9 * np.linalg.norm(function(values) / schedule.sizes[:, None] * shares, axis=1), kept)

    return Budget(tol, np.hypot(problem.norm, kept), insist, estimate)
