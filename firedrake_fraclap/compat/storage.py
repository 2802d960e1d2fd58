"""How PyOP2 stores a Function: its layout, its halos, and the strided views ``w.sub(i)`` of a vector Function."""

from __future__ import annotations

from collections.abc import Container, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyop2
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc
from ufl.duals import is_dual

from ..parallel.collective import total
from .releases import set_existing, upstream_names

Field: TypeAlias = fd.Function | fd.Cofunction
Terminal: TypeAlias = Field | fd.Constant


@upstream_names("the parallel layout of a function space")
def vector_layout(space: WithGeometry) -> PETSc.Vec:
    """Return a PETSc vector with the sizes and ownership ranges of a space. Its values must not be used."""
    return space.dof_dset.layout_vec


@upstream_names("a field split")
def field_index_sets(space: WithGeometry) -> list[PETSc.IS]:
    """Return the global indices of each field of a mixed space."""
    return list(space.dof_dset.field_ises)


def dats(terminal: Terminal) -> list[Any]:
    """Return the PyOP2 object that holds each field of a Function, or the value of a Constant."""
    return [terminal.dat] if isinstance(terminal, fd.Constant) else list(terminal.dat)


def arrays(terminal: Terminal) -> list[np.ndarray]:
    """Return read-only views of the values that this rank owns."""
    return [dat.data_ro for dat in dats(terminal)]


def is_component(field: object) -> bool:
    """Return whether this is ``w.sub(i)`` of a vector or tensor Function or Cofunction, and so a view of its data."""
    if not isinstance(field, Field) or field.function_space().component is None:
        return False
    with upstream_names("a component of a vector Function"):
        return isinstance(field.dat, pyop2.op2.DatView)


@upstream_names("a component of a vector Function")
def viewed_column(component: Field) -> tuple[Any, int]:
    """Return the PyOP2 object that a component is a view of, and the component's column in it."""
    parent = component.dat._parent
    return parent, int(np.ravel_multi_index(component.dat.index, parent.dim))


def share_data(first: Field, second: Field) -> bool:
    """Return whether two Functions are the same, or are parts of one field, or one is a part of the other."""
    own, other = ([viewed_column(each)[0]] if is_component(each) else dats(each) for each in (first, second))
    return not set(map(id, own)).isdisjoint(map(id, other))


def agree_on_halos(comm: MPI.Comm, terminals: list[Terminal], written: Container[int] = ()) -> None:
    """Mark a halo as stale on all ranks if it is on any, or if the terminal's index is in ``written`` on any.

    After a write on one rank alone, PyOP2 would start an exchange on that rank only, and the next assembly would hang.
    """
    if comm.size == 1:
        return
    with upstream_names("a run on several ranks"):
        halos = [(index, dat) for index, each in enumerate(terminals) for dat in _distributed_dats(each)]
        stale = total(comm, [index in written or not dat.halo_valid for index, dat in halos])
    for (_, dat), is_stale in zip(halos, stale, strict=True):
        if is_stale:
            dat.halo_valid = False
    for each in terminals:
        exchange_vectors(each)


def exchange_vectors(terminal: Terminal) -> Terminal:
    """Update the halos of a Function's vector fields, or that of the whole vector for a component.

    PyOP2 cannot exchange the halo of a component alone, and takes it to be valid as soon as the component is made.
    """
    if isinstance(terminal, Field) and terminal.comm.size > 1:
        with upstream_names("a run on several ranks"):
            is_view = is_component(terminal)
            if is_view:
                set_existing(terminal.dat, halo_valid=False)
            for dat in _distributed_dats(terminal):
                if is_view or dat.cdim > 1:
                    dat.data_ro_with_halos  # noqa: B018
    return terminal


@contextmanager
def restored_on_error(function: fd.Function) -> Iterator[None]:
    """Give a Function back its values and its halo after an exception. That may be on one rank, so nothing is sent."""
    before = [dat.data_ro_with_halos.copy() for dat in function.dat]
    try:
        yield
    except BaseException:
        for dat, values in zip(function.dat, before, strict=True):
            dat.data_wo_with_halos[...] = values
            dat.halo_valid = True
        raise


def part_of(whole: Field, index: int) -> Field:
    """Return ``whole.sub(index)``, without marking a stale halo of a vector as valid, as Firedrake's first use does."""
    if whole.comm.size == 1 or len(whole.function_space()) > 1 or not _distributed_dats(whole):
        return whole.sub(index)
    with upstream_names("a run on several ranks"):
        was_valid = whole.dat.halo_valid
    part = whole.sub(index)
    whole.dat.halo_valid = was_valid
    return part


def write(target: Field, source: Field) -> Field:
    """Copy the values of ``source`` into ``target``, off the tape. Either may be a component."""
    for into, dat in zip(target.dat, source.dat, strict=True):
        into.data_wo[...] = dat.data_ro
    return target


def copy_of(terminal: Terminal) -> Terminal:
    """Return a copy with data of its own, off the tape. Firedrake's copy of a component is misread by assembly."""
    if isinstance(terminal, fd.Constant):
        return fd.Constant(terminal.values().reshape(terminal.ufl_shape))
    return exchange_vectors(write(zero_on(terminal.function_space()), terminal))


def zero_on(space: WithGeometry) -> Field:
    """Return a zero Function. Assembly reads one on a component's space with the vector's stride, so it is a view."""
    if is_dual(space) or space.component is None or space.parent.block_size == 1:
        return fd.Function(space)
    whole = fd.Function(space.parent)
    with upstream_names("a component of a vector Function"):
        component = fd.Function(space, val=_view_type()(whole.dat, whole.sub(space.component).dat.index))
        set_existing(component, _ad_create_checkpoint=partial(copy_of, component))
    return component


@cache
def _view_type() -> type:
    class View(pyop2.op2.DatView):
        """A view with a read-only PETSc vector, which Firedrake's block for a form takes an inner product with."""

        @property
        def vec_ro(self) -> AbstractContextManager[PETSc.Vec]:
            return pyop2.op2.Dat(self.dataset.set, self.data_ro_with_halos.copy()).vec_ro

    return View


def _distributed_dats(terminal: Terminal) -> list[Any]:
    """Return the PyOP2 objects that have halos. A Constant, or a field on ``"R"``, is repeated on each rank."""
    return [dat for dat in dats(terminal) if not isinstance(dat, pyop2.op2.Global)]
