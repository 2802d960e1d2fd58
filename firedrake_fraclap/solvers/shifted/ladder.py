"""The search for a solver that suits the operator, from the fastest to the most robust."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from petsc4py import PETSc

from ...quadrature.rule import Array
from ..errors import Unsuitable
from ..nullspace import NullSpace
from ..pencil import Pencil
from ..spectrum import tiny_shift, white_noise
from .factors import DirectSolver, can_factor, factor_bytes
from .hierarchy import Geometry, Hierarchy
from .interface import ShiftedSolver
from .krylov import KrylovSolver
from .lanes.solver import LaneSolver
from .lines import Lines, find_lines
from .multigrid import GAUSS_SEIDEL, INCOMPLETE_CHOLESKY, USERS_OWN, Smoother
from .options import Options

# The iterations in which a probe must gain its four digits.
_GEOMETRIC = 12  # a mesh hierarchy that needs more does not suit the operator, as under strong anisotropy
_GOOD = 24  # a shift then takes up to about 40 at the default tol
_FAIR = 50
_BEARABLE = 150
_LAST_RESORT = 10_000


@dataclass(frozen=True)
class Rung:
    """A way to make a solver, and the iterations that its probe may take."""

    make: Callable[[], ShiftedSolver]
    most: int


class Ladder:
    """The solvers that ``options`` allow, in the order in which they are tried. Factors may take ``budget`` bytes."""

    def __init__(
        self, pencil: Pencil, nullspace: NullSpace, geometry: Geometry, options: Options, budget: float
    ) -> None:
        self._pencil, self._nullspace, self._geometry = pencil, nullspace, geometry
        self._options, self._budget = options, budget
        self._shift = tiny_shift(pencil, nullspace)
        self._step = 0
        self.coarsenings = 0

    def climb(self, beyond_last: bool = False) -> tuple[ShiftedSolver, Rung, Array]:
        """The first solver whose probe succeeds, its rung, and the probe's vector. Else raise :class:`Unsuitable`."""
        load, causes = white_noise(self._pencil, self._nullspace), []
        for step, rung in enumerate(self._rungs()):
            if step < self._step + beyond_last:
                continue
            solver = None
            try:
                solver = rung.make()
                vector = solver.probe(self._shift, load, rung.most)
            except Unsuitable as cause:
                causes.append(str(cause))
                if solver is not None:
                    solver.close()
                continue
            self._step = step
            return solver, rung, vector
        raise Unsuitable(f"no solver suits this operator: {'; '.join(dict.fromkeys(causes))}. Try `pc_type: cholesky`")

    def unproven(self) -> ShiftedSolver:
        """The KSP that the options ask for, without a probe, so that only its true residuals are believed."""
        if self._options.multigrid:
            return self._krylov(self._first_smoother)
        return KrylovSolver(self._pencil, self._nullspace, self._options)

    def _rungs(self) -> Iterator[Rung]:
        if self._geometric is not None:
            yield Rung(partial(self._fastest, self._geometric), _GEOMETRIC)
        if self._first_smoother is USERS_OWN:
            yield Rung(self._fastest, _LAST_RESORT)
            return
        yield Rung(self._fastest, _GOOD)
        yield Rung(self._along_lines, _GOOD)
        if self._options.lanes:  # they are so much faster that they may take more iterations
            yield Rung(self._fastest, _FAIR)
        yield Rung(partial(self._krylov, INCOMPLETE_CHOLESKY), _FAIR)
        pencil, options, dimension = self._pencil, self._options, self._geometry.dimension
        if options.automatic and can_factor(pencil) and factor_bytes(pencil, dimension) <= self._budget:
            yield Rung(partial(DirectSolver, pencil, options, dimension, self._budget), 1)
        yield Rung(self._fastest, _BEARABLE)
        yield Rung(partial(self._krylov, INCOMPLETE_CHOLESKY), _LAST_RESORT)
        yield Rung(partial(self._krylov, GAUSS_SEIDEL), _LAST_RESORT)

    def _fastest(self, hierarchy: Hierarchy | None = None) -> ShiftedSolver:
        if self._options.lanes:
            return LaneSolver(hierarchy or self._algebraic, self._nullspace, self._options)
        return self._krylov(self._first_smoother, hierarchy)

    def _krylov(self, smoother: Smoother, hierarchy: Hierarchy | None = None) -> ShiftedSolver:
        return KrylovSolver(self._pencil, self._nullspace, self._options, hierarchy or self._algebraic, smoother)

    def _along_lines(self) -> ShiftedSolver:
        lines, hierarchy = self._lines
        return self._krylov(replace(INCOMPLETE_CHOLESKY, label=" with line smoothing", part=lines.within), hierarchy)

    @property
    def _first_smoother(self) -> Smoother:
        return USERS_OWN if self._options.mentions("mg_levels_", "mg_fine_") else GAUSS_SEIDEL

    @cached_property
    def _geometric(self) -> Hierarchy | None:
        given = [] if self._options.given.get("pc_type") == "gamg" else self._geometry.interpolations()
        return self._coarsen("shared geometric multigrid", given) if given else None

    @cached_property
    def _algebraic(self) -> Hierarchy:
        return self._coarsen("shared AMG")

    @cached_property
    def _lines(self) -> tuple[Lines, Hierarchy]:
        lines = find_lines(self._pencil)
        return lines, self._coarsen("shared AMG", [lines.interpolation])

    def _coarsen(self, name: str, given: Sequence[PETSc.Mat] = ()) -> Hierarchy:
        self.coarsenings += 1
        base = self._shift if self._nullspace.dimension else 0.0
        return Hierarchy(self._pencil, base, self._options, name=name, modes=self._geometry.modes, given=given)
