"""Dirichlet conditions: which degrees of freedom they fix, and to what."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray

from ..compat.internals import given_data
from ..compat.storage import Field, agree_on_halos, vector_layout
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from .forms import as_constant, is_conforming
from .scalars import is_real_function
from .terminals import terminals

BoundaryData: TypeAlias = ufl.core.expr.Expr | float
GivenBCs: TypeAlias = str | fd.DirichletBC | Sequence[fd.DirichletBC] | None


def as_list(bcs: object) -> list[fd.DirichletBC]:
    """Return ``None``, one ``DirichletBC`` or several as a list."""
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(
                f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}; write DirichletBC(V, 0, id)"
            )
    return conditions


def for_any_space(g: BoundaryData) -> BoundaryData:
    """Wrap a Function so that a ``DirichletBC`` on another space interpolates it, as it does an expression."""
    return fd.variable(g) if isinstance(g, fd.Function) and not is_real_function(g) else g


def check_conditions(V: WithGeometry, bcs: GivenBCs) -> list[fd.DirichletBC] | None:
    """Return the conditions as a list, or ``None`` for the default. Nothing is communicated."""
    if isinstance(bcs, str):
        if bcs != "on_boundary":
            raise ValueError(f'bcs = {bcs!r} is unknown; pass "on_boundary", None, or DirichletBC(V, 0, {bcs!r})')
        return None
    conditions = as_list(bcs)
    for bc in conditions:
        space = bc.function_space()
        if (space if space.component is None else space.parent) != V:
            raise ValueError("bcs holds a condition on another space or mesh; define it on V or on V.sub(i)")
    return conditions


class Boundary:
    """The split of this rank's degrees of freedom into ``free`` ones and ``fixed`` Dirichlet ones.

    Without ``conditions``, the whole boundary is fixed to zero. So is what the mask ``also_fixed`` marks.
    """

    def __init__(
        self, V: WithGeometry, conditions: list[fd.DirichletBC] | None, also_fixed: NDArray[np.bool_] | None = None
    ) -> None:
        self.conditions, self._given, self.comm = conditions, conditions or [], V.comm
        self._shape = (vector_layout(V).getLocalSize() // V.block_size, V.block_size)
        mask = np.zeros(self._shape, dtype=bool) if also_fixed is None else also_fixed.reshape(self._shape).copy()
        self._places: list[tuple[NDArray[np.integer], slice]] = []
        self.bcs = _whole_boundary(V) if conditions is None else conditions
        for bc in self.bcs:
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
        """The block size of the free degrees of freedom, which is 1 if a node has only some components fixed."""

    def expressions(self) -> list[BoundaryData]:
        """Return the present data of each given condition, as an expression or a number."""
        return [_data_of(bc) for bc in self._given]

    def values(self) -> Array:
        """Return the present boundary data on the fixed degrees of freedom."""
        if not self._given:
            return np.zeros(len(self.fixed))
        if self.comm.size > 1:
            agree_on_halos(self.comm, terminals(*self.expressions()))
        return self._collect([bc.function_arg for bc in self._given])

    def values_of(self, expressions: list[BoundaryData]) -> Array:
        """Return the fixed values that the conditions would have with these expressions as their data."""
        agree_on_halos(self.comm, terminals(*expressions))
        pairs = zip(self._given, expressions, strict=True)
        return self._collect([fd.DirichletBC(bc.function_space(), g, bc.sub_domain).function_arg for bc, g in pairs])

    def by_condition(self, weights: Array) -> list[fd.Cofunction]:
        """Apply the transpose of :meth:`values`: hand weights on the fixed values to the condition that sets each."""
        left, cofunctions = self.join(np.zeros(len(self.free)), weights).reshape(self._shape), []
        for bc, (nodes, components) in zip(self._given[::-1], self._places[::-1], strict=True):
            cofunctions.append(fd.Cofunction(bc.function_space().collapse().dual()))
            data = cofunctions[-1].dat.data
            data[nodes] = left[nodes, components].reshape(data[nodes].shape)
            left[nodes, components] = 0.0
        return cofunctions[::-1]

    def free_part(self, field: Field) -> Array:
        """Return the values of a Function on the free degrees of freedom."""
        return field.dat.data_ro.ravel()[self.free]

    def fixed_part(self, field: Field) -> Array:
        """Return the values of a Function on the fixed degrees of freedom."""
        return field.dat.data_ro.ravel()[self.fixed]

    def join(self, free: Array, fixed: Array | float = 0.0) -> Array:
        """Return all of this rank's degrees of freedom, from the free and the fixed ones."""
        values = np.empty(len(self.free) + len(self.fixed))
        values[self.free], values[self.fixed] = free, fixed
        return values

    def _collect(self, data: list[BoundaryData]) -> Array:
        """Return the fixed values, from a Function or a number for each condition. Of two, the later one counts."""
        values = np.zeros(self._shape)
        for g, (nodes, components) in zip(data, self._places, strict=False):
            if isinstance(g, fd.Function):
                values[nodes, components] = g.dat.data_ro[nodes].reshape(values[nodes, components].shape)
            else:
                values[nodes, components] = 0.0 if g == 0 else float(g)
        return values.ravel()[self.fixed]


def _data_of(bc: fd.DirichletBC) -> BoundaryData:
    """Return the expression that a condition was given. A taped float becomes a Constant that the tape links to it."""
    given = given_data(bc)
    if not (isinstance(given, float) and hasattr(given, "block_variable")):
        return given
    if getattr(bc, "fraclap_float", None) is not given:
        shape = bc.function_space().value_shape
        constant = as_constant("the data of `bcs`", given)
        bc.fraclap_float, bc.fraclap_data = given, constant * fd.Constant(np.ones(shape)) if shape else constant
    return bc.fraclap_data


def _whole_boundary(V: WithGeometry) -> list[fd.DirichletBC]:
    mesh = V.mesh()
    parts = ["on_boundary", *(["bottom", "top"] if mesh.extruded and not mesh.extruded_periodic else [])]
    return [fd.DirichletBC(V, 0, part) for part in parts if anywhere(V.comm, len(V.boundary_nodes(part)))]
