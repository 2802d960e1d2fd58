"""``lhs``, ``rhs`` and ``system`` of a form that contains ``A(w)`` for a trial function ``w``.

UFL takes every external operator to be nonlinear, and raises. The patch gives its ``PartExtracter`` a handler for
external operators, which differs from the default only for those that say that they are linear.
"""

from __future__ import annotations

from typing import Any

import ufl
from ufl.core.expr import Expr

from . import explanation, is_applied


class LinearInArguments:
    """A mixin for an external operator that is linear in the trial function of its operand."""

    ufl_operands: tuple[Expr, ...]

    def _ufl_err_str_(self) -> str:
        """Return the operator's name in UFL's error, with the reason if that is the missing patch."""
        return "A(u)" if is_applied("lhs_rhs") else f"A(u) ({explanation('lhs_rhs')}; write a == L yourself)"


def apply() -> None:
    """Add the handler, and make UFL look its handlers up again."""
    from ufl.algorithms.formtransformations import PartExtracter

    def external_operator(extracter: Any, node: Any) -> tuple[Expr, set[ufl.Argument]]:
        operands = node.ufl_operands if isinstance(node, LinearInArguments) else ()
        find = ufl.algorithms.analysis.extract_type
        provided = {each for operand in operands for each in find(operand, ufl.Argument, base_form_op_as_expr=True)}
        if not provided:
            return extracter.expr(node)
        return (node, provided) if provided <= extracter._want else (ufl.classes.Zero(node.ufl_shape), set())

    PartExtracter._handlers_cache.pop(PartExtracter, None)
    PartExtracter.external_operator = external_operator
