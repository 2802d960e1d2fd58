"""Whether a singular equation has a solution, what may be dropped of its residual, and why a solve failed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ..checks import warn
from ..forms.fields import white_noise
from ..operations.perform import SIGNIFICANT
from ..quadrature.rule import Array
from ..solvers.errors import reason_name
from .krylov import Krylov
from .stopping import Stopping

_EXACT = 1e-12  # of what a matrix does to noise: a constant that it maps to less is a null vector
_NEAR = 1e-6  # the same for a vector that the user has computed
_HOPELESS = 1e15  # a condition number
_DISCRETISATION = 0.05  # a larger share of the load in a null space that nobody named is a mistake

UNSOLVABLE = (
    "If the problem is singular, make its load consistent or pass `nullspace`, and `transpose_nullspace` where the "
    "null space of the transposed Jacobian is another"
)
UNSETTLED = (
    "only a very weak term fixes the mean of a field, and the solver could not settle it, so it may be far off, or "
    'there may be no solution. Fix it by a multiplier on "R" or a boundary condition, or pass a smaller tol'
)
SWAMPED = (
    "the equation is singular or nearly so, as at a resonance: the solution is so large that the operator's `tol` "
    "hides the load, and may be far off. Pass a smaller tol, or move away from the resonance"
)


def require_balance(krylov: Krylov, test: Stopping) -> None:
    """Raise if the equations of one component add up to a number that no step changes, and that is not zero."""
    jacobian, components, transposed = krylov.jacobian, krylov.jacobian.components, not krylov.transposed
    entered = set() if any(call.is_singular for call in jacobian.calls) else jacobian.entered_fields(krylov.transposed)
    means = components.mean(test.residual, krylov.free)
    for label in np.flatnonzero(~test.is_negligible(means[components.labels])):
        if (field := components.parts[label].field) in entered:
            continue
        ones = 1.0 * (krylov.free & (components.labels == label))
        local = (krylov.left_null if krylov.transposed else krylov.null).dual(jacobian.local(ones, transposed))
        sizes = jacobian.local(ones, transposed, magnitudes=True)
        if not (components.rms(local, krylov.free) <= _EXACT * components.rms(sizes, krylov.free)).all():
            continue
        if _annihilates(krylov, lambda x: krylov.operator(x, transposed), ones, _EXACT):
            raise ConvergenceError(
                f"the equations of field {field} add up to {components.sum(test.residual * ones)[label]:.2g}, and no "
                f"Newton step can change that, for the Jacobian is singular. {UNSOLVABLE}. If it is singular only at "
                "this iterate, start from another"
            )


def _annihilates(krylov: Krylov, product: Callable[[Array], Array], vector: Array, share: float) -> bool:
    """Return whether ``rms(product(z)) ≤ share · rms(product(z · noise))`` in every component, for the vector ``z``."""
    noise = krylov.jacobian.chain.from_first(white_noise(krylov.jacobian.space))
    own, rough = (krylov.jacobian.components.rms(product(each), krylov.free) for each in (vector, vector * noise))
    return bool((own <= share * rough).all())


def may_drop(krylov: Krylov, solve_transposed: Callable[[Array], Array]) -> bool:
    """Return whether no step could remove ``M y`` from the residual, for each vector ``y`` of ``left_null``.

    That holds if ``Jᵀ (y + t) = 0`` for a ``t`` that is orthogonal to ``y``, for then ``(y + t)·M y`` is not zero.
    Raise unless ``J`` maps the null space to zero.
    """
    if not all(_annihilates(krylov, krylov.jacobian, each, _NEAR) for each in krylov.null.vectors):
        raise ValueError(
            "nullspace holds a vector that the Jacobian does not map to zero, and no solution is without a part in "
            "it; leave that vector out"
        )
    for y in krylov.left_null.vectors:
        if not _annihilates(krylov, lambda x: krylov.jacobian(x, transposed=True), y, _NEAR):
            try:
                solve_transposed(-krylov.jacobian(y, transposed=True))
            except ConvergenceError:
                return False
    return True


def dropped_share(test: Stopping, dropped: Array) -> float:
    """Return the share of the load that was ``dropped`` at a solution, or 0 if the test would have passed it."""
    if not (significant := ~test.is_negligible(dropped)).any():
        return 0.0
    sizes, terms = (test.norm.components.rms(each, test.norm.free)[significant] for each in (dropped, test.terms))
    return float(np.max(sizes / np.hypot(sizes, terms)))


def report_dropped(share: float, named: bool) -> None:
    """Warn of a large part of the load in the null space, or raise if the user has not ``named`` that."""
    if share > _DISCRETISATION and not named:
        raise ConvergenceError(
            f"the problem has no solution: the operator is singular, and {share:.1e} of the load lies in its null "
            "space, the constants. Subtract the mean, add boundary conditions or a reaction, or pass `nullspace` to "
            "drop that part"
        )
    if share > SIGNIFICANT:
        warn(
            f"the operator is singular, and {share:.1e} of the norm of the load lies in its null space; that part was "
            "dropped. Subtract the mean of the load, or add boundary conditions or a reaction",
            UserWarning,
        )


def failure(snes: PETSc.SNES, reason: int, krylov: Krylov, advice: str) -> str:
    """Return the message for a run that has ended for this ``reason``, with the preconditioner's ``advice``."""
    name = next(name for name, value in vars(PETSc.SNES.ConvergedReason).items() if value == reason)
    message = f"the solve failed after {snes.getIterationNumber()} Newton steps with {name}"
    if krylov.guard.error is not None:
        return f"{message}, for at the last iterate {krylov.guard.error}"
    if (condition := max((call.gains[1] / call.gains[0] for call in krylov.jacobian.calls), default=1.0)) > _HOPELESS:
        return (
            f"{message}. A power of an operator has a condition number of {condition:.0e}, which rounding does not "
            "resolve; write the equation with the negative power, or coarsen the mesh"
        )
    if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        remedy = f"{advice}Try `Jp`, a field split, or a larger ksp_max_it"
        inner = reason_name(snes.ksp.getConvergedReason())
        return f"{message}, for the linear solver stopped with {inner}. {remedy}. {UNSOLVABLE}"
    if krylov.null:
        return f"{message}. {UNSOLVABLE}"
    if any(call.is_singular for call in krylov.jacobian.calls):
        return f"{message}. An operator is singular, so check also that another term fixes the mean"
    return message
