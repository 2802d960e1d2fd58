"""The one way from a source to results: read, evaluate, add the lifting, and hold the errors against ``tol``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..checks import warn
from ..discretisation.loads import Data, Source
from ..parallel.collective import total
from ..quadrature.rule import Array
from ..solvers.problem import Result
from .operation import Operation
from .state import Lifting, State

SIGNIFICANT = 1e-4  # a smaller share of f in the null space is put down to quadrature
TIGHTEST = 1e-12  # no rule reaches a smaller tolerance


def perform(operation: Operation, state: State, source: Source) -> list[Array]:
    """Return all degrees of freedom of each result of a fixed operation, and warn if one may miss ``tol``."""
    result, rows = evaluate(operation, state, source)
    report(state, result)
    return rows


def evaluate(operation: Operation, state: State, source: Source) -> tuple[Result, list[Array]]:
    """Return the error bounds of a fixed operation, and all degrees of freedom of each result, without a warning."""
    data = state.read(operation.argument, source, less_lifting=operation.subtracts_lifting)
    lifting = state.lifting if operation.adds_lifting else None
    if lifting is None:
        result = operation.evaluate(state.calculus, data, state.settings.tol)
    else:
        result = _with_lifting(operation, state, data, lifting)
    fixed = 0.0 if lifting is None else lifting.fixed
    return result, [state.system.boundary.join(free, fixed) for free in result.vectors]


def _with_lifting(operation: Operation, state: State, data: Data, lifting: Lifting) -> Result:
    """Return the results plus the lifting, with ``tol`` relative to those sums or to the larger of data and lifting."""
    calculus, tol = state.calculus, state.settings.tol
    result = operation.evaluate(calculus, data, tol)
    if result.references is None:
        norms = np.maximum(result.norms, lifting.norm)
    else:
        norms = np.array([calculus.norm(vector + lifting.free) for vector in result.references])
    # A sum can be far smaller than its terms, as in a short step from zero into boundary data.
    short = (result.errors + lifting.error > tol * norms) & (norms < 2 * result.norms)
    shrinkage = float(total(state.comms.world, (norms[short] / result.norms[short]).min(initial=np.inf), MPI.MIN))
    if shrinkage < np.inf:
        result = operation.evaluate(calculus, data, max(tol / 4 * shrinkage, TIGHTEST))
    return replace(result, vectors=result.vectors + lifting.free, errors=result.errors + lifting.error, norms=norms)


def report(state: State, result: Result) -> None:
    """Record the error bound, and warn of a result that is not what was asked for."""
    stats, settings = state.stats, state.settings
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = (result.norms > 0) | ((result.errors > 0) & (result.data_norm > 0))
        stats.error_bound = float(np.where(counts, result.errors / result.norms, 0.0).max(initial=0.0))
    if result.dropped > SIGNIFICANT:
        where = " on each piece of the mesh" if state.system.matrices.modes.floats_in_pieces else ""
        warn(
            f"the operator is singular, and {result.dropped:.1e} of the norm of f lies in its null space; that part "
            f"was dropped. Subtract the mean of f{where}, or add boundary conditions or a reaction",
            UserWarning,
        )
    if settings.judge is not None:
        settings.judge(stats.error_bound)
    elif stats.error_bound > settings.tol:
        warn(
            f"tol = {settings.tol:g} may not be met: {settings.options.limit_on_accuracy} limits the accuracy to about "
            f"{stats.error_bound:.0e} for this data and a spectrum of [{stats.lambda_min:.1e}, "
            f"{stats.lambda_max:.1e}]; pass a larger tol to accept that"
        )
