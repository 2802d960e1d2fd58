"""Taped operations node by node, for the covariance.

Firedrake's block for an interpolation does not restore Constants, and gives an adjoint interpolation a zero gradient.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, stop_annotating
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..compat.internals import broken_space
from ..compat.storage import Field, agree_on_halos
from ..compat.tape import tangent_of
from ..discretisation.scalars import is_real_function
from ..discretisation.terminals import LIVE, Values, terminals, unique
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from .block import RefusingBlock, Relevant
from .call import Dependency, geometry, never_differentiable
from .inputs import Inputs
from .sources import Direction, derivative, real_gradient, zero_gradient

_NUDGE = 1e-4  # of a cell: far above the rounding in its coordinates


class NodalMap(ABC):
    """A map from its ``dependencies`` to nodal values on ``space``. Its methods read those through ``values``."""

    space: WithGeometry
    dependencies: list[Dependency]

    def __call__(self, out: Field | None = None) -> Field:
        """Evaluate the map at the present values, into ``out`` if that is given, and tape it."""
        with stop_annotating():
            nodal = self.value(LIVE)
        block = NodalBlock(self) if annotate_tape() else None
        result = _field(self.space, nodal, out)
        if block is not None:
            block.add_output(result.create_block_variable())
        return result

    def refusal(self, dependency: Dependency) -> str | None:
        """Return why there is no derivative with respect to a dependency, or ``None`` if there is one."""
        return None

    @abstractmethod
    def value(self, values: Values) -> Array:
        """Return the result at this rank's nodes."""

    def tangent(self, values: Values, along: Direction) -> Array:
        """Return the derivative of the result along a direction in one dependency that is not refused."""
        raise NotImplementedError

    def gradient(self, values: Values, dependency: Field, weights: Array, along: Direction | None = None) -> Field:
        """Return the gradient of ``weights · value`` or, with a direction, of ``weights · tangent(along)``."""
        raise NotImplementedError


class Scaled(NodalMap):
    """The nodal product ``x scaleᵖ``, for a Function or a Cofunction ``x``."""

    def __init__(self, x: Field, scale: fd.Function, power: int) -> None:
        self.space, self.dependencies = x.function_space(), [x, scale]
        self._powers = 1, power

    def value(self, values: Values) -> Array:
        return self._partial(values)

    def tangent(self, values: Values, along: Direction) -> Array:
        return self._partial(values, along[0]) * along[1].dat.data_ro

    def gradient(self, values: Values, dependency: Field, weights: Array, along: Direction | None = None) -> Field:
        if along is None:
            slopes = self._partial(values, dependency)
        else:
            slopes = self._partial(values, dependency, along[0]) * along[1].dat.data_ro
        return _field(dependency.function_space().dual(), weights * slopes)

    def _partial(self, values: Values, *by: Field) -> Array:
        """Return the product, differentiated once with respect to each factor in ``by``."""
        product: Any = 1.0
        for factor, power in zip(self.dependencies, self._powers, strict=True):
            for _ in (each for each in by if each is factor):
                if not power:
                    return np.zeros_like(factor.dat.data_ro)
                product, power = product * power, power - 1
            product = product * values(factor).dat.data_ro ** power
        return product


class NodalMeans(NodalMap):
    """A positive expression at the nodes of ``V``. Where it jumps, the mean over the cells that meet there.

    Firedrake's interpolation would take one of those cells, but its adjoint all of them.

    Parameters
    ----------
    name : str
        What a message calls the expression.
    fixed : dict
        The numbers, by name, that went into it once and for all. A tape that moves one is refused.
    """

    def __init__(self, name: str, expression: Expr, V: WithGeometry, fixed: dict[str, float]) -> None:
        self.space, self._name, self._expression = V, name, _inside_cells(expression, V.mesh())
        self._fixed = {key: number for key, number in fixed.items() if isinstance(number, AdjFloat)}
        self.dependencies = unique([*terminals(expression), *self._fixed.values(), geometry(V.mesh())])
        self._broken = broken_space(V)
        with stop_annotating():
            self._cells = self._sums(np.ones_like(fd.Function(self._broken).dat.data_ro))

    def refusal(self, dependency: Dependency) -> str | None:
        for name, number in self._fixed.items():
            if dependency is number:
                return f"{name} cannot be a control; make a new object for each value, and use finite differences"
        return never_differentiable(dependency, self.space.mesh())

    def value(self, values: Values) -> Array:
        for number in self._fixed.values():
            if values(number) != number:
                raise NotImplementedError(self.refusal(number))
        means = self._means(values(self._expression))
        if anywhere(self.space.comm, not ((means > 0) & (means < np.inf)).all()):
            raise ValueError(f"{self._name} must be positive and finite everywhere")
        return means

    def tangent(self, values: Values, along: Direction) -> Array:
        return self._means(derivative(values(self._expression), values(along[0]), along[1]))

    def gradient(self, values: Values, dependency: Field, weights: Array, along: Direction | None = None) -> Field:
        expression, field = values(self._expression), values(dependency)
        if along is not None:
            expression = derivative(expression, values(along[0]), along[1])
        if is_real_function(field):

            def slope(unit: fd.Function) -> float:
                return float(total(field.comm, weights @ self._means(derivative(expression, field, unit))))

            return real_gradient(field, slope)
        if _is_zero(change := derivative(expression, field, fd.TestFunction(field.function_space()))):
            return zero_gradient(field)
        shares = fd.assemble(fd.interpolate(_field(self.space, weights / self._cells), self._broken))
        return fd.assemble(fd.interpolate(change, _field(self._broken.dual(), shares.dat.data_ro)))

    def _means(self, expression: Expr | float) -> Array:
        if _is_zero(expression):
            return np.zeros_like(self._cells)
        agree_on_halos(self.space.comm, terminals(expression))
        return self._sums(fd.assemble(fd.interpolate(expression, self._broken)).dat.data_ro) / self._cells

    def _sums(self, by_cell: Array) -> Array:
        """Return the sum, at each node, of its values in the cells around it."""
        load = _field(self._broken.dual(), by_cell)
        return fd.assemble(fd.interpolate(fd.TestFunction(self.space), load)).dat.data_ro.copy()


