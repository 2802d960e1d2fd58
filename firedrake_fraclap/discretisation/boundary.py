"""Dirichlet conditions: which degrees of freedom they fix, and to what."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray

from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from .forms import is_conforming
from .terminals import Terminal, agree_on_halos, terminals


def check_conditions(V: WithGeometry, bcs: Any) -> list[fd.DirichletBC] | None:
    """The conditions as a list, or ``None`` for the default. Nothing is communicated."""
    if isinstance(bcs, str):
        if bcs != "on_boundary":
            raise ValueError(f'bcs = {bcs!r} is unknown; pass "on_boundary", None, or DirichletBC(V, 0, {bcs!r})')
        return None
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, (list, tuple)) else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(
                f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}; write DirichletBC(V, 0, id)"
            )
        space = bc.function_space()
        if (space if space.component is None else space.parent) != V:
            raise ValueError("bcs holds a condition on another space or mesh; define it on V or on V.sub(i)")
    return conditions


class Boundary:
    """The split of this rank's degrees of freedom into ``free`` and ``fixed`` ones."""

    def __init__(self, V: WithGeometry, conditions: list[fd.DirichletBC] | None) -> None:
        self._given, self._comm = conditions or [], V.comm
        self._shape = (V.dof_dset.size, V.block_size)
        mask = np.zeros(self._shape, dtype=bool)
        self._places = []
        for bc in _whole_boundary(V) if conditions is None else conditions:
            try:
                nodes = bc.nodes[bc.nodes < self._shape[0]]
            except (LookupError, ValueError, NotImplementedError) as error:
                raise ValueError(f"bcs cannot be imposed on the boundary {bc.sub_domain}: {error}") from error
            if not anywhere(V.comm, len(nodes)) and not is_conforming(V):
                raise ValueError("bcs fixes nothing in a discontinuous space; impose the condition weakly, in `form`")
            component = bc.function_space().component
            self._places.append((nodes, slice(None) if component is None else slice(component, component + 1)))
            mask[self._places[-1]] = True
        self.free: NDArray[np.intp] = np.flatnonzero(~mask)
        self.fixed: NDArray[np.intp] = np.flatnonzero(mask)
        self.block_size: int = 1 if anywhere(V.comm, (mask != mask[:, :1]).any()) else V.block_size
        """Of the free degrees of freedom."""

    def values(self) -> Array:
        """The present data on the fixed degrees of freedom. Where conditions overlap, the last one counts."""
        if not self._given:
            return np.zeros(len(self.fixed))
        values = np.zeros(self._shape)
        agree_on_halos(self._comm, self.terminals())
        for bc, (nodes, components) in zip(self._given, self._places, strict=True):
            data = bc.function_arg
            if isinstance(data, fd.Function):
                values[nodes, components] = data.dat.data_ro[nodes].reshape(values[nodes, components].shape)
            elif data != 0:
                values[nodes, components] = float(data)
        return values.ravel()[self.fixed]

    def terminals(self) -> list[Terminal]:
        """What the data depends on."""
        # An expression is kept only under this private name; function_arg is its interpolant.
        return terminals(*(bc._original_arg for bc in self._given))

    def join(self, free: Array, fixed: Array | float = 0.0) -> Array:
        """All of this rank's degrees of freedom."""
        values = np.empty(len(self.free) + len(self.fixed))
        values[self.free], values[self.fixed] = free, fixed
        return values


def _whole_boundary(V: WithGeometry) -> list[fd.DirichletBC]:
    mesh = V.mesh()
    parts = ["on_boundary", *(["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else [])]
    return [fd.DirichletBC(V, 0, part) for part in parts if anywhere(V.comm, len(V.boundary_nodes(part)))]
