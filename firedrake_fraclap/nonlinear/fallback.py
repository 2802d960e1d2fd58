"""A second attempt at a solve whose preconditioner has failed."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from petsc4py import PETSc

from ..checks import warn
from .preconditioning import NOT_CONVERGED, LinearFailure, Preconditioning, is_fractional, make_fractional

_USERS_ERRORS = (NOT_CONVERGED, 86, 92)  # and PETSc's for an unknown type and for a missing package
_REPLACED = (
    "the linear solves failed under pc_type {}, whose matrices lack the operators, so FractionalPC has taken its "
    "place. Leave the preconditioner's options out, or give it a `Jp`. The failure was: {}"
)

T = TypeVar("T")


def with_fallback(preconditioning: Preconditioning, ksp: PETSc.KSP, solve: Callable[[], T]) -> T:
    """If linear solves fail under a preconditioner that misses an operator, FractionalPC is tried, and stays.

    If they fail under that, and it has improved on the way, it gets a fresh start.
    """
    improvements = preconditioning.improvements
    try:
        return solve()
    except (LinearFailure, PETSc.Error) as error:
        given, kind, cause = ksp.pc, ksp.pc.getType(), str(error).strip().splitlines()[-1]
        has_improved = preconditioning.improvements > improvements
        may_gain = has_improved if is_fractional(given) else preconditioning.is_blind(given)
        if not may_gain or getattr(error, "ierr", None) in _USERS_ERRORS:
            raise
    if is_fractional(given):
        return solve()
    ksp.setPC(PETSc.PC().create(ksp.comm))
    ksp.reset()  # without the user's, whose splits would lose their options
    ksp.pc.setOptionsPrefix(given.getOptionsPrefix())
    make_fractional(ksp.pc)
    try:
        result = solve()
    except BaseException:
        ksp.setPC(given)
        raise
    warn(_REPLACED.format(kind, cause), UserWarning)
    return result
