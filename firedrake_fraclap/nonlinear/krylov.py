"""The linear systems that the solver's KSP sees: weighted row by row, and without their null spaces."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ..forms.fields import Mask
from ..forms.jacobian import Jacobian, Responses
from ..parallel.collective import total
from ..quadrature.rule import Array
from ..solvers.errors import reason_name
from .nullspace import Projection
from .options import LEAST_ATOL
from .preconditioning import LinearFailure, Preconditioning, Progress
from .shells import Shell, shell
from .stopping import Stopping

DEFAULT_RTOL = 1e-8
"""While the KSP has this tolerance, and no option gave it, each solve gets the one that the stopping test needs."""

_JUMP = 100  # an atom whose scale grows by this may have passed the step on to another
_MOST_REFINEMENTS = 50
_LOOSE = (4e-3, 1e-4)  # the operators' tolerances in products that need no better; each has its own shifts
_MARGIN = 0.5  # of the goal, which the error of such a product may reach
_DRIFT, _LEAST_DRIFT = 100, 1e-6  # a true residual may be this multiple of the goal, or of this share of the load
_BY_NORM = (PETSc.KSP.ConvergedReason.CONVERGED_RTOL, PETSc.KSP.ConvergedReason.CONVERGED_ATOL)
_FLEXIBLE_METHODS = ("fgmres", "gcr")
_UNSYMMETRIC_METHODS = ("gmres", "gcr", "bcgs")  # the others need the symmetry that weights would destroy


class Krylov:
    """``W Qᵀ J Π x = W Qᵀ r`` on the unknowns that are not held, or the same with ``Jᵀ``, and ``Π`` and ``Q`` swapped.

    ``Π`` takes the ``null`` space away, and ``Q`` the ``left_null`` space. ``W`` makes the Krylov method's norm that of
    the stopping test, so that no unit can hide an equation from it. The user's preconditioner sees none of these.
    """

    def __init__(
        self, jacobian: Jacobian, preconditioning: Preconditioning, ksp: PETSc.KSP, chooses_rtol: bool
    ) -> None:
        self.jacobian, self._preconditioning, self._ksp = jacobian, preconditioning, ksp
        self._comm, self._chooses_rtol, own = jacobian.space.comm, chooses_rtol, weakref.proxy(self)
        self.null = self.left_null = Projection(jacobian.space, [])
        self.guard, self.members = preconditioning.guard, preconditioning.members
        self._posed: tuple[Stopping, Array, PETSc.Vec, bool, bool] | None = None
        self.matrix = shell(jacobian.space, lambda *given: own.guard(own._multiply, *given))
        self._pc = PETSc.PC().createPython(_Wrapper(own), comm=self._comm)
        self._rest()
        if chooses_rtol:
            ksp.setTolerances(rtol=DEFAULT_RTOL)

    @property
    def free(self) -> Mask:
        """The unknowns that are not held."""
        return ~self._preconditioning.held

    @contextmanager
    def in_place(self, transposed: bool = False, is_judged: bool = True, may_be_loose: bool = False) -> Iterator[None]:
        """For one solve, in which the KSP has this system's preconditioner around the user's.

        Its linear solves ``may_be_loose`` where a Newton step cannot use more. ``was_loose`` then says if one was.
        If the result ``is_judged``, the KSP loses its ``atol``, whose scale need not be the problem's.
        """
        ksp, self._tolerances, self.transposed = self._ksp, self._ksp.getTolerances(), transposed
        if ksp.getType() == "preonly":  # it stands for an exact solve, which no preconditioner gives here
            ksp.setType("fgmres")
        self._atol = min(self._tolerances[1], LEAST_ATOL) if is_judged else self._tolerances[1]
        self._is_judged = is_judged
        self._is_forcing = self._chooses_rtol and self._tolerances[0] == DEFAULT_RTOL
        self.guard.error = self._posed = None
        self._may_be_loose, self.was_loose = may_be_loose and self._is_forcing, False
        self._first_norm, self._preconditioning.is_flexible = 0.0, ksp.getType() in _FLEXIBLE_METHODS
        self._pc.setOptionsPrefix("firedrake_fraclap_weighted_")  # for under bounds PETSc reads the options again
        self._preconditioning.use(ksp.pc)
        ksp.setPC(self._pc)
        try:
            yield
        finally:
            ksp.setPC(self._preconditioning.release())
            self._pc.reset()  # it may have the size of an inactive set
            ksp.setTolerances(*self._tolerances)
            self._rest()

    def _rest(self) -> None:
        """Between solves the matrix is the plain Jacobian."""
        self._weights: Array = np.ones(len(self.free))
        self._ignored: Array = np.zeros(len(self.free))
        self._is_iterating = self._may_relax = self.transposed = False

    def consistent(self, load: Array) -> Array:
        """``Qᵀ load``."""
        free = ~self._preconditioning.fixed
        return self._projections(self.transposed)[0].dual(load * free) * free

    def visible(self, residual: Array) -> Array:
        """What PETSc gets of a consistent residual."""
        return self._weights * (residual - self._ignored)

    def pose(self, stopping: Stopping, residual: Array, vector: PETSc.Vec, may_weigh: bool, may_relax: bool) -> None:
        """The next solve is for this judged residual, of which PETSc has the visible part in ``vector``.

        It ``may_relax`` if the test is applied to its result.
        """
        self._posed = stopping, residual, vector, may_weigh, may_relax

    def operator(self, x: Array, transposed: bool, tol: float = 0.0) -> Array:
        """``Qᵀ J Π x`` or its transpose."""
        return self._product(x, transposed, tol)[0]

    def solve(
        self, load: Array, stopping: Stopping, check: Callable[[Stopping, Array], None]
    ) -> tuple[Array, Stopping]:
        """Inside :meth:`in_place`, solve and refine until the test is met. ``check`` sees each residual first."""
        load, (x, step) = self.consistent(load) * self.free, (np.zeros(len(load)), None)
        self._ksp.reset()  # it may have been used on an inactive set
        self._ksp.setOperators(self.matrix, self.matrix)
        solution, right = self.matrix.createVecs()
        for _ in range(_MOST_REFINEMENTS):
            product, responses = self._product(x, self.transposed, tol=0.0)
            residual = load - product
            stopping = stopping.after(x, residual, responses, self.free, step)
            if stopping.is_solved:
                return x, stopping
            check(stopping, residual)
            right.array[:] = self.visible(residual)
            self.pose(stopping, residual, right, may_weigh=True, may_relax=True)
            solution.zeroEntries()
            self._ksp.solve(right, solution)
            if self.guard.error is not None:
                raise self.guard.error
            if (reason := self._ksp.getConvergedReason()) < 0:
                if stopping.is_at_floor:
                    return x, stopping
                raise LinearFailure(f"the linearised solve stopped with {reason_name(reason)}")
            step = solution.array_r.copy()
            x = x + step
        raise ConvergenceError(
            f"the linearised solve did not converge in {_MOST_REFINEMENTS} runs of the linear solver"
        )

    def _product(self, x: Array, transposed: bool, tol: float) -> tuple[Array, Responses]:
        rows, columns = self._projections(transposed)
        product, responses = self.jacobian.product(self.members(columns(x * self.free)), transposed, tol)
        return rows.dual(self.members(product) * self.free) * self.free, responses

    def _projections(self, transposed: bool) -> tuple[Projection, Projection]:
        return (self.null, self.left_null) if transposed else (self.left_null, self.null)

    def _multiply(self, x: Array, transposed: bool) -> Array:
        if transposed:
            return np.where(self.free, self.operator(self._weights * x, not self.transposed), x)
        # An error in a product counts in proportion to the residual that is left (Simoncini and Szyld, 2003).
        progress = self._progress()
        allowed = _MARGIN * progress.goal / progress.norm if self._may_relax and progress and progress.norm else 0.0
        tol = max((each for each in _LOOSE if each <= allowed), default=0.0)
        return np.where(self.free, self._weights * self.operator(x, self.transposed, tol), x)

    def _progress(self) -> Progress | None:
        """That of the KSP, while it iterates."""
        ksp = self._ksp
        if not self._is_iterating:
            return None
        iteration, norm, (rtol, atol, _, _) = ksp.getIterationNumber(), ksp.getResidualNorm(), ksp.getTolerances()
        self._first_norm = self._first_norm if iteration else norm
        return Progress(iteration, norm, max(rtol * self._first_norm, atol))

    def _invert(self, load: Array, transposed: bool) -> Array:
        """The user's preconditioner between the projections."""
        rows, columns = self._projections(transposed)
        return columns(self._preconditioning(rows.dual(load), transposed)) * self.free

    def _precondition(self, y: Array, transposed: bool) -> Array:
        if transposed:
            return np.where(self.free, self._invert(y, not self.transposed) / self._weights, y)
        self._preconditioning.progress = self._progress()
        try:
            return np.where(self.free, self._invert(y / self._weights, self.transposed), y)
        finally:
            self._preconditioning.progress = None

    def _prepare(self, right: PETSc.Vec, rows: Shell) -> None:
        """Choose the weights and the tolerance. Atoms that are solved are left as they are, with their noise."""
        if self._posed is None:
            return
        (stopping, residual, vector, may_weigh, may_relax), self._posed = self._posed, None
        labels = self.jacobian.atoms.labels
        unsolved = self.consistent(residual * (self.free & (stopping.is_solved | ~stopping.solved[labels])))
        if stopping.has_grown:
            self._measure(stopping, unsolved)
        weights, needed, useful = stopping.targets()
        rtol = max(needed, useful) if may_relax and self._may_be_loose else needed
        self.was_loose |= rtol > needed
        self._may_relax = may_relax and self._preconditioning.is_flexible and stopping.is_falling
        (given_rtol, _, *others), atol = self._tolerances, self._atol  # under bounds PETSc has reset them
        self._ksp.setTolerances(rtol if self._is_forcing else given_rtol, atol, *others)
        if not may_weigh:
            return
        if not any(name in self._ksp.getType() for name in _UNSYMMETRIC_METHODS):
            weights = np.ones(len(weights))
        # A line search goes on from the norm that it had.
        before = self.norm(self.visible(residual)) or self.norm(residual)
        self._weights = weights * (before / (self.norm(weights * unsolved) or 1.0) or 1.0)
        self._ignored = (residual - unsolved) * self.free
        self._ksp.setTolerances(atol=atol * before / (self.norm(residual) or 1.0))
        vector.array[:] = self.visible(residual)
        right.array[:] = vector.array_r[rows.rows]

    def _confirm(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Where no test follows, for the KSP's own norm can lose touch with the true one.

        That happens in a flexible method, and in a norm that is taken through a preconditioner without the operators.
        """
        ksp, (rtol, atol, _, _) = self._ksp, self._ksp.getTolerances()
        is_doubtful = self._preconditioning.is_flexible or self._preconditioning.is_blind(self._preconditioning.pc)
        if self._is_judged or not is_doubtful or ksp.getConvergedReason() not in _BY_NORM:
            return
        residual, tols = right.duplicate(), [link.state.settings.tol for link in self.jacobian.links]
        ksp.getOperators()[0].mult(solution, residual)
        residual.aypx(-1.0, right)
        if not residual.norm() <= _DRIFT * (atol + max(rtol, _LEAST_DRIFT, *tols) * right.norm()):
            raise LinearFailure("the linear solver claims a residual that its solution does not have; try `Jp`")

    def _measure(self, stopping: Stopping, load: Array) -> None:
        """Find how large the step's terms are in each equation, by following the preconditioner from atom to atom."""
        scales = stopping.widen(np.zeros(len(load)))
        for _ in self.jacobian.atoms.parts[1:]:
            step = self._invert(load, self.transposed)
            load = self.jacobian(step, self.transposed) * self.free
            reach = np.sum(self.jacobian.local_sizes(step, self.transposed), axis=(0, 1)) + np.abs(load)
            before, scales = scales, stopping.widen(reach)
            if not (scales > _JUMP * before).any():
                break

    def norm(self, values: Array) -> float:
        """The Euclidean one, over the unknowns that are not held."""
        return float(total(self._comm, values[self.free] @ values[self.free])) ** 0.5


class _Wrapper:
    """The context of the preconditioner of a :class:`Krylov` system, or of its inactive set."""

    def __init__(self, system: Krylov) -> None:
        self._system = system

    def setUp(self, pc: PETSc.PC) -> None:
        self._shell: Shell = pc.getOperators()[0].getPythonContext()
        self._system.guard(self._system._preconditioning.set_up)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._shell = pc.getOperators()[0].getPythonContext()
        self._system.guard(self._system._prepare, right, self._shell)
        self._system._is_iterating = True
        solution.zeroEntries()  # the last step is no guess for this one

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._system._is_iterating = False
        self._system.guard(self._system._confirm, right, solution)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        load = self._shell.embed(x, self._shell.rows)
        y.array[:] = self._system.guard(self._system._precondition, load, transposed)[self._shell.rows]

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII("  weights the equations and removes the null space, around:\n")
            self._system._preconditioning.pc.view(viewer)
