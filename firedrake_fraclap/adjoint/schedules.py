"""Keeping what the blocks of a tape read, under a checkpoint schedule.

pyadjoint 2026.10 drops four kinds of value that it needs again, and then silently reads the live Function instead:

- what a time step inherits, once that step has been rerun, even if its adjoint comes next;
- what came from outside the tape, unless the first step read it;
- what passes a restart point unread, and so is missing from what was stored there;
- what its revision after the first gradient takes for needless, such as a solution in a part of a mixed Function.

So every tape gets a manager that keeps them, for Firedrake's blocks too, which evaluate ``A(u)`` and make its data.
"""

from __future__ import annotations

from typing import Any

import pyadjoint.tape
from checkpoint_schedules import Forward, Reverse, StorageType
from pyadjoint import get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.checkpointing import CheckpointManager


def mend_schedule() -> None:
    """For a tape that got its schedule before this module was imported. Call it before a block takes its inputs."""
    tape = get_working_tape()
    if type(tape._checkpoint_manager) is CheckpointManager:
        tape._checkpoint_manager.__class__ = _Manager
        tape.latest_checkpoint = tape.latest_timestep


def require_kept(variables: list[BlockVariable]) -> None:
    """Raise if one of them has been dropped."""
    if any(variable.checkpoint is None for variable in variables):
        raise NotImplementedError(
            "a checkpoint schedule has dropped a value that is needed, as it does for tangents, Hessians and a part of "
            "a Function as a control; record the tape without `enable_checkpointing`"
        )


class _Manager(CheckpointManager):
    def end_timestep(self, timestep: int) -> None:
        steps = self.tape.timesteps
        inherited = steps[timestep].checkpointable_state if 0 <= timestep < len(steps) else ()
        restarts = [each.n0 for each in self.forward_schedule if _is_restart(each) and each.n0 < timestep]
        for variable in (each for each in inherited if each.checkpoint is not None):
            if not _is_made_on(self.tape, variable):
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
        reversed_steps = [self.tape.timesteps[index] for index in action] if isinstance(action, Reverse) else []
        for step in reversed_steps:
            step._revised_adj_deps = True  # so that none is made
        super().process_operation(action, *arguments, **keywords)
        for step in reversed_steps:
            step._revised_adj_deps = False
        for variable, checkpoint in kept.items():
            variable.checkpoint = checkpoint


def _is_made_on(tape: pyadjoint.tape.Tape, variable: BlockVariable) -> bool:
    """One from an earlier tape has that tape's time step."""
    step = variable.creation_timestep
    return 0 <= step < len(tape.timesteps) and any(variable in each.get_outputs() for each in tape.timesteps[step])


def _is_restart(action: Any) -> bool:
    return isinstance(action, Forward) and action.write_ics


class _External(BlockVariable):
    """No block can compute it again, so it is never dropped."""

    def _set(self, checkpoint: Any) -> None:
        if checkpoint is not None:
            BlockVariable.checkpoint.fset(self, checkpoint)

    checkpoint = property(BlockVariable.checkpoint.fget, _set)


pyadjoint.tape.CheckpointManager = _Manager
