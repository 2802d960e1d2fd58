"""A PETSc KSP for one shift after another."""

import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...compat.petsc import never_free, never_free_if_broken
from ...quadrature.rule import Array
from ..errors import NOT_DEFINITE, SolveFailure, Unsuitable, checked_iterations, failing_at
from ..nullspace import NullSpace
from ..pencil import Pencil, Product, Views
from ..subspace import Subspace
from .hierarchy import Hierarchy
from .interface import ONE_LEVEL, PROBE_REDUCTION, QUALITY_MARGIN, Batch, Solutions, least_ritz_value, sweep_quality
from .multigrid import USERS_OWN, Multigrid, Smoother
from .options import Options
from .refinement import Refined, ShiftedSystem

_LONGEST_PROBE = 10_000  # iterations, as PETSc allows a solve
_UNSYMMETRIC = 1e-6  # |x·By - y·Bx| over √(x·Bx y·By), far above rounding
_BLIND = 1e-2  # of the least eigenvalue that CG saw


class KrylovSolver:
    """A KSP on one work matrix, preconditioned by the shared hierarchy or, without one, as the options say.

    Each solve starts from the Galerkin projection on the solutions so far. CG on a cycle whose ``quality`` has been
    measured stops on inequality (2) of ``docs/method.md``. Any other solver is repeated until (3) bounds its error.
    """

    def __init__(
        self,
        pencil: Pencil,
        nullspace: NullSpace,
        options: Options,
        hierarchy: Hierarchy | None = None,
        smoother: Smoother = USERS_OWN,
    ) -> None:
        self._pencil, self._nullspace, self._options = pencil, nullspace, options
        self._shift = hierarchy.base if hierarchy else math.nan
        self._product = Product(pencil.shifted(hierarchy.base if hierarchy else 0.0))
        self._views, self._subspace = Views(self._product.mat), Subspace(pencil)
        self._multigrid = Multigrid(hierarchy, smoother, self._product.mat, options) if hierarchy else None
        self._natural = hierarchy is not None and options.natural_norm
        self.quality = 0.0  # until it is measured
        self.setups = 0
        self._ksp = self._one_level = self._make_ksp(self._multigrid.pc if self._multigrid else None)
        if self._multigrid:
            sweep = PETSc.PC().create(self._product.mat.comm)
            sweep.setType("sor")
            self._one_level = self._make_ksp(sweep)
        self.name = f"{self._ksp.getType()} + {self._multigrid.name if self._multigrid else self._ksp.pc.getType()}"

    def solve(self, batch: Batch) -> Solutions:
        """Solve the systems in turn, each from the Galerkin projection on the solutions so far."""
        self._start_batch(batch)
        vectors, iterations = np.empty((len(batch.shifts), len(batch.load))), 0
        errors: list[float] = []
        for shift, floor, vector in zip(batch.shifts, batch.smallest_errors(self._pencil), vectors, strict=True):
            system = ShiftedSystem(self._pencil, batch.spectrum, float(shift), self._product, batch.load)
            guess, target = self._subspace.projection.solve(shift), max(batch.allowance.next_target(errors), floor)
            solved = self._solve_one(system, guess, target, batch.allowance.budget.insist)
            vector[:] = solved.vector
            errors.append(solved.error)
            iterations += solved.iterations
            if solved.iterations:
                if self._subspace.full:
                    self._subspace.clear()
                self._extend_subspace(batch, vector - guess if self._subspace.size else vector.copy())
        return Solutions.measured(self._pencil, vectors, errors, iterations)

    def probe(self, shift: float, load: Array, out: Array) -> Iterator[float]:
        """Measure the cycle's quality by CG, whatever ``ksp_type`` is. A KSP could not pause between iterations."""
        self._select(shift, coarse_levels=True)
        solution, residual = np.zeros_like(load), load.copy()
        coefficients: list[tuple[float, float]] = []
        direction, energy = self._probe_cycle(residual)
        first = energy
        while energy > PROBE_REDUCTION**2 * first:
            if len(coefficients) == _LONGEST_PROBE:
                raise Unsuitable(f"{self.name} takes over {_LONGEST_PROBE} iterations")
            if coefficients:
                yield math.sqrt(energy / first)
            product = self._product(direction)
            curvature = self._pencil.dot(direction, product)
            if curvature <= 0:
                raise ValueError(NOT_DEFINITE)
            alpha, before = energy / curvature, energy
            solution += alpha * direction
            residual -= alpha * product
            correction, energy = self._probe_cycle(residual)
            direction = correction + energy / before * direction
            coefficients.append((alpha, energy / before))
        smallest = least_ritz_value(*np.transpose(coefficients)) if coefficients else 0.0
        if self._options.tunes_cycle and not self._is_symmetric(shift):
            raise Unsuitable("the multigrid options do not give a symmetric, linear cycle")
        if not smallest > 0 or (self._options.tunes_cycle and self._misses(shift, residual, _BLIND * smallest)):
            raise Unsuitable(f"the cycle of {self.name} is blind to some errors")
        self.quality, out[:] = min(1.0, QUALITY_MARGIN * smallest), solution

    def precondition(self, shift: float, load: Array) -> Array:
        """Apply the preconditioner for this shift once."""
        return self._apply(self._select(shift), load)

    def close(self) -> None:
        """Free the KSPs."""
        self._ksp.destroy()
        self._one_level.destroy()

    def _apply(self, ksp: PETSc.KSP, load: Array) -> Array:
        result = np.empty_like(load)
        with failing_at(self._shift), never_free_if_broken(ksp), self._views(load, result) as vectors:
            ksp.pc.apply(*vectors)
        return result

    def _probe_cycle(self, residual: Array) -> tuple[Array, float]:
        """Return ``B r`` and ``r·B r``, or raise :class:`Unsuitable` if that is negative or not finite."""
        correction = self._apply(self._ksp, residual)
        with np.errstate(all="ignore"):
            energy = self._pencil.dot(residual, correction)
        if not math.isfinite(energy):
            never_free(self._ksp)
        if not 0 <= energy < math.inf:
            raise Unsuitable(f"the cycle of {self.name} is not positive definite")
        return correction, energy

    def _start_batch(self, batch: Batch) -> None:
        """Project the batch's load on the subspace. A new evaluation restarts it with a rough and a smooth vector."""
        if batch.first:
            self._subspace.clear()
        self._subspace.set_load(batch.load)
        if batch.first:
            rough = batch.load / self._pencil.M.diagonal if batch.hint is None else batch.hint.copy()
            self._extend_subspace(batch, rough)
            self._extend_subspace(batch, self.precondition(batch.shifts[0], batch.load))

    def _extend_subspace(self, batch: Batch, vector: Array) -> None:
        self._nullspace.remove(vector)
        self._subspace.add(vector)
        batch.observe(self._subspace.projection)

    def _solve_one(self, system: ShiftedSystem, guess: Array, target: float, insist: bool) -> Refined:
        """Solve to an error of ``target``, or by the user's stopping rule if there is one and ``insist`` is false."""
        ksp = self._select(system.shift)
        if self._options.own_stopping and not insist:
            boost = max(system.shift / system.spectrum.upper, 1.0)  # or a ksp_atol would pass zero for a huge shift
            solution, iterations = self._run(ksp, boost * system.load)
            solution /= boost
            return Refined(solution, self._best_bound(ksp, system, system.residual(solution)), iterations)
        if self._natural and self.quality:
            return self._solve_in_natural_norm(ksp, system, guess, target)

        def solve_roughly(residual: Array, reduction: float) -> tuple[Array, int]:
            ksp.setTolerances(rtol=np.clip(reduction / 5, 1e-10, 0.1), atol=0.0)
            return self._run(ksp, residual)

        given = ksp.getTolerances()
        try:
            solved = system.refine(solve_roughly, guess, target)
        finally:
            ksp.setTolerances(*given)
        if solved.error > target:
            reason = f"STAGNATION (the error bound stays at {solved.error / target:.1g} tol)"
            raise SolveFailure.at(system.shift, reason, solved.iterations)
        return solved

    def _solve_in_natural_norm(self, ksp: PETSc.KSP, system: ShiftedSystem, guess: Array, target: float) -> Refined:
        gap, iterations = system.spectrum.lower + system.shift, 0
        while True:
            quality = self._quality(ksp, system)
            ksp.setTolerances(rtol=0.0, atol=min(target * math.sqrt(quality * gap), 1e300))
            correction, count = self._run(ksp, system.residual(guess))
            guess, iterations = guess + correction, iterations + count
            seen = ksp.computeExtremeSingularValues()[1] if count > 1 else 1.0
            error = ksp.getResidualNorm() / math.sqrt(min(quality, seen) * gap)
            if seen >= quality or error <= target:
                return Refined(guess, error, iterations)
            self.quality = QUALITY_MARGIN * seen  # the cycle is worse than it was thought to be

    def _quality(self, ksp: PETSc.KSP, system: ShiftedSystem) -> float:
        if ksp is self._ksp:
            return self.quality
        return min(self.quality, float(sweep_quality(self._pencil, system.spectrum, system.shift)))

    def _best_bound(self, ksp: PETSc.KSP, system: ShiftedSystem, residual: Array) -> float:
        """Return the lesser of the error bounds (2) and (3) of ``docs/method.md`` for this residual."""
        bound = system.error_bound(residual)
        if not self.quality:
            return bound
        energy = abs(self._pencil.dot(residual, self.precondition(system.shift, residual)))
        return min(bound, math.sqrt(energy / self._quality(ksp, system) / (system.spectrum.lower + system.shift)))

    def _is_symmetric(self, shift: float) -> bool:
        dot, scale = self._pencil.dot, self._pencil.M.diagonal**0.5
        x, y = (self._nullspace.split_load(scale * self._pencil.noise(seed))[0] for seed in (5, 6))
        bx, by = self.precondition(shift, x), self.precondition(shift, y)
        return (dot(x, by) - dot(y, bx)) ** 2 <= _UNSYMMETRIC**2 * dot(x, bx) * dot(y, by)

    def _misses(self, shift: float, residual: Array, share: float) -> bool:
        """Return whether ``r·B r`` is below ``share`` of the energy that a Jacobi step proves the residual to have.

        CG sees nothing of the null space of a singular cycle, and leaves a residual that lies in it.
        """
        pencil = self._pencil
        step = residual / (pencil.K.diagonal + shift * pencil.M.diagonal)
        gain, energy = pencil.dot(residual, step), pencil.dot(step, self._product(step))
        return energy > 0 and pencil.dot(residual, self.precondition(shift, residual)) < share * gain * (gain / energy)

    def _run(self, ksp: PETSc.KSP, load: Array) -> tuple[Array, int]:
        solution = np.zeros_like(load)
        with failing_at(self._shift), never_free_if_broken(ksp), self._views(load, solution) as vectors:
            ksp.solve(*vectors)
        return solution, checked_iterations(ksp, self._shift)

    def _select(self, shift: float, coarse_levels: bool = False) -> PETSc.KSP:
        """Bring the matrices to ``shift``, and return the KSP for it."""
        if shift != self._shift:
            self._pencil.shifted(shift, self._product.mat)
            self._shift = shift
            self.setups += self._multigrid is None
        if self._multigrid is None or not (coarse_levels or shift <= ONE_LEVEL * self._pencil.stiffest):
            return self._one_level
        self._multigrid.set_shift(shift)
        return self._ksp

    def _make_ksp(self, pc: PETSc.PC | None) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._product.mat.comm)
        ksp.setOperators(self._product.mat)
        defaults = {"ksp_type": "cg", "ksp_norm_type": "natural"} if self._natural else {"ksp_type": "cg"}
        with self._options.completed(defaults, **({"pc_type": "none"} if pc else {})):
            self._options.configure(ksp)
        if pc:
            pc.setOptionsPrefix(self._options.prefix)
            pc.setOperators(self._product.mat)
            pc.setReusePreconditioner(False)  # the bounds rest on a cycle that follows the shift
            ksp.setPC(pc)
        if self._natural:
            ksp.setComputeSingularValues(True)
        return ksp
