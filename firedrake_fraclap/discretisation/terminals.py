"""The Functions and Constants inside UFL objects: finding, checking, watching and substituting them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.domain import extract_domains

from ..checks import real_number
from ..quadrature.rule import Array

Terminal: TypeAlias = fd.Function | fd.Cofunction | fd.Constant


def terminals(*objects: Any) -> list[Terminal]:
    """The Functions, Cofunctions and Constants in some forms or expressions, in one order on every rank."""
    found: list[Terminal] = []
    for each in objects:
        if isinstance(each, Terminal):
            found.append(each)
        elif isinstance(each, (ufl.core.expr.Expr, ufl.BaseForm)):
            found += extract_coefficients(each)
            found += sorted(extract_type(each, fd.Constant), key=lambda constant: constant.count())
    return unique(found)


def unique(objects: Iterable[Any]) -> list[Any]:
    """Without repeats, by identity: ``==`` builds an equation in UFL."""
    return list({id(each): each for each in objects}.values())


def arrays(terminal: Terminal) -> list[Array]:
    """Read-only views of the values that this rank owns."""
    dats = [terminal.dat] if isinstance(terminal, fd.Constant) else terminal.dat
    return [dat.data_ro for dat in dats]


def require_finite(name: str, values: Iterable[Array]) -> None:
    """Raise if this rank holds a NaN or an infinity."""
    if not all(np.isfinite(each).all() for each in values):
        raise ValueError(f"{name} contains NaN or infinity; give it finite values everywhere")


def require_on_mesh(name: str, expression: Any, mesh: fd.MeshGeometry) -> None:
    """Raise unless a form or an expression lives on ``mesh`` alone and has finite numbers in it."""
    if isinstance(expression, ufl.Form):
        for integral in expression.integrals():
            require_on_mesh(name, integral.integrand(), mesh)
        domains = expression.ufl_domains()
    elif isinstance(expression, ufl.BaseForm):
        return  # an interpolation or an external operator may bring data from anywhere
    else:
        domains = () if extract_type(expression, ufl.Interpolate) else extract_domains(expression)
        require_finite(
            name, [np.array([n.value() for n in extract_type(expression, ufl.classes.RealValue)], dtype=float)]
        )
        if extract_type(expression, ufl.classes.ComplexValue):
            raise TypeError(f"{name} is complex; treat its real and imaginary parts apart")
    if any(domain is not mesh for domain in domains):
        raise ValueError(f"{name} lives on another mesh than V; interpolate it onto the mesh of V first")


def refresh_halos(some: Iterable[Terminal]) -> None:
    """Make all ranks exchange halos at the next assembly. They disagree on that after a write on one rank alone."""
    for terminal in some:
        if isinstance(terminal, fd.Function):
            for dat in terminal.dat:
                if hasattr(dat, "halo_valid"):
                    dat.halo_valid = False


def is_real_function(value: object) -> bool:
    """Whether ``value`` is a Function on the ``"R"`` space."""
    return isinstance(value, fd.Function) and value.ufl_element().family() == "Real"


def scalar(name: str, value: Any) -> float:
    """The present value of a number, a scalar Constant, or a Function on ``"R"``."""
    if isinstance(value, fd.Constant) or is_real_function(value):
        if value.ufl_shape != ():
            raise ValueError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
        value = arrays(value)[0].item()
    elif isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f'{name} must be one number: a float, a Constant or a Function on "R", not an expression or a field'
        )
    return real_number(name, value)


class Watch:
    """Notices changes by comparing values, which also sees writes through an array that the user kept."""

    def __init__(self, watched: list[Terminal]) -> None:
        self.watched = watched
        self._seen: list[Array] | None = None

    def values(self) -> list[Array]:
        """The present values on this rank."""
        return [values for terminal in self.watched for values in arrays(terminal)]

    def changed(self) -> bool:
        """Whether this rank's values differ from those last accepted."""
        now = self.values()
        return self._seen is None or not all(np.array_equal(*pair) for pair in zip(now, self._seen, strict=True))

    def accept(self) -> None:
        """Remember the present values."""
        self._seen = [values.copy() for values in self.values()]

    def forget(self) -> None:
        """Count as changed until the next :meth:`accept`."""
        self._seen = None


@contextmanager
def substituted(pairs: Iterable[tuple[Terminal, Any]]) -> Iterator[None]:
    """Give each terminal the values of its partner, and its own back afterwards."""
    changes = [
        (
            terminal,
            [a.copy() for a in arrays(terminal)],
            [a.copy() for a in arrays(other)] if isinstance(other, Terminal) else [other],
        )
        for terminal, other in pairs
        if other is not terminal
    ]

    def write(terminal: Terminal, values: list[Array]) -> None:
        for dat, each in zip(
            [terminal.dat] if isinstance(terminal, fd.Constant) else terminal.dat, values, strict=True
        ):
            dat.data[...] = each

    try:
        for terminal, _, new in changes:
            write(terminal, new)
        yield
    finally:
        for terminal, old, _ in changes:
            write(terminal, old)
