"""How the solvers report that they cannot go on."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..quadrature.rule import Array
from .pencil import Views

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
_MISSING_FACTOR = 92  # PETSC_ERR_MISSING_FACTOR, which petsc4py does not name
_INDEFINITE_PC = PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC


class SolveFailure(Exception):
    """A solve did not converge. Users see it as Firedrake's ``ConvergenceError``."""

    @classmethod
    def at(cls, shift: float, reason: int | str, iterations: int) -> SolveFailure:
        """The failure at one shift, for a PETSc reason or one in words."""
        patience = "raise ksp_max_it or " if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT else ""
        return cls(
            f"the solve with shift {shift:.6g} failed after {iterations} iterations with reason "
            f"{reason_name(reason) if isinstance(reason, int) else reason}; "
            f"{patience}choose another solver in `solver_parameters`"
        )


class Unsuitable(SolveFailure):
    """One kind of solver does not serve for this operator, but another may."""


def reason_name(reason: int) -> str:
    """PETSc's name for the reason why a KSP stopped."""
    return _REASONS[reason]


@contextmanager
def failing_at(shift: float) -> Iterator[None]:
    """Report an error inside PETSc, or inside a user's Python preconditioner, as a failed solve."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error
        failure = f"the solve with shift {shift:.6g} stopped with {type(cause).__name__}: {cause}"
        if isinstance(cause, PETSc.Error) and cause.ierr == _MISSING_FACTOR:
            failure = f"this PETSc has no such factors; {_PARALLEL_FACTORS}. So {failure}"
        raise SolveFailure(failure) from error


def run(ksp: PETSc.KSP, views: Views, shift: float, load: Array, solution: Array) -> int:
    """Solve into ``solution`` and return the iterations, or raise :class:`SolveFailure`."""
    with failing_at(shift), views(load, solution) as vectors:
        ksp.solve(*vectors)
    if ksp.getConvergedReason() < 0:
        kind = Unsuitable if ksp.getConvergedReason() == _INDEFINITE_PC else SolveFailure
        raise kind.at(shift, ksp.getConvergedReason(), ksp.getIterationNumber())
    return int(ksp.getIterationNumber())
