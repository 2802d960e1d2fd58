"""``u.interpolate(e)`` with ``u`` in ``e``.

Firedrake tapes what ``e`` reads after it has written ``u``, so the first gradient is taken at the wrong point. With or
without a tape, it also reads fields and components of ``u`` that it has already overwritten, and zeroes ``u`` outside
a ``subset``. The patch saves ``u`` on the tape first. Where that is not enough, it interpolates into a temporary
Function, and tapes Firedrake's usual block before it writes.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating

from ..storage import exchange_vectors, is_component, share_data, write
from .components import tie_to_whole


def apply() -> None:
    """Wrap ``Function.interpolate``."""
    from firedrake.adjoint_utils.blocks import AssembleBlock
    from firedrake.assemble import BaseFormAssembler

    original, preprocess = fd.Function.interpolate, BaseFormAssembler.preprocess_base_form
    save = fd.Function._ad_will_add_as_dependency

    @wraps(original)
    def interpolate(self: fd.Function, expression: Any, ad_block_tag: str | None = None, **options: Any) -> fd.Function:
        space, is_taped = self.function_space(), annotate_tape()
        may_go_wrong = (is_taped or options or space.value_shape) and space.component is None
        read = _aliases(self, expression) if may_go_wrong else []
        components = [each for each in read if is_component(each)]
        is_plain = not (options or components or len(space) > 1 or (is_taped and _has_other_names(self, read)))
        if read and is_plain and is_taped:
            variable = self.block_variable  # a Function holds it only weakly, until a block does
            save(variable.output)
        if is_plain or not read:
            return original(self, expression, ad_block_tag, **options)
        for each in components:
            exchange_vectors(each)
        with stop_annotating():
            temporary = write(fd.Function(space), self) if options else fd.Function(space)  # options may keep values
            original(temporary, expression, **options)
            form = preprocess(fd.interpolate(expression, space, **options)) if is_taped else None
        if is_taped:
            for each in components:
                tie_to_whole(each)
            block = AssembleBlock(form, ad_block_tag=ad_block_tag)
            get_working_tape().add_block(block)
        exchange_vectors(write(self, temporary))
        if is_taped:
            block.add_output(self.create_block_variable())
        return self

    fd.Function.interpolate = interpolate


def is_needed_by(block: Block) -> bool:
    """Return whether the block interpolates an expression into a Function that the expression reads."""
    form, outputs = getattr(block, "form", None), [each.output for each in block.get_outputs()]
    return isinstance(form, ufl.Interpolate) and any(_aliases(each, form) for each in outputs)


def _has_other_names(target: fd.Function, read: list[fd.Function]) -> bool:
    """Return whether the tape reads the target's data from another Function, such as the whole of a field."""
    return target.block_class is not None or any(each is not target for each in read)


def _aliases(target: fd.Function, expression: Any) -> list[fd.Function]:
    """Return the Functions in an expression that share data with the target."""
    read = ufl.algorithms.extract_coefficients(expression) if isinstance(expression, ufl.core.expr.Expr) else []
    return [each for each in read if isinstance(each, fd.Function) and share_data(each, target)]
