"""The Functions and Constants inside UFL objects: finding, checking, watching and substituting them."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.domain import extract_domains

from ..checks import real_number
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array

Terminal: TypeAlias = fd.Function | fd.Cofunction | fd.Constant


def terminals(*objects: Any) -> list[Terminal]:
    """The Functions, Cofunctions and Constants in some forms or expressions, in one order on every rank."""
    found: list[Terminal] = []
    for each in objects:
        if isinstance(each, Terminal):
            found.append(each)
        elif isinstance(each, ufl.FormSum):
            found += terminals(*each.components(), *each.weights())
        elif isinstance(each, (ufl.core.expr.Expr, ufl.BaseForm)):
            found += extract_coefficients(each)
            found += sorted(extract_type(each, fd.Constant), key=lambda constant: constant.count())
    return unique(found)


def unique(objects: Iterable[Any]) -> list[Any]:
    """Without repeats, by identity: ``==`` builds an equation in UFL."""
    return list({id(each): each for each in objects}.values())


def _dats(terminal: Terminal) -> list[Any]:
    return [terminal.dat] if isinstance(terminal, fd.Constant) else list(terminal.dat)


def arrays(terminal: Terminal) -> list[Array]:
    """Read-only views of the values that this rank owns."""
    return [dat.data_ro for dat in _dats(terminal)]


def require_finite(name: str, values: Iterable[Array]) -> None:
    """Raise if this rank holds a NaN or an infinity."""
    if not all(np.isfinite(each).all() for each in values):
        raise ValueError(f"{name} contains NaN or infinity; give it finite values everywhere")


def has_arguments(expression: ufl.core.expr.Expr) -> bool:
    """Whether it contains a test or trial function."""
    return bool(extract_type(expression, ufl.Argument, base_form_op_as_expr=True))


def require_on_mesh(name: str, expression: Any, mesh: fd.MeshGeometry) -> None:
    """Raise unless a form or an expression has finite numbers in it, and lives on ``mesh``.

    An integral may also hold data from the meshes that its measure intersects, such as the parent of a ``Submesh``.
    """
    if isinstance(expression, ufl.Form):
        for integral in expression.integrals():
            meshes = [integral.ufl_domain(), *integral.extra_domain_integral_type_map()]
            _require_on(name, integral.integrand(), meshes if any(each is mesh for each in meshes) else [mesh])
    elif not isinstance(expression, ufl.BaseForm):  # an interpolation or an external operator may bring any data
        _require_on(name, expression, [mesh])


def _require_on(name: str, expression: ufl.core.expr.Expr, meshes: list[fd.MeshGeometry]) -> None:
    numbers = [number.value() for number in extract_type(expression, ufl.classes.RealValue)]
    require_finite(name, [np.array(numbers, dtype=float)])
    if extract_type(expression, ufl.classes.ComplexValue):
        raise TypeError(f"{name} is complex; treat its real and imaginary parts apart")
    domains = () if extract_type(expression, ufl.Interpolate) else extract_domains(expression)
    if any(domain not in meshes for domain in domains):
        raise ValueError(
            f"{name} lives on another mesh than V; interpolate it onto the mesh of V first or, for the parent of a "
            "Submesh, pass a form whose measure has `intersect_measures`"
        )


def agree_on_halos(comm: MPI.Comm, some: list[Terminal], written: Container[int] = ()) -> None:
    """Make all ranks exchange the halos that any of them would, or that have the positions ``written`` on any.

    After a write on one rank alone, the ranks disagree on that, and the next assembly would hang.
    """
    if comm.size == 1:
        return
    dats = [(i, dat) for i, each in enumerate(some) for dat in _dats(each) if hasattr(dat, "halo_valid")]
    for (_, dat), stale in zip(dats, total(comm, [i in written or not dat.halo_valid for i, dat in dats]), strict=True):
        if stale:
            dat.halo_valid = False


def is_real_function(value: object) -> bool:
    """Whether ``value`` is a Function on the ``"R"`` space."""
    return isinstance(value, fd.Function) and value.ufl_element().family() == "Real"


def scalar(name: str, value: Any) -> float:
    """The present value of a number, a scalar Constant, a Function on ``"R"``, or an expression in those."""
    if not isinstance(value, ufl.core.expr.Expr):
        return real_number(name, value)
    if value.ufl_shape != ():
        raise ValueError(f"{name} must be a scalar, not of shape {value.ufl_shape}")
    if isinstance(value, fd.Constant) or is_real_function(value):
        return real_number(name, arrays(value)[0].item())
    functions = [each for each in terminals(value) if not isinstance(each, fd.Constant)]
    if extract_type(value, (ufl.classes.GeometricQuantity, ufl.Argument)) or not all(map(is_real_function, functions)):
        raise TypeError(f'{name} must be one number, such as a float, a Constant or a Function on "R", not a field')
    values = {each: ufl.as_ufl(scalar(name, each)) for each in functions}
    try:
        return real_number(name, ufl.replace(value, values)(()))
    except ZeroDivisionError as error:
        raise ValueError(f"{name} must be finite, but divides by zero") from error


def scalar_derivative(value: Any, dependency: Any) -> float:
    """The derivative of what :func:`scalar` accepts with respect to one of the things that it is made of."""
    if value is dependency or not any(each is dependency for each in terminals(value)):
        return float(value is dependency)
    variable = ufl.variable(dependency)
    return scalar("a derivative", expand_derivatives(ufl.diff(ufl.replace(value, {dependency: variable}), variable)))


class Watch:
    """Notices changes by comparing values, which also sees writes through an array that the user kept."""

    def __init__(self, watched: list[Terminal]) -> None:
        self.watched = watched
        self._seen: list[list[Array]] = []
        self._current = False

    def written(self) -> list[int]:
        """The positions of the terminals whose values on this rank differ from those last accepted."""
        pairs = enumerate(zip(self.watched, self._seen, strict=False))
        return [i for i, (terminal, seen) in pairs if not all(map(np.array_equal, arrays(terminal), seen))]

    def changed(self) -> bool:
        """Whether what was made from the values is out of date on this rank."""
        return bool(self.written()) or not self._current

    def accept(self) -> None:
        """Remember the present values."""
        self._seen, self._current = [[values.copy() for values in arrays(each)] for each in self.watched], True

    def forget(self) -> None:
        """Count as changed until the next :meth:`accept`."""
        self._current = False


@contextmanager
def substituted(pairs: Iterable[tuple[Terminal, Any]]) -> Iterator[None]:
    """Give each terminal the values of its partner, a terminal or a number, and its own back afterwards."""
    changes = [(each, _copies(each), _copies(other)) for each, other in pairs if other is not each]
    try:
        for terminal, old, new in changes:
            _write(terminal, old, new)
        yield
    finally:
        for terminal, old, new in changes:
            _write(terminal, new, old)


def _copies(value: Any) -> list[Array]:
    return [each.copy() for each in arrays(value)] if isinstance(value, Terminal) else [np.array([float(value)])]


def _write(terminal: Terminal, before: list[Array], values: list[Array]) -> None:
    """Write only what differs, so that unchanged data keeps its version and its halos."""
    for dat, old, new in zip(_dats(terminal), before, values, strict=True):
        if anywhere(getattr(terminal, "comm", MPI.COMM_SELF), not np.array_equal(old, new)):
            dat.data[...] = new
