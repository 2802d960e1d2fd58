"""A Function as one local vector, and where its fields and components lie in that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray
from ufl.core.expr import Expr

from ..compat.storage import Field, exchange_vectors, is_component, part_of, vector_layout, viewed_column
from ..discretisation.scalars import is_real_space
from ..parallel.collective import everyone, total
from ..quadrature.rule import Array
from .packing import components, tensor

Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def local_size(space: WithGeometry) -> int:
    """The length of this rank's part of a PETSc vector. A number in ``"R"`` belongs to the first rank."""
    return vector_layout(space).getLocalSize()


def local_values(field: Field) -> Array:
    """A copy of this rank's part of its PETSc vector. It does not use that, which a null space may have locked."""
    pairs = zip(field.dat, field.function_space(), strict=True)
    return np.concatenate([dat.data_ro.ravel()[: local_size(space)] for dat, space in pairs])


def set_values(field: Field, values: Array) -> Field:
    """The reverse."""
    for dat, space, where in zip(field.dat, field.function_space(), field_slices(field.function_space()), strict=True):
        own = field.comm.bcast(values[where]) if is_real_space(space) else values[where]
        data = dat.data_wo
        data[...] = own.reshape(data.shape)
    exchange_vectors(field)
    return field


def field_slices(space: WithGeometry) -> list[slice]:
    """Where each field lies in a local vector."""
    ends = np.cumsum([0, *map(local_size, space)])
    return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]


def same_space(one: WithGeometry, other: WithGeometry) -> bool:
    """Whether both have the same degrees of freedom."""
    return one.mesh() is other.mesh() and one.ufl_element() == other.ufl_element()


@dataclass(frozen=True, eq=False)
class Part:
    """A whole ``field`` of a space, or one ``component`` of it.

    It has these ``places`` in a local vector, and these ``entries`` among the scalar values of a Function.
    """

    space: WithGeometry
    field: int
    component: int | None
    places: Indices
    entries: slice

    def of(self, function: fd.Function) -> fd.Function:
        """The Function on it that shares the data of one on the whole space."""
        function = function.sub(self.field) if len(function.function_space()) > 1 else function
        return function if self.component is None else part_of(function, self.component)


def fields_of(space: WithGeometry) -> list[Part]:
    """Its fields. There is one unless it is mixed."""
    spaces = list(space) if len(space) > 1 else [space if space.parent is None else space.collapse()]
    ends = np.cumsum([0, *(each.value_size for each in spaces)])
    return [
        Part(each, index, None, np.arange(where.start, where.stop), slice(ends[index], ends[index + 1]))
        for index, (each, where) in enumerate(zip(spaces, field_slices(space), strict=True))
    ]


def components_of(field: Part) -> list[Part]:
    """Those that have unknowns of their own, as in a ``VectorFunctionSpace``."""
    count, first = field.space.block_size, field.entries.start
    if count == 1 or count != field.space.value_size:
        return []
    return [
        Part(field.space.sub(c), field.field, c, field.places[c::count], slice(first + c, first + c + 1))
        for c in range(count)
    ]


def parts_of(space: WithGeometry) -> list[Part]:
    """Each field, followed by its components."""
    return [part for field in fields_of(space) for part in (field, *components_of(field))]


def parts_that_are(function: fd.Function, expression: Expr) -> list[Part]:
    """Those of a Function that an expression is no more than."""
    entries, wanted = components(function), components(expression)
    parts = parts_of(function.function_space())
    return [
        each for each in parts if each.space.value_shape == expression.ufl_shape and entries[each.entries] == wanted
    ]


def atoms_of(space: WithGeometry) -> list[Part]:
    """The parts that have no parts. Each may have a unit of its own."""
    return [atom for field in fields_of(space) for atom in components_of(field) or [field]]


class Atoms:
    """Reductions of a local vector over each atom of a space, on all ranks."""

    def __init__(self, space: WithGeometry) -> None:
        self.parts, self.comm = atoms_of(space), space.comm
        self.labels = np.empty(local_size(space), dtype=np.intp)
        """Indexing with these spreads a number for each atom over its unknowns."""
        for label, part in enumerate(self.parts):
            self.labels[part.places] = label

    @cached_property
    def noise(self) -> Array:
        """Normal random numbers, which are the same for all atoms on one space."""
        noise = np.empty(len(self.labels))
        for part in self.parts:
            noise[part.places] = np.random.default_rng(self.comm.rank).standard_normal(len(part.places))
        return noise

    def sum(self, values: Array | Mask) -> Array:
        """The sums."""
        return total(self.comm, np.bincount(self.labels, values, len(self.parts)))

    def mean(self, values: Array, among: Mask) -> Array:
        """The means over some of the unknowns, or 0 where there are none."""
        return self.sum(np.where(among, values, 0.0)) / np.maximum(self.sum(among), 1)

    def rms(self, values: Array, among: Mask) -> Array:
        """The same for the root mean square."""
        with np.errstate(over="ignore"):
            return np.sqrt(self.mean(values**2, among))

    def gathered(self, columns: Sequence[Array]) -> Array:
        """A small matrix, the same on all ranks, whose columns have the inner products of these vectors."""
        return np.vstack(everyone(self.comm, np.linalg.qr(np.transpose(columns), "r")))

    def largest(self, values: Array) -> Array:
        """The largest magnitudes."""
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
        """In the local vector of the one, and in that of the other."""
        own, theirs = (np.concatenate([pair[side].places for pair in self._pairs]) for side in (0, 1))
        return own, theirs

    def expression(self) -> Expr:
        """The one, with what it shares written in terms of the other."""
        entries, theirs = components(self._one), components(self._other)
        for own, other in self._pairs:
            entries[own.entries] = theirs[other.entries]
        return tensor(entries, self._one.ufl_shape)  # type: ignore[attr-defined]


def _storage(function: fd.Function) -> dict[tuple[int, int | None], Part]:
    """Its atoms, by the identity of the data that holds each, and the column in that."""
    space, dat = function.function_space(), function.dat
    if is_component(function):
        parent, column = viewed_column(function)
        return {(id(parent), column): fields_of(space)[0]}
    dats = list(dat) if len(space) > 1 else [dat]
    return {(id(dats[atom.field]), atom.component): atom for atom in atoms_of(space)}
