"""One solve as a loop of attempts. Every reason for which the SNES runs again is a member of :class:`Reason`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ..checks import warn
from ..discretisation.terminals import LIVE, Values
from ..parallel.collective import anywhere, largest
from ..quadrature.rule import Array
from .newton import Newton
from .nullspace import operator_null_vectors
from .preconditioning import NOT_CONVERGED
from .solvability import SWAMPED, UNSETTLED, dropped_share, report_dropped
from .stopping import SLACK, hides_error

_MOST_CORRECTIONS = 20  # attempts for Reason.MEAN in one solve
_NO_ROOM = 1e-6  # an unknown that can take less than this share of a step is blocked by its bound


class Reason(Enum):
    """Why an attempt is made."""

    FIRST = auto()
    EXACT_STEPS = auto()  # loose linear solves have led Newton's method astray
    PRECONDITIONER = auto()  # a linear solve has failed, and there is now a better preconditioner
    VANISHED = auto()  # a component has shrunk to rounding, which would hide a solution that is smaller still
    WHOLE_RESIDUAL = auto()  # the residual's part in the null space was dropped, though a step can remove it
    MEAN = auto()  # the residual passed, but hid an error in a mean that only a weak term fixes


@dataclass(frozen=True)
class Attempt:
    """A run of the SNES from ``start``, which ``steps`` Newton steps have led to."""

    reason: Reason
    start: Array
    steps: int = 0


def solve(newton: Newton, bounds: tuple[Array, Array] | None, values: Values = LIVE) -> None:
    """Solve from the present ``u``, which has its boundary values. The null vectors are read through ``values``."""
    newton.type_switch.allow_bounds(bounds is not None)
    attempt: Attempt | None = Attempt(Reason.FIRST, newton.begin(bounds, values))
    made: list[Reason] = []
    with newton.preconditioning.fallback(newton.snes.ksp) as change_preconditioner:
        while attempt is not None:
            made.append(attempt.reason)
            try:
                _run(newton, attempt)
            except (ConvergenceError, PETSc.Error) as error:
                was_loose = attempt.reason is not Reason.EXACT_STEPS and newton.krylov.was_loose
                if was_loose and getattr(error, "ierr", NOT_CONVERGED) == NOT_CONVERGED:
                    attempt = replace(attempt, reason=Reason.EXACT_STEPS)
                elif change_preconditioner(error):
                    attempt = replace(attempt, reason=Reason.PRECONDITIONER)
                else:
                    raise
            else:
                attempt = _vanished(newton, made) or _whole_residual(newton, attempt, made) or _mean(newton, made)
    newton.store(newton.krylov.null(newton.x))
    if newton.test.is_swamped:
        warn(SWAMPED)
    for call in newton.chain.calls:
        call.report()


def _run(newton: Newton, attempt: Attempt) -> None:
    if attempt.reason is Reason.MEAN and newton.judge_point(attempt.start, is_newton=True).is_solved:
        return
    newton.snes.setResetCounters(not attempt.steps and attempt.reason is not Reason.EXACT_STEPS)
    newton.run(attempt.start, is_exact=attempt.reason is Reason.EXACT_STEPS)
    newton.snes.setIterationNumber(attempt.steps + newton.snes.getIterationNumber())


def _vanished(newton: Newton, made: list[Reason]) -> Attempt | None:
    """Start the components that have vanished again from zero, once."""
    if {Reason.VANISHED, Reason.WHOLE_RESIDUAL, Reason.MEAN} & set(made) or not newton.test.vanished.any():
        return None
    rows = newton.test.vanished[newton.jacobian.components.labels] & ~newton.fixed
    return Attempt(Reason.VANISHED, newton.box.clip(np.where(rows, 0.0, newton.x)), newton.snes.getIterationNumber())


def _whole_residual(newton: Newton, last: Attempt, made: list[Reason]) -> Attempt | None:
    """Solve again if a step could remove the residual's part in the null space, and else report a large part."""
    if Reason.MEAN in made or not newton.krylov.left_null:
        return None
    test = newton.test if newton.has_judged(newton.x) else newton.judge_point(newton.x, is_newton=False)
    if share := dropped_share(test, newton.assemble_load() - test.residual):
        if newton.stop_unsound_drop():
            return Attempt(Reason.WHOLE_RESIDUAL, last.start)
        if newton.equation.transpose_nullspace is None:
            report_dropped(share, named=newton.equation.nullspace is not None)
    return None


def _mean(newton: Newton, made: list[Reason]) -> Attempt | None:
    """Start again after a correction if the mean of a field is off, though the residual is down to rounding and noise.

    A solve that ended above that level, or by the user's own test or count of steps, is left as it is.
    """
    if not newton.has_own_test or newton.has_stopped_short or not newton.test.is_at_floor:
        return None
    x, components = newton.x, newton.jacobian.components
    try:
        step = _mean_correction(newton)
    except ConvergenceError:
        step = None
    if step is not None and (components.largest(step) <= newton.test.accuracy * components.largest(x)).all():
        return None
    if step is None or made.count(Reason.MEAN) == _MOST_CORRECTIONS:
        warn(UNSETTLED)
        return None
    share = min(-largest(components.comm, -newton.box.room(x, step)), 1.0)
    return Attempt(Reason.MEAN, newton.box.clip(x + share * step), newton.snes.getIterationNumber())


def _mean_correction(newton: Newton) -> Array:
    """Return the deflated Newton step that removes an error along the operators' null vectors, or zero without one.

    An active bound whose residual is only noise counts as inactive, unless the step runs into it at once.
    """
    preconditioning, test, constrained = newton.preconditioning, newton.test, newton.preconditioning.constrained
    free = ~constrained | (~newton.fixed & (np.abs(test.residual) <= SLACK * (test.tolerance + test.floor)))
    try:
        while hides_error(test, operator_null_vectors(newton.jacobian, free), free):
            preconditioning.constrained = ~free
            step, _ = newton.solve_linear_once(-test.residual, transposed=False, is_deflated=True)
            if not anywhere(newton.u.comm, (blocked := newton.box.room(newton.x, step) < _NO_ROOM).any()):
                return step
            free = free & ~blocked
    finally:
        preconditioning.constrained = constrained
    return np.zeros(len(free))
