"""Several UFL expressions as one vector. UFL finds the mesh of an external operator only if it has one operand."""

from __future__ import annotations

import math

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


def pack(expressions: list[Expr]) -> Expr:
    """All their components."""
    return ufl.as_vector([component for expression in expressions for component in components(expression)])


def unpack(vector: Expr, shapes: list[tuple[int, ...]]) -> list[Expr]:
    """The expressions of these shapes, after UFL has replaced or differentiated them."""
    expressions, start = [], 0
    for shape in shapes:
        expressions.append(tensor([vector[start + i] for i in range(math.prod(shape))], shape))
        start += math.prod(shape)
    return expressions


def components(expression: Expr) -> list[Expr]:
    """Its scalar entries, in order."""
    return [expression[index] for index in np.ndindex(expression.ufl_shape)] if expression.ufl_shape else [expression]


def tensor(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The expression with these entries, as a terminal if it is one."""
    if not shape:
        return entries[0]
    for terminal in traverse_unique_terminals(entries[0]):
        if isinstance(terminal, ufl.classes.MultiIndex | ufl.classes.Label) or terminal.ufl_shape != shape:
            continue
        if components(terminal) == entries:
            return terminal
    size = len(entries) // shape[0]
    return ufl.as_tensor([tensor(entries[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])])
