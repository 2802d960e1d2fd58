"""Direct shifted solves, with the factors kept for later calls while memory allows."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...parallel.collective import anywhere, largest, total
from ...quadrature.rule import Array
from ..errors import NOT_DEFINITE, SolveFailure, Unsuitable, checked_iterations, failing_at
from ..pencil import Pencil, Product, Views, own_block
from .interface import Batch, Solutions
from .options import Options
from .refinement import Refined, ShiftedSystem

MOST_KEPT = 160  # a step size that keeps changing fills this many places and no more
PACKAGES = ("mumps", "superlu_dist")  # with parallel factors

_ENTRY_BYTES = 12  # a value and its column
_UNREPORTED_FILL = 3  # a package that reports no fill is taken to keep both triangles, in a poorer ordering
_LEAST_TIME = 40  # iterations in lanes, for making a batch's KSPs and matrices
_OVERHEAD = 20_000  # the fixed cost of an iteration in lanes, counted in nonzeros
_SPEED_OF_MUMPS = 2  # over PETSc's own Cholesky, which uses no dense blocks
_ZERO_PIVOTS = (PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT, PETSc.PC.FailedReason.FACTOR_STRUCT_ZEROPIVOT)


def fill(size: int, dimension: int) -> float:
    """Return the expected entries in a row of a Cholesky factor under nested dissection, beyond the matrix's own."""
    return {1: 0.0, 2: 2.2 * math.log2(max(size, 2))}.get(dimension, 8 * size ** (1 / 3))


def factor_bytes(pencil: Pencil, dimension: int) -> float:
    """Return the expected memory, on each rank, of one matrix with its Cholesky factor."""
    return _ENTRY_BYTES * (1.5 * pencil.nonzeros + pencil.size * fill(pencil.size, dimension)) / pencil.comm.size


def factor_time(pencil: Pencil, dimension: int) -> float:
    """Return the expected time of a batch of solves with new Cholesky factors, in iterations of CG in lanes.

    A factorisation takes about ``n w^1.5`` operations, where the mean bandwidth ``w`` in the reverse Cuthill–McKee
    order stands for the size of a separator. The constants are fitted to the times of PETSc's own Cholesky.
    """
    block, ranks, widths = own_block(pencil.K.mat), pencil.comm.size, 0
    if pencil.local_size:
        position = np.argsort(reverse_cuthill_mckee(block, symmetric_mode=True))
        widths = (position - np.minimum.reduceat(position[block.indices], block.indptr[:-1])).sum()
    width = float(total(pencil.comm, widths)) / pencil.size * ranks ** (1 - 1 / dimension)
    speed = 1 if ranks == 1 else _SPEED_OF_MUMPS
    return _LEAST_TIME + 7 * pencil.size * width**1.5 / (pencil.nonzeros + _OVERHEAD) / speed


def can_factor(pencil: Pencil) -> bool:
    """Return whether this PETSc has factors for the pencil that give its inertia."""
    return pencil.comm.size == 1 or bool(PETSc.Sys.hasExternalPackage("mumps"))


def needs_one_rank(options: Options) -> bool:
    """Return whether the options ask for factors, and this PETSc has only serial ones."""
    is_parallel = options.mentions("pc_factor_mat_solver_type") or any(map(PETSc.Sys.hasExternalPackage, PACKAGES))
    return options.direct and not is_parallel


@dataclass
class _Factor:
    """A KSP for one shift: ``fresh`` until it has factorised, and ``exact`` once a residual was only rounding."""

    ksp: PETSc.KSP
    fresh: bool = True
    exact: bool = False


