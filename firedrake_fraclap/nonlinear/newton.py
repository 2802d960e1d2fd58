"""One run of Firedrake's nonlinear solver on a chain, and linear solves with its Jacobian."""

from __future__ import annotations

import weakref
from collections import ChainMap

import firedrake as fd
import numpy as np
import ufl
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ..compat.solver import HostSolver
from ..discretisation.terminals import LIVE, Values
from ..forms.chain import Chain
from ..forms.conditions import Conditions
from ..forms.fields import local_values, set_values
from ..forms.jacobian import Jacobian
from ..forms.operand import operands_in
from ..parallel.collective import anywhere
from ..parallel.groups import collect_garbage
from ..quadrature.rule import Array
from .bounds import Box, SnesTypeSwitch
from .equation import Equation
from .krylov import Krylov
from .nullspace import FloatingConstants, Projection, operator_null_vectors, vectors_of
from .options import Options
from .preconditioning import CONTEXT_KEY, LinearFailure, Preconditioning
from .solvability import failure, may_drop, require_balance
from .stopping import Stopping, hides_error

Converged = PETSc.SNES.ConvergedReason

_ITERATING_TYPES = ("newtonls", "vinewtonrsls")  # a later step makes up for an inexact one
_NEWTON_TYPES = (*_ITERATING_TYPES, "ksponly")  # they keep no history, so the weights may change at each step
_GRADIENT_RTOL = 1e-8  # a gradient is at least this exact, however loosely the equation was solved


