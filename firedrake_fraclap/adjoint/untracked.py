"""Data that changed without the tape's knowledge, as by a write to ``g.dat.data`` in a time loop.

Such a change shows as a live value that differs from the tape's checkpoint. But so does a replay at another point,
after which the tape is right. Telling them apart assumes of pyadjoint that

- a taped write gives a Function or a Constant a new block variable, and nothing else does but reading a part;
- a replay counts in ``Tape.recompute_count``, and replaces checkpoints instead of writing into them.

So a terminal is given a note of the checkpoint that its variable got from the live value. That also outlasts a
checkpoint schedule's dropping it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..discretisation.boundary import Boundary
from ..discretisation.terminals import Terminal, Values, terminals
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from .parts import copy_of, link, part_of, place

_NOTE = "fraclap_recorded"


def boundary_offset(boundary: Boundary) -> Array | float:
    """What the present boundary values have beyond those that a replay would give."""
    expressions = boundary.expressions()
    if not expressions:
        return 0.0
    data = terminals(*expressions)
    with stop_annotating():
        for each in data:
            link(each)
        on_tape = Values((each, recorded(each)) for each in data)
        offset = boundary.values() - boundary.values_of([on_tape(each) for each in expressions])
    return offset if anywhere(boundary.comm, offset.any()) else 0.0


def renew_if_changed(constant: fd.Constant) -> None:
    """Make a Constant that was set behind the tape a new input of it."""
    if not np.array_equal(recorded(constant).values(), constant.values()):
        constant.clear_block_variable()


def recorded(terminal: Terminal) -> Terminal:
    """The value that the tape has recorded, or the live one if a replay has replaced that."""
    if found := place(terminal):  # a part's own variable is that of its last use; a replay reads the whole
        whole, index = found
        return copy_of(part_of(recorded(whole), index))
    return terminal.block_variable.saved_output if _holds_recorded_value(terminal) else terminal


@dataclass(frozen=True)
class _Note:
    variable: BlockVariable
    checkpoint: Any
    replays: int


def _holds_recorded_value(terminal: Terminal) -> bool:
    variable, replays, note = terminal.block_variable, get_working_tape().recompute_count, vars(terminal).get(_NOTE)
    note = note if note is not None and note.variable is variable else None
    if note is not None and note.replays == replays and not variable.is_control:
        variable.checkpoint = note.checkpoint
    is_new = variable.checkpoint is None
    variable.save_output(overwrite=False)
    if is_new or not (replays or note):
        note = vars(terminal)[_NOTE] = _Note(variable, variable.checkpoint, replays)
    return note is not None and note.checkpoint is variable.checkpoint
