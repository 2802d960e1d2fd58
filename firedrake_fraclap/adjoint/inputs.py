"""What a block reads: putting it on the tape, and getting its values back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
from pyadjoint import Block

from ..discretisation.terminals import Terminal, Values, among, unique
from .call import Dependency
from .floats import link_constant
from .parts import link, place, reread
from .schedules import mend_schedule, require_kept
from .untracked import Untracked


class Inputs:
    """Makes them a block's dependencies, under all their names, and in a way that a checkpoint schedule keeps.

    Constants, and the Functions that are ``followed``, may have been changed behind the tape.
    """

    def __init__(self, block: Block, dependencies: list[Dependency], followed: Sequence[Terminal] = ()) -> None:
        mend_schedule()
        constants = [each for each in dependencies if isinstance(each, fd.Constant)]
        for constant in constants:
            link_constant(constant)
        self.untracked = Untracked(unique([*constants, *followed]))
        for dependency in dependencies:
            link(dependency)
            block.add_dependency(dependency)
            if among(dependency, followed) and place(dependency):
                reread(dependency)
                block.get_dependencies()[-1].save_output(overwrite=False)
        self._dependencies, self._variables = dependencies, block.get_dependencies()

    def __call__(self, inputs: list[Any]) -> Values:
        """Their stand-ins, from what pyadjoint hands to the block."""
        require_kept(self._variables)
        return Values(self.untracked(zip(self._dependencies, inputs, strict=True)))
