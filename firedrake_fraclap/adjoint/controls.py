"""A part of a Function as a control. It has a new value on the tape at each use, and a control holds only one.

pyadjoint has no hook for making a control, so these take over the methods that it makes a gradient with.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from pyadjoint import Block, get_working_tape

from ..checks import warn
from ..discretisation.terminals import Field

_ZERO = "_ad_init_zero"
_MAKERS = (_ZERO, "_ad_init_object", "_ad_convert_riesz")
_DOUBTFUL = (
    "a field of a mixed Function is a control, so its gradient counts at most one use of it, the last before the "
    "Control was made; make the whole Function the control"
)


def refuse_as_control(component: Field) -> None:
    """For one of a vector or tensor Function."""
    for name in _MAKERS:
        setattr(component, name, _refuse)


def doubt_as_control(field: Field) -> None:
    """For one of a mixed Function or Cofunction, on the working tape, which need not be that at a gradient."""
    if "_fraclap_recordings" not in vars(field):
        field._fraclap_recordings = weakref.WeakValueDictionary()
        for name in _MAKERS:
            setattr(field, name, partial(_doubting, getattr(field, name), field, name == _ZERO))
    blocks = get_working_tape().get_blocks()
    field._fraclap_recordings[id(blocks)] = blocks


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise NotImplementedError("a component has no value of its own on the tape; make the whole Function the control")


def _doubting(make: Callable[..., Any], field: Field, is_zero: bool, /, *given: Any, **named: Any) -> Any:
    recordings = get_working_tape().get_blocks(), *field._fraclap_recordings.values()
    if is_zero or any(_misses_a_use(each, field, given[0]) for each in recordings):
        warn(_DOUBTFUL, UserWarning)
    return make(*given, **named)


def _misses_a_use(recording: list[Block], field: Field, derivative: object) -> bool:
    """Whether ``derivative`` belongs to one reading of the field from a value of the whole that has other uses."""

    def part_read_by(block: Block) -> Field | None:
        return block.get_outputs()[0].output if isinstance(block, field.block_class) else None

    blocks = [block for block in recording if (part := part_read_by(block)) is None or part is field]
    for reading in (block for block in blocks if part_read_by(block) is field):
        [whole], [variable] = reading.get_dependencies(), reading.get_outputs()
        if derivative is variable.adj_value or derivative is variable.hessian_value:
            return sum(whole in block.get_dependencies() for block in blocks) > 1
    return False
