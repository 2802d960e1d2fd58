"""Putting on the tape what Firedrake's own blocks do not see of ``A(u)``.

Those blocks restore a form's Functions, but not its Constants, and know nothing of the operator's boundary data. So
``A(u)`` holds a Function on ``"R"``, the marker. Each time it is taped, it gets the number of a record of all that.

This assumes of pyadjoint that a floating type gets a new block and a new block variable each time that it becomes a
dependency, and that the variable's checkpoint is made then, while ``block`` is that block.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import firedrake as fd
from pyadjoint import Block

from ..adjoint.call import Call, Dependency
from ..adjoint.inputs import Inputs
from ..compat.patches.components import tie_to_whole
from ..compat.storage import Field
from ..compat.tape import SavedByItsBlock, make_floating, reread
from ..compat.untracked import Untracked
from ..discretisation.terminals import among

NO_DERIVATIVE = (
    "A(u) has no derivative with respect to the mesh, a Constant, a float, or boundary data that was set after the "
    'operator was made; use Functions, on the "R" space for numbers, or call A.apply(u)'
)


@dataclass
class Record:
    """The operator's call, and the values that some of its dependencies had."""

    call: Call
    pairs: list[tuple[Dependency, Dependency]]
    untracked: Untracked


_records: weakref.WeakValueDictionary[int, Record] = weakref.WeakValueDictionary()
"""Firedrake's solvers copy a checkpoint's value into a Function of their own, so only a number reaches ``A(u)``.

The table keeps nothing alive: a record lasts as long as the checkpoint that holds it. No number is used twice.
"""
_numbers = itertools.count(1)


class Marker(SavedByItsBlock):
    """A Function on ``"R"``: 0 for the present, and else the number of the ``record`` that it keeps alive."""

    record: Record | None = None

    @classmethod
    def live(cls, mesh: fd.MeshGeometry, make_call: Callable[[], Call], seen: list[Field]) -> Marker:
        """Return a marker that adds a block whenever it becomes a dependency. The tape follows ``seen`` without it."""
        for each in seen:
            tie_to_whole(each)
        space = fd.FunctionSpace(mesh, "R", 0)
        return make_floating(cls(space, name="FracLap"), RecordBlock, space, make_call, seen)


def record_of(marker: fd.Function) -> Record | None:
    """Return the record of a marker or of a copy of one, or ``None`` for the present."""
    number = int(marker.dat.data_ro.item())
    return _records[number] if number else None


class RecordBlock(Block):
    """The block from the operator's hidden dependencies to a marker."""

    def __init__(self, space: Any, make_call: Callable[[], Call], seen: list[Field]) -> None:
        super().__init__()
        self._space, self._call = space, make_call()
        self._hidden = [each for each in self._call.settings if not among(each, seen)]
        self._untracked = Inputs(self, self._hidden, followed=self._call.in_boundary).untracked
        # A form's coefficients become dependencies in the order of their making, so the marker follows what is seen.
        for each in self._call.in_boundary:
            reread(each)

    def __str__(self) -> str:
        return "FracLap data"

    def marker(self, values: list[Dependency]) -> Marker:
        """Return a marker with a new record of these values."""
        number = next(_numbers)
        marker = Marker(self._space, val=float(number))
        pairs = list(zip(self._hidden, values, strict=True))
        marker.record = _records[number] = Record(self._call, pairs, self._untracked)
        return marker

    def make_checkpoint(self) -> Marker:
        """Return a marker for the values that the dependencies have as the block is taped."""
        return self.marker([variable.saved_output for variable in self.get_dependencies()])

    def recompute_component(self, inputs: list[Any], *others: Any) -> Marker:
        return self.marker(inputs)

    def _refuse(self, *others: Any) -> NoReturn:
        raise NotImplementedError(NO_DERIVATIVE)

    evaluate_adj_component = evaluate_tlm_component = evaluate_hessian_component = _refuse
