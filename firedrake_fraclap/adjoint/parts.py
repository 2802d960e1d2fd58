"""Two names for the same data: a whole Function, and its parts ``whole.sub(i)``.

Firedrake ties the fields of a mixed Function to it. Each is a floating type: it is read from the whole by a block
whenever it becomes a dependency, and merged into the whole whenever it is an output. :func:`link` ties the components
of a vector or tensor Function in the same way, which Firedrake does not.
"""

from __future__ import annotations

import gc
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import SubfunctionBlock
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from petsc4py import PETSc
from pyadjoint import Block, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2
from ufl.duals import is_dual

from ..discretisation.terminals import Field, Terminal, among, exchange_vectors
from .controls import refuse_as_control


def link(dependency: object) -> None:
    """Make the tape follow all names of a Function's data from now on. It must precede any use of it on the tape."""
    if not isinstance(dependency, Field):
        return
    if dependency.function_space().component is not None and place(dependency) is None:
        _link_parts(_search_whole(dependency))
    while found := place(dependency):
        dependency = found[0]
    _link_parts(dependency)


def place(terminal: Terminal) -> tuple[Field, int] | None:
    """The whole that a linked part belongs to, and its index there."""
    is_part = getattr(terminal, "block_class", None) in (SubfunctionBlock, PartBlock)
    return tuple(terminal._ad_args) if is_part else None


def reread(part: Terminal) -> None:
    """Give a part that has just become a dependency its value in a replay. The tape starts with the live one."""
    if (found := place(part)) and part.block is not None:
        reread(found[0])
        with stop_annotating():
            part.block.recompute()


def part_of(whole: Field, index: int) -> Field:
    """``whole.sub(index)``, whose first use would mark a stale halo of a vector as valid."""
    if isinstance(whole.dat, op2.MixedDat | op2.Global):
        return whole.sub(index)
    was_valid = whole.dat.halo_valid
    part = whole.sub(index)
    whole.dat.halo_valid = was_valid
    return part


def copy_of(field: Terminal) -> Terminal:
    """A copy with data of its own. Firedrake cannot make one of a component."""
    if isinstance(field, fd.Constant):
        return fd.Constant(field.values().reshape(field.ufl_shape))
    copy = write(_blank(field.function_space()), field)
    exchange_vectors(copy)
    return copy


def as_direction(change: Any, space: Any) -> Field:
    """A tangent on its space. ``None`` is zero, and Firedrake's ``assign`` passes on that of a number as it is."""
    if isinstance(change, Field) and change.function_space() == space:
        return change
    return _blank(space) if change is None else copy_of(_blank(space).assign(change))


def direction_of(dependency: object, change: Any) -> Any:
    """The same for any dependency. Only that of a Function or a Cofunction needs it."""
    return as_direction(change, dependency.function_space()) if isinstance(dependency, Field) else change


def _blank(space: Any) -> Field:
    """Zero. Assembly reads any Function on a component's space with the stride of a whole, so it gets one."""
    if is_dual(space) or space.component is None or space.parent.block_size == 1:
        return fd.Function(space)
    whole = fd.Function(space.parent)
    component = fd.Function(space, val=_View(whole.dat, whole.sub(space.component).dat.index))
    component._ad_create_checkpoint = partial(copy_of, component)
    return component


class _View(op2.DatView):
    """One that Firedrake's block for a form can take an inner product with."""

    @property
    def vec_ro(self) -> AbstractContextManager[PETSc.Vec]:
        return op2.Dat(self.dataset.set, self.data_ro_with_halos.copy()).vec_ro


def write(target: Field, source: Field) -> Field:
    """Give one the values of the other, which may be a component."""
    for into, dat in zip(target.dat, source.dat, strict=True):
        into.data_wo[...] = dat.data_ro
    return target


def _search_whole(component: Field) -> Field | None:
    """A component holds no reference to its whole, which may be a control that is not on the tape yet."""
    gc.collect()  # so that all ranks find a dropped whole, or none does
    fields = (each for each in gc.get_objects() if issubclass(type(each), Field))
    return next((each for each in fields if among(component, vars(each).get("_components", ()))), None)