class Newton:
    """Newton's method for a ``chain`` that was made with these ``values``.

    Firedrake's solver assembles the residual and the local matrices, and sets up the SNES and the preconditioners. The
    KSP gets the true Jacobian from ``krylov``. ``x`` is the present point, and ``test`` that of the last iterate.
    """

    x: Array
    test: Stopping

    def __init__(
        self, equation: Equation, chain: Chain, conditions: Conditions, options: Options, values: Values = LIVE
    ) -> None:
        self.chain, self.u, self.equation, self.fixed = chain, chain.u, equation, conditions.fixed
        self.jacobian, self._floating, self._options = Jacobian(chain), FloatingConstants(chain), options.parameters
        self._set_up_host(conditions, options, values)
        self.snes, self.type_switch = self._host.snes, SnesTypeSwitch(self._host.snes, options)
        chooses_rtol = "ksp_rtol" not in self._options and not self.snes.getUseEW()
        if self.snes.getType() == "ksponly" and self.jacobian.is_constant and chooses_rtol:
            self.snes.setType(options.replace("linear", "ksponly"))
            self.snes.getLineSearch().setType("basic")
        self.krylov, own = Krylov(self.jacobian, self.preconditioning, self.snes.ksp, chooses_rtol), weakref.proxy(self)
        self._guard, self._first_norm = self.preconditioning.guard, 0.0
        self._host.use_jacobian(lambda snes, X, *_: own._guard(own._linearise, X), self.krylov.matrix)
        self._host.guard_residual(self._guard)
        self._own_test = lambda snes, steps, norms: own._converged(steps)
        if "snes_convergence_test" not in self._options:
            self.snes.setConvergenceTest(self._own_test)

    def _set_up_host(self, conditions: Conditions, options: Options, values: Values) -> None:
        """Make Firedrake's solver. If ``Jp`` has an operator, the preconditioner gets the Jacobian of ``Jp(u)``."""
        equation, chain, own = self.equation, self.chain, weakref.proxy(self)
        preconditioned, Jp, appctx = self.jacobian, values(equation.Jp), equation.appctx or {}
        if operands_in(equation.Jp):
            argument = fd.Function(self.u.function_space())
            form = ufl.replace(equation.Jp, {fd.TrialFunction(self.u.function_space()): argument})
            preconditioned = Jacobian(Chain(form, argument, chain.compiler, values))
            Jp = preconditioned.local_form()
        self.preconditioning = Preconditioning(preconditioned, chain, self.fixed, options)
        replaced = {key: values(each) for key, each in appctx.items() if values(each) is not each}
        bcs, J = conditions.holding(self.u), self.jacobian.local_form()
        self._host = HostSolver(
            fd.NonlinearVariationalProblem(
                chain.plain_form, self.u, bcs, J=J, Jp=Jp, form_compiler_parameters=chain.compiler, restrict=False
            ),
            solver_parameters=dict(options.parameters),
            options_prefix=options.prefix,
            nullspace=equation.nullspace,
            transpose_nullspace=equation.transpose_nullspace,
            near_nullspace=equation.near_nullspace,
            appctx=ChainMap({CONTEXT_KEY: weakref.proxy(self.preconditioning), **replaced}, appctx),  # type: ignore[arg-type]
            pre_function_callback=lambda X: own._before_residual(X),
            post_function_callback=lambda X, F: own._after_residual(F),
        )
        (local, assembled), is_own = self._host.assembled_matrices(), preconditioned is self.jacobian
        self.preconditioning.attach(local if is_own else assembled, assembled, is_users=is_own and Jp is not None)

    @property
    def has_stopped_short(self) -> bool:
        """Whether the last run took a fixed number of steps on a nonlinear equation."""
        return self.snes.getConvergedReason() == Converged.CONVERGED_ITS and not self.jacobian.is_constant

    @property
    def has_own_test(self) -> bool:
        """Whether the SNES still has our convergence test. A user's must see the plain residual and exact steps."""
        return (self.snes.getConvergenceTest() or [None])[0] is self._own_test

    def begin(self, bounds: tuple[Array, Array] | None, values: Values) -> Array:
        """Forget the last solve, put ``u`` within the bounds and outside the null space, and return its values."""
        equation, space = self.equation, self.jacobian.space
        self.box = Box(bounds, self.fixed, float(self._options.get("snes_vi_zero_tolerance", 0.0)))
        self.preconditioning.constrained, self._guess = self.fixed, local_values(self.u)
        self._move_to(self.box.clip(self._guess))
        given, left = (vectors_of(each, space, values) for each in (equation.nullspace, equation.transpose_nullspace))
        null = Projection(space, [*given, *self._floating(self.fixed | self.box.is_finite)])
        self.krylov.null, self.krylov.left_null = null, Projection(space, left) if left else null
        for name, projection in ("nullspace", null), ("transpose_nullspace", self.krylov.left_null):
            if projection.touches(self.fixed):
                raise ValueError(
                    f"{name} holds a vector that is not zero where boundary conditions fix u; leave it out"
                )
        self._move_to(np.where(self.fixed, self._guess, self.box.clip(null(self.x))))
        return self.x

    def run(self, start: Array, is_exact: bool) -> None:
        """Run the SNES once, and raise unless it reaches a solution. ``is_exact`` forbids loose linear solves."""
        snes, guard, (rtol, _, stol, _) = self.snes, self._guard, self.snes.getTolerances()
        self.test, self._has_passed = Stopping(self.jacobian, False, rtol, stol), False
        self._domain_error: BaseException | None = None
        self._move_to(start)
        is_judged = self.has_own_test and snes.getType() != "ksponly"
        may_be_loose = not is_exact and (self.box.is_given or not self.jacobian.is_constant)
        with self.krylov.installed(is_judged=is_judged, may_be_loose=may_be_loose):
            try:
                self._host.solve(bounds=self.box.functions(self.u) if snes.getType() == "vinewtonrsls" else None)
            except ConvergenceError:
                pass
            except PETSc.Error as error:
                self._host.recover()
                guard.keep(error)
        if guard.error is not None and guard.error is not self._domain_error:
            raise guard.error
        # A line search may claim success by itself, as after a step that is small beside the largest field.
        reason = snes.getConvergedReason()
        if reason > 0 and self.has_own_test and reason != Converged.CONVERGED_ITS and not self._has_passed:
            reason = Converged.DIVERGED_LINE_SEARCH
        if reason > 0:
            self.x = local_values(self.u)
        elif self.test.is_at_floor:
            snes.setConvergedReason(Converged.CONVERGED_FNORM_ABS)
            self._move_to(self.test.x)
        else:
            kind = LinearFailure if reason == Converged.DIVERGED_LINEAR_SOLVE else ConvergenceError
            raise kind(failure(snes, reason, self.krylov, self.preconditioning.advice)) from guard.error

    def store(self, x: Array) -> None:
        """Write a point into ``u``, with the boundary values, which a SNES may let drift."""
        set_values(self.u, self.chain.from_first(np.where(self.fixed, self._guess, x)))

    def assemble_load(self) -> Array:
        """Return the residual at the present point, before its part in the null space is projected out."""
        load = fd.assemble(self.chain.plain_form, form_compiler_parameters=self.chain.compiler)
        return self.chain.from_first(local_values(load) * ~self.fixed)

    def has_judged(self, x: Array) -> bool:
        """Return whether ``test`` is that of this point."""
        return not anywhere(self.u.comm, not np.array_equal(x, self.test.x))

    def judge_point(self, x: Array, is_newton: bool) -> Stopping:
        """Move to ``x`` while the SNES is not running, and return the test there. ``is_newton``: a step led to it."""
        self._move_to(x)
        self._judge(self.krylov.consistent(self.assemble_load()), x - self.test.x if is_newton else None)
        return self.test

    def linearise_solution(self, bounds: tuple[Array, Array] | None, values: Values) -> None:
        """Prepare :meth:`solve_linear` at the present ``u``, and find the active bounds."""
        self.begin(bounds, values)
        self._update_jacobian(self.krylov.consistent(self.assemble_load()))
        if self.krylov.left_null:
            self.stop_unsound_drop()

    def stop_unsound_drop(self) -> bool:
        """Stop projecting the null space out of the residual if a step can remove that part. Return whether it can."""
        if may_drop(self.krylov, lambda load: self.solve_linear(load, transposed=True)):
            return False
        if self.equation.transpose_nullspace is not None:
            raise ValueError("transpose_nullspace holds a vector that the transposed Jacobian does not map to zero")
        self.krylov.left_null = Projection(self.jacobian.space, [])
        return True

    def solve_linear(self, load: Array, transposed: bool) -> Array:
        """Solve with ``J`` or ``Jᵀ`` on the free unknowns, and again with deflation if the residual hides an error."""
        (x, test), free = self.solve_linear_once(load, transposed), self.krylov.free
        if hides_error(test, operator_null_vectors(self.jacobian, free), free):
            x = x + self.solve_linear_once(test.residual, transposed, is_deflated=True)[0]
        return x

    def solve_linear_once(self, load: Array, transposed: bool, is_deflated: bool = False) -> tuple[Array, Stopping]:
        """Run the KSP outside the SNES, again after each change of preconditioner. Return the solution and its test."""
        (rtol, _, stol, _), X = self.snes.getTolerances(), self.krylov.matrix.createVecRight()
        test, X.array[:] = Stopping(self.jacobian, transposed, min(rtol, _GRADIENT_RTOL), stol), local_values(self.u)
        with self.preconditioning.fallback(self.snes.ksp) as change_preconditioner:
            while True:
                collect_garbage(self.u.comm)  # as each of Firedrake's solves does
                try:
                    with self._host.outside_a_solve(), self.krylov.installed(transposed, is_deflated=is_deflated):
                        self._assemble_matrices(X)
                        return self.krylov.solve(self.chain.from_first(load), test, require_balance)
                except (LinearFailure, PETSc.Error) as error:
                    if not change_preconditioner(error):
                        raise

    def _before_residual(self, X: PETSc.Vec) -> None:
        """Evaluate the operator calls. One that refuses a trial point makes the residual NaN there."""
        if self._guard.error is self._domain_error:
            self._guard.error = None
            self._guard(self._move_to, X.array_r)
            self._domain_error = self._guard.error if isinstance(self._guard.error, ValueError) else None

    def _after_residual(self, F: PETSc.Vec) -> None:
        self._residual = self.krylov.consistent(self.chain.from_first(F.array_r * ~self.fixed))
        F.array[:] = self._guard(self.krylov.visible, self._residual)

    def _linearise(self, X: PETSc.Vec) -> None:
        if not self.has_judged(X.array_r):
            self._judge_iterate(X)
        if not self.box.is_given:
            require_balance(self.krylov, self.test)
        self._assemble_matrices(X)

    def _converged(self, steps: int) -> int:
        """Return the SNES's converged reason after so many steps."""
        snes, last = self.snes, self.test
        self._guard(self._judge_iterate, snes.getSolution())
        if self._guard.error is not None:
            return Converged.DIVERGED_FUNCTION_DOMAIN
        if steps > 1 and last.is_at_floor and self.test.was_harmed:
            self.test = last  # a step on nothing but rounding has done harm, and is taken back
            return Converged.CONVERGED_SNORM_RELATIVE
        norm = self.krylov.norm(self.test.residual)
        snes.setFunctionNorm(norm)  # for the monitors, in place of the weighted one
        self._first_norm = self._first_norm if steps else norm
        if not np.isfinite(norm):
            return Converged.DIVERGED_FUNCTION_NANORINF
        is_below_atol = norm < snes.getTolerances()[1] or norm == 0
        self._has_passed = is_below_atol or self.test.is_solved
        if self._has_passed:
            return Converged.CONVERGED_FNORM_ABS if is_below_atol else Converged.CONVERGED_FNORM_RELATIVE
        if 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations():
            return Converged.DIVERGED_FUNCTION_COUNT
        if steps > 1 and self.test.has_risen and self.krylov.was_loose:
            return Converged.DIVERGED_DTOL
        if "snes_divergence_tolerance" in self._options and 0 < snes.getDivergenceTolerance() < norm / self._first_norm:
            return Converged.DIVERGED_DTOL
        return Converged.CONVERGED_ITERATING

    def _judge_iterate(self, X: PETSc.Vec) -> None:
        """Apply the stopping test to an iterate of the SNES, and pose the linear system for the next step."""
        snes, kind = self.snes, self.snes.getType()
        if anywhere(self.u.comm, not np.array_equal(X.array_r, self.x)):
            snes.computeFunction(X, X.duplicate())
        has_stepped = self.test.number >= 0 and kind in _NEWTON_TYPES
        self._judge(self._residual, snes.getSolutionUpdate().array_r if has_stepped else None)
        may_relax = self.has_own_test and kind in _ITERATING_TYPES
        self.krylov.pose(self.test, snes.getFunction()[0], may_relax or kind == "ksponly", may_relax)

    def _judge(self, residual: Array, update: Array | None) -> None:
        self._update_jacobian(residual)
        responses = {call: call.evaluated for call in self.chain.calls}
        self.test = self.krylov.with_step_terms(self.test).after(self.x, residual, responses, self.krylov.free, update)

    def _update_jacobian(self, residual: Array) -> None:
        """Find the active bounds, and linearise at the present point."""
        active = self.box.activate(self.x, residual)
        if self.krylov.null.touches(active):
            raise ValueError(
                "a bound is active where `nullspace` is not zero, which makes the problem regular; leave it out"
            )
        self.preconditioning.constrained = self.fixed | active
        self.jacobian.update()

    def _assemble_matrices(self, X: PETSc.Vec) -> None:
        """Assemble what the preconditioner needs, and mark the KSP's matrix as changed."""
        self._host.assemble_matrices(X)
        if (preconditioned := self.preconditioning.jacobian) is not self.jacobian:
            preconditioned.chain.update()
            preconditioned.update()
        self.krylov.matrix.assemble()

    def _move_to(self, x: Array) -> None:
        self.x = x.copy()
        self.store(x)
        self.chain.update()
