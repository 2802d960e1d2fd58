"""The Dirichlet conditions of a problem, and their agreement with those of the operators in it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from ..compat.solver import moved_condition
from ..discretisation.boundary import Boundary, for_any_space
from ..discretisation.forms import is_conforming
from ..discretisation.scalars import is_real_space
from ..discretisation.system import System
from ..parallel.collective import anywhere, largest
from ..quadrature.rule import Array
from .fields import Indices, Mask, Part, fields_of, local_size, parts_that_are, same_space, vector_components

_SAME = 1e-10  # of the largest boundary value

DIFFERENT = (
    "the unknown is the operand of an operator with other Dirichlet conditions than the problem has. A(u) stands for "
    "L^s (u - w) under its own conditions, so give both the same `bcs`"
)


@dataclass(frozen=True)
class Piece:
    """Conditions on a ``part`` of the unknown."""

    part: Part
    boundary: Boundary

    @property
    def places(self) -> Indices:
        """The fixed places, in a local vector of the whole space."""
        return self.part.places[self.boundary.fixed]


def by_field(space: WithGeometry, bcs: Iterable[fd.DirichletBC]) -> list[list[fd.DirichletBC]]:
    """Return the conditions on each field. Nothing is communicated."""
    fields: list[list[fd.DirichletBC]] = [[] for _ in space]
    for bc in bcs:
        own = bc.function_space()
        own = own if own.component is None else own.parent
        if len(space) > 1 and own.parent is not None and own.parent == space:
            fields[own.index].append(bc)
        elif own == space:
            fields[0].append(bc)
        else:
            raise ValueError("bcs holds a condition on another space or mesh; define it on the space of u, or a part")
    return fields


def fixed_mask(space: WithGeometry, bcs: list[fd.DirichletBC]) -> Mask:
    """Return a mask of the entries of a local vector that these conditions fix."""
    return Conditions(fd.Function(space), bcs, [], inherit=False).fixed


class Conditions:
    """The problem's own conditions and, if it may ``inherit``, the operator's on each operand that has none.

    ``operands`` pairs the system of each operator with what it acts on.
    """

    def __init__(
        self, u: fd.Function, bcs: list[fd.DirichletBC], operands: list[tuple[System, Expr]], inherit: bool
    ) -> None:
        space = u.function_space()
        pairs = zip(fields_of(space), by_field(space, bcs), strict=True)
        self._own = [Piece(part, Boundary(part.space, own)) for part, own in pairs if own]
        self._operators = [(part, system) for system, operand in operands for part in parts_that_are(u, operand)]
        self.fixed: Mask = np.zeros(local_size(space), dtype=bool)
        for own in self._own:
            self.fixed[own.places] = True
        self._inherited: list[tuple[Part, System]] = []
        for part, system in self._operators if inherit else []:
            if not anywhere(space.comm, self.fixed[part.places].any()) and (piece := _piece(part, system)):
                self._inherited.append((part, system))
                self.fixed[piece.places] = True

    def pieces(self) -> list[Piece]:
        """Return the own and the inherited conditions, with their present data."""
        return [*self._own, *filter(None, (_piece(part, system) for part, system in self._inherited))]

    def are_contradicted(self) -> bool:
        """Return whether an operator on an operand's own space now fixes other unknowns, or to other values."""
        values = np.zeros(len(self.fixed))
        for piece in self.pieces():
            values[piece.places] = piece.boundary.values()
        own_space = [(part, system) for part, system in self._operators if same_space(part.space, system.V)]
        return any(_differ(system.boundary, self.fixed[part.places], values[part.places]) for part, system in own_space)

    def holding(self, u: fd.Function) -> list[fd.DirichletBC]:
        """Return conditions for Firedrake's solver that keep ``u`` at the values that it has."""
        result = []
        for piece in self.pieces():
            for given in piece.boundary.bcs:
                component = given.function_space().component
                part = piece.part if component is None else vector_components(piece.part)[component]
                result.append(moved_condition(given, part.space, part.of(u)))
        return result


def _piece(part: Part, system: System) -> Piece | None:
    """Return the conditions of an operator on a part of the unknown, if that part can take them."""
    boundary = system.boundary
    if same_space(part.space, system.V):
        return Piece(part, boundary)
    V = part.space.collapse()
    if V.mesh() is not system.V.mesh() or is_real_space(V) or not is_conforming(V):
        return None
    if boundary.conditions is None:
        return Piece(part, Boundary(V, None))
    spaces = [V if (c := bc.function_space().component) is None else V.sub(c) for bc in boundary.bcs]
    triples = zip(spaces, map(for_any_space, boundary.expressions()), boundary.bcs, strict=True)
    return Piece(part, Boundary(V, [fd.DirichletBC(space, g, bc.sub_domain) for space, g, bc in triples]))


def _differ(boundary: Boundary, fixed: Mask, values: Array) -> bool:
    comm = boundary.comm
    if anywhere(comm, not np.array_equal(np.flatnonzero(fixed), boundary.fixed)):
        return True
    own = boundary.values()
    return largest(comm, np.abs(own - values[fixed])) > _SAME * max(largest(comm, np.abs(own)), 0.0)
