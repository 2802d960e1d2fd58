"""One call of an operation, with everything that its results depend on."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from ..compat.storage import Terminal
from ..compat.weighted_sums import with_weights
from ..discretisation.loads import Source
from ..discretisation.terminals import Values, among, terminals, unique
from ..operations.operation import Operation
from ..operations.perform import perform
from ..operations.state import Snapshot, State
from .floats import followed

Dependency: TypeAlias = Terminal | AdjFloat | fd.MeshGeometry

_NO_CONSTANTS = (
    "FracLap has no derivative with respect to a Constant, or to a taped float in a coefficient, in data or in "
    'boundary data; use a Function on the "R" space'
)
NO_MESH = "FracLap has no derivative with respect to the mesh; write the motion into `coefficient` or `form`"
_NO_MASS = "FracLap has no derivative with respect to `mass`; use finite differences of replays"


def geometry(mesh: fd.MeshGeometry) -> Dependency:
    """Return what stands for a mesh on the tape: the mesh, or its coordinates if it is extruded and so not taped."""
    return mesh.coordinates if mesh.extruded else mesh


class Call:
    """An operation on a source, as the user asked for it. It can be repeated with other values of its dependencies.

    Attributes
    ----------
    boundary_data : list
        The expression that each Dirichlet condition had.
    settings : list
        The Functions, Constants, taped floats and the mesh that the operator itself depends on.
    dependencies : list
        The settings, and what the source depends on.
    """

    def __init__(self, state: State, operation: Operation, source: Source | None) -> None:
        system, mesh = state.system, state.system.V.mesh()
        self.state, self.operation = state, operation
        self._source, self._is_source_taped = with_weights(source, lambda weight: followed(weight, mesh)), True
        self.boundary_data = system.boundary.expressions()
        numbers = [number for part in operation.parts() for number in part.parameters().values()]
        self.in_source = terminals(self._source)
        self.in_parameters = [*terminals(*numbers), *(each for each in numbers if isinstance(each, AdjFloat))]
        self.in_stiffness = terminals(system.forms.stiffness)
        self.in_boundary = terminals(*self.boundary_data)
        self._in_mass = terminals(system.forms.mass)
        self.settings: list[Dependency] = unique(
            [*self.in_parameters, *self.in_stiffness, *self._in_mass, *self.in_boundary, geometry(mesh)]
        )
        self.dependencies: list[Dependency] = unique([*self.in_source, *self.settings])

    def on(self, source: Source) -> Call:
        """Return this call with another source, which is no dependency and so is read as it is."""
        call = copy.copy(self)
        call._source, call._is_source_taped = source, False
        return call

    def source(self, values: Values) -> Source:
        """Return the source with its dependencies replaced by these values."""
        return values(self._source) if self._is_source_taped else self._source

    def with_boundary(self, function: fd.Function) -> Call:
        """Return this call under conditions that all take their data from one Function on the space."""
        call, conditions = copy.copy(self), self.state.system.boundary.conditions or []
        indices = [bc.function_space().component for bc in conditions]
        shape = function.ufl_shape
        call.boundary_data = [function if i is None else function[tuple(np.ndindex(shape))[i]] for i in indices]
        call.in_boundary = terminals(*call.boundary_data)
        others = [*self.in_parameters, *self.in_stiffness, *self._in_mass]
        call.settings = [each for each in self.settings if among(each, others) or not among(each, self.in_boundary)]
        return call

    @contextmanager
    def at(self, values: Values, live_boundary: bool = False) -> Iterator[None]:
        """Enclose a call of the operator in which the dependencies are replaced by these values."""
        fixed = None if live_boundary else self.state.system.boundary.values_of(list(map(values, self.boundary_data)))
        with self.state.call(Snapshot(values, fixed)):
            yield

    def results(self, values: Values) -> list[fd.Function]:
        """Evaluate the call, inside :meth:`at`."""
        state = self.state
        rows = perform(self.operation.fixed(state.comms.world, values), state, self.source(values))
        return [state.system.function(row) for row in rows]

    def refusal(self, dependency: Dependency) -> str | None:
        """Return why no operation has a derivative with respect to a dependency, or ``None`` if one may have."""
        in_mass = _NO_MASS if among(dependency, self._in_mass) else None
        return never_differentiable(dependency, self.state.system.V.mesh()) or in_mass


def never_differentiable(dependency: Dependency, *meshes: fd.MeshGeometry) -> str | None:
    """Return the refusal for a Constant or for one of these meshes, and else ``None``."""
    if any(among(dependency, [mesh, mesh.coordinates]) for mesh in meshes):
        return NO_MESH
    return _NO_CONSTANTS if isinstance(dependency, fd.Constant) else None
