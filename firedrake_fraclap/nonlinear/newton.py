"""One nonlinear solve: what happens between the calls that the SNES makes."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.exceptions import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from ..checks import warn
from ..discretisation.terminals import LIVE, Values
from ..forms.chain import Chain
from ..forms.conditions import Conditions
from ..forms.fields import local_values, set_values
from ..forms.jacobian import Jacobian
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from .bounds import Box
from .driver import Driver
from .equation import Equation
from .fallback import with_fallback
from .krylov import Krylov
from .linear import Linear
from .members import Members
from .nullspace import FloatingConstants, Projection, vectors_of
from .preconditioning import NOT_CONVERGED, LinearFailure
from .solvability import (
    SWAMPED,
    UNSETTLED,
    dropped_share,
    failure,
    may_drop,
    report_dropped,
    require_balance,
    require_null,
)
from .stopping import Stopping

Reason = PETSc.SNES.ConvergedReason

_ITERATING_TYPES = ("newtonls", "vinewtonrsls")  # a later step makes up for an inexact one
_NEWTON_TYPES = (*_ITERATING_TYPES, "ksponly")  # they keep no history, so the weights may change at each step
_MOST_SETTLINGS = 20
_NO_ROOM = 1e-6  # of a step


@dataclass(frozen=True)
class _Judged:
    """An iterate ``x``, with its ``load``, the consistent ``residual`` of that, and what the test made of it."""

    x: Array
    load: Array
    residual: Array
    stopping: Stopping


class Newton:
    """Solves the equation of a ``chain`` that was made with these ``values``."""

    _x: Array
    _load: Array
    _residual: Array
    _stopping: Stopping
    _has_passed: bool
    _judged: _Judged | None
    """The last iterate that the test has seen, if it is in use."""

    def __init__(
        self,
        equation: Equation,
        chain: Chain,
        conditions: Conditions,
        options: tuple[Mapping[str, Any], str],
        values: Values = LIVE,
    ) -> None:
        self.chain, self.u, self._equation, self.fixed = chain, chain.u, equation, conditions.fixed
        self.jacobian, self._members = Jacobian(chain), Members(chain)
        bcs = conditions.holding(self.u)
        self.driver = Driver(equation, self.jacobian, values, bcs, self.fixed, self._members, options, owner=self)
        self.snes, self._options, self._floating = self.driver.snes, self.driver.parameters, FloatingConstants(chain)
        chooses_rtol = "ksp_rtol" not in self._options and not self.snes.getUseEW()
        if self.snes.getType() == "ksponly" and self.jacobian.is_constant and chooses_rtol:
            self.snes.setType("newtonls")  # the user expects the exact solution of a direct solve
            self.snes.getLineSearch().setType("basic")
        self.krylov = Krylov(self.jacobian, self.driver.preconditioning, self.snes.ksp, chooses_rtol)
        self.linear = Linear(self.driver, self.krylov)
        self._outside_domain: BaseException | None = None
        self._first_norm = 0.0
        self.driver.use_matrix(self.krylov.matrix)
        own = weakref.proxy(self)
        self._test = lambda snes, steps, norms: own.test(steps)
        if "snes_convergence_test" not in self._options:
            self.snes.setConvergenceTest(self._test)

    def solve(self, bounds: tuple[Array, Array] | None, values: Values = LIVE) -> None:
        """From the present ``u``, which has its boundary values, as the links have theirs.

        The null vectors are read through ``values``.
        """
        self.driver.allow_bounds(bounds is not None)
        self._begin(bounds, values)
        first = self._x
        self._iterate(first)
        if self._judged is not None and (vanished := self._stopping.vanished).any():
            # What is left of such a field is rounding, which would hide a solution that is smaller still.
            first = self._box.clip(np.where(vanished[self.jacobian.atoms.labels] & ~self.fixed, 0.0, self._x))
            self._iterate_again(first)
        dropped = self._dropped() if self.krylov.left_null else 0.0
        if dropped and not self._drop_is_sound():
            self.krylov.left_null = Projection(self.jacobian.space, [])
            self._iterate(first)
        elif dropped and self._equation.transpose_nullspace is None:
            report_dropped(dropped, named=self._equation.nullspace is not None)
        if self._has_own_test and not self.has_stopped_short and not self._settle_means():
            warn(UNSETTLED)
        set_values(self.u, self._members(np.where(self.fixed, self._guess, self.krylov.null(self._x))))
        if self._judged is not None and self._stopping.is_swamped:
            warn(SWAMPED)
        for link in self.chain.links:
            link.report()

    @property
    def has_stopped_short(self) -> bool:
        """Whether the last solve took a fixed number of steps on a nonlinear equation."""
        return self.snes.getConvergedReason() == Reason.CONVERGED_ITS and not self.jacobian.is_constant

    @property
    def _has_own_test(self) -> bool:
        """Unless the user has set another, which must see the plain residual and exact steps."""
        return (self.snes.getConvergenceTest() or [None])[0] is self._test

    def linearise_solution(self, bounds: tuple[Array, Array] | None, values: Values) -> Box:
        """Prepare ``linear`` for solves at the present ``u``. It returns the bounds, with those that are active."""
        self._begin(bounds, values)
        self._assemble_residual()
        self._hold(self._residual)
        self.jacobian.update()
        if self.krylov.left_null and not self._drop_is_sound():
            self.krylov.left_null = Projection(self.jacobian.space, [])
        return self._box

    def before_residual(self, X: PETSc.Vec) -> None:
        """Firedrake's callback. An operator that refuses a trial point makes the residual NaN there."""
        if self.krylov.guard.error is self._outside_domain:
            self.krylov.guard.error = self._outside_domain = None
            self.krylov.guard(self._move_to, X.array_r)
            self._outside_domain = self.krylov.guard.error if isinstance(self.krylov.guard.error, ValueError) else None

    def after_residual(self, F: PETSc.Vec) -> None:
        """Firedrake's callback."""
        self._take_load(F.array_r)
        F.array[:] = self.krylov.guard(self.krylov.visible, self._residual)

    def linearise(self, X: PETSc.Vec) -> None:
        """The SNES's callback for the Jacobian."""
        self.krylov.guard(self._linearise, X)
        self.krylov.matrix.assemble()

    def test(self, steps: int) -> int:
        """The SNES's convergence test."""
        last = self._judged if steps > 1 else None
        self.krylov.guard(self._judge, self.snes.getSolution())
        if self.krylov.guard.error is not None:
            return Reason.DIVERGED_FUNCTION_DOMAIN
        if last is not None and last.stopping.is_at_floor and self._stopping.was_harmed:
            self._judged, self._stopping = last, last.stopping  # a step on nothing but rounding has done harm
            return Reason.CONVERGED_SNORM_RELATIVE
        snes, norm = self.snes, self.krylov.norm(self._residual)
        snes.setFunctionNorm(norm)  # for the monitors, in place of the weighted one
        self._first_norm = self._first_norm if steps else norm
        if not np.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_NANORINF
        is_below_atol = norm < snes.getTolerances()[1] or norm == 0
        self._has_passed = is_below_atol or self._stopping.is_solved
        if self._has_passed:
            return Reason.CONVERGED_FNORM_ABS if is_below_atol else Reason.CONVERGED_FNORM_RELATIVE
        if 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations():
            return Reason.DIVERGED_FUNCTION_COUNT
        if steps > 1 and self._stopping.has_risen and self.krylov.was_loose:
            return Reason.DIVERGED_DTOL
        if "snes_divergence_tolerance" in self._options and 0 < snes.getDivergenceTolerance() < norm / self._first_norm:
            return Reason.DIVERGED_DTOL
        return Reason.CONVERGED_ITERATING

    def _begin(self, bounds: tuple[Array, Array] | None, values: Values) -> None:
        """Forget the last solve, put ``u`` within the bounds and outside the null space, and evaluate the chain."""
        equation, space = self._equation, self.jacobian.space
        self._box = Box(bounds, self.fixed, float(self._options.get("snes_vi_zero_tolerance", 0.0)))
        self.driver.preconditioning.held = self.fixed
        self._guess = local_values(self.u)
        self._move_to(self._box.clip(self._guess))
        given, left = (vectors_of(each, space, values) for each in (equation.nullspace, equation.transpose_nullspace))
        null = Projection(space, [*given, *self._floating(self.fixed | self._box.is_finite)])
        self.krylov.null, self.krylov.left_null = null, Projection(space, left) if left else null
        for name, projection in ("nullspace", null), ("transpose_nullspace", self.krylov.left_null):
            if projection.touches(self.fixed):
                raise ValueError(
                    f"{name} holds a vector that is not zero where boundary conditions fix u; leave it out"
                )
        self._move_to(np.where(self.fixed, self._guess, self._box.clip(null(self._x))))

    def _iterate(self, first: Array, counts_anew: bool = True) -> None:
        with_fallback(self.driver.preconditioning, self.snes.ksp, lambda: self._iterate_loosely(first, counts_anew))

    def _iterate_loosely(self, first: Array, counts_anew: bool) -> None:
        """Loose linear solves can lead Newton's method astray, and then it starts again with exact ones."""
        self.snes.setResetCounters(counts_anew)
        try:
            self._run(first, may_be_loose=self._box.is_given or not self.jacobian.is_constant)
        except (ConvergenceError, PETSc.Error) as error:
            if not self.krylov.was_loose or getattr(error, "ierr", NOT_CONVERGED) != NOT_CONVERGED:
                raise
            self._run(first, may_be_loose=False)

    def _run(self, first: Array, may_be_loose: bool) -> None:
        snes, krylov = self.snes, self.krylov
        rtol, _, stol, _ = snes.getTolerances()
        self._stopping, self._outside_domain = Stopping(self.jacobian, False, rtol, stol), None
        self._judged, self._has_passed = None, False
        self._move_to(first)
        bounds = self._box.functions(self.u) if snes.getType() == "vinewtonrsls" else None
        is_judged = self._has_own_test and snes.getType() != "ksponly"
        with krylov.in_place(is_judged=is_judged, may_be_loose=may_be_loose):
            try:
                self.driver.solve(bounds=bounds)
            except ConvergenceError:
                pass
            except PETSc.Error as error:
                self.driver.recover()
                if krylov.guard.error is None and not isinstance(error.__cause__, Exception):
                    raise
                krylov.guard.error = krylov.guard.error or error.__cause__
            finally:
                snes.setResetCounters(False)  # the linear iterations of further runs in this attempt add to these
        if krylov.guard.error is not self._outside_domain:
            raise krylov.guard.error
        # A line search may claim success by itself, as after a step that is small beside the largest field.
        reason = snes.getConvergedReason()
        if reason > 0 and self._has_own_test and reason != Reason.CONVERGED_ITS and not self._has_passed:
            reason = Reason.DIVERGED_LINE_SEARCH
        if reason < 0:
            if self._judged is None or not self._stopping.is_at_floor:
                kind = LinearFailure if reason == Reason.DIVERGED_LINEAR_SOLVE else ConvergenceError
                raise kind(failure(snes, reason, krylov, self.driver.preconditioning.advice)) from krylov.guard.error
            snes.setConvergedReason(Reason.CONVERGED_FNORM_ABS)
            self._move_to(self._judged.x)
            self._load, self._residual = self._judged.load, self._judged.residual
        else:
            self._x = local_values(self.u)

    def _iterate_again(self, first: Array) -> None:
        steps = self.snes.getIterationNumber()
        self._iterate(first, counts_anew=False)
        self.snes.setIterationNumber(steps + self.snes.getIterationNumber())

    def _settle_means(self) -> bool:
        """Take exact Newton steps for as long as the residual hides an error. The answer is whether that succeeded."""
        atoms = self.jacobian.atoms
        for _ in range(_MOST_SETTLINGS):
            if self._judged is None or not self._stopping.is_at_floor:  # the user's own tolerance has ended it
                return True
            try:
                step = self._hidden_step()
            except ConvergenceError:
                return False
            if (atoms.largest(step) <= self._stopping.accuracy * atoms.largest(self._x)).all():
                return True
            share = total(self.u.comm, self._box.room(self._x, step).min(initial=1.0), MPI.MIN)
            self._step_to(self._box.clip(self._x + share * step), is_newton=True)
            if not self._stopping.is_solved:
                self._iterate_again(self._x)
        return False

    def _hidden_step(self) -> Array:
        """A bound that only noise holds is let go, unless the step then runs into it at once."""
        preconditioning, stopping = self.driver.preconditioning, self._stopping
        held = preconditioning.held
        preconditioning.held = self.fixed | (held & ~stopping.is_noise(self._residual))
        try:
            while True:
                step = self.linear.hidden_error(stopping, -self._residual, transposed=False)
                if not anywhere(self.u.comm, (blocked := self._box.room(self._x, step) < _NO_ROOM).any()):
                    return step
                preconditioning.held = preconditioning.held | blocked
        finally:
            preconditioning.held = held

    def _step_to(self, x: Array, is_newton: bool) -> None:
        """Outside the SNES."""
        step = None if self._judged is None else np.abs(x - self._judged.x)
        self._move_to(x)
        self._assemble_residual()
        self._judge_present(step, is_newton)

    def _assemble_residual(self) -> None:
        self._take_load(local_values(fd.assemble(self.chain.plain_form, form_compiler_parameters=self.chain.compiler)))

    def _take_load(self, load: Array) -> None:
        self._load = self._members(load * ~self.fixed)
        self._residual = self.krylov.consistent(self._load)

    def _move_to(self, x: Array) -> None:
        self._x = x.copy()
        set_values(self.u, self._members(np.where(self.fixed, self._guess, x)))  # a SNES may let fixed values drift
        self.chain.update()

    def _judge(self, X: PETSc.Vec) -> None:
        """Linearise at an iterate, and apply the stopping test."""
        x, is_newton = X.array_r.copy(), self.snes.getType() in _NEWTON_TYPES
        if anywhere(self.u.comm, not np.array_equal(x, self._x)):
            self.snes.computeFunction(X, X.duplicate())
        step = None if self._judged is None else np.abs(x - self._judged.x)
        if step is not None and is_newton:  # a line search may have cut it short
            step = np.maximum(step, np.abs(self.snes.getSolutionUpdate().array_r))
        self._judge_present(step, is_newton)
        may_relax = self._has_own_test and self.snes.getType() in _ITERATING_TYPES
        may_weigh = may_relax or self.snes.getType() == "ksponly"
        self.krylov.pose(self._stopping, self._residual, self.snes.getFunction()[0], may_weigh, may_relax)

    def _judge_present(self, step: Array | None, is_newton: bool) -> None:
        self._hold(self._residual)
        self.jacobian.update()
        responses = {link: link.evaluated for link in self.chain.links}
        self._stopping = self._stopping.after(self._x, self._residual, responses, self.krylov.free, step, is_newton)
        self._judged = _Judged(self._x, self._load, self._residual, self._stopping)

    def _linearise(self, X: PETSc.Vec) -> None:
        if anywhere(self.u.comm, self._judged is None or not np.array_equal(X.array_r, self._judged.x)):
            self._judge(X)
        if not self._box.is_given:
            require_balance(self.krylov, self._stopping, self._residual)
        self.driver.assemble(X)

    def _hold(self, residual: Array) -> None:
        active = self._box.activate(self._x, residual)
        if self.krylov.null.touches(active):
            raise ValueError(
                "a bound is active where `nullspace` is not zero, which makes the problem regular; leave it out"
            )
        self.driver.preconditioning.held = self.fixed | active

    def _dropped(self) -> float:
        """The share of the load in the null space at the last iterate, which another test than ours has not shown."""
        if anywhere(self.u.comm, self._judged is None or not np.array_equal(self._x, self._judged.x)):
            self._step_to(self._x, is_newton=False)
        return dropped_share(self.krylov, self._stopping, self._load - self._residual)

    def _drop_is_sound(self) -> bool:
        """Raise unless the null space is one. If its part of the residual must not be dropped, the answer is no."""
        require_null(self.krylov)
        if may_drop(self.krylov, lambda load: self.linear.solve(load, transposed=True)):
            return True
        if self._equation.transpose_nullspace is not None:
            raise ValueError("transpose_nullspace holds a vector that the transposed Jacobian does not map to zero")
        return False
