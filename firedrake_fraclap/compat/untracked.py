"""Data that changed without the tape's knowledge, as by a write to ``g.dat.data`` in a time loop.

Such a change shows as a live value that differs from the tape's. A block then keeps the value that it really read,
and uses that unless a control moves the data. This assumes of pyadjoint that

- a taped write gives a Function or a Constant a new block variable, and nothing else does but reading a part;
- a replay counts in ``Tape.recompute_count``, and replaces checkpoints instead of writing into them;
- an output gets its checkpoint when it is first read, so a change before that shows only in a replay.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import get_working_tape, stop_annotating

from ..checks import warn
from ..parallel.collective import anywhere
from .patches.components import tie_to_whole
from .releases import upstream_names
from .storage import Terminal, arrays, copy_of, exchange_vectors, part_of
from .tape import delegate_of, whole_of

BlockVariable = Any  # pyadjoint does not export its class
Pairs = list[tuple[Any, Any]]

_NOTE = "fraclap_origin"
_AMBIGUOUS = (
    "{}, or the Function that it is a part of, depends on a control, and was also changed behind the tape. Replays and "
    "derivatives take that change as an added amount, which is wrong if the values were overwritten; change it with "
    "annotation on, or clear the tape between recordings"
)
_OVERRULED = (
    "a Constant is a control, and was also set behind the tape. A replay gives it the control's value in every call; "
    "set it with annotation on"
)


class Untracked:
    """The changes to some terminals that the tape has not seen. Make it before they become dependencies."""

    def __init__(self, terminals: Iterable[Terminal]) -> None:
        with stop_annotating():
            found = ((each, _change_of(each)) for each in terminals)
            self._changes = {id(each): change for each, change in found if change is not None}

    def __call__(self, pairs: Iterable[tuple[Any, Any]]) -> Pairs:
        """Given each dependency with its value on the tape, return each with the value that the block must use."""
        return [(each, self._changes[id(each)](value) if id(each) in self._changes else value) for each, value in pairs]


class _Origin:
    """The ``value`` that a whole terminal's block ``variable`` stands for in one recording. Changes count from there.

    That is the checkpoint, unless this is left over from an earlier recording or a replay may have moved it.
    """

    def __init__(self, whole: Terminal, last: _Origin | None) -> None:
        tape, self.variable = get_working_tape(), whole.block_variable
        self._blocks = weakref.ref(tape.get_blocks())
        self.is_first = last is None or not last.is_recording
        self.variable.save_output(overwrite=False)
        self.value = self.variable.saved_output
        if _checkpoint(self.variable) is None or (
            _differ(whole, self.value) and (tape.recompute_count or not self.history.made or _copies_live(whole))
        ):
            self.value = copy_of(whole)

    @property
    def is_recording(self) -> bool:
        """Whether the working tape is still in the recording for which this was made."""
        return self._blocks() is get_working_tape().get_blocks()

    @cached_property
    def history(self) -> _History:
        """The variables that this one is computed from. Finding them may take a pass over the tape."""
        return _History(self.variable)


class _History:
    """The block variables that a replay computes one from: those ``made`` by blocks, and the inputs of the tape."""

    def __init__(self, variable: BlockVariable) -> None:
        made, inputs = set(), {variable: None}  # in one order on all ranks
        for block in reversed(get_working_tape().get_blocks()):
            if all(each.creation_timestep < 0 for each in inputs):
                break
            if outputs := inputs.keys() & block.get_outputs():
                made |= outputs
                inputs = dict.fromkeys([*(each for each in inputs if each not in outputs), *block.get_dependencies()])
        self.made = made
        # Restoring a mesh or a boundary condition would write into it.
        self._inputs = {one: one.saved_output if isinstance(one.output, Terminal | float) else None for one in inputs}
        self._was_controlled = False

    def is_controlled(self) -> bool:
        """Return whether any of the variables is, or has been, moved by a control."""
        self._was_controlled = (
            self._was_controlled
            or any(each.is_control or each.is_control_dependent for each in (*self.made, *self._inputs))
            or any(_is_updated(each, first) for each, first in self._inputs.items())
        )
        return self._was_controlled


class _Change:
    """A terminal that had the value ``live`` in a call, and may have another on the tape. ``base`` is its origin."""

    def __init__(self, name: str, live: Terminal, base: Terminal | None, origin: _Origin) -> None:
        self._name, self._live, self._base = name, live, base
        self._variable, self._checkpoint, self._history = origin.variable, _checkpoint(origin.variable), origin.history

    def __call__(self, on_tape: Terminal) -> Terminal:
        is_controlled = self._history.is_controlled()
        if self._base is not None and is_controlled:
            warn(_AMBIGUOUS.format(self._name), UserWarning)
        if not is_controlled or _checkpoint(self._variable) is self._checkpoint:
            return self._live
        if self._base is None:
            return on_tape
        result = copy_of(on_tape)
        for dat, live, base in zip(result.dat, arrays(self._live), arrays(self._base), strict=True):
            dat.data[...] += live - base
        exchange_vectors(result)
        return result


class _SetConstant:
    """A Constant that was set to ``live`` behind the tape. That value stands, unless the Constant is a control."""

    def __init__(self, live: fd.Constant, origin: _Origin) -> None:
        self._live, self._variable, self._checkpoint = live, origin.variable, _checkpoint(origin.variable)
        self._is_control = False

    def __call__(self, on_tape: Terminal) -> Terminal:
        self._is_control |= self._variable.is_control
        if self._is_control:
            warn(_OVERRULED, UserWarning)
        return on_tape if self._is_control and _checkpoint(self._variable) is not self._checkpoint else self._live


def _change_of(terminal: Terminal) -> _Change | _SetConstant | None:
    """Return the untaped change of a terminal, or ``None``.

    An output may have changed before any block read it. So a Constant's value is always kept, and a Function's first.
    """
    tie_to_whole(terminal)
    whole, indices = terminal, list[int]()
    while found := whole_of(whole):  # a part's own variable is that of its last use; a replay reads the whole
        whole, indices = found[0], [found[1], *indices]
    origin = _origin_of(whole)
    base, on_tape = origin.value, origin.variable.saved_output
    for index in indices:
        base, on_tape = part_of(base, index), part_of(on_tape, index)
    is_off_tape, is_constant = _differ(terminal, on_tape), isinstance(terminal, fd.Constant)
    if get_working_tape().recompute_count and not is_off_tape:
        base = on_tape  # it has been set to where a replay left it
    if is_off_tape if base is on_tape else _differ(terminal, base):
        live = copy_of(terminal)
        return _SetConstant(live, origin) if is_constant else _Change(terminal.name(), live, base, origin)
    is_cheap = not hasattr(terminal, "fraclap_float") if is_constant else origin.is_first
    is_unsure = is_cheap and origin.variable.creation_timestep >= 0
    return _Change("", base, None, origin) if is_off_tape or is_unsure else None


def _origin_of(whole: Terminal) -> _Origin:
    """Return a terminal's origin. It is kept on the terminal, so that it outlasts replays and dropped checkpoints."""
    origin = vars(whole).get(_NOTE)
    if origin is None or origin.variable is not whole.block_variable or not origin.is_recording:
        origin = vars(whole)[_NOTE] = _Origin(whole, origin)
    if origin.variable.checkpoint is None:
        origin.variable.checkpoint = origin.value
    return origin


def _checkpoint(variable: BlockVariable) -> Any:
    """Return the object that holds the value of a block variable."""
    other = delegate_of(variable)
    return variable.checkpoint if other is None else _checkpoint(other)


def _is_updated(variable: BlockVariable, first: Any) -> bool:
    """Return whether an input has another value than at first, as after ``Control.update``, or may get one."""
    with upstream_names("taping boundary data"):
        from pyadjoint.placeholder import Placeholder
    if isinstance(variable, Placeholder):
        return True
    if first is None or variable.checkpoint is None or variable.checkpoint is first:
        return False
    now = variable.saved_output
    return _differ(now, first) if isinstance(now, Terminal) else now != first


def _copies_live(whole: Terminal) -> bool:
    """Return whether a Function still equals the one assigned to it, whose own checkpoint is then out of date."""
    other = delegate_of(whole.block_variable)
    return other is not None and not _differ(whole, other.output)


def _differ(terminal: Terminal, other: Terminal) -> bool:
    pairs = zip(arrays(terminal), arrays(other), strict=True)
    here = not all(np.array_equal(*pair) for pair in pairs)
    return here if isinstance(terminal, fd.Constant) else anywhere(terminal.comm, here)
