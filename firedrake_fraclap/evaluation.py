"""A map together with everything that its result depends on, for replaying and differentiating it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat

from .calculus import Calculus
from .derivatives import parameter_derivative, stiffness_gradient
from .discretisation.loads import Data, load_form
from .discretisation.terminals import (
    Terminal,
    is_real_function,
    scalar,
    scalar_derivative,
    substituted,
    terminals,
    unique,
)
from .maps import Map
from .quadrature.rule import Array


class Evaluation:
    """One call of a map on ``source``.

    ``parameters`` holds the user's objects for ``"s"`` and perhaps ``"time"``, and ``make_map`` turns their values
    into the map.

    Attributes
    ----------
    settings : list
        What the operator itself depends on.
    dependencies : list
        Those, and what the source depends on.
    """

    def __init__(
        self, calculus: Calculus, make_map: Callable[..., Map], parameters: dict[str, Any], source: Any
    ) -> None:
        self.calculus, self._make_map, self._parameters, self._source = calculus, make_map, parameters, source
        system, mesh = calculus.system, calculus.system.V.mesh()
        self._in_stiffness = terminals(system.forms.stiffness)
        self.in_boundary = system.boundary.terminals()
        self._rigid = {
            "`mass`": terminals(system.forms.mass),
            "the data of `bcs`": self.in_boundary,
            "the weight of a Cofunction": terminals(*source.weights()) if isinstance(source, ufl.FormSum) else [],
            # The tape links a mesh to its coordinates, and then keeps one copy of them, unless the mesh is extruded.
            "the mesh": [mesh.coordinates if mesh.extruded else mesh],
        }
        followed = [
            *terminals(*parameters.values()),
            *(each for each in parameters.values() if isinstance(each, AdjFloat)),
        ]
        self.settings = unique(
            [*followed, *self._in_stiffness, *(each for group in self._rigid.values() for each in group)]
        )
        self._in_source = terminals(source)
        self.dependencies = unique([*self._in_source, *self.settings])

    @contextmanager
    def at(self, pairs: list[tuple[Any, Any]], boundary_values: Array | None = None) -> Iterator[Map]:
        """A call in which each dependency has the value of its partner."""
        numbers = {id(old): new for old, new in pairs if isinstance(old, AdjFloat)}
        with substituted(pair for pair in pairs if isinstance(pair[0], Terminal)):
            operation = self._make_map(
                **{name: numbers.get(id(value), value) for name, value in self._parameters.items()}
            )
            with self.calculus.call(boundary_values):
                yield operation

    def value(self, operation: Map) -> fd.Function:
        """The result."""
        return self.calculus.system.function(operation(self.calculus, self._source))

    def response(self, operation: Map, load: Any) -> fd.Function:
        """The linear part of the map on a Function, a Cofunction or a one-form."""
        system = self.calculus.system
        result = operation.linear(self.calculus, self.calculus.read(operation.argument, load))
        return system.function(system.boundary.join(result.vectors[0]))

    def tangent(self, operation: Map, dependency: Any, direction: Any) -> fd.Function:
        """The derivative of the result along ``direction`` in one dependency."""
        result = self.operator_tangent(operation, dependency, direction)
        for load, weight in self._loads():
            if _among(dependency, terminals(load)):
                change = direction if load is dependency else fd.action(fd.derivative(load, dependency), direction)
                result += weight * self.response(operation, fd.assemble(change))
        return result

    def operator_tangent(self, operation: Map, dependency: Any, direction: Any) -> fd.Function:
        """The part of :meth:`tangent` that comes from a change of the operator, with the source held fixed."""
        self._require_differentiable(dependency)
        if _among(dependency, self._in_stiffness):
            raise NotImplementedError(
                "derivatives with respect to `coefficient`, `reaction` or `form` exist in reverse mode only"
            )
        system = self.calculus.system
        slopes = self._parameter_derivatives(operation, dependency)
        values = sum(
            (scalar("the direction", direction) * slope for slope in slopes), np.zeros(system.pencil.local_size)
        )
        return system.function(system.boundary.join(values))

    def gradient(self, operation: Map, dependency: Any, adjoint: fd.Cofunction) -> Any:
        """The gradient of ``adjoint(result)`` with respect to one dependency."""
        gradient = self.operator_gradient(operation, dependency, adjoint)
        if _among(dependency, self._in_source):
            gradient += self.source_gradient(dependency, self.response(operation, adjoint))
        return gradient

    def operator_gradient(self, operation: Map, dependency: Any, adjoint: fd.Cofunction) -> Any:
        """The part of :meth:`gradient` that comes from a change of the operator, with the source held fixed."""
        self._require_differentiable(dependency)
        calculus = self.calculus
        weights = calculus.read("the adjoint", adjoint).load
        slope = sum(
            calculus.system.pencil.dot(weights, each) for each in self._parameter_derivatives(operation, dependency)
        )
        if isinstance(dependency, AdjFloat):
            return AdjFloat(slope)
        gradient = fd.Function(dependency.function_space().dual())
        if is_real_function(dependency):
            gradient.dat.data[...] = slope
        if _among(dependency, self._in_stiffness):
            gradient += stiffness_gradient(calculus, operation, self._data(operation), weights, dependency)
        return gradient

    def source_gradient(self, dependency: Any, response: fd.Function, along: tuple[Any, Any] | None = None) -> Any:
        """The gradient of ``load(response)``, or of its derivative ``along`` a dependency and a direction."""
        gradient = fd.Function(dependency.function_space().dual())
        for load, weight in self._loads():
            if load is dependency and along is None:
                gradient += weight * response
            elif not isinstance(load, fd.Cofunction):
                if along is not None:
                    load = ufl.algorithms.expand_derivatives(fd.derivative(load, *along))
                if _among(dependency, terminals(load)):
                    gradient += weight * fd.assemble(fd.derivative(fd.action(load, response), dependency))
        return gradient

    def only_in_source(self, dependency: Any) -> bool:
        """Whether the operator itself is independent of ``dependency``."""
        return not _among(dependency, self.settings)

    def _loads(self) -> list[tuple[Any, float]]:
        """The source as a weighted sum of one-forms and Cofunctions."""
        source = self._source
        if isinstance(source, ufl.FormSum):
            return [(part, float(weight)) for part, weight in zip(source.components(), source.weights(), strict=True)]
        return [(load_form(source, self.calculus.system.forms) if isinstance(source, fd.Function) else source, 1.0)]

    def _data(self, operation: Map) -> Data:
        return self.calculus.read(operation.argument, self._source, lifted=operation.subtracts_lifting)

    def _parameter_derivatives(self, operation: Map, dependency: Any) -> Iterator[Array]:
        for name, value in self._parameters.items():
            if factor := scalar_derivative(value, dependency):
                yield factor * parameter_derivative(self.calculus, operation, name, self._data(operation))

    def _require_differentiable(self, dependency: Any) -> None:
        if isinstance(dependency, fd.Constant):
            raise NotImplementedError('a Constant cannot be a control of FracLap; use a Function on the "R" space')
        mesh = self.calculus.system.V.mesh()
        for name, group in [*self._rigid.items(), ("the mesh", [mesh.coordinates])]:
            if _among(dependency, group):
                raise NotImplementedError(f"FracLap cannot be differentiated with respect to {name}")


def _among(item: Any, group: list[Any]) -> bool:
    return any(item is each for each in group)