class NodalBlock(RefusingBlock):
    """The block for one use of a nodal map. Make it before the result overwrites an input."""

    def __init__(self, nodal_map: NodalMap) -> None:
        super().__init__()
        self._map = nodal_map
        self._values = Inputs(self, nodal_map.dependencies)
        get_working_tape().add_block(self)

    def __str__(self) -> str:
        return f"FracLap {type(self._map).__name__}"

    def prepare_recompute_component(self, inputs: list[Any], relevant: Relevant) -> list[Field]:
        values = self._values(inputs)
        with values.on_mesh(self._map.space.mesh()):
            return [_field(self._map.space, self._map.value(values))]

    def prepare_evaluate_adj(self, inputs: list[Any], adjoints: list[Any], relevant: Relevant) -> dict[int, Field]:
        wanted = [i for i, _ in relevant if not (self._all_asked and self._map.refusal(self._map.dependencies[i]))]
        return {index: self._gradient(inputs, index, adjoints[0]) for index in wanted}

    def prepare_evaluate_tlm(self, inputs: list[Any], tangents: list[Any], relevant: Relevant) -> list[Field]:
        values, directions = self._values(inputs), self._directions()
        with values.on_mesh(self._map.space.mesh()):
            return [_field(self._map.space, sum(self._map.tangent(values, along) for along in directions))]

    def prepare_evaluate_hessian(
        self, inputs: list[Any], hessians: list[Any], adjoints: list[Any], relevant: Relevant
    ) -> dict[int, Field]:
        actions = {index: self._gradient(inputs, index, hessians[0]) for index, _ in relevant}
        for index, along in itertools.product(actions, self._directions()):
            actions[index] += self._gradient(inputs, index, adjoints[0], along)
        return actions

    def _gradient(self, inputs: list[Any], index: int, adjoint: Field, along: Direction | None = None) -> Field:
        values, dependency = self._values(inputs), self._differentiable(index)
        with values.on_mesh(self._map.space.mesh()):
            return self._map.gradient(values, dependency, adjoint.dat.data_ro, along)

    def _directions(self) -> list[Direction]:
        changes = [variable.tlm_value for variable in self.get_dependencies()]
        moved = [(self._differentiable(index), change) for index, change in enumerate(changes) if change is not None]
        return [(each, tangent_of(each, change)) for each, change in moved]

    def _differentiable(self, index: int) -> Field:
        dependency = self._map.dependencies[index]
        if reason := self._map.refusal(dependency):
            raise NotImplementedError(reason)
        return dependency


def _inside_cells(expression: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Evaluate each conditional a little inside the cell, so that it takes that cell's side of a jump in position."""
    conditions = extract_type(expression, ufl.classes.Conditional)
    inside = ufl.as_vector([0.25] * mesh.topological_dimension)  # of every reference cell
    x, way = ufl.SpatialCoordinate(mesh), ufl.Jacobian(mesh) * (inside - ufl.classes.CellCoordinate(mesh))
    moved = dict.fromkeys([x, mesh.coordinates], x + _NUDGE * way)
    nudged = {each: ufl.replace(each, moved) for each in conditions}
    return ufl.replace(expression, nudged) if nudged else expression


def _field(space: WithGeometry, nodal: Array | float, out: Field | None = None) -> Field:
    out = fd.Function(space) if out is None else out
    out.dat.data_wo[...] = nodal
    return out


def _is_zero(expression: Expr | float) -> bool:
    return isinstance(ufl.as_ufl(expression), ufl.classes.Zero)
