"""What a block reads: putting it on the tape, and getting its values back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
from pyadjoint import Block, get_working_tape

from ..compat import patches
from ..compat.patches import schedules
from ..compat.patches.components import tie_to_whole
from ..compat.releases import upstream_names
from ..compat.storage import Terminal
from ..compat.tape import reread, whole_of
from ..compat.untracked import Untracked
from ..discretisation.terminals import Values, among, unique
from .call import Dependency
from .floats import link_constant


class Inputs:
    """Adds a block's dependencies, under all their names, and in a way that a checkpoint schedule keeps.

    For Constants, and for the Functions that are ``followed``, it also notes changes that the tape has not seen.
    """

    @upstream_names("taping the operator")
    def __init__(self, block: Block, dependencies: list[Dependency], followed: Sequence[Terminal] = ()) -> None:
        if patches.is_applied("schedules"):
            schedules.adopt(get_working_tape())
        patches.warn_of_missing(get_working_tape())
        constants = [each for each in dependencies if isinstance(each, fd.Constant)]
        for constant in constants:
            link_constant(constant)
        self.untracked = Untracked(unique([*constants, *followed]))
        for dependency in dependencies:
            tie_to_whole(dependency)
            block.add_dependency(dependency)
            if among(dependency, followed) and whole_of(dependency):
                reread(dependency)
                block.get_dependencies()[-1].save_output(overwrite=False)
        self._dependencies, self._variables = dependencies, block.get_dependencies()

    def __call__(self, inputs: list[Any]) -> Values:
        """Return the replacements for the dependencies, from the values that pyadjoint hands to the block."""
        patches.warn_of_missing(get_working_tape())
        require_kept(self._variables)
        return Values(self.untracked(zip(self._dependencies, inputs, strict=True)))


def require_kept(variables: list[Any]) -> None:
    """Raise if a checkpoint schedule has dropped the value of one of these block variables."""
    if any(variable.checkpoint is None for variable in variables):
        cause = "as it does for tangents, Hessians and a part of a Function as a control"
        cause = cause if patches.is_applied("schedules") else f"for {patches.explanation('schedules')}"
        raise NotImplementedError(
            f"a checkpoint schedule has dropped a value that is needed, {cause}; record the tape without "
            "`enable_checkpointing`"
        )
