"""Derivatives of a load, and of the boundary values, with respect to the Functions in them, by UFL."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..compat.storage import Field, copy_of
from ..compat.weighted_sums import reinterpolate, with_new_cofunctions
from ..discretisation.boundary import Boundary, BoundaryData
from ..discretisation.scalars import Scalar, is_real_function, is_real_space, scalar, scalar_derivative
from ..discretisation.terminals import LIVE, Values, among, terminals
from ..parallel.collective import total
from ..quadrature.rule import Array

NO_SECOND_DERIVATIVE = (
    "data with A(u) or interpolate(u, V) in it has no second derivative; for a Hessian, tape A.apply(u) or "
    "assemble(interpolate(u, V)) in its place"
)

_ROUNDING = 1e-9  # of the terms of a sum

Direction = tuple[Field, Field]
"""A Function or Cofunction, and its change."""


def zero_gradient(field: Field) -> Field:
    """Return zero in the dual space of a Function or a Cofunction."""
    return fd.Function(field.function_space().dual())


def real_gradient(field: fd.Function, slope: Callable[[fd.Function], float]) -> fd.Cofunction:
    """Return the gradient with respect to a Function on ``"R"``, from the slope along each of its entries."""
    gradient = zero_gradient(field)
    for index in range(field.dat.data_ro.size):
        unit = fd.Function(field.function_space())
        unit.dat.data.flat[index] = 1.0
        gradient.dat.data.flat[index] = slope(unit)
    return gradient


class LoadDerivatives:
    """The derivatives of a weighted sum of one-forms, Cofunctions and adjoint interpolations, at present values."""

    def __init__(self, source: ufl.BaseForm, compiler: dict[str, Any] | None = None) -> None:
        self._compiler = compiler
        self._space = source.arguments()[0].function_space()
        if isinstance(source, ufl.FormSum):
            self._terms = list(zip(source.components(), source.weights(), strict=True))
        else:
            self._terms = [(source, 1.0)]

    def tangent(self, directions: list[Direction]) -> fd.Cofunction:
        """Return the derivative of the load along some directions."""
        change = fd.Cofunction(self._space.dual())
        for field, direction in directions:
            for load, weight in self._changes(field, direction):
                _add(change, scalar("a weight", weight), _assemble(load, self._compiler))
        return change

    def gradient(self, field: Field, response: fd.Function, along: Direction | None = None) -> Field:
        """Return the gradient of ``load(response)``, or of its derivative ``along`` a direction."""
        if along and any(_holds_operators(load) and among(along[0], terminals(load)) for load, _ in self._terms):
            raise NotImplementedError(NO_SECOND_DERIVATIVE)
        gradient = zero_gradient(field)
        for load, weight in self._terms if along is None else self._changes(*along):
            if among(field, terminals(load)):
                _add(gradient, scalar("a weight", weight), _gradient(load, field, response, self._compiler))
            if slope := scalar_derivative(weight, field, LIVE):
                gradient.dat.data[...] += slope * _assemble(load, self._compiler).dat.inner(response.dat)
        return gradient

    def _changes(self, field: Field, direction: Field) -> Iterator[tuple[ufl.BaseForm, Scalar]]:
        """Yield the terms of the load's derivative along a direction, with their weights."""
        for load, weight in self._terms:
            if among(field, terminals(weight)):
                yield load, derivative(weight, field, direction)
            if not among(field, terminals(load)):
                continue
            if isinstance(load, ufl.Interpolate):
                dual, operand = load.argument_slots()
                for change, factor in LoadDerivatives(dual)._changes(field, direction):
                    yield reinterpolate(load, operand, change), weight * factor
                if among(field, terminals(operand)):
                    yield reinterpolate(load, derivative(operand, field, direction), dual), weight
            elif isinstance(field, fd.Cofunction):
                yield Values([(field, direction)])(load), weight
            elif _holds_operators(load):  # UFL cannot expand their derivatives along a Function
                yield fd.action(fd.derivative(load, field), direction), weight
            elif not (change := expand_derivatives(fd.derivative(load, field, direction))).empty():
                yield change, weight


