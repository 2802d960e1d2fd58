"""Derivatives of a load, and of the boundary values, with respect to the Functions in them. These are UFL's."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators

from ..discretisation.boundary import Boundary, BoundaryData
from ..discretisation.scalars import is_real_function
from ..discretisation.terminals import Field, Values, among, terminals
from ..parallel.collective import total
from ..quadrature.rule import Array

NO_SECOND_DERIVATIVE = "A(u) has no second derivative; for a Hessian, tape A.apply(u) in its place"

Direction = tuple[Field, Field]
"""A Function or Cofunction, and its change."""


def zero_gradient(field: Field) -> Field:
    """Zero in the dual space."""
    return fd.Function(field.function_space().dual())


class LoadDerivatives:
    """A load, as a weighted sum of one-forms and Cofunctions."""

    def __init__(self, source: ufl.BaseForm) -> None:
        self._space = source.arguments()[0].function_space()
        if isinstance(source, ufl.FormSum):
            self._terms = list(zip(source.components(), map(float, source.weights()), strict=True))
        else:
            self._terms = [(source, 1.0)]

    def tangent(self, directions: list[Direction]) -> fd.Cofunction:
        """The change of the load."""
        change = fd.Cofunction(self._space.dual())
        for load, weight in self._terms:
            for field, direction in directions:
                if not among(field, terminals(load)):
                    continue
                if isinstance(field, fd.Cofunction):  # the load is that, or its interpolation
                    change += weight * fd.assemble(Values([(field, direction)])(load))
                else:
                    change += weight * fd.assemble(fd.action(fd.derivative(load, field), direction))
        return change

    def gradient(self, field: Field, response: fd.Function, along: Direction | None = None) -> Field:
        """The gradient of ``load(response)``, or of its derivative ``along`` a direction."""
        gradient = zero_gradient(field)
        for load, weight in self._terms:
            if along is not None:
                load = _load_derivative(load, *along)
            if not among(field, terminals(load)):
                continue
            if load is field:
                gradient += weight * response
            elif isinstance(field, fd.Cofunction):
                operand = ufl.replace(load.ufl_operands[0], {load.arguments()[0]: response})
                gradient += weight * fd.assemble(fd.interpolate(operand, gradient.function_space()))
            else:
                gradient += weight * fd.assemble(fd.derivative(fd.action(load, response), field))
        return gradient


class BoundaryDerivatives:
    """The values on the fixed degrees of freedom, given the expression of each condition."""

    def __init__(self, boundary: Boundary, expressions: list[BoundaryData]) -> None:
        self._boundary, self._expressions = boundary, expressions

    def depends_on(self, field: Field) -> bool:
        """Whether it is in one of the expressions."""
        return among(field, terminals(*self._expressions))

    def tangent(self, directions: list[Direction]) -> Array:
        """The change of those values."""
        change = np.zeros(len(self._boundary.fixed))
        for field, direction in directions:
            change += self._boundary.values_of([_derivative(each, field, direction) for each in self._expressions])
        return change

    def gradient(self, field: fd.Function, weights: Array) -> fd.Cofunction:
        """The gradient of ``weights · values``."""
        gradient = zero_gradient(field)
        if is_real_function(field):
            unit = fd.Function(field.function_space(), val=1.0)
            gradient.dat.data[...] = total(field.comm, weights @ self.tangent([(field, unit)]))
            return gradient
        for expression, cofunction in zip(self._expressions, self._boundary.by_condition(weights), strict=True):
            if expression is field:
                gradient.dat.data[...] += cofunction.dat.data_ro
            elif among(field, terminals(expression)):
                change = _derivative(expression, field, fd.TestFunction(field.function_space()))
                gradient += fd.assemble(fd.interpolate(change, cofunction))
        return gradient


def _load_derivative(load: ufl.BaseForm, field: Field, direction: Field) -> ufl.BaseForm | None:
    """For a second derivative, which is zero unless the load is nonlinear in ``field``."""
    if isinstance(field, fd.Cofunction) or not among(field, terminals(load)):
        return None
    if among(
        field,
        terminals(*(node for node in extract_base_form_operators(load) if isinstance(node, ufl.ExternalOperator))),
    ):
        raise NotImplementedError(NO_SECOND_DERIVATIVE)
    return expand_derivatives(fd.derivative(load, field, direction))


def _derivative(expression: BoundaryData, field: fd.Function, direction: ufl.core.expr.Expr) -> BoundaryData:
    if not among(field, terminals(expression)):
        return 0.0
    return direction if expression is field else expand_derivatives(ufl.derivative(expression, field, direction))
