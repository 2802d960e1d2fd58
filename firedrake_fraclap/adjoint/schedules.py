"""Keeping what the blocks of a tape read, under a checkpoint schedule.

pyadjoint 2026.10 drops three kinds of value that it needs again, and then silently reads the live Function instead:

- what a time step inherits, once that step has been rerun, even if its adjoint comes next;
- what came from outside the tape, unless the first step read it;
- what passes a restart point unread, and so is missing from what was stored there.

A tape that this package writes to gets a manager that keeps them, for Firedrake's blocks too, which evaluate ``A(u)``.
"""

from __future__ import annotations

from typing import Any

from checkpoint_schedules import Forward, StorageType
from pyadjoint import Block, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.checkpointing import CheckpointManager


def mend_schedule() -> None:
    """Call it before a block takes its dependencies. It does nothing to a tape without a schedule."""
    tape = get_working_tape()
    if type(tape._checkpoint_manager) is CheckpointManager:
        tape._checkpoint_manager.__class__ = _Manager
        tape.latest_checkpoint = tape.latest_timestep


def require_kept(block: Block) -> None:
    """Raise if one of its inputs has been dropped."""
    if any(variable.checkpoint is None for variable in block.get_dependencies()):
        raise NotImplementedError(
            "tangents and Hessians need every time step, which a checkpoint schedule does not keep; record the tape "
            "without `enable_checkpointing`"
        )


class _Manager(CheckpointManager):
    def end_timestep(self, timestep: int) -> None:
        steps = self.tape.timesteps
        inherited = steps[timestep].checkpointable_state if timestep < len(steps) else ()
        restarts = [each.n0 for each in self.forward_schedule if _is_restart(each) and each.n0 < timestep]
        for variable in (each for each in inherited if each.checkpoint is not None):
            if variable.creation_timestep < 0:
                variable.__class__ = _External
                continue
            for start in (each for each in restarts if each > variable.creation_timestep):
                steps[start]._checkpoint.setdefault(variable, variable.checkpoint)
        super().end_timestep(timestep)
        self.tape.latest_checkpoint = timestep + 1  # so a step saves what it inherits before it can overwrite that

    def process_operation(self, action: Any, *arguments: Any, **keywords: Any) -> None:
        is_before_adjoint = isinstance(action, Forward) and action.write_adj_deps and action.storage == StorageType.WORK
        inherited = self.tape.timesteps[action.n0].checkpointable_state if is_before_adjoint else ()
        kept = {variable: variable.checkpoint for variable in inherited}
        super().process_operation(action, *arguments, **keywords)
        for variable, checkpoint in kept.items():
            variable.checkpoint = checkpoint


def _is_restart(action: Any) -> bool:
    return isinstance(action, Forward) and action.write_ics


class _External(BlockVariable):
    """No block can compute it again, so it is never dropped."""

    def _set(self, checkpoint: Any) -> None:
        if checkpoint is not None:
            BlockVariable.checkpoint.fset(self, checkpoint)

    checkpoint = property(BlockVariable.checkpoint.fget, _set)
