"""One multigrid hierarchy that serves every shift."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from ...parallel.collective import anywhere
from ...quadrature.rule import Array
from ..errors import NOT_DEFINITE, Unsuitable
from ..pencil import Pencil, share_pattern
from .lines import Lines
from .options import Options, changed

COARSENING: dict[str, Any] = {
    # Weak couplings would spoil the aggregates, and small weights would fill the levels.
    "pc_gamg_threshold": 0.015,
    "pc_gamg_prolongator_filter": 0.05,  # PETSc 3.25 lacks it, and makes denser levels that converge as fast
    "pc_gamg_coarse_eq_limit": 100,
    # These only save set-up time.
    "pc_gamg_esteig_ksp_type": "cg",
    "pc_gamg_esteig_ksp_max_it": 5,
    "pc_gamg_graph_symmetrize": False,
}
# The first is the faster filter for the graph there. On more ranks, it scans the matrix again for each row.
_ON_ONE_RANK = {"pc_gamg_low_memory_threshold_filter": True, "pc_gamg_prolongator_filter": 0.1}
# GAMG's own cycle is never applied, so it should cost nothing to set up.
_NO_CYCLE = {"mg_levels_ksp_type": "preonly", "mg_levels_pc_type": "none", "mg_coarse_pc_type": "none"}
_PRODUCT = "matptap_via"


@dataclass(frozen=True)
class Descent:
    """A run of coarse levels that the function space provides without GAMG: lower degrees, or coarser meshes."""

    interpolations: list[PETSc.Mat]  # from fine to coarse, all with the block size of the pencil
    modes: list[Array]  # the smooth vectors on the last of the levels
    geometric: bool  # whether the levels are coarser meshes, or else lower degrees


@dataclass(frozen=True)
class Geometry:
    """What the matrices alone do not tell about a problem."""

    dimension: int  # of the mesh
    modes: list[Array]  # the smooth vectors that the coarse levels must represent
    descents: Callable[[], list[Descent]]  # collective; each descent starts where the one before it ends


@dataclass(frozen=True)
class CoarseLevel:
    """The Galerkin matrices of ``K + base M`` and of ``M``, and the interpolation to the next finer level."""

    stiffness: PETSc.Mat
    mass: PETSc.Mat
    interpolation: PETSc.Mat


class Hierarchy:
    """The coarse ``levels`` of a pencil, from fine to coarse. Those of any shift are combinations of their matrices.

    ``base`` is a tiny shift for a singular ``K``, and else zero. The first interpolations are those of the
    ``descents`` or the ``lines``. GAMG makes the rest, from the smooth ``modes`` of its first level, or the constants.
    """

    def __init__(
        self,
        pencil: Pencil,
        base: float,
        options: Options,
        modes: list[Array],
        descents: Sequence[Descent] = (),
        lines: Lines | None = None,
    ) -> None:
        self.pencil, self.base, self.lines = pencil, base, lines
        self.name = "shared geometric multigrid" if any(each.geometric for each in descents) else "shared AMG"
        self.name += "" if all(each.geometric for each in descents) else " below lower degrees"
        given = [lines.interpolation] if lines else [matrix for each in descents for matrix in each.interpolations]
        self.levels: list[CoarseLevel] = []
        # On one rank, Galerkin products take half the time as two plain products. PETSc reads that without a prefix.
        products = {_PRODUCT: "rap"} if pencil.comm.size == 1 and _PRODUCT not in PETSc.Options() else {}
        with PETSc.Log.Event("FracLapCoarsen"), changed("", products):
            matrix = pencil.shifted(base) if base else pencil.K.mat
            steps: list[tuple[PETSc.Mat, ...]] = []
            for interpolation in given:
                matrix = matrix.ptap(interpolation)
                steps.append((interpolation, matrix))
            steps += _coarsen(matrix, options, gently=bool(given), modes=modes)
            mass = pencil.M.mat
            for interpolation, galerkin in steps[: options.most_levels - 1]:
                stiffness = galerkin.duplicate(copy=True)
                # On one rank GAMG does not move its matrices, so each still holds the symbolic part of its product.
                mass = mass.ptap(interpolation, result=galerkin if pencil.comm.size == 1 else None)
                self.levels.append(_level(stiffness, mass.duplicate(copy=True), interpolation))


def _coarsen(matrix: PETSc.Mat, options: Options, gently: bool, modes: list[Array]) -> list[tuple[PETSc.Mat, ...]]:
    """Return GAMG's interpolations, each with its coarse matrix.

    Small aggregates make a better cycle, and larger levels. That pays below a level that is coarse already.
    """
    if modes:
        vectors = [matrix.createVecRight() for _ in modes]
        for vector, mode in zip(vectors, modes, strict=True):
            vector.array[:] = mode
        matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm))
    gamg = PETSc.PC().create(matrix.comm)
    gamg.setOperators(matrix)
    defaults = dict(COARSENING)
    if matrix.comm.size == 1:
        defaults.update(_ON_ONE_RANK)
    elif len(modes) > 1:  # the filter can cost a level its diagonal, and only some ranks would raise
        del defaults["pc_gamg_prolongator_filter"]
    if gently:
        defaults["pc_gamg_aggressive_coarsening"] = 0
    with options.without("mg_", "pc_mg_"), options.completed(defaults, pc_type="gamg", **_NO_CYCLE):
        options.configure(gamg)
        try:
            gamg.setUp()
        except PETSc.Error as error:
            raise Unsuitable(f"GAMG cannot coarsen it ({error})") from error
    levels = range(gamg.getMGLevels() - 1, 0, -1)
    steps = [(gamg.getMGInterpolation(level), gamg.getMGSmoother(level - 1).getOperators()[1]) for level in levels]
    gamg.destroy()
    return steps


def _level(stiffness: PETSc.Mat, mass: PETSc.Mat, interpolation: PETSc.Mat) -> CoarseLevel:
    # An aggregate with fewer unknowns than there are modes leaves empty columns, whose diagonal is arbitrary.
    diagonal = stiffness.getDiagonal()
    diagonal.array[mass.getDiagonal().array_r == 0] = diagonal.max()[1]
    stiffness.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    stiffness.setDiagonal(diagonal)
    if anywhere(stiffness.comm.tompi4py(), (diagonal.array_r <= 0).any()):
        raise ValueError(NOT_DEFINITE)  # a column of the interpolation has no energy
    share_pattern(stiffness, mass)
    return CoarseLevel(stiffness, mass, interpolation)
