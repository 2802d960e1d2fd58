"""Writing to a field of a mixed Function or Cofunction, which the tape follows with a merge into the whole.

Firedrake 2026.10 gets two cases wrong, often before an operator has seen the field. So they are mended on every tape.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import FunctionMergeBlock
from pyadjoint import Block, annotate_tape

from .controls import is_a_part
from .parts import link

_tangent, _assign = FunctionMergeBlock.evaluate_tlm_component, fd.Cofunction.assign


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


FunctionMergeBlock.evaluate_tlm_component, fd.Cofunction.assign = _tangent_of_merge, _assign_and_merge
