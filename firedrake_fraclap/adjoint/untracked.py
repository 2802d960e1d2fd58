"""Data that changed without the tape's knowledge, as by a write to ``g.dat.data`` in a time loop.

Such a change shows as a live value that differs from the tape's checkpoint. But so does a replay at another point,
after which the tape is right. Telling them apart assumes of pyadjoint that

- a taped write gives a Function or a Constant a new block variable, and nothing else does but reading a part;
- a replay counts in ``Tape.recompute_count``, and replaces checkpoints instead of writing into them.

So a terminal is given a note of the checkpoint that its variable got from the live value. That also outlasts a
checkpoint schedule's dropping it.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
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
    for each in (each for each in data if isinstance(each, fd.Constant)):
        renew_if_changed(each)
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
    variable, tape, note = terminal.block_variable, get_working_tape(), vars(terminal).get(_NOTE)
    note = note if note is not None and note.variable is variable else None
    if note is not None and note.tape == id(tape) and note.blocks() is not tape.get_blocks():
        variable.save_output()  # the tape has been cleared, so nothing reads the old value
    elif note is not None and (variable.creation_timestep >= 0 or note.checkpoint is variable.checkpoint):
        if variable.checkpoint is None and note.replays == tape.recompute_count:
            variable.checkpoint = note.value
        return note.value
    takes_live = variable.checkpoint is not None and bool(note or tape.recompute_count)
    takes_live |= isinstance(variable.checkpoint, DelegatedFunctionCheckpoint)  # its source may be out of date
    variable.save_output(overwrite=False)
    value = terminal._ad_restore_at_checkpoint(terminal._ad_create_checkpoint() if takes_live else variable.checkpoint)
    recording = id(tape), weakref.ref(tape.get_blocks())
    vars(terminal)[_NOTE] = _Note(variable, variable.checkpoint, value, tape.recompute_count, *recording)
    return value


@dataclass(frozen=True)
class _Note:
    """The ``value`` of a ``checkpoint``, which may be a reference to another variable, after so many ``replays``."""

    variable: BlockVariable
    checkpoint: Any
    value: Terminal
    replays: int
    tape: int
    blocks: weakref.ref[Any]
