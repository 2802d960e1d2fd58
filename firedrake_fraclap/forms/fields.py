"""A Function as one local vector, and where its fields and components lie in that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..compat.storage import Field, exchange_vectors, is_component, part_of, vector_layout, viewed_column
from ..discretisation.scalars import is_real_space
from ..parallel.collective import everyone, total
from ..quadrature.rule import Array

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def local_size(space: WithGeometry) -> int:
    """Return the length of this rank's part of a PETSc vector. A number in ``"R"`` belongs to the first rank."""
    return vector_layout(space).getLocalSize()


def local_values(field: Field) -> Array:
    """Return a copy of this rank's values, without the Function's PETSc vector, which a null space may have locked."""
    pairs = zip(field.dat, field.function_space(), strict=True)
    return np.concatenate([dat.data_ro.ravel()[: local_size(space)] for dat, space in pairs])


def set_values(field: Field, values: Array) -> Field:
    """Write a local vector into a Function, and return the Function."""
    for dat, space, where in zip(field.dat, field.function_space(), field_slices(field.function_space()), strict=True):
        own = field.comm.bcast(values[where]) if is_real_space(space) else values[where]
        data = dat.data_wo
        data[...] = own.reshape(data.shape)
    exchange_vectors(field)
    return field


def field_slices(space: WithGeometry) -> list[slice]:
    """Return where each field lies in a local vector."""
    ends = np.cumsum([0, *map(local_size, space)])
    return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]


def embedded(size: int, places: Indices, values: Array | float) -> Array:
    """Return a vector with these values at these places, and zero elsewhere."""
    vector = np.zeros(size)
    vector[places] = values
    return vector


def white_noise(space: WithGeometry) -> Array:
    """Return a local vector of normal random numbers, the same at each call."""
    return np.random.default_rng(space.comm.rank).standard_normal(local_size(space))


def same_space(one: WithGeometry, other: WithGeometry) -> bool:
    """Return whether two spaces have the same degrees of freedom."""
    return one.mesh() is other.mesh() and one.ufl_element() == other.ufl_element()


@dataclass(frozen=True, eq=False)
class Part:
    """A ``field`` of a space or one ``component`` of it, at ``places`` of a local vector and ``entries`` of a value."""

    space: WithGeometry
    field: int
    component: int | None
    places: Indices
    entries: slice

    def of(self, function: fd.Function) -> fd.Function:
        """Return this part of a Function on the whole space, sharing its data."""
        function = function.sub(self.field) if len(function.function_space()) > 1 else function
        return function if self.component is None else part_of(function, self.component)


def fields_of(space: WithGeometry) -> list[Part]:
    """Return the fields of a space. There is one unless it is mixed."""
    spaces = list(space) if len(space) > 1 else [space if space.parent is None else space.collapse()]
    ends = np.cumsum([0, *(each.value_size for each in spaces)])
    return [
        Part(each, index, None, np.arange(where.start, where.stop), slice(ends[index], ends[index + 1]))
        for index, (each, where) in enumerate(zip(spaces, field_slices(space), strict=True))
    ]


def vector_components(field: Part) -> list[Part]:
    """Return a field's components if they have unknowns of their own, as in a ``VectorFunctionSpace``."""
    count, first = field.space.block_size, field.entries.start
    if count == 1 or count != field.space.value_size:
        return []
    return [
        Part(field.space.sub(c), field.field, c, field.places[c::count], slice(first + c, first + c + 1))
        for c in range(count)
    ]


def parts_of(space: WithGeometry) -> list[Part]:
    """Return each field, followed by its components."""
    return [part for field in fields_of(space) for part in (field, *vector_components(field))]


def parts_that_are(function: fd.Function, expression: Expr) -> list[Part]:
    """Return the parts of a Function that are exactly this expression."""
    entries, wanted = entries_of(function), entries_of(expression)
    parts = parts_of(function.function_space())
    return [
        each for each in parts if each.space.value_shape == expression.ufl_shape and entries[each.entries] == wanted
    ]


def components_of(space: WithGeometry) -> list[Part]:
    """Return each scalar field, and each component of a vector field. Each may have a unit of its own."""
    return [component for field in fields_of(space) for component in vector_components(field) or [field]]


