"""Functions of one discrete operator, kept in step with its data. Every public call goes through here."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc
from pyadjoint import stop_annotating

from .discretisation.loads import Data, Lifting, read
from .discretisation.system import System
from .discretisation.terminals import require_finite
from .members import Members
from .parallel.collective import anywhere, collectively, total
from .parallel.groups import Layout, collect_garbage, default_groups
from .quadrature.functions import Identity, InversePower, SpectralFunction
from .quadrature.rule import Array
from .solvers.engine import Engine, Result
from .solvers.errors import SolveFailure
from .solvers.pencil import EPS
from .solvers.shifted.options import Options
from .solvers.stats import Stats

_EXACT = EPS  # the tolerance of solves whose errors a power of L goes on to amplify


class Calculus:
    """The system, its engine and its lifting. All methods but :meth:`call` belong inside that context.

    ``shifts`` is the number of solves expected in a call, or ``None`` for a default rule.
    """

    def __init__(
        self,
        system: System,
        members: Members,
        tol: float,
        groups: int | None,
        shifts: int | None,
        options: Options,
        progress: bool,
    ) -> None:
        self.system, self.members, self.tol = system, members, tol
        self.options, self._progress = options, progress
        self._engine: Engine | None = None
        self._lifting: Lifting | None = None
        self._boundary_values: Array = np.empty(0)
        self._depth = self._calls = 0
        self.groups, self._expected_shifts = groups, shifts
        self.stats = self._unreported = Stats()
        with self.call():
            pass
        self._unreported = self.stats

    @property
    def engine(self) -> Engine:
        """The engine for the present data."""
        if self._engine is None:
            raise RuntimeError("the operator is used outside Calculus.call()")
        return self._engine

    @contextmanager
    def call(self, boundary_values: Array | None = None) -> Iterator[None]:
        """One public call: up to date, off the tape, with fresh statistics and Firedrake's error for a failure."""
        outermost, start = not self._depth, time.perf_counter()
        if outermost:
            self.stats, self._unreported = replace(self._unreported, solve_time=0.0), Stats()
            start -= self.stats.setup_time
        elif boundary_values is None:
            boundary_values = self._boundary_values
        self._depth, self._calls = self._depth + 1, self._calls + 1
        try:
            with stop_annotating():
                self._refresh(boundary_values)
                yield
        except SolveFailure as failure:
            raise ConvergenceError(str(failure)) from failure.__cause__
        finally:
            self._depth -= 1
            if outermost:
                self.stats.solve_time = time.perf_counter() - start - self.stats.setup_time

    @contextmanager
    def aside(self) -> Iterator[None]:
        """A call that leaves the statistics of the last one standing, and whose set-up counts towards the next."""
        last = self.stats
        try:
            with self.call():
                yield
        finally:
            self.stats, self._unreported = last, self.stats

    def read(self, name: str, source: Any, lifted: bool = False) -> Data:
        """The data of a checked source, less the lifting if ``lifted``."""
        lifting, calls = self.lifting() if lifted else None, self._calls
        with collectively(self.members.across):
            data = read(name, source, self.system, lifting)
        if self._calls != calls:
            # A(u) in the source has called this operator, perhaps with other coefficients put in.
            self._refresh(self._boundary_values)
        return data

    def evaluate(self, function: SpectralFunction, data: Data, tol: float) -> Result:
        """``function(L)`` of the data."""
        self.members.require_equal("their data", data.load)
        return self.engine.evaluate(function, data.load, tol, self.stats, data.vector)

    def vector(self, data: Data) -> Array:
        """The projection of the data on the free degrees of freedom, to rounding."""
        agreed = not anywhere(self.members.across, not data.exact)
        if agreed and data.vector is not None:
            self.members.require_equal("their data", data.load)
            return data.vector
        return self.evaluate(Identity(), data, _EXACT).vectors[0]

    def data(self, vector: Array) -> Data:
        """A vector on the free degrees of freedom as data."""
        return Data(self.system.pencil.M(vector), vector, exact=True)

    def whole_powers(self, count: int, data: Data) -> list[Array]:
        """The vectors ``u, L u, …`` of the data ``u``, ``count`` in all."""
        vectors = [self.vector(data)]
        while len(vectors) < count:
            vectors.append(self.vector(Data(self.system.pencil.K(vectors[-1]))))
        return vectors

    def power(self, s: float, data: Data, tol: float) -> Result:
        """``Lˢ`` of the data: whole products with ``K``, then an inverse power below 1."""
        pencil, whole = self.system.pencil, math.ceil(s)
        vectors = self.whole_powers(whole, data)
        result = self.evaluate(InversePower(whole - s), Data(pencil.K(vectors[-1])), tol)
        if self.engine.trivial:
            return replace(result, dropped=0.0)
        # The remaining power amplifies the rounding in the first product, and in each vector that came from a solve.
        noises = [
            (1, pencil.K.diagonal / pencil.M.diagonal * vectors[0] / 2),
            *list(enumerate(vectors))[int(data.exact) :],
        ]
        noises += [] if self._lifting is None else [(0, self._lifting.vector)]
        noise = 2 * EPS * sum(pencil.norm(vector) * (3 * pencil.stiffest) ** (s - done) for done, vector in noises)
        return replace(result, errors=result.errors + noise, dropped=0.0)

    @property
    def boundary_values(self) -> Array:
        """The Dirichlet data in use."""
        return self._boundary_values

    def lifting(self) -> Lifting | None:
        """The solution of ``L w = 0`` under the Dirichlet data, or ``None`` if that data is zero."""
        if self._lifting is None and self._inhomogeneous:
            couplings, values = self.system.couplings, self._boundary_values
            result = self.evaluate(InversePower(1.0), Data(-couplings["stiffness"](values)), _EXACT)
            load = self.system.pencil.M(result.vectors[0]) + couplings["mass"](values)
            self._lifting = Lifting(result.vectors[0], values, load, float(result.errors[0]))
        return self._lifting

    def lift(self, free: Array) -> Array:
        """All degrees of freedom of a result, with the lifting added."""
        lifting = self.lifting()
        return self.system.boundary.join(free if lifting is None else free + lifting.vector, self._boundary_values)

    def release(self) -> None:
        """Free the solvers and matrices. The next call builds them again."""
        self._drop_engine()
        self.system.release()
        collect_garbage(self.members.comm)

    def _refresh(self, boundary_values: Array | None) -> None:
        start, world = time.perf_counter(), self.members.world
        stale = self.system.stale()
        flags = total(world, [name in stale for name in self.system.watches], MPI.MAX)
        if flags.any() or self._engine is None:
            self._drop_engine()
            with PETSc.Log.Event("FracLapSetUp"):
                self._rebuild([name for name, flag in zip(self.system.watches, flags, strict=True) if flag])
            self.stats.setup_time += time.perf_counter() - start
        self.stats.unknowns = self.system.pencil.size
        if boundary_values is None:
            boundary_values = self.system.boundary.values()
        with collectively(world):
            require_finite("the data of `bcs`", [boundary_values])
        changed, self._inhomogeneous = total(
            world, [not np.array_equal(boundary_values, self._boundary_values), bool(boundary_values.any())], MPI.MAX
        )
        if changed:
            self.members.require_equal("their boundary data", boundary_values)
            self._boundary_values, self._lifting = boundary_values, None

    def _rebuild(self, names: list[str]) -> None:
        system, members = self.system, self.members
        with collectively(members.across):
            system.assemble(names)
        pencil, dimension = system.pencil, system.geometry.dimension
        if members.across.size > 1:
            members.require_equal("their boundary conditions", system.boundary.free * 1.0)
            for product in pencil.K, pencil.M:
                scale = np.sqrt(product.diagonal + 1e-300)
                members.require_equal("their matrices", product.diagonal)
                members.require_equal("their matrices", product(pencil.noise(0) / scale) / scale)
        if self.groups is None:
            # The spectrum is not known yet, so take its width from the size of a uniform mesh.
            width = math.log(16 * max(pencil.size, 1) ** (2 / dimension))
            shifts = self._expected_shifts or math.ceil(width * math.log(8 / self.tol) / (2 * math.pi**2))
            own = default_groups(members.comm, pencil.size, pencil.nonzeros, shifts // members.across.size)
            self.groups = members.across.bcast(own)
        layout = Layout(members.comm, self.groups, members.across)
        self._engine = Engine(
            pencil, system.null_vectors, system.geometry, layout, members.world, self.options, self._progress
        )
        collect_garbage(members.comm)

    def _drop_engine(self) -> None:
        if self._engine is not None:
            self._engine.destroy()
        self._engine = self._lifting = None
