"""The Dirichlet conditions of a variational problem, and whether they are those of its operators."""

from __future__ import annotations

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray
from ufl.core.expr import Expr

from ..discretisation.boundary import Boundary
from ..parallel.collective import anywhere, largest
from ..quadrature.rule import Array
from .operand import OperatorData
from .packing import components

_SAME = 1e-10  # of the largest boundary value

DIFFERENT = (
    "the unknown is the operand of an operator with other Dirichlet conditions than the problem has. A(u) stands for "
    "L^s (u - w) under its own conditions, so give both the same `bcs`"
)


def by_field(space: WithGeometry, bcs: Iterable[fd.DirichletBC]) -> list[list[fd.DirichletBC]]:
    """The conditions on each field of a space, which may be mixed."""
    fields: list[list[fd.DirichletBC]] = [[] for _ in space]
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}")
        own = bc.function_space()
        own = own if own.component is None else own.parent
        if len(space) > 1 and own.parent is not None and own.parent == space:
            fields[own.index].append(bc)
        elif own == space:
            fields[0].append(bc)
        else:
            raise ValueError("bcs holds a condition on another space or mesh; define it on the space of u, or a part")
    return fields


def operators_by_field(u: fd.Function, operands: Iterable[tuple[OperatorData, Expr]]) -> list[list[Boundary]]:
    """For each field of ``u``, the boundaries of the operators whose operand is that very field."""
    space = u.function_space()
    parts = fd.split(u) if len(space) > 1 else [u]
    fields: list[list[Boundary]] = [[] for _ in space]
    for data, operand in operands:
        for boundaries, part, subspace in zip(fields, parts, space, strict=True):
            if same_space(subspace, data.state.system.V) and components(part) == components(operand):
                boundaries.append(data.state.system.boundary)
    return fields


def same_space(one: WithGeometry, other: WithGeometry) -> bool:
    """Whether both have the same degrees of freedom."""
    return one.mesh() is other.mesh() and one.ufl_element() == other.ufl_element()


def differ(one: Boundary, other: Boundary) -> bool:
    """Whether they now fix different unknowns, or to different values."""
    if one is other:
        return False
    if anywhere(one.comm, not np.array_equal(one.fixed, other.fixed)):
        return True
    values, others = one.values(), other.values()
    return largest(one.comm, np.abs(values - others)) > _SAME * max(largest(one.comm, np.abs(values)), 0.0)


def join_fields(boundaries: list[Boundary], values: list[Array]) -> Array:
    """A local vector of the whole space, with these values on each field's fixed unknowns, and zero elsewhere."""
    pairs = zip(boundaries, values, strict=True)
    return np.concatenate([boundary.join(np.zeros(len(boundary.free)), fixed) for boundary, fixed in pairs])


def split_fields(boundaries: list[Boundary], vector: Array) -> list[Array]:
    """The reverse: its values on each field's fixed unknowns."""
    ends = np.cumsum([len(boundary.free) + len(boundary.fixed) for boundary in boundaries])
    return [part[boundary.fixed] for part, boundary in zip(np.split(vector, ends[:-1]), boundaries, strict=True)]


def fixed_mask(boundaries: list[Boundary]) -> NDArray[np.bool_]:
    """Which entries of such a vector are fixed."""
    return join_fields(boundaries, [np.ones(len(boundary.fixed)) for boundary in boundaries]) != 0
