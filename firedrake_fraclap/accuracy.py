"""The last step of every call: add the lifting, and hold the result against ``tol``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .calculus import Calculus
from .checks import warn
from .quadrature.rule import Array
from .solvers.engine import Result

_SIGNIFICANT = 1e-4  # a smaller share of f in the null space is put down to quadrature


def lifted(calculus: Calculus, compute: Callable[[float], Result], relative: bool = True) -> list[Array]:
    """All degrees of freedom of the results that ``compute`` gives for a tolerance, with the lifting added.

    If ``relative``, the tolerance refers to those sums, and else to the larger of the data and the lifting.
    """
    result, lifting, tol = compute(calculus.tol), calculus.lifting(), calculus.tol
    if lifting is not None:
        norm = calculus.system.pencil.norm
        if relative:
            norms = np.array([norm(vector + lifting.vector) for vector in result.vectors])
        else:
            norms = np.maximum(result.norms, norm(lifting.vector))
        short = (result.errors + lifting.error > tol * norms) & (norms < 2 * result.norms)
        if short.any():
            # A sum can be far smaller than its terms, as in a short step from zero into boundary data.
            result = compute(max(tol / 4 * (norms[short] / result.norms[short]).min(), 1e-12))
        result = replace(result, errors=result.errors + lifting.error, norms=norms)
    report(calculus, result)
    return [calculus.lift(vector) for vector in result.vectors]


def report(calculus: Calculus, result: Result) -> None:
    """Record the error bound, and warn of a result that is not what was asked for."""
    with np.errstate(divide="ignore", invalid="ignore"):
        bound = float(np.where(result.norms > 0, result.errors / result.norms, 0.0).max(initial=0.0))
    calculus.stats.error_bound = bound
    if result.dropped > _SIGNIFICANT:
        where = " on each piece of the mesh" if calculus.system.floats_in_pieces else ""
        warn(
            f"the operator is singular, and {result.dropped:.1e} of the norm of f lies in its null space; that part "
            f"was dropped. Subtract the mean of f{where}, or add boundary conditions or a reaction",
            UserWarning,
        )
    if bound > calculus.tol:
        cause = calculus.options.limit_on_accuracy
        warn(
            f"tol = {calculus.tol:g} may not be met: {cause} limits the accuracy to about {bound:.0e} for this data "
            f"and a spectrum of [{calculus.stats.lambda_min:.1e}, {calculus.stats.lambda_max:.1e}]; "
            "pass a larger tol to accept that"
        )
