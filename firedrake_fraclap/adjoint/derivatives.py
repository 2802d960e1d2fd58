"""The derivatives of a call's results: gradients of a functional of them, and tangents along directions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from ..compat.storage import Field
from ..discretisation.loads import Data, Source
from ..discretisation.scalars import is_real_function, scalar
from ..discretisation.terminals import among
from ..operations.state import Lifting
from ..parallel.collective import anywhere
from ..quadrature.functions import InversePower
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from . import stiffness
from .call import Dependency
from .linearisation import Linearisation
from .sources import Direction, zero_gradient

Gradient: TypeAlias = Field | AdjFloat
Directions = list[tuple[Dependency, Field | float]]


class Pullback:
    """The gradients of ``Σ adjoint(result)``, where ``None`` stands for zero. All dependencies share its solves."""

    def __init__(self, point: Linearisation, adjoints: list[fd.Cofunction | None]) -> None:
        self._point, self._state, self._system = point, point.state, point.system
        given = {index: adjoint for index, adjoint in enumerate(adjoints) if adjoint is not None}
        self._adjoints = {index: self._state.read("the adjoint", adjoint).load for index, adjoint in given.items()}
        self._on_fixed = sum(map(self._system.boundary.fixed_part, given.values()))
        self._feels_lifting = point.operation.adds_lifting or point.operation.subtracts_lifting

    def gradients(self, dependencies: list[Dependency]) -> list[Gradient]:
        """Return the gradient with respect to each dependency."""
        point = self._point
        point.require_derivatives(dependencies)
        gradients = [self._gradient(dependency) for dependency in dependencies]
        in_stiffness = [index for index, each in enumerate(dependencies) if among(each, point.call.in_stiffness)]
        for x, y in self._pairs() if in_stiffness else []:
            for index in in_stiffness:
                gradients[index] -= point.energy_gradient(point.values(dependencies[index]), x, y)
        return gradients

    @cached_property
    def response(self) -> fd.Function:
        """``Σ G adjoint``, the gradient with respect to the load."""
        return self._system.function(self._system.boundary.join(self._response))

    def _gradient(self, dependency: Dependency) -> Gradient:
        """Return the gradient with respect to a dependency, without the part that comes through ``K``."""
        point, slope = self._point, 0.0
        for index, derivative in point.by_parameters(dependency):
            if index in self._adjoints:
                slope += self._state.calculus.dot(self._adjoints[index], derivative)
        if isinstance(dependency, AdjFloat):
            return AdjFloat(slope)
        field = point.values(dependency)
        gradient = zero_gradient(field)
        if is_real_function(field):
            gradient.dat.data[...] = slope
        if among(dependency, point.call.in_boundary) and self._feels_lifting:
            gradient += point.boundary.gradient(field, self._by_boundary_values)
        if among(dependency, point.call.in_source):
            response = self.response
            with self._state.assembling():
                gradient += point.load.gradient(field, response)
        return gradient

    def _pairs(self) -> Iterator[tuple[Array, Array]]:
        """Yield vectors ``x, y``, on all degrees of freedom, such that the functional changes by ``-Σ y·δK x``."""
        point, join = self._point, self._system.boundary.join
        data = point.data
        for index, adjoint in self._adjoints.items():
            for x, y in stiffness.adjoint_pairs(self._state.calculus, point.parts[index], data, adjoint):
                yield join(x), join(y)
        if self._feels_lifting and (lifting := self._state.lifting) is not None:
            yield join(lifting.free, lifting.fixed), join(self._by_force)

    @cached_property
    def _response(self) -> Array:
        calculus, response = self._state.calculus, np.zeros(len(self._system.boundary.free))
        for index, adjoint in self._adjoints.items():
            response += self._point.parts[index].evaluate(calculus, Data(adjoint), calculus.tol).vectors[0]
        return response

    @cached_property
    def _by_force(self) -> Array:
        """The gradient with respect to the force on the lifting: ``K⁻¹ (add adjoint - sub M response)``."""
        calculus, operation = self._state.calculus, self._point.operation
        load = np.zeros(len(self._system.boundary.free))
        if operation.adds_lifting:
            load += sum(self._adjoints.values())
        if operation.subtracts_lifting:
            load -= calculus.mass(self._response)
        return calculus.evaluate(InversePower(1.0), Data(load), calculus.tol / stiffness.TIGHTER).vectors[0]

    @cached_property
    def _by_boundary_values(self) -> Array:
        """The gradient with respect to the values on the fixed degrees of freedom."""
        system, operation = self._system, self._point.operation
        gradient = -system.matrices.stiffness_coupling.transposed(self._by_force)
        if operation.adds_lifting:
            gradient += self._on_fixed
        if operation.subtracts_lifting:
            gradient -= system.matrices.mass_coupling.transposed(self._response)
        return gradient


def tangents(point: Linearisation, directions: Directions, source: Source | None = None) -> list[fd.Function]:
    """Return the derivative of each result along some directions. ``source`` is a further change of the source."""
    point.require_derivatives([dependency for dependency, _ in directions])
    state, boundary, operation = point.state, point.system.boundary, point.operation
    free_load = np.zeros(len(boundary.free)) if source is None else state.read(operation.argument, source).load
    with state.assembling():
        if in_source := _only(point, directions, point.call.in_source):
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
