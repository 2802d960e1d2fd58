"""The lanes as a PETSc KSP, for ``-ksp_view``, ``-ksp_monitor``, ``-ksp_converged_reason`` and ``-log_view``."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ....quadrature.rule import Array
from ...pencil import Pencil, Views
from ..interface import Batch
from ..options import Options
from .cycle import Cycle

Monitor = Callable[[int, float], None]
"""Takes an iteration and its largest natural residual norm."""

Iteration = Callable[[Batch, Monitor], Array]
"""Solves a batch, and returns the error bounds."""


class LaneKSP:
    """A KSP of Python type, one solve of which is one batch. The solutions stay in the lanes."""

    def __init__(self, pencil: Pencil, cycle: Cycle, options: Options) -> None:
        matrix = pencil.K.mat
        self._views, self._unused = Views(matrix), np.empty(pencil.local_size)
        self._context = BatchCG()
        self._ksp = PETSc.KSP().createPython(self._context, comm=matrix.comm)
        self._ksp.setPC(PETSc.PC().createPython(BatchCycle(cycle), comm=matrix.comm))
        self._ksp.setOperators(matrix)
        options.configure(self._ksp)

    def run(self, batch: Batch, iterate: Iteration) -> tuple[Array, int]:
        """What ``iterate`` returns or raises, inside ``KSPSolve``, and the iterations."""
        self._context.job = job = _Job(batch, iterate)
        try:
            with self._views(batch.load, self._unused) as vectors:
                self._ksp.solve(*vectors)
        finally:
            self._context.job = None
        if isinstance(job.outcome, BaseException):
            raise job.outcome
        assert job.outcome is not None
        return job.outcome, self._ksp.getIterationNumber()

    def close(self) -> None:
        """Free the KSP."""
        self._ksp.destroy()


@dataclass
class _Job:
    batch: Batch
    iterate: Iteration
    outcome: Array | BaseException | None = None


class BatchCG:
    """The KSP's context."""

    job: _Job | None = None

    def solve(self, ksp: PETSc.KSP, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Run the job."""

        def monitor(iteration: int, norm: float) -> None:
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(norm)
            ksp.monitor(iteration, norm)

        assert self.job is not None
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ATOL)
        try:
            self.job.outcome = self.job.iterate(self.job.batch, monitor)
        except BaseException as error:  # PETSc would turn it into an error of its own, and leave the vectors locked
            self.job.outcome = error
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        """Say what was solved."""
        assert self.job is not None
        shifts = ", ".join(f"{shift:.4g}" for shift in self.job.batch.shifts)
        viewer.printfASCII(f"  CG on K + shift M, with a lane for each of the shifts {shifts}\n")
        viewer.printfASCII("  stopped by bounds from the natural norm that follow from `tol`, not by the test below\n")


class BatchCycle:
    """The PC's context. The iteration applies the cycle itself."""

    def __init__(self, cycle: Cycle) -> None:
        # A context must own no PETSc objects: those released while PETSc collects its garbage are never freed.
        self._cycle = weakref.proxy(cycle)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Say what the cycle is."""
        viewer.printfASCII(f"  {self._cycle.describe()}\n")
