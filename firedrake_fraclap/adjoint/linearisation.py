"""What the tangents and the gradients of a call share.

Each result is ``G (b - sub M w) + add w``, with the load ``b``, the lifting ``w``, and ``G = g(L) M⁻¹``, which is
symmetric. ``sub`` and ``add`` are 0 or 1. A change of ``K`` or of the boundary values changes ``w`` by the lifting of
the latter under the force ``-δK w``.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np

from ..compat.storage import arrays
from ..discretisation.loads import Data, load_form
from ..discretisation.scalars import scalar_derivative
from ..discretisation.terminals import Values, among
from ..parallel.collective import largest
from ..quadrature.rule import Array
from .call import Call, Dependency
from .sources import BoundaryDerivatives, LoadDerivatives

_UNMOVED = 1e-9  # δK maps the null space to less than this share of what it does to noise, or else moves it


class Linearisation:
    """A call, linearised at some values of its dependencies. It is valid inside ``call.at(values)``."""

    def __init__(self, call: Call, values: Values) -> None:
        self.call, self.values, self.state, self.system = call, values, call.state, call.state.system
        self.operation = call.operation.fixed(self.state.comms.world, values)
        self.parts = self.operation.parts()
        self.forms = self.system.forms.at(values)
        self.boundary = BoundaryDerivatives(self.system.boundary, [values(each) for each in call.boundary_data])
        self._sensitivities: dict[tuple[int, str], Array] = {}

    @cached_property
    def load(self) -> LoadDerivatives:
        """The derivatives of the load ``b``."""
        source = self.call.source(self.values)
        return LoadDerivatives(load_form(source, self.forms) if isinstance(source, fd.Function) else source)

    @cached_property
    def data(self) -> Data:
        """The right-hand side ``b - sub M w``."""
        operation = self.operation
        return self.state.read(operation.argument, self.call.source(self.values), operation.subtracts_lifting)

    def by_parameters(self, dependency: Dependency) -> Iterator[tuple[int, Array]]:
        """Yield a result's index with each term of its derivative that comes through ``s``, a step size or a height."""
        for index, name, slope in self._slopes(dependency):
            if (index, name) not in self._sensitivities:
                data = self.data
                self._sensitivities[index, name] = self.parts[index].sensitivity(name, self.state.calculus, data)
            yield index, slope * self._sensitivities[index, name]

    def energy_gradient(self, field: fd.Function, x: Array, y: Array) -> fd.Cofunction:
        """Return the gradient of ``y·K x`` in a Function, for ``x`` and ``y`` on all degrees of freedom."""
        first, second, forms = self._energy
        self.system.function(x, out=first)
        self.system.function(y, out=second)
        if id(field) not in forms:
            forms[id(field)] = fd.derivative(fd.action(fd.action(self.forms.stiffness, first), second), field)
        with self.state.assembling():
            return fd.assemble(forms[id(field)])

    def refusal(self, dependency: Dependency) -> str | None:
        """Return why there is no derivative with respect to a dependency, or ``None`` if there is one."""
        if reason := self.call.refusal(dependency):
            return reason
        for index, name, _ in self._slopes(dependency):
            if reason := self.parts[index].refusal(name):
                return reason
        if among(dependency, self.call.in_stiffness) and self._moves_null_space(self.values(dependency)):
            return (
                f"a change of {dependency.name()} changes the null space of the operator, so there is no derivative; "
                "start from a positive reaction, or add boundary conditions"
            )
        return None

    def require_derivatives(self, dependencies: list[Dependency]) -> None:
        """Raise ``NotImplementedError`` unless there is a derivative with respect to each dependency."""
        for dependency in dependencies:
            if reason := self.refusal(dependency):
                raise NotImplementedError(reason)

    @cached_property
    def _energy(self) -> tuple[fd.Function, fd.Function, dict[int, fd.Form]]:
        return fd.Function(self.system.V), fd.Function(self.system.V), {}

    def _slopes(self, dependency: Dependency) -> Iterator[tuple[int, str, float]]:
        """Yield the index of a result, a parameter of it that the dependency enters, and the parameter's derivative."""
        for index, part in enumerate(self.call.operation.parts()):
            for name, given in part.parameters().items():
                if slope := scalar_derivative(given, dependency, self.values):
                    yield index, name, slope

    def _moves_null_space(self, field: fd.Function) -> bool:
        calculus, join, comm = self.state.calculus, self.system.boundary.join, self.state.comms.mesh
        if not calculus.engine.nullspace.dimension:
            return False
        null, noise = calculus.null_part(calculus.mass(calculus.noise(3))), calculus.noise(4)

        def effect(x: Array) -> float:
            gradient = self.energy_gradient(field, join(x / largest(comm, np.abs(x))), join(noise))
            return largest(self.state.comms.world, np.abs(np.concatenate(arrays(gradient), axis=None)))

        return effect(null) > _UNMOVED * effect(noise)
