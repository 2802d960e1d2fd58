"""The lanes as a PETSc KSP, for ``-ksp_view``, ``-ksp_monitor``, ``-ksp_converged_reason`` and ``-log_view``."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ....quadrature.rule import Array
from ...pencil import Pencil, Views
from ..interface import Batch
from ..options import Options
from .cycle import Cycle


class LaneKSP:
    """A KSP of Python type, one solve of which is one batch. The solutions stay in the lanes."""

    def __init__(self, pencil: Pencil, cycle: Cycle, options: Options) -> None:
        matrix = pencil.K.mat
        self._views, self._unused = Views(matrix), np.empty(pencil.local_size)
        self._context = BatchCG()
        self.ksp = PETSc.KSP().createPython(self._context, comm=matrix.comm)
        self.ksp.setPC(PETSc.PC().createPython(BatchCycle(cycle), comm=matrix.comm))
        self.ksp.setOperators(matrix)
        options.configure(self.ksp)

    def run(self, batch: Batch, iterate: Callable[[Batch], Array]) -> Array:
        """Call ``iterate(batch)`` inside ``KSPSolve``, and return or raise what it does."""
        context = self._context
        context.batch, context.iterate = batch, iterate
        try:
            with self._views(batch.load, self._unused) as vectors:
                self.ksp.solve(*vectors)
            if isinstance(context.outcome, BaseException):
                raise context.outcome
            return context.outcome
        finally:
            vars(context).clear()  # see BatchCycle

    def monitor(self, iteration: int, norm: float) -> None:
        """Report an iteration, with the largest natural residual norm of its lanes."""
        self.ksp.setIterationNumber(iteration)
        self.ksp.setResidualNorm(norm)
        self.ksp.monitor(iteration, norm)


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
