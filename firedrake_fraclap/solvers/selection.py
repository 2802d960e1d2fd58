"""The choice between the shared hierarchy, kept factors and the user's own solver."""

from __future__ import annotations

from functools import cached_property

from ..quadrature.rule import Array
from .factors import MOST_KEPT, DirectSolver, factor_bytes
from .hierarchy import Hierarchy
from .kernel import Kernel
from .krylov import KrylovSolver
from .options import Options, private_options
from .pencil import Pencil
from .spectrum import Spectrum, enclose, mass_floor, tiny_shift

# From benchmarks/solver_choice.py, by the dimension of the mesh.
FACTORS_AT_ONCE = {1: float("inf"), 2: 3_000, 3: 400}
"""Up to this many unknowns, factors beat multigrid even for one solve."""
FACTORS_WHEN_REPEATED = {2: 100_000, 3: 5_000}
"""Up to this many, they win once the same shifts have come back ``REPEATS`` times."""
REPEATS = 4
AUTOMATIC_BUDGET = 2.0**30  # bytes of factors on a rank that nobody asked for


class Solvers:
    """The solvers of one group, each built when it is first needed.

    ``memory`` is the bytes that a rank has, and ``modes`` are the smooth vectors for multigrid.
    """

    def __init__(
        self, pencil: Pencil, kernel: Kernel, modes: list[Array], dimension: int, options: Options, memory: float
    ) -> None:
        self._pencil, self._kernel, self._modes, self._options = pencil, kernel, modes, options
        self._budget = min(memory / 4, AUTOMATIC_BUDGET) if options.automatic else memory / 4
        self._fitting = min(MOST_KEPT, int(self._budget / factor_bytes(pencil, dimension)))
        free = options.automatic and pencil.comm.size == 1
        self._always_direct = options.direct or (free and pencil.size <= FACTORS_AT_ONCE[dimension])
        self._may_switch = free and pencil.size <= FACTORS_WHEN_REPEATED.get(dimension, 0)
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
        try:
            return enclose(self._pencil, self._kernel, solver, floor)
        finally:
            solver.destroy()

    def choose(self, shifts: Array) -> None:
        """Pick the solver for a call with these shifts."""
        if self._may_switch and not self._always_direct:
            key = shifts[: MOST_KEPT + 1].tobytes()
            self._uses[key] = self._uses.pop(key, 0) + 1
            if len(self._uses) > 8:
                del self._uses[next(iter(self._uses))]
            # Sets of shifts that take turns must all fit, or they would evict each other at every call.
            regulars = sum(len(each) // shifts.itemsize for each, uses in self._uses.items() if uses > REPEATS)
            self.iterative = self._uses[key] <= REPEATS or regulars > self._fitting
        if not self.iterative:
            self.direct.expect(shifts)

    def reset(self) -> None:
        """Free the KSPs, which a failure can leave in any state. The hierarchy stays."""
        for name in "direct", "krylov":
            if name in vars(self):
                vars(self).pop(name).destroy()

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return self._coarsen(self._options)

    def _coarsen(self, options: Options) -> Hierarchy:
        self.coarsenings += 1
        return Hierarchy(self._pencil, tiny_shift(self._pencil, self._kernel), self._modes, options)
