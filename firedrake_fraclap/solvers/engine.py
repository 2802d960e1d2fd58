"""Evaluate a function of ``M⁻¹K`` on a load vector, to a tolerance, with the shifts shared among groups."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np
from petsc4py import PETSc

from ..parallel.collective import anywhere, collectively, everyone, largest
from ..parallel.groups import Layout, rank_memory, scatter_to_copy
from ..quadrature.functions import Plan, SpectralFunction
from ..quadrature.rule import Array
from .budget import Account, Budget
from .errors import NOT_DEFINITE, TRY_FACTORS, SolveFailure
from .nullspace import NullSpace, NullVectors
from .pencil import Pencil
from .problem import Problem, Result, Schedule
from .progress import progress_bar
from .recent import recall
from .shifted.hierarchy import Descent, Geometry
from .shifted.options import Options
from .shifted.selection import Solvers
from .spectrum import MARGIN, Spectrum
from .stats import Stats
from .worker import Worker

_LEAST_SHARE = 1e-4  # of a result whose error may be as large as itself, that the next pass takes for its size
_SCHEDULES_KEPT = 16
_ATTEMPTS = 5
_OVERFLOW = "the result is out of the range of floating point; scale the data or lower the power"


class Engine:
    """Functions of one pencil. Every method is collective on all groups of the layout.

    ``null_vectors`` span the null space.
    """

    def __init__(
        self,
        pencil: Pencil,
        null_vectors: list[NullVectors],
        geometry: Geometry,
        layout: Layout,
        *,
        options: Options,
        progress: bool,
    ) -> None:
        self.pencil, self.nullspace = pencil, NullSpace(pencil, null_vectors)
        self._layout, self._world, self._options, self._progress = layout, layout.world, options, progress
        self._schedules: dict[tuple[SpectralFunction, float], Schedule] = {}
        self.trivial = pencil.size == self.nullspace.dimension
        """Whether nothing lies outside the null space."""
        self._spectrum = Spectrum(1.0, 1.0, 1.0, 1.0) if self.trivial else None
        self._stiffest = 1.0 if self.trivial else pencil.stiffest
        if self._stiffest <= 0:
            raise ValueError(NOT_DEFINITE)
        if not self.trivial:
            self._solvers = self._copy_to_group(null_vectors, geometry)

    def spectrum(self, stats: Stats) -> Spectrum:
        """Return the bounds on the spectrum, which are found at first use."""
        if self._spectrum is None:
            start, before = time.perf_counter(), self._solvers.search.coarsenings
            with PETSc.Log.Event("FracLapSetUp"), self._in_groups():
                own = self._solvers.spectrum()
            found = everyone(self._world, (own, self._solvers.search.coarsenings - before))
            self._spectrum = min((each for each, _ in found), key=lambda each: each.lower)
            stats.coarsenings += max(count for _, count in found)
            stats.setup_time += time.perf_counter() - start
        if not self.trivial:
            stats.lambda_min, stats.lambda_max = self._spectrum.lower, self._spectrum.upper
        return self._spectrum

    def plan(self, function: SpectralFunction, tol: float, stats: Stats) -> Plan:
        """Return the plan that :meth:`evaluate` follows for this function and tolerance."""
        return self._schedule(function, tol, self.spectrum(stats)).plan

    def evaluate(
        self, function: SpectralFunction, load: Array, tol: float, stats: Stats, hint: Array | None = None
    ) -> Result:
        """Return ``function(M⁻¹K) M⁻¹ load``. ``hint`` is a vector near ``M⁻¹ load``, if one is known."""
        count = len(self._schedule(function, tol, self.spectrum(stats)).sizes)
        unit = largest(self._world, np.abs(load) / np.sqrt(self.pencil.M.diagonal))
        if not unit < np.inf:
            raise ValueError(_OVERFLOW)
        unit = unit if unit > 0 else 1.0
        load, null, null_norm = self.nullspace.split_load(load / unit)
        norm = self._least_norm(load)
        result = Result.zero(count, len(load))
        if not self.trivial and anywhere(self._world, norm):
            problem = Problem(function, tol, load, None if hint is None else hint / unit, norm, null_norm)
            with PETSc.Log.Event("FracLapSolve"):
                result = self._converge(problem, stats)
        vectors = result.vectors
        with np.errstate(over="ignore"):
            if function.at_zero and null_norm:
                vectors += function.at_zero * null
            vectors *= unit
        if anywhere(self._world, not np.isfinite(vectors).all()):
            raise ValueError(_OVERFLOW)
        return Result(
            vectors,
            errors=unit * result.errors,
            norms=unit * result.norms,
            references=vectors if function.relative else None,
            dropped=null_norm / math.hypot(null_norm, norm) if null_norm and function.at_zero is None else 0.0,
            data_norm=unit * norm,
        )

    def destroy(self) -> None:
        """Free the solvers now."""
        if not self.trivial:
            self._solvers.reset()

    def _copy_to_group(self, null_vectors: list[NullVectors], geometry: Geometry) -> Solvers:
        layout, pencil, nullspace = self._layout, self.pencil, self.nullspace
        if layout.groups > 1:
            pencil, spread = Pencil(*layout.replicate(pencil.K.mat, pencil.M.mat)), layout.spread
            copies = [
                NullVectors(spread(each.values), spread(each.labels.astype(float)).astype(np.intp), each.count)
                for each in null_vectors
            ]
            nullspace = NullSpace(pencil, copies)
            # All ranks of the mesh make these, so they cannot wait until one group asks for them.
            given = geometry.descents() if self._options.levels_from_space else []
            descents = [_copy_descent(each, layout) for each in given]
            geometry = Geometry(geometry.dimension, [spread(mode) for mode in geometry.modes], descents.copy)
        return Solvers(pencil, nullspace, geometry, self._options, rank_memory(self._world))

    def _least_norm(self, load: Array) -> float:
        """Return the lower bound ``load·x / ‖x‖`` on ``‖M⁻¹ load‖``, with ``x = diag(M)⁻¹ load``."""
        rough = load / self.pencil.M.diagonal
        paired, size = self.pencil.dot(load, rough), self.pencil.norm(rough)
        return paired / size if size else 0.0

    def _converge(self, problem: Problem, stats: Stats) -> Result:
        """Run the scheme, and again if it turns out that a norm or the lower bound was overestimated."""
        known = None  # norms that are surely not too large
        for _ in range(_ATTEMPTS):
            spectrum = self.spectrum(stats)
            schedule = self._schedule(problem.function, problem.tol, spectrum)
            plan, sizes, budget = schedule.plan, schedule.sizes, problem.budget(schedule, known)
            vectors, account = self._run(problem, schedule, budget, stats)
            own = np.array([self.pencil.norm(vector) for vector in vectors])
            if not np.isfinite(own).all():
                raise SolveFailure("a shifted solve gave NaN or infinity; choose another solver in `solver_parameters`")
            if account.lowest <= 0:
                raise ValueError(NOT_DEFINITE)
            if account.lowest < spectrum.lower:
                self._spectrum = replace(spectrum, lower=MARGIN * account.lowest / 2)
                self._schedules.clear()
                continue
            norms, rounding = problem.norms(own, schedule), np.sqrt(account.rounding)
            met = (account.spent <= np.maximum(budget.tol * norms, rounding)).all()
            users_rule = self._options.own_stopping and not budget.insist
            no_better = known is not None and (known <= norms).all()
            if not anywhere(self._world, not (met or users_rule or no_better)):
                errors = plan.relative * own + plan.absolute * problem.norm / sizes + account.spent + rounding
                vectors *= sizes[:, None]
                return Result(vectors, errors * sizes, norms * sizes)
            known = np.maximum(norms - account.spent, _LEAST_SHARE * norms) / 2
        raise SolveFailure(f"the spectrum's bounds or the size of the result did not settle. {TRY_FACTORS}")

    def _run(self, problem: Problem, schedule: Schedule, budget: Budget, stats: Stats) -> tuple[Array, Account]:
        """Run the stages once, and return the results and the account of all groups."""
        layout, stages, spectrum = self._layout, schedule.scheme.stages, self.spectrum(stats)
        load, hint = problem.load, None if problem.hint is None else layout.spread(problem.hint)
        with progress_bar(sum(map(len, schedule.mine)), self._progress and self._world.rank == 0) as advance:
            worker = Worker(self._solvers, schedule, budget=budget, spectrum=spectrum, hint=hint, advance=advance)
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
        make = partial(Schedule, function, tol, spectrum, stiffest=self._stiffest, layout=self._layout)
        return recall(self._schedules, (function, tol), make, _SCHEDULES_KEPT)

    @contextmanager
    def _in_groups(self) -> Iterator[None]:
        """Enclose work that each group does alone. A failure in one group raises in all, and resets the solvers."""
        try:
            with collectively(self._world), self._options.inserted():
                yield
        except BaseException:
            self._solvers.reset()
            raise


def _copy_descent(descent: Descent, layout: Layout) -> Descent:
    copies = [layout.copy(matrix) for matrix in descent.interpolations]
    scatter = scatter_to_copy(descent.interpolations[-1], copies[-1])
    return replace(descent, interpolations=copies, modes=[scatter.spread(mode) for mode in descent.modes])


def _record(stats: Stats, accounts: list[Account]) -> None:
    """Add one pass over the shifts to ``stats``, from the account of each group."""
    solves = [account.solves for account in accounts]
    stats.solver = accounts[0].solver
    stats.shifts += sum(solves)
    stats.iterations += sum(account.iterations for account in accounts)
    stats.setups += sum(account.setups for account in accounts)
    stats.group_shifts = [old + new for old, new in zip_longest(stats.group_shifts, solves, fillvalue=0)]
