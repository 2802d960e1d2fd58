"""A part of a Function as a control. It has a new value on the tape at each use, and a control holds only one.

The tape does not show when a control was made, so it cannot tell which of them are right. Making any of them warns.
"""

from __future__ import annotations

from functools import wraps
from typing import Any, NoReturn

from firedrake.adjoint_utils.blocks import FunctionMergeBlock
from pyadjoint import Control
from pyop2 import op2

from ..checks import warn
from ..discretisation.terminals import Field

_make_control = Control.__init__


def is_a_part(candidate: object) -> bool:
    """Whether it is a field or a component of a Function or Cofunction, even one that no operator has seen."""
    if not isinstance(candidate, Field):
        return False
    return candidate.output_block_class is FunctionMergeBlock or isinstance(candidate.dat, op2.DatView)


def refuse_as_control(component: Field) -> None:
    """For one that is tied to its vector or tensor Function. pyadjoint makes a gradient with these methods."""
    for name in "_ad_init_zero", "_ad_init_object", "_ad_convert_riesz":
        setattr(component, name, _refuse)


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise NotImplementedError("a component has no value of its own on the tape; make the whole Function the control")


@wraps(_make_control)
def _doubting_parts(self: Control, control: Any, *arguments: Any, **keywords: Any) -> None:
    if is_a_part(control):
        warn(
            "a part of a Function as a control stands for at most one use of it, so derivatives and replays miss any "
            "other; make the whole Function the control",
            UserWarning,
        )
    _make_control(self, control, *arguments, **keywords)


Control.__init__ = _doubting_parts
