"""``w.sub(i)`` of a vector or tensor Function, and of a mixed Cofunction, on the tape.

Firedrake ties the fields of a mixed Function to it. Each is a floating type: a block reads it from the whole whenever
it becomes a dependency, and another merges it into the whole whenever it is an output. The components of a vector are
not tied, so the tape misses a write to one, and raises if it reads one. The block that reads a Cofunction's field
raises in the adjoint. This patch changes no class: :func:`tie_to_whole` ties the parts of each Function that needs it.
"""

from __future__ import annotations

import gc
from functools import partial
from typing import Any, NoReturn

import firedrake as fd
from pyadjoint import Block, annotate_tape, get_working_tape

from ...parallel.collective import anywhere
from ..releases import set_existing, upstream_names
from ..storage import Field, copy_of, is_component, part_of, write
from ..tape import as_tangent, checkpoint, is_merged, make_floating, whole_of
from . import explanation, is_applied

_SEARCHED = "fraclap_searched"


def apply() -> None:
    """Check for the cache in which a vector keeps its components. Each Function is patched when it is first needed."""
    fd.Function._components, fd.Cofunction._components  # noqa: B018


def is_needed_by(block: Block) -> bool:
    """Return whether the block reads or writes a component, or a field of a Cofunction."""
    fields = [each.output for each in (*block.get_dependencies(), *block.get_outputs())]
    return any(is_component(each) or (isinstance(each, fd.Cofunction) and is_part(each)) for each in fields)


def is_part(candidate: object) -> bool:
    """Return whether this is a field or a component of a Function or a Cofunction, tied to it or not."""
    return is_merged(candidate) or is_component(candidate)


def tie_to_whole(dependency: object) -> None:
    """Make the tape follow a Function under all its names, ``w`` and ``w.sub(i)``. Call it before taping a use."""
    if not is_applied("components") and is_component(dependency) and annotate_tape():
        raise NotImplementedError(f"on the tape, {explanation('components')}; write w[i] in its place")
    if not is_applied("components") or not isinstance(dependency, Field):
        return
    with upstream_names("taping a part of a Function"):
        if whole_of(dependency) is None and (whole := _find_whole(dependency)) is not None:
            _tie_parts(whole)
        while found := whole_of(dependency):
            dependency = found[0]
        _tie_parts(dependency)


def _find_whole(component: Field) -> Field | None:
    """Return the vector that a component belongs to. It holds no reference to that, so it is searched for, once.

    Young objects come first, so that a vector that is made anew in each time step is found at once. Collective.
    """
    space = component.function_space()
    may_have_whole = space.component is not None and (is_component(component) or space.parent.block_size == 1)
    if not may_have_whole or _SEARCHED in vars(component):
        return None
    vars(component)[_SEARCHED] = True
    set_existing(component, _ad_create_checkpoint=partial(copy_of, component))  # also if its vector is gone
    objects = (each for generation in range(3) for each in reversed(gc.get_objects(generation)))
    fields = (each for each in objects if issubclass(type(each), (fd.Function, fd.Cofunction)))
    wholes = (each for each in fields if any(part is component for part in vars(each).get("_components", ())))
    whole = next(wholes, None)
    return None if anywhere(component.comm, whole is None) else whole  # some ranks may have freed a dropped one


def _tie_parts(whole: Field) -> None:
    space = whole.function_space()
    if isinstance(whole, fd.Cofunction):
        # A control wraps its gradient with this. Firedrake's would make a Cofunction of it, and raise.
        vars(whole).setdefault("_ad_init_object", copy_of)
    if type(space.ufl_element()) is fd.MixedElement:
        for part in whole.subfunctions:
            if isinstance(part, fd.Cofunction):
                part.block_class = PartBlock
            _tie_parts(part)
    elif space.rank and space.ufl_element().family() != "Real" and whole_of(part_of(whole, 0)) is None:
        components = [part_of(whole, index) for index in range(space.block_size)]
        for index, part in enumerate(components):
            set_existing(part, output_block_class=MergeBlock, _ad_output_args=[whole, index], _ad_outputs=[whole])
            set_existing(part, _ad_create_checkpoint=partial(copy_of, part))
            set_existing(part, _ad_init_zero=_refuse, _ad_init_object=_refuse, _ad_convert_riesz=_refuse)
        for part in _written_since(whole, components):
            part._ad_annotate_output_block()
        for index, part in enumerate(components):
            make_floating(part, PartBlock, whole, index)


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    """Stand for the methods with which pyadjoint makes the gradient of a control."""
    raise NotImplementedError("a component has no value of its own on the tape; make the whole Function the control")


def _written_since(whole: Field, components: list[Field]) -> list[Field]:
    """Return the components that the tape wrote to, without a merge, after it last wrote to the whole."""
    pending = {part.block_variable: part for part in components if part.block_variable.creation_timestep >= 0}
    written: list[Field] = []
    for block in reversed(get_working_tape().get_blocks()) if pending else []:
        outputs = block.get_outputs()
        if whole.block_variable in outputs or len(written) == len(pending):
            break
        written += [pending[variable] for variable in outputs if variable in pending]
    return written


class PartBlock(Block):
    """The block that reads one part from a whole Function."""

    def __init__(self, whole: Field, index: int) -> None:
        super().__init__()
        self._space, self._index = whole.function_space(), index
        self.add_dependency(whole)

    def __str__(self) -> str:
        return f"sub({self._index})"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        return copy_of(part_of(inputs[0], self._index))

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> Field:
        return copy_of(part_of(as_tangent(tlm_inputs[0], self._space), self._index))

    def evaluate_adj_component(self, inputs: list[Any], adj_inputs: list[Any], *others: Any) -> Field:
        gradient = fd.Function(self._space.dual())
        write(part_of(gradient, self._index), adj_inputs[0])
        return gradient

    evaluate_hessian_component = evaluate_adj_component


class MergeBlock(Block):
    """The block that writes one component into its whole Function."""

    def __init__(self, component: Field, whole: Field, index: int) -> None:
        super().__init__()
        self._spaces, self._index = (component.function_space(), whole.function_space()), index
        self.add_dependency(component)
        self.add_dependency(whole)

    def __str__(self) -> str:
        return f"sub({self._index}).assign"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        return checkpoint(self._merged(*inputs))

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> Field:
        return self._merged(*map(as_tangent, tlm_inputs, self._spaces))

    def evaluate_adj_component(
        self, inputs: list[Any], adj_inputs: list[Any], variable: Any, idx: int, prepared: Any = None
    ) -> Field:
        # Firedrake's `assign` hands this space on, and a gradient on a component's could not be added to others.
        blank = fd.Function(self._spaces[0].dual().collapse())
        if idx == 0:
            return write(blank, part_of(adj_inputs[0], self._index))
        return self._merged(blank, adj_inputs[0])

    def evaluate_hessian_component(self, inputs: list[Any], hessians: list[Any], adjoints: Any, *others: Any) -> Field:
        return self.evaluate_adj_component(inputs, hessians, *others[:2])

    def _merged(self, component: Field, whole: Field) -> Field:
        merged = copy_of(whole)
        write(part_of(merged, self._index), component)
        return merged
