"""Loads that are weighted sums or adjoint interpolations, where UFL and Firedrake miss or mix up their parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from .releases import upstream_names


def interpolates_sum(item: object) -> bool:
    """Return whether this is the adjoint interpolation of a sum, whose weights UFL neither finds nor replaces."""
    return isinstance(item, ufl.Interpolate) and isinstance(item.argument_slots()[0], ufl.FormSum)


@upstream_names("a derivative of an interpolated load")
def reinterpolate(interpolation: ufl.Interpolate, operand: ufl.core.expr.Expr, target: Any) -> ufl.Interpolate:
    """Return ``interpolate(operand, target)`` with the options of another interpolation."""
    return interpolation._ufl_expr_reconstruct_(operand, target)


def with_weights(load: Any, change: Callable[[Any], Any]) -> Any:
    """Return a load with each weight in it replaced by ``change(weight)``."""
    if isinstance(load, ufl.FormSum):
        terms = zip(load.components(), load.weights(), strict=True)
        return ufl.FormSum(*((with_weights(term, change), change(weight)) for term, weight in terms))
    if interpolates_sum(load):
        dual, operand = load.argument_slots()
        return reinterpolate(load, operand, with_weights(dual, change))
    return load


def with_new_cofunctions(load: ufl.BaseForm) -> ufl.BaseForm:
    """Return a load that is safe to assemble, with a copy of each Cofunction that it interpolates.

    Firedrake orders a kernel's arguments by age, but caches one kernel whether that Cofunction is older than the
    Functions beside it or not. A copy is always the youngest.
    """
    if isinstance(load, ufl.FormSum):
        return ufl.FormSum(*zip(map(with_new_cofunctions, load.components()), load.weights(), strict=True))
    if isinstance(load, ufl.Interpolate) and isinstance(dual := load.argument_slots()[0], fd.Cofunction):
        return reinterpolate(load, load.ufl_operands[0], dual.copy(deepcopy=True))
    return load
