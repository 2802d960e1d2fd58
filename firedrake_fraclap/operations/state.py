"""The matrices, solvers and lifting of one operator, kept in step with its data."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..compat.weighted_sums import with_new_cofunctions
from ..discretisation.loads import Data, Source, assemble_load, check_values
from ..discretisation.locations import locations
from ..discretisation.system import System
from ..discretisation.terminals import LIVE, Values, require_finite
from ..parallel.collective import collectively, total
from ..parallel.ensemble import CommonNumbering, Communicators
from ..parallel.groups import Layout, collect_garbage, default_groups
from ..quadrature.compression import expected_shifts
from ..quadrature.functions import InversePower
from ..quadrature.rule import Array
from ..solvers.engine import Engine
from ..solvers.errors import SolveFailure
from ..solvers.shifted.factors import needs_one_rank
from ..solvers.shifted.options import Options
from ..solvers.stats import Stats
from .calculus import EXACT, Calculus


@dataclass(frozen=True)
class Settings:
    """The constructor's choices. ``shifts`` is the number of solves in a call, or ``None`` for a default rule.

    A ``judge`` gets the error bound of each result, in place of the warning that it is above ``tol``.
    """

    tol: float
    groups: int | None
    shifts: int | None
    options: Options
    progress: bool
    judge: Callable[[float], None] | None = None


@dataclass(frozen=True)
class Snapshot:
    """The data that one call works with: replacements for the user's Functions and Constants, and boundary values.

    A replay passes the tape's values so. By default a call reads the user's objects as they are now.
    """

    values: Values = LIVE
    boundary_values: Array | None = None


NOW = Snapshot()


@dataclass(frozen=True)
class Lifting:
    """The solution ``w`` of ``L w = 0`` under the Dirichlet data, with its load ``M w``, norm and error bound."""

    free: Array
    fixed: Array
    load: Array
    norm: float
    error: float

    @classmethod
    def of(cls, fixed: Array, system: System, calculus: Calculus, force: Array | float = 0.0) -> Lifting:
        """Solve ``K w = force`` on the free unknowns, under these fixed values."""
        result = calculus.evaluate(InversePower(1.0), Data(force - system.matrices.stiffness_coupling(fixed)), EXACT)
        free = result.vectors[0]
        load = calculus.mass(free) + system.matrices.mass_coupling(fixed)
        return cls(free, fixed, load, calculus.norm(free), float(result.errors[0]))


class State:
    """The matrices and solvers that an operator's calls share. Its other methods belong inside :meth:`call`."""

    def __init__(self, system: System, comms: Communicators, settings: Settings) -> None:
        self.system, self.comms, self.settings = system, comms, settings
        self.groups = settings.groups
        self.stats = self._unreported = Stats()
        self.boundary_values: Array = np.empty(0)
        self._inhomogeneous = False
        self._built: tuple[Engine, CommonNumbering] | None = None
        self._lifting: Lifting | None = None
        self._snapshots: list[Snapshot] = []  # of the calls under way, for A(u) in a source makes one inside another
        self._calls = 0
        with self.aside():
            pass  # so that bad data is refused at once

    @property
    def calculus(self) -> Calculus:
        """The functional calculus of the operator as it is in this call."""
        assert self._built is not None, "the operator is used outside a call"
        return Calculus(*self._built, self.settings.tol, self.stats)

    @property
    def lifting(self) -> Lifting | None:
        """The lifting of the present boundary data, or ``None`` if that data is zero."""
        if self._lifting is None and self._inhomogeneous:
            self._lifting = Lifting.of(self.boundary_values, self.system, self.calculus)
        return self._lifting

    @contextmanager
    def call(self, snapshot: Snapshot = NOW) -> Iterator[None]:
        """Enclose one call: rebuild what is stale, pause the tape, start fresh statistics, and translate failures."""
        outermost, start = not self._snapshots, time.perf_counter()
        if outermost:
            self.stats, self._unreported = replace(self._unreported, solve_time=0.0), Stats()
            start -= self.stats.setup_time
        self._snapshots.append(snapshot)
        self._calls += 1
        try:
            with stop_annotating(), snapshot.values.on_mesh(self.system.V.mesh()):
                self._refresh(snapshot)
                yield
        except SolveFailure as failure:
            raise ConvergenceError(str(failure)) from failure.__cause__
        finally:
            self._snapshots.pop()
            if outermost:
                self.stats.solve_time = time.perf_counter() - start - self.stats.setup_time

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Enclose an internal call, which keeps the last call's statistics and adds its set-up to those of the next."""
        last = self.stats
        try:
            with self.call():
                yield
        finally:
            self.stats, self._unreported = last, self.stats

    @contextmanager
    def assembling(self) -> Iterator[None]:
        """Enclose an assembly of the user's forms, in which ``A(u)`` may call this operator with another snapshot."""
        calls = self._calls
        with collectively(self.comms.across):
            yield
        if self._calls != calls:
            self._refresh(self._snapshots[-1])

    def read(self, name: str, source: Source, less_lifting: bool = False) -> Data:
        """Return the load of a checked source, without that of the lifting if ``less_lifting`` is set."""
        boundary = self.system.boundary
        with self.assembling():
            check_values(name, source, self.comms.mesh)
            is_load = not isinstance(source, fd.Function)
            load = assemble_load(name, with_new_cofunctions(source), self.system) if is_load else None
        lifting = self.lifting if less_lifting else None
        if load is not None:
            return Data(load) if lifting is None else Data(load - lifting.load, subtracted=lifting.norm)
        free, fixed = boundary.free_part(source), boundary.fixed_part(source)
        if lifting is None:
            return Data.of_values(free, fixed, self.system)
        # Subtracting before the product keeps data exact that has the boundary values.
        return replace(Data.of_values(free - lifting.free, fixed - lifting.fixed, self.system), subtracted=lifting.norm)

    def answer_to(self, judge: Callable[[float], None], tol: float) -> None:
        """Work to ``tol`` from now on, and hand each error bound to ``judge`` in place of a warning."""
        self.settings = replace(self.settings, tol=tol, judge=judge)

    def release(self) -> None:
        """Free the solvers and matrices. The next call builds them again."""
        self._drop_engine()
        self.system.release()
        collect_garbage(self.comms.mesh)

    def _refresh(self, snapshot: Snapshot) -> None:
        start, names = time.perf_counter(), self.system.NAMES
        own = self.system.stale(snapshot.values)
        flags = total(self.comms.world, [name in own for name in names], MPI.MAX)
        if flags.any() or self._built is None:
            self._drop_engine()
            with PETSc.Log.Event("FracLapSetUp"):
                self._rebuild([name for name, flag in zip(names, flags, strict=True) if flag], snapshot.values)
            self.stats.setup_time += time.perf_counter() - start
        self.stats.unknowns = self.system.matrices.pencil.size
        given = snapshot.boundary_values
        self._take_boundary_values(self.system.boundary.values() if given is None else given)

    def _take_boundary_values(self, values: Array) -> None:
        world = self.comms.world
        with collectively(world):
            require_finite("the data of `bcs`", [values])
        flags = total(world, [not np.array_equal(values, self.boundary_values), bool(values.any())], MPI.MAX)
        changed, self._inhomogeneous = flags.astype(bool).tolist()
        if changed:
            if self.comms.across.size > 1:
                self.calculus.numbering.require_equal("their boundary data", self.system.matrices.mass_coupling(values))
            self.boundary_values, self._lifting = values, None

    def _rebuild(self, names: list[str], values: Values) -> None:
        system, comms = self.system, self.comms
        with collectively(comms.across):
            system.assemble(names, values)
        numbering = CommonNumbering(comms, lambda: locations(system.V)[system.boundary.free])
        if comms.across.size > 1:
            self._require_equal_matrices(numbering)
        if self.groups is None:
            self.groups = self._default_groups()
        layout = Layout(comms, self.groups, numbering)
        matrices, settings = system.matrices, self.settings
        engine = Engine(
            matrices.pencil,
            matrices.modes.null,
            matrices.geometry,
            layout,
            options=settings.options,
            progress=settings.progress,
        )
        self._built = engine, numbering
        collect_garbage(comms.mesh)

    def _require_equal_matrices(self, numbering: CommonNumbering) -> None:
        pencil = self.system.matrices.pencil
        noise = numbering.from_first(pencil.noise(0))
        for product in pencil.K, pencil.M:
            scale = np.sqrt(product.diagonal + 1e-300)
            numbering.require_equal("their matrices", product.diagonal)
            numbering.require_equal("their matrices", product(noise / scale) / scale)

    def _default_groups(self) -> int:
        pencil, across = self.system.matrices.pencil, self.comms.across
        if needs_one_rank(self.settings.options):
            return self.comms.mesh.size
        # The spectrum is not known yet, so take the condition number of a uniform mesh.
        condition = math.pow(max(pencil.size, 1), 2 / self.system.matrices.geometry.dimension)
        shifts = self.settings.shifts or expected_shifts(condition, self.settings.tol / 2)
        return int(across.bcast(default_groups(self.comms.mesh, pencil.size, pencil.nonzeros, shifts // across.size)))

    def _drop_engine(self) -> None:
        if self._built is not None:
            self._built[0].destroy()
        self._built = self._lifting = None