class BoundaryDerivatives:
    """The derivatives of the values on the fixed degrees of freedom, given the expression of each condition."""

    def __init__(self, boundary: Boundary, expressions: list[BoundaryData]) -> None:
        self._boundary, self._expressions = boundary, expressions

    def tangent(self, directions: list[Direction]) -> Array:
        """Return the derivative of the fixed values along some directions."""
        change = np.zeros(len(self._boundary.fixed))
        for field, direction in directions:
            change += self._boundary.values_of([derivative(each, field, direction) for each in self._expressions])
        return change

    def gradient(self, field: fd.Function, weights: Array) -> fd.Cofunction:
        """Return the gradient of ``weights · fixed values``."""
        if is_real_function(field):
            return real_gradient(field, lambda unit: float(total(field.comm, weights @ self.tangent([(field, unit)]))))
        gradient = zero_gradient(field)
        for expression, cofunction in zip(self._expressions, self._boundary.by_condition(weights), strict=True):
            if expression is field:
                gradient.dat.data[...] += cofunction.dat.data_ro
            elif among(field, terminals(expression)):
                change = derivative(expression, field, fd.TestFunction(field.function_space()))
                gradient += _assemble(fd.interpolate(change, cofunction))
        if any(each is not field and among(field, terminals(each)) for each in self._expressions):
            self._require_transpose(field, weights, gradient)
        return gradient

    def _require_transpose(self, field: fd.Function, weights: Array, gradient: fd.Cofunction) -> None:
        """Refuse data that jumps, where Firedrake's interpolation takes one cell's value but its adjoint the mean."""
        noise, random, backward = copy_of(field), np.random.default_rng(field.comm.rank), 0.0
        for dat, slopes, space in zip(noise.dat, gradient.dat, field.function_space(), strict=True):
            dat.data_wo[...] = 0.0 if is_real_space(space) else random.standard_normal(dat.data_ro.shape)
            backward += (dat.data_ro * slopes.data_ro).sum()
        terms = weights * self.tangent([(field, noise)])
        forward, backward, size = total(field.comm, [terms.sum(), backward, np.abs(terms).sum()])
        if abs(forward - backward) > _ROUNDING * size:
            raise NotImplementedError(
                "boundary data that jumps between cells has no gradient; project it onto the space, and pass that"
            )


def _gradient(load: ufl.BaseForm, field: Field, response: fd.Function, compiler: dict[str, Any] | None) -> Field:
    """Return the gradient of ``load(response)`` for one term of a sum."""
    if load is field:
        return response
    if not isinstance(load, ufl.Interpolate):
        return _assemble(fd.derivative(fd.action(load, response), field), compiler)
    # The load is dual(I operand), with the interpolation I.
    (dual, operand), gradient = load.argument_slots(), zero_gradient(field)
    operand = ufl.replace(operand, {load.arguments()[0]: response})
    points = dual.arguments()[0].function_space()
    if among(field, terminals(dual)):
        gradient += LoadDerivatives(dual).gradient(field, fd.assemble(reinterpolate(load, operand, points)))
    if not among(field, terminals(operand)):
        return gradient
    space, strengths = field.function_space(), fd.assemble(dual)
    if is_real_function(field):

        def slope(unit: fd.Function) -> float:
            return strengths.dat.inner(fd.assemble(reinterpolate(load, derivative(operand, field, unit), points)).dat)

        gradient += real_gradient(field, slope)
    else:
        gradient += _assemble(reinterpolate(load, derivative(operand, field, fd.TestFunction(space)), strengths))
    return gradient


def _holds_operators(load: ufl.BaseForm) -> bool:
    """Return whether a load has an ``A(u)`` or an interpolation in an integrand."""
    return isinstance(load, ufl.Form) and bool(load.base_form_operators())


def _assemble(load: ufl.BaseForm, compiler: dict[str, Any] | None = None) -> fd.Cofunction:
    return fd.assemble(with_new_cofunctions(load), form_compiler_parameters=compiler)


def _add(target: Field, weight: float, term: Field | ufl.ZeroBaseForm) -> None:
    """Add ``weight * term`` to the target in place. Firedrake's ``+=`` would turn it into a symbolic sum."""
    if not isinstance(term, ufl.ZeroBaseForm):
        for into, dat in zip(target.dat, term.dat, strict=True):
            into.data[...] += weight * dat.data_ro


def derivative(expression: BoundaryData, field: fd.Function, direction: ufl.core.expr.Expr) -> BoundaryData:
    """Return the derivative of an expression or a number along a direction in ``field``."""
    if not among(field, terminals(expression)):
        return 0.0
    return direction if expression is field else expand_derivatives(ufl.derivative(expression, field, direction))
