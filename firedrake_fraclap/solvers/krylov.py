"""Iterative shifted solves, each to a given error in the norm of the mass matrix."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..quadrature.rule import Array
from .errors import NOT_DEFINITE, SolveFailure, failing_at, run
from .hierarchy import Hierarchy
from .options import Options
from .pencil import EPS, Pencil, Product, Views
from .spectrum import Spectrum

ONE_LEVEL = 1 / 20
"""Shifts above this share of the largest ``K_ii / M_ii`` need no coarse levels."""

_ROUNDS = 60
_REASON = PETSc.KSP.ConvergedReason


class KrylovSolver:
    """A KSP on one work matrix, preconditioned by the shared hierarchy or, without one, as the options say.

    With CG on the hierarchy, the error in the energy norm is at most CG's natural residual norm over the root of the
    preconditioned matrix's smallest eigenvalue, and the error in ``M`` at most that over ``√(λ_min + shift)``. Of any
    other solver nothing is assumed: it is repeated until its true residual bounds the error.
    """

    def __init__(self, pencil: Pencil, hierarchy: Hierarchy | None, options: Options) -> None:
        self._pencil, self._hierarchy, self._options = pencil, hierarchy, options
        self._product = Product(hierarchy.matrix if hierarchy else pencil.shifted(0.0))
        self._views = Views(self._product.mat)
        self._shift = self._coarse_shift = math.nan
        self._natural = (
            hierarchy is not None
            and options.given.get("ksp_type", "cg") == "cg"
            and not (options.own_stopping or options.mentions("ksp_norm_type", "ksp_pc_side"))
        )
        self.quality = 1.0
        self.setups = 0
        self._ksp = self._smoother = self._make_ksp(hierarchy.cycle() if hierarchy else None)
        if hierarchy:
            sweep = PETSc.PC().create(self._product.mat.comm)
            sweep.setType("sor")
            self._smoother = self._make_ksp(sweep)
        self.name = f"{self._ksp.getType()} + {hierarchy.name if hierarchy else self._ksp.pc.getType()}"

    def probe(self, shift: float, load: Array, most: int = 10_000) -> Array:
        """Solve with white noise by CG on the hierarchy, to measure its quality and to meet any negative curvature."""
        self._select(shift, coarse=True)
        ksp = PETSc.KSP().create(self._product.mat.comm)
        ksp.setType("cg")
        ksp.setPC(self._ksp.pc)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-4, atol=0.0, divtol=1e300, max_it=most)
        ksp.setComputeSingularValues(True)
        solution = np.zeros_like(load)
        with failing_at(shift), self._views(load, solution) as vectors:
            ksp.solve(*vectors)
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        smallest = ksp.computeExtremeSingularValues()[1]
        ksp.destroy()
        if reason == _REASON.DIVERGED_MAX_IT:
            raise SolveFailure.at(shift, reason, iterations)
        if reason < 0 or smallest <= 0:
            smoother = ", or else the multigrid options do not give a symmetric positive definite cycle"
            raise ValueError(NOT_DEFINITE + smoother * self._options.mentions("mg_", "pc_mg_"))
        self.quality = min(1.0, 0.8 * smallest)
        return solution

    def precondition(self, shift: float, load: Array) -> Array:
        """One application of the preconditioner."""
        ksp, result = self._select(shift), np.empty_like(load)
        with failing_at(shift), self._views(load, result) as vectors:
            ksp.pc.apply(*vectors)
        return result

    def solve(
        self, shift: float, load: Array, guess: Array, target: float, spectrum: Spectrum, insist: bool
    ) -> tuple[Array, float, int]:
        """The correction that brings ``guess`` within ``target`` of the solution, its error, and the iterations.

        A stopping rule of the user's replaces ``target``, unless we ``insist``: then that solve is repeated.
        """
        ksp = self._select(shift)
        if self._options.own_stopping and not insist:
            solution, iterations = self._run(ksp, load)
            return solution - guess, self._bound(ksp, load - self._product(solution), spectrum), iterations
        residual = load - self._product(guess)
        if self._natural:
            return self._solve_natural(ksp, residual, target, spectrum)
        return self._refine(ksp, load, guess, residual, target, spectrum)

    def close(self) -> None:
        """Free the KSPs."""
        self._ksp.destroy()
        self._smoother.destroy()

    def _solve_natural(
        self, ksp: PETSc.KSP, residual: Array, target: float, spectrum: Spectrum
    ) -> tuple[Array, float, int]:
        quality, gap = self._quality(ksp, spectrum), spectrum.lower + self._shift
        ksp.setTolerances(rtol=0.0, atol=target * math.sqrt(quality * gap))
        correction, iterations = self._run(ksp, residual)
        seen = ksp.computeExtremeSingularValues()[1] if iterations > 1 else 1.0
        error = ksp.getResidualNorm() / math.sqrt(min(quality, seen) * gap)
        if seen < quality and error > target:
            # The preconditioner is worse than it was thought to be.
            self.quality = 0.8 * seen
            more, error, extra = self._solve_natural(ksp, residual - self._product(correction), target, spectrum)
            return correction + more, error, iterations + extra
        return correction, error, iterations

    def _refine(
        self, ksp: PETSc.KSP, load: Array, guess: Array, residual: Array, target: float, spectrum: Spectrum
    ) -> tuple[Array, float, int]:
        correction, iterations = np.zeros_like(guess), 0
        error, whole = self._residual_bound(residual, spectrum), self._residual_bound(load, spectrum) or 1.0
        for _ in range(_ROUNDS):
            if not self._options.own_stopping:
                ksp.setTolerances(rtol=min(0.1, max(1e-10, 0.2 * target / max(error, target))), atol=0.0)
            scale = error / whole or 1.0  # so that a ksp_atol means for a residual what it does for the load
            step, count = self._run(ksp, residual / scale)
            correction, iterations = correction + scale * step, iterations + count
            residual = load - self._product(guess + correction)
            before, error = error, self._residual_bound(residual, spectrum)
            if error <= target:
                return correction, error, iterations
            diagonal = self._pencil.K.diagonal + self._shift * self._pencil.M.diagonal
            if before / 2 < error < 200 * EPS * self._residual_bound(diagonal * (guess + correction), spectrum):
                return correction, target, iterations  # only rounding is left, and that is accounted for apart
        raise SolveFailure.at(
            self._shift, f"STAGNATION (the error bound stays at {error / target:.1g} tol)", iterations
        )

    def _quality(self, ksp: PETSc.KSP, spectrum: Spectrum) -> float:
        if ksp is self._ksp:
            return self.quality
        jacobi = spectrum.mass_floor * (spectrum.lower + self._shift) / (self._pencil.stiffest + self._shift)
        return min(jacobi, self.quality)

    def _residual_bound(self, residual: Array, spectrum: Spectrum) -> float:
        squared = self._pencil.dot(residual, residual / self._pencil.M.diagonal) / spectrum.mass_floor
        return math.sqrt(squared) / (spectrum.lower + self._shift)

    def _bound(self, ksp: PETSc.KSP, residual: Array, spectrum: Spectrum) -> float:
        """The best bound on the error that has this residual."""
        bound = self._residual_bound(residual, spectrum)
        if self._hierarchy is None:
            return bound
        energy = abs(self._pencil.dot(residual, self.precondition(self._shift, residual))) / self._quality(
            ksp, spectrum
        )
        return min(bound, math.sqrt(energy / (spectrum.lower + self._shift)))

    def _run(self, ksp: PETSc.KSP, load: Array) -> tuple[Array, int]:
        solution = np.zeros_like(load)
        return solution, run(ksp, self._views, self._shift, load, solution)

    def _select(self, shift: float, coarse: bool = False) -> PETSc.KSP:
        """Bring the matrices to ``shift``, and return the KSP for it."""
        if shift != self._shift:
            self._pencil.shifted(shift, self._product.mat)
            self._shift = shift
            self.setups += self._hierarchy is None
        if self._hierarchy is None or (not coarse and shift > ONE_LEVEL * self._pencil.stiffest):
            return self._smoother
        if shift != self._coarse_shift:
            self._hierarchy.set_shift(shift)
            self._coarse_shift = shift
        return self._ksp

    def _make_ksp(self, pc: PETSc.PC | None) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._product.mat.comm)
        ksp.setOperators(self._product.mat)
        defaults = {"ksp_type": "cg"}
        if self._natural:
            defaults["ksp_norm_type"] = "natural"
        with self._options.completed(defaults, **({"pc_type": "none"} if pc else {})):
            self._options.configure(ksp)
        if pc:
            pc.setOptionsPrefix(self._options.prefix)
            pc.setOperators(self._product.mat)
            ksp.setPC(pc)
        if self._natural:
            ksp.setComputeSingularValues(True)
        return ksp
