"""Python contexts that own PETSc objects.

On several ranks, PETSc destroys a matrix or a preconditioner while it collects its garbage. Whatever the context
releases at that moment is never freed. So a context is kept past its owner, until the next one is made.
"""

from __future__ import annotations

from petsc4py import PETSc

_orphans: list[Context] = []


class Context:
    """The base of such a context."""

    def __init__(self) -> None:
        super().__init__()
        _orphans.clear()

    def destroy(self, owner: PETSc.Object) -> None:
        """Called by PETSc as the owner goes."""
        if owner.comm.size > 1:
            _orphans.append(self)
