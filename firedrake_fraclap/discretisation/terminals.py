"""The Functions and Constants inside UFL objects: finding, checking and replacing them, and noticing changes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.domain import extract_domains

from ..compat.storage import Terminal, arrays
from ..compat.weighted_sums import interpolates_sum, with_weights
from ..parallel.collective import anywhere
from ..quadrature.rule import Array

T = TypeVar("T")


def terminals(*objects: object) -> list[Terminal]:
    """Return the Functions, Cofunctions and Constants in some forms or expressions, in one order on every rank."""
    found: list[Terminal] = []
    for each in objects:
        if isinstance(each, Terminal):
            found.append(each)
        elif isinstance(each, ufl.FormSum):
            found += terminals(*each.components(), *each.weights())
        elif isinstance(each, (ufl.core.expr.Expr, ufl.BaseForm)):
            found += extract_coefficients(each)
            found += sorted(extract_type(each, fd.Constant), key=lambda constant: constant.count())
            if interpolates_sum(each):
                found += terminals(each.argument_slots()[0])
    return unique(found)


def unique(objects: Iterable[T]) -> list[T]:
    """Return the objects without repeats. They are compared by identity, for ``==`` builds an equation in UFL."""
    return list({id(each): each for each in objects}.values())


def among(item: object, group: Iterable[object]) -> bool:
    """Return whether ``item`` is in ``group``, by identity."""
    return any(item is each for each in group)


def require_finite(name: str, values: Iterable[Array]) -> None:
    """Raise if this rank holds a NaN or an infinity."""
    if not all(np.isfinite(each).all() for each in values):
        raise ValueError(f"{name} contains NaN or infinity; give it finite values everywhere")


def has_arguments(expression: ufl.core.expr.Expr) -> bool:
    """Return whether an expression contains a test or trial function."""
    return bool(extract_type(expression, ufl.Argument, base_form_op_as_expr=True))


def require_on_mesh(name: str, expression: ufl.core.expr.Expr | ufl.BaseForm, mesh: fd.MeshGeometry) -> None:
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
    if any(domain not in meshes for domain in domains) and any(each not in meshes for each in _meshes_read(expression)):
        raise ValueError(
            f"{name} lives on another mesh than V; interpolate it onto the mesh of V first or, for the parent of a "
            "Submesh, pass a form whose measure has `intersect_measures`"
        )


def _meshes_read(expression: ufl.core.expr.Expr) -> list[fd.MeshGeometry]:
    """Return the meshes of an expression. Of a mixed Function on several, only the entries that it takes count."""
    if isinstance(expression, ufl.classes.BaseFormOperator):
        return [expression.ufl_function_space().mesh()]
    if isinstance(expression, ufl.classes.Indexed) and isinstance(expression.ufl_operands[0], ufl.classes.FormArgument):
        whole, (index, *_) = expression.ufl_operands
        if len(whole.function_space()) > 1 and isinstance(index, ufl.classes.FixedIndex):
            return [[field.mesh() for field in whole.function_space() for _ in range(field.value_size)][int(index)]]
    if not expression.ufl_operands:
        return list(extract_domains(expression))
    return [mesh for operand in expression.ufl_operands for mesh in _meshes_read(operand)]


class Values:
    """Replacements for some Functions and Constants, such as the tape's copies, so that the user's are not overwritten.

    Calling it on a terminal, an expression or a form returns that with the replacements. Of two for one terminal, the
    later counts.
    """

    def __init__(self, pairs: Iterable[tuple[object, object]] = ()) -> None:
        self._pairs = {id(old): (old, new) for old, new in pairs if new is not old}

    def __call__(self, item: Any) -> Any:
        if id(item) in self._pairs:
            return self._pairs[id(item)][1]
        mapping = {each: self(each) for each in terminals(item) if id(each) in self._pairs} if self._pairs else {}
        if not mapping:
            return item
        return with_weights(ufl.replace(item, mapping), self)

    @contextmanager
    def on_mesh(self, mesh: fd.MeshGeometry) -> Iterator[None]:
        """Give a mesh its replaced coordinates for a while. A form cannot be handed other ones than its mesh has."""
        coordinates = mesh.coordinates
        wanted = self(coordinates)
        if wanted is coordinates or not anywhere(mesh.comm, (wanted.dat.data_ro != coordinates.dat.data_ro).any()):
            yield
            return
        own = coordinates.dat.data_ro.copy()
        try:
            coordinates.dat.data_wo[...] = wanted.dat.data_ro
            yield
        finally:
            coordinates.dat.data_wo[...] = own


LIVE = Values()
"""No replacements: every Function and Constant is read as it is now."""


class Watch:
    """Notices changes in the terminals of some objects. It compares values, and so sees writes through any array."""

    def __init__(self, *objects: object) -> None:
        self.watched = terminals(*objects)
        self._seen: list[list[Array]] = []
        self._current = False

    def written(self, values: Values) -> list[int]:
        """Return the indices of the terminals whose values on this rank differ from those last accepted."""
        pairs = enumerate(zip(self.watched, self._seen, strict=False))
        return [i for i, (terminal, seen) in pairs if not all(map(np.array_equal, arrays(values(terminal)), seen))]

    def changed(self, values: Values) -> bool:
        """Return whether what was made from the accepted values is out of date on this rank."""
        return not self._current or bool(self.written(values))

    def accept(self, values: Values) -> None:
        """Remember the present values of the terminals, or of their replacements."""
        self._seen = [[array.copy() for array in arrays(values(each))] for each in self.watched]
        self._current = True

    def forget(self) -> None:
        """Count as changed until the next :meth:`accept`."""
        self._current = False