class Components:
    """Reductions of a local vector over each component of a space, on all ranks."""

    def __init__(self, space: WithGeometry) -> None:
        self.parts, self.comm = components_of(space), space.comm
        self.labels = np.empty(local_size(space), dtype=np.intp)  # the component of each unknown
        for label, part in enumerate(self.parts):
            self.labels[part.places] = label

    @cached_property
    def noise(self) -> Array:
        """Normal random numbers, which are the same for all components on one space."""
        noise = np.empty(len(self.labels))
        for part in self.parts:
            noise[part.places] = np.random.default_rng(self.comm.rank).standard_normal(len(part.places))
        return noise

    def sum(self, values: Array | Mask) -> Array:
        """Return the sum over each component."""
        return total(self.comm, np.bincount(self.labels, values, len(self.parts)))

    def mean(self, values: Array, among: Mask) -> Array:
        """Return each component's mean over the unknowns in ``among``, or 0 where there are none."""
        return self.sum(np.where(among, values, 0.0)) / np.maximum(self.sum(among), 1)

    def rms(self, values: Array, among: Mask) -> Array:
        """Return each component's root mean square over the unknowns in ``among``."""
        with np.errstate(over="ignore"):
            return np.sqrt(self.mean(values**2, among))

    def gathered(self, columns: Sequence[Array]) -> Array:
        """Return a small matrix, the same on all ranks, whose columns have the inner products of these vectors."""
        return np.vstack(everyone(self.comm, np.linalg.qr(np.transpose(columns), "r")))

    def largest(self, values: Array) -> Array:
        """Return each component's largest magnitude."""
        own = [np.abs(values[part.places]).max(initial=0.0) for part in self.parts]
        return np.max(everyone(self.comm, own), axis=0)


class Overlap:
    """The data that one Function shares with another, as ``w.sub(1)`` does with ``w``. It is false if there is none."""

    def __init__(self, one: object, other: fd.Function) -> None:
        theirs = _storage(other)
        own = _storage(one) if isinstance(one, fd.Function) else {}
        self._one, self._other = one, other
        self._pairs = [(own[key], theirs[key]) for key in own if key in theirs]

    def __bool__(self) -> bool:
        return bool(self._pairs)

    def places(self) -> tuple[Indices, Indices]:
        """Return the shared places in the local vector of the one Function, and in that of the other."""
        own, theirs = (np.concatenate([pair[side].places for pair in self._pairs]) for side in (0, 1))
        return own, theirs

    def expression(self) -> Expr:
        """Return the one Function, with what it shares written in terms of the other."""
        entries, theirs = entries_of(self._one), entries_of(self._other)
        for own, other in self._pairs:
            entries[own.entries] = theirs[other.entries]
        return tensor(entries, self._one.ufl_shape)  # type: ignore[attr-defined]


def _storage(function: fd.Function) -> dict[tuple[int, int | None], Part]:
    """Return a Function's components, by the identity of the data that holds each, and the column in that data."""
    space, dat = function.function_space(), function.dat
    if is_component(function):
        parent, column = viewed_column(function)
        return {(id(parent), column): fields_of(space)[0]}
    dats = list(dat) if len(space) > 1 else [dat]
    return {(id(dats[component.field]), component.component): component for component in components_of(space)}


def entries_of(expression: Expr) -> list[Expr]:
    """Return the scalar entries of an expression, in order."""
    return [expression[index] for index in np.ndindex(expression.ufl_shape)] if expression.ufl_shape else [expression]


def tensor(entries: list[Expr], shape: tuple[int, ...]) -> Expr:
    """Return the expression with these entries, as a terminal if it is one."""
    if not shape:
        return entries[0]
    for terminal in traverse_unique_terminals(entries[0]):
        has_shape = not isinstance(terminal, ufl.classes.MultiIndex | ufl.classes.Label)
        if has_shape and terminal.ufl_shape == shape and entries_of(terminal) == entries:
            return terminal
    size = len(entries) // shape[0]
    return ufl.as_tensor([tensor(entries[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])])
