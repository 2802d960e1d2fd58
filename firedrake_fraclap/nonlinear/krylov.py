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
from .nullspace import Deflation, Projection, operator_null_vectors
from .options import LEAST_ATOL
from .preconditioning import LinearFailure, Preconditioning, Progress
from .shells import Shell, shell
from .stopping import Stopping

_DEFAULT_RTOL = 1e-8  # while the KSP has this, and no option gave it, each solve gets what the stopping test needs
_JUMP = 100  # a component whose scale grows by this may have passed the step on to another
_MOST_REFINEMENTS = 50
_PRODUCT_TOLS = (4e-3, 1e-4)  # the operators' tolerances in products that need no better; each has its own shifts
_MARGIN = 0.5  # of the goal, which the error of such a product may reach
_DRIFT, _LEAST_DRIFT = 100, 1e-6  # a true residual may be this multiple of the goal, or of this share of the load
_BY_NORM = (PETSc.KSP.ConvergedReason.CONVERGED_RTOL, PETSc.KSP.ConvergedReason.CONVERGED_ATOL)
_FLEXIBLE_METHODS = ("fgmres", "gcr")
_UNSYMMETRIC_METHODS = ("gmres", "gcr", "bcgs")  # the others need the symmetry that weights and deflation destroy
_REACHABLE = 1e-10  # the most that one linear solve is asked to reduce a residual by
# The largest relative tolerance of a linear solve: in any step, in the first, and in a loose one.
_LEAST, _LEAST_AT_FIRST, _LEAST_FOR_NEWTON = 0.1, 1e-3, 1e-2
_SPREAD = 100  # between the components' relative targets; a Krylov method stalls under very unbalanced weights
_AIM = 0.3  # of the tolerance, for the linear solve to aim at


