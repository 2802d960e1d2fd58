"""A part of a Function as a control. It has a new value on the tape at each use, and a control holds only one.

pyadjoint has no hook for making a control, so these take over the methods that it makes a gradient with.
"""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from pyadjoint import Block, get_working_tape
from pyadjoint.block_variable import BlockVariable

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
    if (tape := get_working_tape()) is not None:  # there is none until firedrake.adjoint is imported
        field._fraclap_recordings[id(tape.get_blocks())] = tape.get_blocks()


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise NotImplementedError("a component has no value of its own on the tape; make the whole Function the control")


def _doubting(make: Callable[..., Any], field: Field, is_zero: bool, /, *given: Any, **named: Any) -> Any:
    recordings = get_working_tape().get_blocks(), *field._fraclap_recordings.values()
    if is_zero or any(_misses_a_use(each, field, given[0]) for each in recordings):
        warn(_DOUBTFUL, UserWarning)
    return make(*given, **named)


def _misses_a_use(recording: list[Block], field: Field, derivative: object) -> bool:
    """Whether ``derivative`` belongs to one reading of a value of the field that may have other uses."""

    def is_control(variable: BlockVariable) -> bool:
        return variable.output is field and (derivative is variable.adj_value or derivative is variable.hessian_value)

    whole, index = field._ad_args
    origins: dict[BlockVariable, BlockVariable] = {}  # for a value of the whole, the first that held the field's value
    uses: Counter[BlockVariable] = Counter()
    read = None
    for block in recording:
        inputs, outputs = block.get_dependencies(), block.get_outputs()
        used = [origins.get(each, each) for each in inputs if each.output is whole]
        if isinstance(block, field.output_block_class):
            if used and block.sub_idx != index:
                origins[outputs[0]] = used[0]
        elif read is None and any(map(is_control, inputs)):
            return True  # optimising a tape drops the readings
        elif not isinstance(block, field.block_class):
            uses.update(used)
        elif used and outputs[0].output is field:
            uses.update(used)
            read = used[0] if is_control(outputs[0]) else read
    return read is not None and uses[read] > 1
