"""Writes to a Function or a Cofunction that Firedrake 2026.10 gets wrong, and that are common between two calls.

They may come before an operator has seen it, so they are mended on every tape. A merge is the block that carries a
write to a field on to the mixed Function.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import FunctionMergeBlock
from pyadjoint import Block, annotate_tape, stop_annotating
from pyop2 import op2

from ..discretisation.terminals import exchange_vectors, share_data, terminals
from .controls import is_a_part
from .parts import link

_interpolate, _assign = fd.Function.interpolate, fd.Cofunction.assign
_tangent = FunctionMergeBlock.evaluate_tlm_component


@wraps(_interpolate)
def _interpolate_aside(self: fd.Function, expression: Any, *others: Any, **named: Any) -> fd.Function:
    """Firedrake tapes what the expression reads after it has written the result.

    It also writes one field after another, overwrites a component while it reads it, and zeroes what lies outside a
    subset.
    """
    space = self.function_space()
    read = [each for each in terminals(expression) if isinstance(each, fd.Function) and share_data(each, self)]
    components = [each for each in read if isinstance(each.dat, op2.DatView)]
    is_at_risk = annotate_tape() or len(space) > 1 or components or named
    if not (read and is_at_risk and space.component is None):
        return _interpolate(self, expression, *others, **named)
    for each in components:
        exchange_vectors(each)
        if annotate_tape():
            link(each)
    if "_fraclap_aside" not in vars(self):  # one for all calls, since no schedule frees a Function
        self._fraclap_aside = fd.Function(space)
    if named:  # with some options, old values stay
        with stop_annotating():
            self._fraclap_aside.assign(self)
    return exchange_vectors(self.assign(_interpolate(self._fraclap_aside, expression, *others, **named)))


@wraps(_tangent)
def _tangent_of_merge(self: Block, inputs: list[Any], tlm_inputs: list[Any], *others: Any, **named: Any) -> Any:
    """A new value without a tangent must wipe out that of the old one."""
    part, whole = tlm_inputs
    return _tangent(self, inputs, [0 if part is None and whole is not None else part, whole], *others, **named)


@wraps(_assign)
def _assign_and_merge(self: fd.Cofunction, expr: Any, subset: Any = None, *others: Any, **named: Any) -> fd.Cofunction:
    """Firedrake merges a field before it has copied a Cofunction there, and not at all after it has zeroed it."""
    source = ufl.as_ufl(expr) if annotate_tape() and subset is None else None
    is_taped_here = isinstance(source, fd.Cofunction | ufl.classes.Zero | ufl.ZeroBaseForm) and source is not self
    parts = [each for each in (self, source) if is_taped_here and is_a_part(each)]
    if not parts:
        return _assign(self, expr, subset, *others, **named)
    for part in parts:
        link(part)
    floats, self._ad_floating_active = self._ad_floating_active, False
    try:
        _assign(self, expr, None, *others, **named)
        self.block_variable.save_output()  # or it would refer to an earlier reading of the source
        if floats:
            self._ad_annotate_output_block()
    finally:
        self._ad_floating_active = floats
    return self


fd.Function.interpolate, fd.Cofunction.assign = _interpolate_aside, _assign_and_merge
FunctionMergeBlock.evaluate_tlm_component = _tangent_of_merge
