"""One algebraic multigrid hierarchy that serves every shift."""

from __future__ import annotations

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


class Hierarchy:
    """GAMG's interpolations for ``K + base M``, with the Galerkin matrices of that and of ``M`` on every level.

    The hierarchy of any other shift is then one ``axpy`` a level. ``modes`` are the smooth vectors that the coarse
    levels must represent.
    """

    def __init__(self, pencil: Pencil, base: float, modes: list[Array], options: Options) -> None:
        self._pencil, self._base, self._options = pencil, base, options
        self._defaults = {
            **({} if options.mentions("mg_levels_", "mg_fine_") else SMOOTHER),
            **({} if options.mentions("mg_coarse_") else COARSE_SOLVER),
        }
        self.matrix = pencil.shifted(base)
        """``K + shift M`` for the latest shift."""
        self._interpolations: list[PETSc.Mat] = []
        self._levels: list[tuple[PETSc.Mat, PETSc.Mat, PETSc.Mat]] = []  # base, mass and work matrix, fine to coarse
        with PETSc.Log.Event("FracLapCoarsen"):
            self._coarsen(modes)

    def _coarsen(self, modes: list[Array]) -> None:
        vectors = [self.matrix.createVecRight() for _ in modes]
        for vector, mode in zip(vectors, modes, strict=True):
            vector.array[:] = mode
        self.matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.matrix.comm))
        gamg = PETSc.PC().create(self.matrix.comm)
        gamg.setOperators(self.matrix)
        with self._options.completed({**COARSENING, **self._defaults}, pc_type="gamg"):
            self._options.configure(gamg)
            gamg.setUp()
        mass = self._pencil.M.mat
        for level in range(gamg.getMGLevels() - 1, 0, -1):
            interpolation = gamg.getMGInterpolation(level)
            product = mass.ptap(interpolation)
            base = gamg.getMGSmoother(level - 1).getOperators()[1].duplicate(copy=True)
            # A copy drops the work space that a product keeps for its next use.
            mass = product.duplicate(copy=True)
            product.destroy()
            # An aggregate with fewer unknowns than there are modes leaves empty columns, which get a unit diagonal.
            diagonal = base.getDiagonal()
            diagonal.array[mass.getDiagonal().array_r == 0] = 1.0
            base.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            base.setDiagonal(diagonal)
            if anywhere(self._pencil.comm, (diagonal.array_r <= 0).any()):
                raise ValueError(NOT_DEFINITE)
            share_pattern(base, mass)
            self._interpolations.append(interpolation)
            self._levels.append((base, mass, combine(base, 0.0, mass)))
        gamg.destroy()

    def cycle(self) -> PETSc.PC:
        """A multigrid preconditioner on the work matrices, which follows :meth:`set_shift`."""
        pc = PETSc.PC().create(self.matrix.comm)
        pc.setOptionsPrefix(self._options.prefix)
        pc.setOperators(self.matrix)
        pc.setType("mg")
        pc.setMGLevels(len(self._levels) + 1)
        for level, interpolation in enumerate(self._interpolations[::-1], start=1):
            pc.setMGInterpolation(level, interpolation)
        for level, matrix in enumerate([*(work for _, _, work in self._levels[::-1]), self.matrix]):
            pc.getMGSmoother(level).setOperators(matrix)
        with self._options.completed(
            self._defaults, pc_type="mg", pc_mg_galerkin="none", pc_mg_levels=pc.getMGLevels()
        ):
            self._options.configure(pc)
            pc.setUp()
            pc.setUpOnBlocks()
        return pc

    def set_shift(self, shift: float) -> None:
        """Put the coarse levels of ``K + shift M`` into the work matrices."""
        for base, mass, work in self._levels:
            combine(base, shift - self._base, mass, work)
