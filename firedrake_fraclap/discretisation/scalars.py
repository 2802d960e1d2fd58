"""Numbers that the user may change: floats, Constants, Functions on ``"R"``, and expressions in those."""

from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from ..checks import real_number
from ..compat.storage import arrays
from .terminals import Values, among, terminals

Scalar: TypeAlias = float | ufl.core.expr.Expr


def is_real_space(V: WithGeometry) -> bool:
    """Return whether ``V`` is the ``"R"`` space."""
    return V.ufl_element().family() == "Real"


def is_real_function(value: object) -> bool:
    """Return whether ``value`` is a Function on the ``"R"`` space."""
    return isinstance(value, fd.Function) and is_real_space(value.function_space())


def scalar(name: str, value: Scalar) -> float:
    """Return the present value of a changeable number, or raise an error that names the argument."""
    if not isinstance(value, ufl.core.expr.Expr):
        return real_number(name, value)
    if value.ufl_shape != ():
        raise ValueError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
    if isinstance(value, fd.Constant) or is_real_function(value):
        return real_number(name, arrays(value)[0].item())
    functions = [each for each in terminals(value) if not isinstance(each, fd.Constant)]
    if extract_type(value, (ufl.classes.GeometricQuantity, ufl.Argument)) or not all(map(is_real_function, functions)):
        raise TypeError(f'{name} must be one number, such as a float, a Constant or a Function on "R", not a field')
    numbers = {each: ufl.as_ufl(scalar(name, each)) for each in functions}
    try:
        return real_number(name, ufl.replace(value, numbers)(()))
    except ZeroDivisionError as error:
        raise ValueError(f"{name} must be finite, but divides by zero") from error


def describe(value: Scalar) -> str:
    """Return the present value of a changeable number as text, for a ``repr``."""
    try:
        return f"{scalar('', value):g}"
    except (TypeError, ValueError):
        return str(value)


def scalar_derivative(value: Scalar, dependency: object, values: Values) -> float:
    """Return the derivative of a changeable number with respect to a dependency, at these values."""
    if value is dependency:
        return 1.0
    if not among(dependency, terminals(value)):
        return 0.0
    variable = ufl.variable(dependency)
    derivative = expand_derivatives(ufl.diff(ufl.replace(value, {dependency: variable}), variable))
    return scalar("a derivative", values(derivative))
