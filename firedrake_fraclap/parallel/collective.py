"""Errors and decisions that all ranks must share."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..quadrature.rule import Array

T = TypeVar("T")


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank of ``comm`` if the block raises on any. The block must not communicate on ``comm``."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    try:
        if anywhere(comm, error is not None):
            reports = comm.allgather(None if error is None else (_portable_type(error), str(error)))
            if error is not None:
                raise error
            rank, (kind, message) = next((rank, report) for rank, report in enumerate(reports) if report)
            raise kind(f"{message} (on rank {rank})")
    finally:
        error = None  # the traceback refers to this frame


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether ``condition`` holds on any rank."""
    return bool(condition) if comm.size == 1 else bool(total(comm, float(bool(condition))))


def total(comm: MPI.Comm, local: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Return the sum, or another reduction, of an array or a number over all ranks."""
    values = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values, op=op)
    return values


def largest(comm: MPI.Comm, local: ArrayLike) -> float:
    """Return the largest entry on any rank. A NaN counts as infinity, for MPI's maximum may differ on each rank."""
    top = np.asarray(local, dtype=float).max(initial=-np.inf)
    return float(total(comm, np.inf if np.isnan(top) else top, MPI.MAX))


def everyone(comm: MPI.Comm, own: T) -> list[T]:
    """Return the list of each rank's ``own``, without the cost of pickling if there is only one rank."""
    return [own] if comm.size == 1 else comm.allgather(own)


def require_same(comm: MPI.Comm, values: Mapping[str, object]) -> None:
    """Raise on every rank unless all have equal values."""
    if comm.size == 1:
        return
    reports = comm.allgather(dict(values))
    for rank, theirs in enumerate(reports):
        for name in {**reports[0], **theirs}:
            if theirs.get(name) != reports[0].get(name):
                raise ValueError(
                    f"{name} differs between ranks: {reports[0].get(name)} on rank 0 and {theirs.get(name)} on "
                    f"rank {rank}; every rank and every ensemble member must pass the same"
                )


def agree(comm: MPI.Comm, numbers: dict[str, Any]) -> dict[str, Any]:
    """Return the first rank's numbers, or tuples of them. Raise on every rank if they differ by more than rounding.

    The members of an ensemble may have summed in different orders to get a step size.
    """
    if comm.size == 1:
        return numbers
    first, agreed = comm.bcast(numbers), dict(numbers)
    for name in numbers.keys() & first.keys():
        if np.shape(numbers[name]) == np.shape(first[name]) and np.allclose(numbers[name], first[name], 1e-12, 0):
            agreed[name] = first[name]
    require_same(comm, agreed)
    return agreed


def _portable_type(error: Exception) -> type[Exception]:
    """Return the nearest class of ``error`` that another rank can import and build from a message."""
    for kind in type(error).__mro__[:-2]:
        try:
            if str(pickle.loads(pickle.dumps(kind))("probe")).strip("'") == "probe":
                return kind
        except Exception:
            continue
    return RuntimeError
