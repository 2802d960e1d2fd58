"""``load.sub(i).assign(g)`` and ``load.sub(i).zero()`` for a mixed or vector Cofunction, on the tape.

Firedrake merges the part into the whole before it has copied ``g`` there, and not at all after it has zeroed it, so
replays and gradients miss the write. The patch merges after the write.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import Block, annotate_tape

from .components import is_part, tie_to_whole


def apply() -> None:
    """Wrap ``Cofunction.assign``."""
    original, merge = fd.Cofunction.assign, fd.Cofunction._ad_annotate_output_block

    @wraps(original)
    def assign(self: fd.Cofunction, expr: Any, subset: Any = None, *others: Any, **named: Any) -> fd.Cofunction:
        source = ufl.as_ufl(expr) if annotate_tape() and subset is None else None
        is_copy = isinstance(source, fd.Cofunction | ufl.classes.Zero | ufl.ZeroBaseForm) and source is not self
        parts = [each for each in (self, source) if is_copy and is_part(each)]
        if not parts:
            return original(self, expr, subset, *others, **named)
        for part in parts:
            tie_to_whole(part)
        is_floating, self._ad_floating_active = self._ad_floating_active, False
        try:
            original(self, expr, None, *others, **named)
            self.block_variable.save_output()  # or it would refer to an earlier reading of the source
            if is_floating:
                merge(self)
        finally:
            self._ad_floating_active = is_floating
        return self

    fd.Cofunction.assign = assign


def is_needed_by(block: Block) -> bool:
    """Return whether the block writes to a part of a Cofunction."""
    return any(isinstance(each.output, fd.Cofunction) and is_part(each.output) for each in block.get_outputs())
