"""The tangent of a mixed Function after ``w.sub(i)`` was overwritten with a value that has no tangent.

Firedrake's block that merges the field into ``w`` keeps the tangent of the old value. The patch gives it a zero.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from pyadjoint import Block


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
    return any(type(block) is getattr(each.output, "output_block_class", None) for each in block.get_dependencies())