class Krylov:
    """``W Qᵀ J Π x = W Qᵀ r`` on the free unknowns, or the system with ``Jᵀ``, in which ``Π`` and ``Q`` are swapped.

    ``Π`` takes the ``null`` space away, and ``Q`` the ``left_null`` space. ``W`` makes the Krylov method's norm that of
    the stopping test, so that no unit can hide an equation from it. The user's preconditioner sees none of these.
    """

    def __init__(
        self, jacobian: Jacobian, preconditioning: Preconditioning, ksp: PETSc.KSP, chooses_rtol: bool
    ) -> None:
        self.jacobian, self._preconditioning, self._ksp = jacobian, preconditioning, ksp
        self._comm, self._chooses_rtol, own = jacobian.space.comm, chooses_rtol, weakref.proxy(self)
        self.null = self.left_null = Projection(jacobian.space, [])
        self.guard, self._from_first, self.was_loose = preconditioning.guard, jacobian.chain.from_first, False
        self._posed: tuple[Stopping, PETSc.Vec, bool, bool] | None = None
        self.matrix = shell(jacobian.space, lambda *given: own.guard(own._multiply, *given))
        self._pc = PETSc.PC().createPython(_Wrapper(own), comm=self._comm)
        self._reset()
        if chooses_rtol:
            ksp.setTolerances(rtol=_DEFAULT_RTOL)

    @property
    def free(self) -> Mask:
        """A mask of the unknowns that are not constrained."""
        return ~self._preconditioning.constrained

    @contextmanager
    def installed(
        self, transposed: bool = False, is_judged: bool = True, may_be_loose: bool = False, is_deflated: bool = False
    ) -> Iterator[None]:
        """Give the KSP the weights and projections around the user's preconditioner, for one run.

        Linear solves that ``may_be_loose`` stop early where Newton's method would gain nothing from more accuracy, and
        ``was_loose`` says if one did. If the result ``is_judged`` by the stopping test, the KSP loses its ``atol``,
        whose scale need not be the problem's. ``is_deflated`` adds a :class:`Deflation` to :meth:`solve`.
        """
        ksp, self._tolerances, self.transposed = self._ksp, self._ksp.getTolerances(), transposed
        if ksp.getType() == "preonly":
            ksp.setType(self._preconditioning.options.replace("preonly", "preonly"))
        self._atol = min(self._tolerances[1], LEAST_ATOL) if is_judged else self._tolerances[1]
        self._is_judged, self._is_deflated = is_judged, is_deflated
        self._is_symmetric = not any(name in (ksp.getType() or "") for name in _UNSYMMETRIC_METHODS)
        self._is_forcing = self._chooses_rtol and self._tolerances[0] == _DEFAULT_RTOL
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
            self._reset()

    def _reset(self) -> None:
        """Make the matrix the plain Jacobian, as it is between runs."""
        self._weights: Array = np.ones(len(self.free))
        self._ignored: Array = np.zeros(len(self.free))
        self._is_iterating = self._may_relax = self.transposed = False
        self._deflation: Deflation | None = None
        self._step_terms: Array | None = None

    def consistent(self, load: Array) -> Array:
        """Return ``Qᵀ load``, the part of a load that has a solution, with zero on the fixed rows."""
        free = ~self._preconditioning.fixed
        return self._projections(self.transposed)[0].dual(load * free) * free

    def visible(self, residual: Array) -> Array:
        """Return what PETSc gets of a consistent residual: weighted, and without the components that are solved."""
        return self._weights * (residual - self._ignored)

    def pose(self, test: Stopping, vector: PETSc.Vec, may_weigh: bool, may_relax: bool) -> None:
        """Note the stopping test from which the next linear solve gets its row weights and its tolerance.

        PETSc has the residual in ``vector``, which is rescaled if the solve ``may_weigh`` the rows. It ``may_relax``
        its tolerance and the accuracy of its products if a later step can make up for that.
        """
        self._posed = test, vector, may_weigh, may_relax

    def with_step_terms(self, test: Stopping) -> Stopping:
        """Return the test with a first residual ``R`` that counts the terms which a step of this run brought in."""
        return test if self._step_terms is None else test.widened(self._step_terms)

    def operator(self, x: Array, transposed: bool, tol: float = 0.0) -> Array:
        """Return ``Qᵀ J Π x``, or the transposed product."""
        return self._product(x, transposed, tol)[0]

    def solve(self, load: Array, test: Stopping, check: Callable[[Krylov, Stopping], None]) -> tuple[Array, Stopping]:
        """Solve and refine, inside :meth:`installed`, until the test is met. ``check`` sees each residual first."""
        load, x, step = self.consistent(load) * self.free, np.zeros(len(load)), None
        self._ksp.reset()  # it may have been used on an inactive set
        self._ksp.setOperators(self.matrix, self.matrix)
        solution, right = self.matrix.createVecs()
        if self._is_deflated and not self._is_symmetric:
            vectors = operator_null_vectors(self.jacobian, self.free)
            self._deflation = Deflation(self.jacobian, self.transposed, vectors, self.operator)
        for _ in range(_MOST_REFINEMENTS):
            product, responses = self._product(x, self.transposed, tol=0.0)
            test = self.with_step_terms(test).after(x, load - product, responses, self.free, step)
            if test.is_solved:
                return x, test
            check(self, test)
            right.array[:] = self.visible(test.residual)
            self.pose(test, right, may_weigh=True, may_relax=True)
            try:
                self._ksp.solve(right, solution)
            except PETSc.Error as error:
                self.guard.keep(error)
            if self.guard.error is not None:
                raise self.guard.error
            if (reason := self._ksp.getConvergedReason()) < 0:
                if test.is_at_floor:
                    return x, test
                raise LinearFailure(f"the linearised solve stopped with {reason_name(reason)}")
            step = self._from_first(solution.array_r.copy())
            x = x + step
        raise ConvergenceError(f"the linearised solve did not converge in {_MOST_REFINEMENTS} runs of the KSP")

    def _product(self, x: Array, transposed: bool, tol: float) -> tuple[Array, Responses]:
        rows, columns = self._projections(transposed)
        product, responses = self.jacobian.product(self._from_first(columns(x * self.free)), transposed, tol)
        return rows.dual(self._from_first(product) * self.free) * self.free, responses

    def _projections(self, transposed: bool) -> tuple[Projection, Projection]:
        return (self.null, self.left_null) if transposed else (self.left_null, self.null)

    def _multiply(self, x: Array, transposed: bool) -> Array:
        if transposed:
            return np.where(self.free, self.operator(self._weights * x, not self.transposed), x)
        # An error in a product counts in proportion to the residual that is left (Simoncini and Szyld, 2003).
        progress = self._progress()
        allowed = _MARGIN * progress.goal / progress.norm if self._may_relax and progress and progress.norm else 0.0
        tol = max((each for each in _PRODUCT_TOLS if each <= allowed), default=0.0)
        return np.where(self.free, self._weights * self.operator(x, self.transposed, tol), x)

    def _progress(self) -> Progress | None:
        """Return the progress of the KSP, while it iterates."""
        ksp = self._ksp
        if not self._is_iterating:
            return None
        iteration, norm, (rtol, atol, _, _) = ksp.getIterationNumber(), ksp.getResidualNorm(), ksp.getTolerances()
        self._first_norm = self._first_norm if iteration else norm
        return Progress(iteration, norm, max(rtol * self._first_norm, atol))

    def _invert(self, load: Array, transposed: bool) -> Array:
        """Apply the user's preconditioner between the projections."""
        rows, columns = self._projections(transposed)
        return columns(self._preconditioning(rows.dual(load), transposed)) * self.free

    def _precondition(self, y: Array, transposed: bool) -> Array:
        if transposed:
            return np.where(self.free, self._invert(y, not self.transposed) / self._weights, y)
        self._preconditioning.progress = self._progress()
        try:
            x = self._invert(load := y / self._weights, self.transposed)
        finally:
            self._preconditioning.progress = None
        if self._deflation is not None:
            x = self._projections(self.transposed)[1](self._deflation(x, load))
        return np.where(self.free, x, y)

    def _prepare(self, right: PETSc.Vec, rows: Shell) -> None:
        """Choose the weights and the tolerance. Components that are solved are left as they are, with their noise."""
        if self._posed is None:
            return
        (test, vector, may_weigh, may_relax), self._posed = self._posed, None
        residual, labels = test.residual, self.jacobian.components.labels
        unsolved = self.consistent(residual * (self.free & (test.is_solved | ~test.solved[labels])))
        if test.has_grown:
            test = self._measure(test, unsolved)
        weights, needed, useful = _targets(test)
        rtol = max(needed, useful) if may_relax and self._may_be_loose else needed
        self.was_loose |= rtol > needed
        is_falling = test.number == 0 or test.reduction < _LEAST  # inexact products may be why a step gained little
        self._may_relax = may_relax and self._preconditioning.is_flexible and is_falling
        (given_rtol, _, *others), atol = self._tolerances, self._atol  # under bounds PETSc has reset them
        rtol = rtol if self._is_forcing else given_rtol
        self._ksp.setTolerances(_REACHABLE if self._is_deflated else rtol, atol, *others)
        if not may_weigh:
            return
        if self._is_symmetric:
            weights = np.ones(len(weights))
        # A line search goes on from the norm that it had.
        before = self.norm(self.visible(residual)) or self.norm(residual)
        self._weights = weights * (before / (self.norm(weights * unsolved) or 1.0) or 1.0)
        self._ignored = (residual - unsolved) * self.free
        self._ksp.setTolerances(atol=atol * before / (self.norm(residual) or 1.0))
        vector.array[:] = self.visible(residual)
        right.array[:] = vector.array_r[rows.rows]

    def _confirm(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Check a KSP's claim to have converged by the true residual, unless the stopping test will.

        Only a flexible KSP is checked, and one whose preconditioner lacks an operator, which its norm then lacks too.
        """
        ksp, (rtol, atol, _, _) = self._ksp, self._ksp.getTolerances()
        is_doubtful = self._preconditioning.is_flexible or self._preconditioning.is_blind(self._preconditioning.pc)
        if self._is_judged or not is_doubtful or ksp.getConvergedReason() not in _BY_NORM:
            return
        residual, tols = right.duplicate(), [call.state.settings.tol for call in self.jacobian.calls]
        ksp.getOperators()[0].mult(solution, residual)
        residual.aypx(-1.0, right)
        if not residual.norm() <= _DRIFT * (atol + max(rtol, _LEAST_DRIFT, *tols) * right.norm()):
            raise LinearFailure("the linear solver claims a residual that its solution does not have; try `Jp`")

    def _measure(self, test: Stopping, load: Array) -> Stopping:
        """Return the test with ``R`` raised to the terms that the next step will bring into each equation.

        The preconditioner estimates that step, again and again while its terms reach further components.
        """
        for _ in self.jacobian.components.parts[1:]:
            step = self._invert(load, self.transposed)
            load = self.jacobian(step, self.transposed) * self.free
            terms = np.sum(self.jacobian.local_sizes(step, self.transposed), axis=(0, 1)) + np.abs(load)
            before, test = test.first, test.widened(terms)
            self._step_terms = test.first_rows
            if not (test.first > _JUMP * before).any():
                break
        return test

    def norm(self, values: Array) -> float:
        """Return the Euclidean norm over the free unknowns."""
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
            for line in self._system._preconditioning.options.replaced.values():
                viewer.printfASCII(f"  {line}\n")
            viewer.printfASCII("  weights the equations and removes the null space, around:\n")
            self._system._preconditioning.pc.view(viewer)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _targets(test: Stopping) -> tuple[Array, float, float]:
    """Return row weights, the reduction of the weighted norm that meets the test, and the one that Newton can use."""
    norm, components, free = test.norm, test.norm.components, test.norm.free
    first, labels = np.where(test.first > 0, test.first, np.inf), components.labels
    progress = np.max(test.size / first, where=~test.solved, initial=0.0)
    goals = test.tolerance + test.floor + test.blur_floor + _REACHABLE * progress * norm.typical(test.first_rows)
    if (known := (relative := norm(goals) / first) > 0).any():
        limit = _SPREAD * relative[known].min()
        goals *= (limit / np.maximum(relative, limit))[labels]
        # A component that is all at its bounds counts in a line search, on the scale of the force that holds it.
        forces = components.rms(test.residual, ~free) * (components.sum(free) == 0)
        goals = np.maximum(goals, (limit * forces * np.sqrt(components.sum(~free)))[labels])
    goals = np.where(goals > 0, goals, components.largest(goals).max() or 1.0)  # rows that nothing reaches
    weights = 1 / (goals * np.sqrt(np.maximum(components.sum(free), 1))[labels])
    excess = np.sqrt(components.sum((weights * test.residual * free) ** 2)[~test.solved].sum())
    if not np.isfinite(excess):
        raise ConvergenceError("the iteration has diverged beyond the range of floating point")
    needed = min(_AIM / max(excess, _AIM), _LEAST_AT_FIRST if test.number == 0 else _LEAST)
    return weights, float(max(needed, _REACHABLE)), min(_nonlinear_remainder(test), _LEAST_FOR_NEWTON)


def _nonlinear_remainder(test: Stopping) -> float:
    """Return the share of the residual that an exact Newton step would leave (Eisenstat and Walker, 1996).

    After a step it is about the square of that step's reduction, and before the first ``‖r‖ / ‖J₀ x‖``.
    """
    if test.number > 0 or test.jacobian.is_constant:
        return _AIM * test.reduction**2
    terms = test.norm(np.sum(test.jacobian.local_sizes(test.x, test.transposed), axis=(0, 1)))
    return float(np.max(test.size / terms, where=~test.solved, initial=0.0))