class DirectSolver:
    """A KSP with factors for each recent shift, within ``budget`` bytes on a rank.

    The first solve with each factor is checked. If options may have made the factors inexact, every solve is, and is
    refined as far as needed.
    """

    quality = 1.0

    def __init__(self, pencil: Pencil, options: Options, dimension: int, budget: float) -> None:
        self._pencil, self._options, self._dimension, self.budget = pencil, options, dimension, budget
        self._views = Views(pencil.K.mat)
        self._kept: dict[float, _Factor] = {}  # least recently used first
        self._wanted: set[float] = set()
        self._capacity = 1
        self.setups = 0
        self.name = f"{options.given.get('pc_type', 'cholesky')} factors"

    def expect(self, shifts: Array) -> None:
        """Announce the shifts of a call, whose factors are the last to be evicted."""
        self._wanted = set(shifts[:MOST_KEPT].tolist())

    def solve(self, batch: Batch) -> Solutions:
        """Solve each system with the factors for its shift."""
        vectors, iterations = np.zeros((len(batch.shifts), len(batch.load))), 0
        errors: list[float] = []
        for shift, vector in zip(batch.shifts.tolist(), vectors, strict=True):
            factor, error = self._factor(shift), 0.0
            iterations += self._run(factor, shift, batch.load, vector)
            if not factor.exact:
                checked = self._check(factor, shift, batch, vector, batch.allowance.next_target(errors))
                vector[:], error = checked.vector, checked.error
                iterations += checked.iterations
            errors.append(error)
        return Solutions.measured(self._pencil, vectors, errors, iterations)

    def probe(self, shift: float, load: Array, out: Array) -> Iterator[float]:
        """Solve into ``out`` at once, and check by Sylvester's law of inertia that the matrix is definite."""
        factor = self._factor(shift)
        inertia = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}  # MUMPS's needs both
        try:
            with self._options.completed(inertia):
                out[:] = self.precondition(shift, load)
        except SolveFailure as failure:
            if anywhere(self._pencil.comm, factor.ksp.pc.getFailedReason() in _ZERO_PIVOTS):
                raise ValueError(NOT_DEFINITE) from failure
            raise Unsuitable(f"with Cholesky factors, {failure}") from failure
        if factor.ksp.pc.getFactorMatrix().getInertia()[0] > 0:
            raise ValueError(NOT_DEFINITE)
        return iter(())

    def precondition(self, shift: float, load: Array) -> Array:
        """Return ``(K + shift M)⁻¹ load``."""
        return self._solve_again(self._factor(shift), shift, load)[0]

    def close(self) -> None:
        """Free all factors."""
        while self._kept:
            self._kept.popitem()[1].ksp.destroy()

    def _check(self, factor: _Factor, shift: float, batch: Batch, vector: Array, target: float) -> Refined:
        matrix = Product(factor.ksp.getOperators()[0])
        system = ShiftedSystem(self._pencil, batch.spectrum, shift, matrix, batch.load)
        if self._options.plain_factors and system.only_rounding(vector, system.error_bound(system.residual(vector))):
            factor.exact = bool(anywhere(self._pencil.comm, batch.load.any()))
            return Refined(vector, 0.0, 0)
        return system.refine(partial(self._solve_again, factor, shift), vector, target)

    def _solve_again(self, factor: _Factor, shift: float, load: Array, reduction: float = 0.0) -> tuple[Array, int]:
        solution = np.zeros_like(load)
        return solution, self._run(factor, shift, load, solution)

    def _run(self, factor: _Factor, shift: float, load: Array, out: Array) -> int:
        with self._options.completed(self._defaults()) if factor.fresh else nullcontext():
            if factor.fresh:
                self._options.configure(factor.ksp)
                factor.ksp.pc.setReusePreconditioner(False)  # the KSP may hold the factors of another shift
            with failing_at(shift), self._views(load, out) as vectors:
                factor.ksp.solve(*vectors)
        iterations = checked_iterations(factor.ksp, shift)
        if not self.setups:
            self._capacity = int(min(MOST_KEPT, max(1, self.budget // self._bytes(factor.ksp))))
        self.setups += factor.fresh
        factor.fresh = False
        return iterations

    def _bytes(self, ksp: PETSc.KSP) -> float:
        """Return the memory of one matrix with its factors, on a rank."""
        pencil = self._pencil
        try:
            entries = ksp.pc.getFactorMatrix().getInfo()["nz_used"]
        except PETSc.Error:
            entries = 0
        size = _ENTRY_BYTES * (entries + pencil.nonzeros) / pencil.comm.size
        if entries < pencil.nonzeros / 2:
            size = _UNREPORTED_FILL * factor_bytes(pencil, self._dimension)
        return largest(pencil.comm, size)

    def _factor(self, shift: float) -> _Factor:
        """Return the factor that is kept for this shift, or else a fresh one."""
        self._kept[shift] = factor = self._kept.pop(shift, None) or _Factor(self._spare(shift))
        return factor

    def _spare(self, shift: float) -> PETSc.KSP:
        """Return a KSP on ``K + shift M``: a new one, or an evicted one whose symbolic factorisation is reused."""
        if len(self._kept) < self._capacity:
            ksp = PETSc.KSP().create(self._pencil.K.mat.comm)
            ksp.setOperators(self._pencil.shifted(shift))
            return ksp
        unwanted = (old for old in self._kept if old not in self._wanted)
        ksp = self._kept.pop(next(unwanted, next(reversed(self._kept)))).ksp
        self._pencil.shifted(shift, ksp.getOperators()[0])
        return ksp

    def _defaults(self) -> dict[str, object]:
        defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_zeropivot": 0.0}
        if self._options.mentions("pc_factor_mat_solver_type"):
            return defaults
        if self._pencil.comm.size == 1:
            ordering = "rcm" if self._dimension == 1 else "nd"
            defaults.update(pc_factor_mat_solver_type="petsc", pc_factor_mat_ordering_type=ordering)
        elif can_factor(self._pencil):
            defaults.update(pc_factor_mat_solver_type="mumps")
        return defaults
