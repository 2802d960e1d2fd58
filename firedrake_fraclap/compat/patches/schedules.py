"""Replays and gradients under a checkpoint schedule.

pyadjoint drops these kinds of value that it needs again, and then silently reads the live Function instead:

- what a time step inherits, once that step has been rerun, even if its adjoint comes next;
- what came from outside the tape, unless the first step read it;
- what passes a restart point unread, and so is missing from what was stored there;
- what its revision after the first gradient takes for needless, such as a solution in a part of a mixed Function;
- in 2026.9, what the step before did not read, in a replay under ``SingleMemoryStorageSchedule``.

The patch gives every tape a manager that keeps them, for Firedrake's blocks too, which evaluate ``A(u)`` and make its
data.
"""

from __future__ import annotations

from typing import Any

import pyadjoint.tape
from pyadjoint import Block, Tape, get_working_tape

from ..releases import release


def apply() -> None:
    """Replace the class from which tapes make their managers."""
    from checkpoint_schedules import Forward, Reverse, SingleMemoryStorageSchedule, StorageType
    from pyadjoint.block_variable import BlockVariable

    is_2026_9 = release("pyadjoint-ad") == (2026, 9)

    class External(BlockVariable):
        """A variable that no block can compute again, so that its checkpoint is never dropped."""

        def _set(self, checkpoint: Any) -> None:
            if checkpoint is not None:
                BlockVariable.checkpoint.fset(self, checkpoint)

        checkpoint = property(BlockVariable.checkpoint.fget, _set)

    class KeepingManager(pyadjoint.tape.CheckpointManager):
        def end_timestep(self, timestep: int) -> None:
            steps = self.tape.timesteps
            inherited = steps[timestep].checkpointable_state if 0 <= timestep < len(steps) else ()
            for variable in (each for each in inherited if each.checkpoint is not None):
                if not _is_made_on(self.tape, variable):
                    variable.__class__ = External
                    continue
                for action in reversed(self.forward_schedule):  # the restart points that it has passed
                    if isinstance(action, Forward) and action.n0 <= variable.creation_timestep:
                        break
                    if isinstance(action, Forward) and action.write_ics and action.n0 < timestep:
                        steps[action.n0]._checkpoint.setdefault(variable, variable.checkpoint)
            if is_2026_9 and timestep > 0 and isinstance(self._schedule, SingleMemoryStorageSchedule):
                steps[timestep - 1].adjoint_dependencies |= inherited
            super().end_timestep(timestep)
            self.tape.latest_checkpoint = timestep + 1  # so a step saves what it inherits before it can overwrite that

        def process_operation(self, action: Any, *others: Any, **named: Any) -> None:
            precedes_adjoint = isinstance(action, Forward) and action.write_adj_deps
            is_kept = precedes_adjoint and action.storage == StorageType.WORK
            inherited = self.tape.timesteps[action.n0].checkpointable_state if is_kept else ()
            kept = {variable: variable.checkpoint for variable in inherited}
            reversed_steps = [self.tape.timesteps[index] for index in action] if isinstance(action, Reverse) else []
            for step in reversed_steps:
                step._revised_adj_deps = True  # so that no revision is made
            super().process_operation(action, *others, **named)
            for step in reversed_steps:
                step._revised_adj_deps = False
            for variable, checkpoint in kept.items():
                variable.checkpoint = checkpoint

    pyadjoint.tape.CheckpointManager = KeepingManager


def adopt(tape: Tape) -> None:
    """Patch a tape that got its schedule before the patch was applied. Call it before a block takes its inputs."""
    if type(tape._checkpoint_manager) is pyadjoint.tape.CheckpointManager.__base__:
        tape._checkpoint_manager.__class__ = pyadjoint.tape.CheckpointManager
        tape.latest_checkpoint = tape.latest_timestep


def is_needed_by(block: Block) -> bool:
    """Return whether the working tape has a schedule, or may have one."""
    return getattr(get_working_tape(), "_checkpoint_manager", True) is not None


def _is_made_on(tape: Tape, variable: Any) -> bool:
    """Return whether a block of this tape made the variable. One from an earlier tape has that tape's time step."""
    step = variable.creation_timestep
    return 0 <= step < len(tape.timesteps) and any(variable in each.get_outputs() for each in tape.timesteps[step])
