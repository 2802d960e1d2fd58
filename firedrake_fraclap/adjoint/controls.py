"""A part of a Function as a control. It has a new value on the tape at each use, and a control holds only one.

pyadjoint has no hook for making a control, so these take over the methods that it makes a gradient with.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from pyadjoint import get_working_tape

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


def doubt_as_control(field: Field, whole: Field, index: int) -> None:
    """For one of a mixed Function, whose gradient is right if the tape has read it once."""
    for name in _MAKERS:
        if name not in vars(field):
            setattr(field, name, partial(_doubting, getattr(field, name), whole, index, name == _ZERO))


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise NotImplementedError("a component has no value of its own on the tape; make the whole Function the control")


def _doubting(make: Callable[..., Any], whole: Field, index: int, is_zero: bool, /, *given: Any, **named: Any) -> Any:
    own = (block for block in get_working_tape().get_blocks() if getattr(block, "sub_idx", index) == index)
    if is_zero or sum(any(each.output is whole for each in block.get_dependencies()) for block in own) > 1:
        warn(_DOUBTFUL, UserWarning)
    return make(*given, **named)
