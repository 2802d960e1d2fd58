"""The private parts of pyadjoint and of Firedrake's annotation that this package's own blocks rest on."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating

from .releases import set_existing, upstream_names
from .storage import Field, Terminal, copy_of, zero_on


def checkpoint(function: Field) -> Any:
    """Return what a block's replay must hand to the tape: the Function, or its copy on disk if the tape is there."""
    with upstream_names("a replay of the tape"):
        from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
    return maybe_disk_checkpoint(function)


@upstream_names("taping A(u) or a float")
def make_floating(function: Field, block_class: type, *arguments: object) -> Field:
    """Make the tape add ``block_class(*arguments)``, with a new block variable, whenever a block reads the Function."""
    set_existing(function, block_class=block_class, _ad_args=list(arguments), _ad_floating_active=True)
    return function


class SavedByItsBlock(fd.Function):
    """A floating Function whose checkpoint is ``block.make_checkpoint()``, of the block that was just added for it."""

    def _ad_create_checkpoint(self) -> fd.Function:
        return self if self.block is None else self.block.make_checkpoint()


def is_merged(candidate: object) -> bool:
    """Return whether the tape merges each write to this Function into a larger one, as it does for a mixed field."""
    return getattr(getattr(candidate, "output_block_class", None), "__name__", "").endswith("MergeBlock")


def whole_of(terminal: Terminal) -> tuple[Field, int] | None:
    """Return the Function that the tape reads this part from, and the part's index, or ``None`` if there is none."""
    if not is_merged(terminal):
        return None
    with upstream_names("taping a part of a Function"):
        return tuple(terminal._ad_args)


def reread(part: Terminal) -> None:
    """Give a part that has just become a dependency its value in a replay. The tape starts with the live one."""
    if (found := whole_of(part)) and part.block is not None:
        reread(found[0])
        with stop_annotating():
            part.block.recompute()


def as_tangent(change: Any, space: WithGeometry) -> Field:
    """Return a tangent as a Function. ``None`` is zero, and Firedrake's ``assign`` hands on a number's unchanged."""
    if isinstance(change, Field) and change.function_space() == space:
        return change
    return zero_on(space) if change is None else copy_of(zero_on(space).assign(change))


def tangent_of(dependency: object, change: Any) -> Any:
    """Return the tangent of any dependency: a Function on its space if it has one, and else ``change`` itself."""
    return as_tangent(change, dependency.function_space()) if isinstance(dependency, Field) else change


def delegate_of(variable: Any) -> Any:
    """Return the block variable whose checkpoint this one shares, as after ``u.assign(other)``, or else ``None``."""
    if isinstance(variable.checkpoint, Terminal | None):
        return None
    with upstream_names("taping boundary data"):
        from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint

        return variable.checkpoint.other if isinstance(variable.checkpoint, DelegatedFunctionCheckpoint) else None
