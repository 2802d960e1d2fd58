"""The shifted solver in lanes: its probe, its error bounds, and when it stops."""

import weakref
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from ....quadrature.rule import Array
from ....quadrature.scheme import BATCH
from ...errors import NOT_DEFINITE, Unsuitable
from ...nullspace import NullSpace
from ...pencil import Views
from ...subspace import Galerkin
from ..hierarchy import Hierarchy
from ..interface import ONE_LEVEL, PROBE_REDUCTION, QUALITY_MARGIN, Batch, Solutions, sweep_quality
from ..options import Options
from .cg import ConjugateGradients, Flags
from .cycle import Cycle
from .kernels import load_kernels

_MOST_ITERATIONS = 2000
_LONGEST_PROBE = 500  # iterations, so that a solve to twelve digits stays within the limit above
_ROUNDED_ENERGY = 1e-6  # a negative energy below this share of the last one is rounding in the cycle

# One sweep smooths too little at high degrees on simplices. A cycle below this quality, on rows with over so many
# entries, gets a second one, which saves a third of the iterations at about the same time in all.
_POOR_QUALITY, _LONG_ROWS = 0.17, 60

# The probe's shifts over the lowest coarse eigenvalue. Solutions at the small ones span the lowest mode well, and the
# large ones try the cycle where the mass matrix counts.
_PROBE_SHIFTS = np.array([0, 0.25, 1, 3, 10, 30, 1e3, 1e5])


