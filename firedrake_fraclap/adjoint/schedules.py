"""Keeping a block's inputs under a checkpoint schedule.

pyadjoint drops what a time step inherited as soon as it has rerun that step, even if the adjoint comes next. The live
Function then stands in for it silently. What a step makes itself is kept, so each input is carried into the step.
"""

from __future__ import annotations

from typing import Any

from pyadjoint import Block, OverloadedType, get_working_tape


class Carried(OverloadedType):
    """The value that ``original`` had when this was made. It holds no data beyond the tape's own checkpoint."""

    def __init__(self, original: OverloadedType) -> None:
        super().__init__()
        self._original = original
        block = CarryBlock()
        block.add_dependency(original)
        self._variable = block.get_dependencies()[0]
        get_working_tape().add_block(block)
        block.add_output(self.block_variable)

    def _ad_create_checkpoint(self) -> Any:
        return self._variable.saved_output._ad_create_checkpoint()

    def _ad_restore_at_checkpoint(self, checkpoint: Any) -> Any:
        return self._original._ad_restore_at_checkpoint(checkpoint)


class CarryBlock(Block):
    """The identity."""

    def __str__(self) -> str:
        return "FracLap input"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        return inputs[0]._ad_create_checkpoint()

    def evaluate_adj_component(self, inputs: list[Any], adj_inputs: list[Any], *others: Any) -> Any:
        return adj_inputs[0]._ad_copy()

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> Any:
        return tlm_inputs[0]._ad_copy()

    def evaluate_hessian_component(self, inputs: list[Any], hessian_inputs: list[Any], *others: Any) -> Any:
        return hessian_inputs[0]._ad_copy()


def is_scheduled() -> bool:
    """Whether the working tape follows a checkpoint schedule."""
    return get_working_tape()._checkpoint_manager is not None


def require_kept(value: Any) -> Any:
    """A block's input, which must not have been dropped."""
    if isinstance(value, Carried):
        raise NotImplementedError(
            "tangents and Hessians need every time step, which a checkpoint schedule does not keep; record the tape "
            "without `enable_checkpointing`"
        )
    return value
