"""How the solvers report that they cannot go on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..compat.petsc import is_missing_factor

TRY_FACTORS = "Try `pc_type: cholesky`"
_PARALLEL_FACTORS = "on several ranks they need MUMPS, or `groups` equal to the rank count"
NOT_DEFINITE = (
    "the operator is indefinite, or singular beyond its known null space, so its powers are not defined; check the "
    "signs of `coefficient`, `reaction` and `form` (and any penalty parameter), add boundary conditions, or pass "
    "the null space as `nullspace`"
)
MASS_NOT_DEFINITE = (
    "`mass` is singular or indefinite, or the mesh has degenerate cells; it must be a positive definite form, "
    "such as inner(u, v)*dx"
)

_REASONS = {number: name for name, number in vars(PETSc.KSP.ConvergedReason).items() if isinstance(number, int)}


class SolveFailure(Exception):
    """A solve did not converge. Users see it as Firedrake's ``ConvergenceError``."""

    @classmethod
    def at(cls, shift: float, reason: int | str, iterations: int) -> SolveFailure:
        """Return the failure at one shift, for a reason that is PETSc's number or is given in words."""
        remedy = "raise ksp_max_it or " if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT else ""
        return cls(
            f"the solve with shift {shift:.6g} failed after {iterations} iterations with reason "
            f"{reason_name(reason) if isinstance(reason, int) else reason}; "
            f"{remedy}choose another solver in `solver_parameters`"
        )


class Unsuitable(SolveFailure):
    """A kind of solver fails for this operator, but another kind may succeed."""


def reason_name(reason: int) -> str:
    """Return PETSc's name for the reason why a KSP stopped."""
    return _REASONS[reason]


@contextmanager
def failing_at(shift: float) -> Iterator[None]:
    """Report an error inside PETSc, or inside a user's Python preconditioner, as a failed solve."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error
        failure = f"the solve with shift {shift:.6g} stopped with {type(cause).__name__}: {cause}"
        if is_missing_factor(cause):
            failure = f"this PETSc has no such factors; {_PARALLEL_FACTORS}. So {failure}"
        raise SolveFailure(failure) from error


def checked_iterations(ksp: PETSc.KSP, shift: float) -> int:
    """Return the iterations of a KSP's last solve, or raise :class:`SolveFailure` if it diverged."""
    reason, iterations = ksp.getConvergedReason(), int(ksp.getIterationNumber())
    if reason < 0:
        kind = Unsuitable if reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC else SolveFailure
        raise kind.at(shift, reason, iterations)
    return iterations
