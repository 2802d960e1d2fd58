"""One multigrid hierarchy that serves every shift."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from ..quadrature.rule import Array
from .collective import anywhere
from .errors import NOT_DEFINITE
from .options import Options
from .pencil import Pencil, combine, share_pattern

# Both thresholds mainly drop couplings that only M has, which otherwise spoil the aggregates and fill the levels.
COARSENING: dict[str, Any] = {
    "pc_gamg_threshold": 0.007,
    "pc_gamg_prolongator_filter": 0.002,
    "pc_gamg_coarse_eq_limit": 100,
}
SMOOTHER: dict[str, Any] = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1, "mg_levels_pc_type": "sor"}
# GAMG leaves the coarsest grid on one rank, so block Jacobi is exact there.
COARSE_SOLVER: dict[str, Any] = {
    "mg_coarse_pc_type": "bjacobi",
    "mg_coarse_sub_pc_type": "cholesky",
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}


@dataclass(frozen=True)
class _Level:
    interpolation: PETSc.Mat  # to the next finer level
    base: PETSc.Mat
    mass: PETSc.Mat
    work: PETSc.Mat


@dataclass(frozen=True)
class Geometry:
    """What the matrices alone do not tell about a problem.

    Attributes
    ----------
    dimension : int
        Of the mesh.
    modes : list of numpy.ndarray
        The smooth vectors that the coarse levels must represent.
    interpolations : callable
        Makes the interpolations of a mesh hierarchy, from fine to coarse, if there is one.
    """

    dimension: int
    modes: list[Array]
    interpolations: Callable[[], list[PETSc.Mat]] = list


class Hierarchy:
    """Interpolations, with the Galerkin matrices of ``K + base M`` and of ``M`` on every level.

    The hierarchy of any other shift is then one ``axpy`` a level. The first interpolations may be ``given``, for a
    scalar problem. GAMG makes the rest.
    """

    def __init__(
        self, pencil: Pencil, base: float, modes: list[Array], options: Options, given: Sequence[PETSc.Mat] = ()
    ) -> None:
        self._pencil, self._base, self._options = pencil, base, options
        self._defaults = {
            **({} if options.mentions("mg_levels_", "mg_fine_") else SMOOTHER),
            **({} if options.mentions("mg_coarse_") else COARSE_SOLVER),
        }
        self.name = "shared geometric multigrid" if given else "shared AMG"
        self.matrix = pencil.shifted(base)
        """``K + shift M`` for the latest shift."""
        self._levels: list[_Level] = []  # from fine to coarse
        with PETSc.Log.Event("FracLapCoarsen"):
            coarsest = self.matrix
            for interpolation in given:
                coarsest = self._add_level(interpolation, coarsest.ptap(interpolation)).work
            if not given:
                self._set_modes(modes)
            self._coarsen(coarsest)

    def _set_modes(self, modes: list[Array]) -> None:
        vectors = [self.matrix.createVecRight() for _ in modes]
        for vector, mode in zip(vectors, modes, strict=True):
            vector.array[:] = mode
        self.matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.matrix.comm))

    def _coarsen(self, matrix: PETSc.Mat) -> None:
        gamg = PETSc.PC().create(matrix.comm)
        gamg.setOperators(matrix)
        with self._options.completed({**COARSENING, **self._defaults}, pc_type="gamg"):
            self._options.configure(gamg)
            gamg.setUp()
        for level in range(gamg.getMGLevels() - 1, 0, -1):
            self._add_level(gamg.getMGInterpolation(level), gamg.getMGSmoother(level - 1).getOperators()[1])
        gamg.destroy()

    def _add_level(self, interpolation: PETSc.Mat, galerkin: PETSc.Mat) -> _Level:
        product = (self._levels[-1].mass if self._levels else self._pencil.M.mat).ptap(interpolation)
        # A copy drops the work space that a product keeps for its next use.
        base, mass = galerkin.duplicate(copy=True), product.duplicate(copy=True)
        galerkin.destroy()
        product.destroy()
        # An aggregate with fewer unknowns than there are modes leaves empty columns, which get a unit diagonal.
        diagonal = base.getDiagonal()
        diagonal.array[mass.getDiagonal().array_r == 0] = 1.0
        base.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        base.setDiagonal(diagonal)
        if anywhere(self._pencil.comm, (diagonal.array_r <= 0).any()):
            raise ValueError(NOT_DEFINITE)
        share_pattern(base, mass)
        self._levels.append(_Level(interpolation, base, mass, combine(base, 0.0, mass)))
        return self._levels[-1]

    def cycle(self) -> PETSc.PC:
        """A multigrid preconditioner on the work matrices, which follows :meth:`set_shift`."""
        pc = PETSc.PC().create(self.matrix.comm)
        pc.setOptionsPrefix(self._options.prefix)
        pc.setOperators(self.matrix)
        pc.setType("mg")
        pc.setMGLevels(len(self._levels) + 1)
        for number, level in enumerate(self._levels[::-1]):
            pc.setMGInterpolation(number + 1, level.interpolation)
            pc.getMGSmoother(number).setOperators(level.work)
        pc.getMGSmoother(len(self._levels)).setOperators(self.matrix)
        with self._options.completed(
            self._defaults, pc_type="mg", pc_mg_galerkin="none", pc_mg_levels=pc.getMGLevels()
        ):
            self._options.configure(pc)
            pc.setUp()
            pc.setUpOnBlocks()
        return pc

    def set_shift(self, shift: float) -> None:
        """Put the coarse levels of ``K + shift M`` into the work matrices."""
        for level in self._levels:
            combine(level.base, shift - self._base, level.mass, level.work)
