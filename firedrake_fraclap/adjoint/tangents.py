"""Forward mode: how the results of a call change along directions in its dependencies."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..compat.storage import Field
from ..discretisation.loads import Data, Source
from ..discretisation.scalars import scalar
from ..discretisation.terminals import among
from ..operations.state import Lifting
from ..parallel.collective import anywhere
from ..solvers.pencil import Product
from . import stiffness
from .call import Dependency
from .linearisation import Linearisation
from .sources import Direction

Directions = list[tuple[Dependency, Field | float]]


def tangents(point: Linearisation, directions: Directions, source: Source | None = None) -> list[fd.Function]:
    """Return the derivative of each result along some directions. ``source`` is a further change of the source."""
    point.require_derivatives([dependency for dependency, _ in directions])
    state, boundary, operation = point.state, point.system.boundary, point.operation
    free_load = np.zeros(len(boundary.free)) if source is None else state.read(operation.argument, source).load
    with state.assembling():
        if in_source := _only(point, directions, point.in_source):
            free_load = free_load + boundary.free_part(point.load.tangent(in_source))
        change = _stiffness_change(point, directions)
    lifting = _lifting_change(point, directions, change)
    if lifting is not None and operation.subtracts_lifting:
        free_load = free_load - lifting.load
    rows = operation.evaluate(state.calculus, Data(free_load), state.settings.tol).vectors
    for dependency, direction in directions:
        for index, derivative in point.by_parameters(dependency):
            rows[index] += scalar("the direction", direction) * derivative
    if change is not None:
        data = point.data
        for row, part in zip(rows, point.parts, strict=True):
            row += stiffness.tangent(state.calculus, part, data, lambda x: change(boundary.join(x))[boundary.free])
    if lifting is not None and operation.adds_lifting:
        return [point.system.function(boundary.join(row + lifting.free, lifting.fixed)) for row in rows]
    return [point.system.function(boundary.join(row)) for row in rows]


def _only(point: Linearisation, directions: Directions, group: list[Field]) -> list[Direction]:
    """Return the directions in one group of dependencies, each with the replacement for its dependency."""
    return [(point.values(dependency), direction) for dependency, direction in directions if among(dependency, group)]


def _stiffness_change(point: Linearisation, directions: Directions) -> Product | None:
    """Return ``δK`` on all degrees of freedom, or ``None`` if no direction changes ``K``."""
    terms = [fd.derivative(point.forms.stiffness, *each) for each in _only(point, directions, point.call.in_stiffness)]
    return Product(fd.assemble(sum(terms), mat_type="aij").petscmat) if terms else None


def _lifting_change(point: Linearisation, directions: Directions, change: Product | None) -> Lifting | None:
    """Return the change ``δw`` of the lifting, or ``None`` if it is zero or takes no part."""
    state, boundary = point.state, point.system.boundary
    if not (point.operation.adds_lifting or point.operation.subtracts_lifting):
        return None
    fixed = point.boundary.tangent(_only(point, directions, point.call.in_boundary))
    if change is not None and (lifting := state.lifting) is not None:
        force = -change(boundary.join(lifting.free, lifting.fixed))[boundary.free]
        return Lifting.of(fixed, point.system, state.calculus, force)
    return Lifting.of(fixed, point.system, state.calculus) if anywhere(state.comms.world, fixed.any()) else None
