"""PETSc's multigrid preconditioner on the shared hierarchy, for one shift at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..pencil import combine
from .hierarchy import Hierarchy
from .options import Options


@dataclass(frozen=True)
class Smoother:
    """The options of PETSc's smoother, and what ``stats.solver`` adds for them."""

    options: dict[str, Any]
    label: str = ""


USERS_OWN = Smoother({})

GAUSS_SEIDEL = Smoother({"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"})

# Under anisotropy each unknown is tied to a line of others, which an incomplete factorisation all but solves.
# It breaks down on hexahedra and quadrilaterals unless it is shifted and damped.
INCOMPLETE_CHOLESKY = Smoother(
    {
        "ksp_type": "chebyshev",
        "ksp_max_it": 2,
        "esteig_ksp_type": "cg",  # GMRES loses the largest eigenvalue to rounding, and the cycle its definiteness
        "pc_type": "bjacobi",
        "sub_pc_type": "icc",
        "sub_pc_factor_shift_type": "positive_definite",
    },
    label=" with ICC",
)

# Incomplete Cholesky on the lines that a rank has gathered, in an order that follows them.
_GATHERED = {"pc_type": "asm", "pc_asm_type": "basic", "pc_asm_overlap": 0, "sub_pc_factor_mat_ordering_type": "rcm"}
LINES = Smoother(INCOMPLETE_CHOLESKY.options | _GATHERED, label=" with line smoothing")

# GAMG leaves the coarsest grid on one rank, so block Jacobi is exact there.
_COARSE_SOLVER: dict[str, Any] = {
    "mg_coarse_pc_type": "bjacobi",
    "mg_coarse_sub_pc_type": "cholesky",
    "mg_coarse_sub_pc_factor_zeropivot": 0.0,
}


class Multigrid:
    """A ``PCMG`` on work matrices that follow :meth:`set_shift`. ``matrix`` is the finest, which the caller updates."""

    def __init__(self, hierarchy: Hierarchy, smoother: Smoother, matrix: PETSc.Mat, options: Options) -> None:
        self._hierarchy, self._shift = hierarchy, hierarchy.base
        self.name = hierarchy.name + smoother.label
        self._matrices = [matrix, *(combine(level.stiffness, 0.0, level.mass) for level in hierarchy.levels)]
        defaults = {f"mg_levels_{key}": value for key, value in smoother.options.items()}
        # In some units Chebyshev's estimate would end at once on PETSc's absolute tolerance, and the cycle be singular.
        defaults["mg_levels_esteig_ksp_atol"] = 0
        if options.mentions("mg_fine_"):  # else this would hide the options above from the finest level
            defaults["mg_fine_esteig_ksp_atol"] = 0
        if not options.mentions("mg_coarse_"):
            defaults.update(_COARSE_SOLVER)
        self._for_sweeps, self._lines = self._matrices, hierarchy.lines
        if self._lines is not None:
            self._for_sweeps = [self._lines.within.shifted(self._shift), *self._matrices[1:]]
        if smoother is GAUSS_SEIDEL and matrix.comm.size > 1:
            self._for_sweeps = [*map(_with_l1_diagonal, self._matrices[:-1]), self._matrices[-1]]
            defaults["mg_levels_ksp_richardson_scale"] = 0.999  # at 1, PETSc takes residuals with the wrong matrix
        self.pc = self._assemble(options, defaults)

    def set_shift(self, shift: float) -> None:
        """Bring the coarse levels to ``K + shift M``, after the finest."""
        if shift == self._shift:
            return
        self._shift = shift
        for level, matrix in zip(self._hierarchy.levels, self._matrices[1:], strict=True):
            combine(level.stiffness, shift - self._hierarchy.base, level.mass, matrix)
        if self._lines is not None:
            self._lines.within.shifted(shift, self._for_sweeps[0])
        elif self._for_sweeps is not self._matrices:
            for matrix, for_sweeps in zip(self._matrices[:-1], self._for_sweeps[:-1], strict=True):
                _with_l1_diagonal(matrix, for_sweeps)

    def _assemble(self, options: Options, defaults: dict[str, Any]) -> PETSc.PC:
        count = len(self._matrices)
        pc = PETSc.PC().create(self._matrices[0].comm)
        pc.setOptionsPrefix(options.prefix)
        pc.setOperators(self._matrices[0])
        pc.setType("mg")
        pc.setMGLevels(count)
        for depth, level in enumerate(self._hierarchy.levels):
            pc.setMGInterpolation(count - 1 - depth, level.interpolation)
        for depth, operators in enumerate(zip(self._matrices, self._for_sweeps, strict=True)):
            pc.getMGSmoother(count - 1 - depth).setOperators(*operators)
        if self._lines is not None:
            finest = pc.getMGSmoother(count - 1).pc
            finest.setType("asm")
            finest.setASMLocalSubdomains(1, [self._lines.gathered])
        with options.completed(defaults, pc_type="mg", pc_mg_galerkin="none", pc_mg_levels=count):
            options.configure(pc)
            with options.blamed():
                pc.setUp()
                pc.setUpOnBlocks()
        return pc


def _with_l1_diagonal(matrix: PETSc.Mat, out: PETSc.Mat | None = None) -> PETSc.Mat:
    """Return ``matrix``, with half the absolute sum of each row's entries on other ranks added to the diagonal.

    Gauss–Seidel within the ranks then converges on any number of them.
    """
    (first, end), (start, columns, values) = matrix.getOwnershipRange(), matrix.getValuesCSR()
    outside = np.flatnonzero((columns < first) | (columns >= end))
    rows = np.searchsorted(start, outside, side="right") - 1
    diagonal = matrix.getDiagonal()
    diagonal.array[:] += np.bincount(rows, np.abs(values[outside]), end - first) / 2
    out = combine(matrix, 0.0, matrix, out)
    out.setDiagonal(diagonal)
    return out