class LaneSolver:
    """CG on the shared hierarchy for a whole batch at once.

    The error of each lane is bounded by inequality (2) of ``docs/method.md``. All lanes go on until those bounds
    together fit the allowance. A batch is one solve of a KSP of Python type, so that ``-ksp_view``, ``-ksp_monitor``,
    ``-ksp_converged_reason`` and ``-log_view`` show it.
    """

    setups = 0

    def __init__(self, hierarchy: Hierarchy, nullspace: NullSpace, options: Options) -> None:
        kernels = load_kernels(hierarchy.pencil.comm)
        self._pencil, self._nullspace = hierarchy.pencil, nullspace
        self._cycle = Cycle(kernels, hierarchy)
        self._cg = ConjugateGradients(kernels, self._pencil, self._cycle)
        self.name = f"cg in {BATCH} lanes + {hierarchy.name}"
        self.quality = 1.0
        matrix, self._context = self._pencil.K.mat, BatchCG()
        self._views, self._unused = Views(matrix), np.empty(self._pencil.local_size)  # the solutions stay in the lanes
        self._ksp = PETSc.KSP().createPython(self._context, comm=matrix.comm)
        self._ksp.setPC(PETSc.PC().createPython(BatchCycle(self._cycle), comm=matrix.comm))
        self._ksp.setOperators(matrix)
        options.configure(self._ksp)

    def solve(self, batch: Batch) -> Solutions:
        """Solve all systems of a batch at once, in one ``KSPSolve``."""
        count, context = len(batch.shifts), self._context
        context.batch, context.iterate = batch, self._iterate
        try:
            with self._views(batch.load, self._unused) as vectors:
                self._ksp.solve(*vectors)
            if isinstance(context.outcome, BaseException):
                raise context.outcome
            errors, iterations = context.outcome, self._ksp.getIterationNumber()
        finally:
            vars(context).clear()  # a context must own no PETSc objects
        return Solutions(self._cg.solutions[:count], errors, self._cg.squares()[:count], count * iterations)

    def probe(self, shift: float, load: Array, out: Array) -> Iterator[float]:
        """Measure the cycle's quality at several shifts, and write the lowest Ritz vector into ``out``."""
        cg = self._cg
        lowest = min(self._cycle.coarse_eigenvalue(self._nullspace.dimension), self._pencil.stiffest)
        shifts = shift + lowest * _PROBE_SHIFTS
        cg.start(shifts, load, coarse_levels=True)
        goal = PROBE_REDUCTION**2 * cg.energy
        if not (goal > 0).all():
            raise Unsuitable("floats do not resolve this operator")
        for _ in range(_LONGEST_PROBE):
            self._step(cg.energy > PROBE_REDUCTION**2 * goal)
            if (cg.energy <= goal).all():
                self.quality = min(1.0, QUALITY_MARGIN * cg.smallest_ritz_values().min())
                projection = self._projection()
                _, coefficients = projection.ritz(shifts[1])
                out[:] = coefficients[0] @ projection.vectors
                return
            yield PROBE_REDUCTION * float((cg.energy / goal).max()) ** 0.5
        raise Unsuitable(f"Gauss-Seidel multigrid takes over {_LONGEST_PROBE} iterations")

    def precondition(self, shift: float, load: Array) -> Array:
        """Apply one V-cycle for this shift."""
        return self._cg.precondition(np.full(BATCH, shift), load, coarse_levels=True)

    def close(self) -> None:
        """Free the KSP."""
        self._ksp.destroy()

    def _iterate(self, batch: Batch) -> Array:
        """Run CG to convergence, and return the error bounds."""
        cg, pencil, count = self._cg, self._pencil, len(batch.shifts)
        if self.quality < _POOR_QUALITY and pencil.nonzeros > _LONG_ROWS * pencil.size:
            self._cycle.sweep_twice()
        shifts = np.pad(batch.shifts, (0, BATCH - count), mode="edge")
        floors = np.pad(batch.smallest_errors(pencil), (0, BATCH - count), constant_values=np.inf)
        coarse_levels = bool(shifts[0] <= ONE_LEVEL * pencil.stiffest)
        quality = np.full(BATCH, self.quality)
        if not coarse_levels:
            quality = np.minimum(quality, sweep_quality(pencil, batch.spectrum, shifts))

        def bounds() -> Array:
            return np.sqrt(np.abs(cg.energy) / (quality * (batch.spectrum.lower + shifts)))

        def converged() -> bool:
            return not active.any() or batch.allowance.admits(bounds()[:count])

        cg.start(shifts, batch.load, coarse_levels)
        active = np.full(BATCH, True)
        for iteration in range(_MOST_ITERATIONS):
            norm = float(np.abs(cg.energy[:count]).max() ** 0.5)
            self._ksp.setIterationNumber(iteration)
            self._ksp.setResidualNorm(norm)
            self._ksp.monitor(iteration, norm)
            active &= bounds() > floors
            if converged():
                # The bounds assume a quality of the cycle and a size of the results. Check both.
                seen = cg.smallest_ritz_values()
                quality = np.where(seen < quality, QUALITY_MARGIN * seen, quality)
                if batch.first and converged():
                    batch.observe(self._projection())
                if converged():
                    return bounds()[:count]
            self._step(active)
        raise Unsuitable(f"the lanes did not converge in {_MOST_ITERATIONS} iterations")

    def _step(self, active: Flags) -> None:
        cg = self._cg
        before = cg.energy
        cg.step(active)
        if not (np.isfinite(cg.energy).all() and (cg.energy >= -_ROUNDED_ENERGY * before)[active].all()):
            raise Unsuitable("floats do not resolve this operator")
        if (cg.curvature < 0)[active].any():
            raise ValueError(NOT_DEFINITE)

    def _projection(self) -> Galerkin:
        self._nullspace.remove(self._cg.solutions)
        return self._cg.projection()


class BatchCG:
    """The Python context of the KSP, which has its attributes only during a solve."""

    batch: Batch
    iterate: Callable[[Batch], Array]
    outcome: Array | BaseException

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Iterate on the batch, and keep the result or the exception."""
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ATOL)
        try:
            self.outcome = self.iterate(self.batch)
        except BaseException as error:  # PETSc would turn it into an error of its own, and leave the vectors locked
            self.outcome = error
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Print the shifts and the stopping rule."""
        shifts = ", ".join(f"{shift:.4g}" for shift in self.batch.shifts)
        viewer.printfASCII(f"  CG on K + shift M, with a lane for each of the shifts {shifts}\n")
        viewer.printfASCII("  stopped by bounds from the natural norm that follow from `tol`, not by the test below\n")


class BatchCycle:
    """The Python context of the PC, which only describes the cycle. The iteration applies it."""

    def __init__(self, cycle: Cycle) -> None:
        # A context must own no PETSc objects: those released while PETSc collects its garbage are never freed.
        self._cycle = weakref.proxy(cycle)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Print the kind of cycle and the sizes of its levels."""
        viewer.printfASCII(f"  {self._cycle.describe()}\n")
