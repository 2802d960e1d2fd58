"""The search for a solver that suits the operator, from the fastest to the most robust."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from ...checks import warn
from ...parallel.collective import anywhere
from ...quadrature.rule import Array
from ..errors import TRY_FACTORS, Unsuitable
from ..nullspace import NullSpace
from ..pencil import Pencil
from ..spectrum import tiny_shift, white_noise
from .factors import DirectSolver, can_factor, factor_bytes
from .hierarchy import Descent, Geometry, Hierarchy
from .interface import ShiftedSolver
from .krylov import KrylovSolver
from .lanes.kernels import can_load_kernels
from .lanes.solver import LaneSolver
from .lines import Lines, find_lines
from .multigrid import GAUSS_SEIDEL, INCOMPLETE_CHOLESKY, USERS_OWN, Smoother, along
from .options import Options

# The iterations in which a probe must gain its four digits.
_GEOMETRIC = 12  # a mesh hierarchy that needs more does not suit the operator, as under strong anisotropy
_GOOD = 24  # a shift then takes up to about 40 at the default tol
_FAIR = 50
_BEARABLE = 150
_LAST_RESORT = 10_000

_CONTRAST = 1e3  # in K_ii / M_ii, from which a second probe looks at the stiffest rows

_NO_MUMPS = (
    "multigrid is slow for this operator, and without MUMPS a group of several ranks has no factors; pass `groups` "
    "equal to the rank count, so that each rank has its own"
)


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
        self._hierarchies: dict[int, Hierarchy] = {}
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
                vector = self._probe(solver, load, rung.most)
            except Unsuitable as cause:
                causes.append(str(cause))
                if solver is not None:
                    solver.close()
                continue
            self._step = step
            return solver, rung, vector
        raise Unsuitable(f"no solver suits this operator: {'; '.join(dict.fromkeys(causes))}. {TRY_FACTORS}")

    def unproven(self) -> ShiftedSolver:
        """The KSP that the options ask for, without a probe, so that only its true residuals are believed."""
        if self._options.multigrid:
            return self._krylov(self._first_smoother)
        return KrylovSolver(self._pencil, self._nullspace, self._options)

    def _probe(self, solver: ShiftedSolver, load: Array, most: int) -> Array:
        """Levels that ignore the matrix may miss a mode inside a stiff region, where white noise has little energy."""
        pencil, quality = self._pencil, 1.0
        ratios = pencil.diagonal_ratios
        if self._descents and anywhere(pencil.comm, (_CONTRAST * ratios < pencil.stiffest).any()):
            stiff = self._nullspace.split_load(load * np.sqrt(ratios / pencil.stiffest))[0]
            solver.probe(self._shift, stiff, most)
            quality = solver.quality
        vector = solver.probe(self._shift, load, most)
        solver.quality = min(solver.quality, quality)
        return vector

    def _rungs(self) -> Iterator[Rung]:
        # An operator that a mesh hierarchy or lower degrees do not suit may still suit GAMG, which reads the matrix.
        counts = [*range(len(self._descents), -1, -1)]  # of the descents that are taken
        if self._descents and self._descents[-1].geometric:
            yield Rung(partial(self._fastest, counts.pop(0)), _GEOMETRIC)
        if self._first_smoother is USERS_OWN:
            yield from (Rung(partial(self._fastest, count), _GOOD if count else _LAST_RESORT) for count in counts)
            return
        yield from (Rung(partial(self._fastest, count), _GOOD) for count in counts)
        yield Rung(self._along_lines, _GOOD)
        if self._has_lanes:  # they are so much faster that they may take more iterations
            yield from (Rung(partial(self._fastest, count), _FAIR) for count in counts)
        yield Rung(partial(self._krylov, INCOMPLETE_CHOLESKY), _FAIR)
        pencil, options, dimension = self._pencil, self._options, self._geometry.dimension
        if options.automatic and can_factor(pencil) and factor_bytes(pencil, dimension) <= self._budget:
            yield Rung(partial(DirectSolver, pencil, options, dimension, self._budget), 1)
        elif options.automatic and pencil.comm.size * factor_bytes(pencil, dimension) <= self._budget:
            warn(_NO_MUMPS, RuntimeWarning)
        yield Rung(self._fastest, _BEARABLE)
        yield Rung(partial(self._krylov, INCOMPLETE_CHOLESKY), _LAST_RESORT)
        yield Rung(partial(self._krylov, GAUSS_SEIDEL), _LAST_RESORT)

    def _fastest(self, descents: int = 0) -> ShiftedSolver:
        if self._has_lanes:
            return LaneSolver(self._hierarchy(descents), self._nullspace, self._options)
        return self._krylov(self._first_smoother, self._hierarchy(descents))

    def _krylov(self, smoother: Smoother, hierarchy: Hierarchy | None = None) -> ShiftedSolver:
        return KrylovSolver(self._pencil, self._nullspace, self._options, hierarchy or self._hierarchy(0), smoother)

    def _along_lines(self) -> ShiftedSolver:
        lines, hierarchy = self._lines
        return self._krylov(along(lines), hierarchy)

    @cached_property
    def _has_lanes(self) -> bool:
        return self._options.lanes and can_load_kernels(self._pencil.comm)

    @property
    def _first_smoother(self) -> Smoother:
        return USERS_OWN if self._options.mentions("mg_levels_", "mg_fine_") else GAUSS_SEIDEL

    @cached_property
    def _descents(self) -> list[Descent]:
        return self._geometry.descents() if self._options.descends else []

    def _hierarchy(self, descents: int) -> Hierarchy:
        """The one in which GAMG takes over after so many of the descents."""
        if descents not in self._hierarchies:
            taken = self._descents[:descents]
            name = "shared geometric multigrid" if any(each.geometric for each in taken) else "shared AMG"
            name += "" if all(each.geometric for each in taken) else " below lower degrees"
            given = [matrix for each in taken for matrix in each.interpolations]
            self._hierarchies[descents] = self._coarsen(name, given, (taken[-1] if taken else self._geometry).modes)
        return self._hierarchies[descents]

    @cached_property
    def _lines(self) -> tuple[Lines, Hierarchy]:
        lines = find_lines(self._pencil)
        return lines, self._coarsen("shared AMG", [lines.interpolation], modes=[])

    def _coarsen(self, name: str, given: Sequence[PETSc.Mat], modes: list[Array]) -> Hierarchy:
        self.coarsenings += 1
        base = self._shift if self._nullspace.dimension else 0.0
        return Hierarchy(self._pencil, base, self._options, name=name, modes=modes, given=given)
