"""The tangent of a mixed Function after ``w.sub(i)`` was overwritten with a value that has no tangent.

Firedrake's block that merges the field into ``w`` keeps the tangent of the old value. The patch gives it a zero.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from pyadjoint import Block

from ..tape import is_merged


def apply() -> None:
    """Wrap the tangent of ``FunctionMergeBlock``."""
    from firedrake.adjoint_utils.blocks import FunctionMergeBlock

    original = FunctionMergeBlock.evaluate_tlm_component

    @wraps(original)
    def tangent(self: Block, inputs: list[Any], tlm_inputs: list[Any], *others: Any, **named: Any) -> Any:
        part, whole = tlm_inputs
        return original(self, inputs, [0 if part is None and whole is not None else part, whole], *others, **named)

    FunctionMergeBlock.evaluate_tlm_component = tangent


def is_needed_by(block: Block) -> bool:
    """Return whether the block merges a field into its mixed Function."""
    read = [each.output for each in block.get_dependencies()]
    return any(is_merged(each) and type(block) is each.output_block_class for each in read)