def _link_parts(whole: Field | None) -> None:
    if whole is None:
        return
    space = whole.function_space()
    if isinstance(whole, fd.Cofunction):
        # A control wraps its gradient with this. Firedrake's would make a Cofunction of it, and raise.
        vars(whole).setdefault("_ad_init_object", copy_of)
    if isinstance(whole.dat, op2.MixedDat):
        for part in whole.subfunctions:
            if isinstance(part, fd.Cofunction):
                part.block_class = PartBlock  # Firedrake's raises in the adjoint
            _link_parts(part)
    elif space.rank and isinstance(whole.dat, op2.Dat) and place(part_of(whole, 0)) is None:
        components = [part_of(whole, index) for index in range(space.block_size)]
        for index, part in enumerate(components):
            part.block_class, part._ad_args = PartBlock, [whole, index]
            part.output_block_class, part._ad_output_args, part._ad_outputs = MergeBlock, [whole, index], [whole]
            part._ad_create_checkpoint = partial(copy_of, part)
            refuse_as_control(part)
        for part in _written_since(whole, components):
            part._ad_annotate_output_block()
        for part in components:
            part._ad_floating_active = True


def _written_since(whole: Field, components: list[Field]) -> list[Field]:
    """Those that the tape wrote to, without a merge, after it last wrote to the whole."""
    pending = {part.block_variable: part for part in components if part.block_variable.creation_timestep >= 0}
    written = []
    for block in reversed(get_working_tape().get_blocks()) if pending else []:
        outputs = block.get_outputs()
        if whole.block_variable in outputs:
            break
        written += [pending[variable] for variable in outputs if variable in pending]
    return written


class PartBlock(Block):
    """From a whole to one part."""

    def __init__(self, whole: Field, index: int) -> None:
        super().__init__()
        self._space, self._index = whole.function_space(), index
        self.add_dependency(whole)

    def __str__(self) -> str:
        return f"sub({self._index})"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        return copy_of(part_of(inputs[0], self._index))

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> Field:
        return copy_of(part_of(as_direction(tlm_inputs[0], self._space), self._index))

    def evaluate_adj_component(self, inputs: list[Any], adj_inputs: list[Any], *others: Any) -> Field:
        gradient = fd.Function(self._space.dual())
        write(part_of(gradient, self._index), adj_inputs[0])
        return gradient

    evaluate_hessian_component = evaluate_adj_component


class MergeBlock(Block):
    """From a component and its whole to the whole with that component."""

    def __init__(self, component: Field, whole: Field, index: int) -> None:
        super().__init__()
        self._spaces, self._index = (component.function_space(), whole.function_space()), index
        self.add_dependency(component)
        self.add_dependency(whole)

    def __str__(self) -> str:
        return f"sub({self._index}).assign"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        return maybe_disk_checkpoint(self._merged(*inputs))

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> Field:
        return self._merged(*map(as_direction, tlm_inputs, self._spaces))

    def evaluate_adj_component(
        self, inputs: list[Any], adj_inputs: list[Any], variable: BlockVariable, idx: int, prepared: Any = None
    ) -> Field:
        # Firedrake's `assign` hands this space on, and a gradient on a component's could not be added to others.
        blank = fd.Function(self._spaces[0].dual().collapse())
        if idx == 0:
            return write(blank, part_of(adj_inputs[0], self._index))
        return self._merged(blank, adj_inputs[0])

    def evaluate_hessian_component(
        self, inputs: list[Any], hessian_inputs: list[Any], adj_inputs: Any, variable: Any, idx: int, *others: Any
    ) -> Field:
        return self.evaluate_adj_component(inputs, hessian_inputs, variable, idx)

    def _merged(self, component: Field, whole: Field) -> Field:
        merged = copy_of(whole)
        write(part_of(merged, self._index), component)
        return merged
