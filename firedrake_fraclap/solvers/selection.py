"""The choice between the shared hierarchy, kept factors and the user's own solver."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

from ..quadrature.rule import Array
from .errors import SolveFailure
from .factors import MOST_KEPT, DirectSolver, factor_bytes
from .hierarchy import Geometry, Hierarchy
from .kernel import Kernel
from .krylov import KrylovSolver
from .options import Options, private_options
from .pencil import Pencil
from .spectrum import Spectrum, enclose, mass_floor, tiny_shift, white_noise

FACTORS_AT_ONCE = {1: math.inf, 2: 600, 3: 300}
"""By dimension: up to this many unknowns, factors beat multigrid even for one solve (benchmarks/solver_choice.py)."""

_AUTOMATIC_BUDGET = 2.0**30  # bytes of factors on a rank that nobody asked for
_GEOMETRIC_ITERATIONS = 10  # to gain four digits; a mesh hierarchy that needs more does not suit the operator


def break_even(unknowns: int, dimension: int) -> float:
    """The calls after which multigrid has lost as much time to kept factors as it takes to make them.

    Switching then costs at most twice what the best choice in hindsight would (benchmarks/solver_choice.py).
    """
    return max(2.0, unknowns / 60 if dimension == 3 else math.sqrt(unknowns) / 14)


class Solvers:
    """The solvers of one group, each built when it is first needed. ``memory`` is the bytes that a rank has."""

    def __init__(self, pencil: Pencil, kernel: Kernel, geometry: Geometry, options: Options, memory: float) -> None:
        self._pencil, self._kernel, self._geometry, self._options = pencil, kernel, geometry, options
        self._budget = min(memory / 4, _AUTOMATIC_BUDGET) if options.automatic else memory / 4
        self._fitting = min(MOST_KEPT, int(self._budget / factor_bytes(pencil, geometry.dimension)))
        free = options.automatic and pencil.comm.size == 1
        self._always_direct = options.direct or (free and pencil.size <= FACTORS_AT_ONCE[geometry.dimension])
        self._patience = break_even(pencil.size, geometry.dimension) if free else math.inf
        self._uses: dict[bytes, int] = {}
        self._quality = 1.0
        self.iterative = not self._always_direct
        self.coarsenings = 0

    @cached_property
    def direct(self) -> DirectSolver:
        """The solver with kept factors."""
        return DirectSolver(self._pencil, self._options, self._budget)

    @cached_property
    def krylov(self) -> KrylovSolver:
        """The iterative solver."""
        solver = KrylovSolver(self._pencil, self._hierarchy if self._options.multigrid else None, self._options)
        solver.quality = self._quality
        return solver

    @property
    def current(self) -> DirectSolver | KrylovSolver:
        """The solver that :meth:`choose` picked."""
        return self.krylov if self.iterative else self.direct

    def spectrum(self) -> Spectrum:
        """Bound the spectrum. That takes a solver which can tell a definite matrix, so never one of the user's."""
        floor = mass_floor(self._pencil)
        if self.iterative and self._options.multigrid:
            spectrum = enclose(self._pencil, self._kernel, self.krylov, floor)
            self._quality = self.krylov.quality
            return spectrum
        options = private_options()
        solver: DirectSolver | KrylovSolver
        if self._always_direct:
            solver = DirectSolver(self._pencil, options, 0.0)
        else:
            solver = KrylovSolver(self._pencil, self._coarsen(options), options)
        with contextlib.closing(solver):
            return enclose(self._pencil, self._kernel, solver, floor)

    def choose(self, shifts: Array) -> None:
        """Pick the solver for a call with these shifts."""
        if not self._always_direct:
            key = shifts[: MOST_KEPT + 1].tobytes()
            self._uses[key] = self._uses.pop(key, 0) + 1
            if len(self._uses) > 8:
                del self._uses[next(iter(self._uses))]
            # Sets of shifts that take turns must all fit, or they would evict each other at every call.
            regulars = sum(len(each) // shifts.itemsize for each, uses in self._uses.items() if uses > self._patience)
            self.iterative = self._uses[key] <= self._patience or regulars > self._fitting
        if not self.iterative:
            self.direct.expect(shifts)

    def reset(self) -> None:
        """Free the KSPs, which a failure can leave in any state. The hierarchy stays."""
        for name in "direct", "krylov":
            if name in vars(self):
                vars(self).pop(name).close()

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        """On the mesh hierarchy if there is one and it proves good, which it does not for strong anisotropy."""
        given = [] if self._options.given.get("pc_type") == "gamg" else self._geometry.interpolations()
        if given:
            with contextlib.suppress(SolveFailure, ValueError):
                hierarchy = self._coarsen(self._options, given)
                with contextlib.closing(KrylovSolver(self._pencil, hierarchy, self._options)) as trial:
                    load = white_noise(self._pencil, self._kernel)
                    trial.probe(tiny_shift(self._pencil, self._kernel), load, _GEOMETRIC_ITERATIONS)
                return hierarchy
        return self._coarsen(self._options)

    def _coarsen(self, options: Options, given: Sequence[PETSc.Mat] = ()) -> Hierarchy:
        self.coarsenings += 1
        return Hierarchy(self._pencil, tiny_shift(self._pencil, self._kernel), self._geometry.modes, options, given)
