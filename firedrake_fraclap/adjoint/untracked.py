"""Boundary data that changed without the tape's knowledge, as by a write to ``g.dat.data`` in a time loop."""

from __future__ import annotations

import weakref

from pyadjoint import get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..discretisation.boundary import Boundary
from ..discretisation.terminals import Values, terminals
from ..parallel.collective import anywhere
from ..quadrature.rule import Array

_recorded: weakref.WeakKeyDictionary[BlockVariable, weakref.ref[object]] = weakref.WeakKeyDictionary()
"""The checkpoint that a variable got from its live value, rather than from a replay."""


def boundary_offset(boundary: Boundary) -> Array | float:
    """What the present boundary values have beyond those that the tape would give."""
    expressions = boundary.expressions()
    if not expressions:
        return 0.0
    with stop_annotating():
        recorded = [each for each in terminals(*expressions) if _holds_recorded_value(each.block_variable)]
        on_tape = Values((each, each.block_variable.saved_output) for each in recorded)
        offset = boundary.values() - boundary.values_of([on_tape(each) for each in expressions])
    return offset if anywhere(boundary.comm, offset.any()) else 0.0


def _holds_recorded_value(variable: BlockVariable) -> bool:
    """After a replay the tape and the live value differ too, and then the tape is right."""
    if variable.checkpoint is None:
        variable.save_output()
        _recorded[variable] = weakref.ref(variable.checkpoint)
    if not get_working_tape().recompute_count:
        _recorded.setdefault(variable, weakref.ref(variable.checkpoint))
    return variable in _recorded and _recorded[variable]() is variable.checkpoint
