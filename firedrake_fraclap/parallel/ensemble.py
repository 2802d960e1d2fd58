"""Members of an ensemble, which hold one problem, each in a partition and a numbering of its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..quadrature.rule import Array
from .collective import anywhere, largest, total
from .halo import Scatter

_SAME_PLACE = 1e-6  # two locations, each of order one, that are further apart belong to different unknowns
_SAME_VALUE = 1e-11  # of the largest entry: what assembly in another order can change
_SAME_NUMBERING = 1e-13  # members whose locations all agree to this need no matching


@dataclass(frozen=True)
class Communicators:
    """The ranks that work on one operator."""

    mesh: MPI.Intracomm  # the ranks of this ensemble member
    across: MPI.Intracomm  # the ranks that have this rank's number in each member
    world: MPI.Intracomm  # the ranks of all members
    owner: object = None  # kept alive, since an Ensemble frees its communicators when it is dropped


class CommonNumbering:
    """Sums and comparisons of vectors across the members, in the first member's numbering.

    ``locations`` gives a row for each of this rank's unknowns, which tells it from all others in any partition.
    """

    def __init__(self, comms: Communicators, locations: Callable[[], Array]) -> None:
        self.comms = comms
        self._scatter: Scatter | None = None
        if comms.across.size == 1:
            return
        own = locations()
        first = comms.across.bcast(own)
        if not anywhere(comms.world, first.shape != own.shape or (np.abs(first - own) > _SAME_NUMBERING).any()):
            return
        numbers = _match(comms.mesh, own, first)
        sizes = total(comms.mesh, [len(own), len(first)])
        self._require(bool((numbers >= 0).all() and sizes[0] == sizes[1]), "their meshes or boundary conditions")
        self._scatter = Scatter(comms.mesh, len(first), numbers)
        is_one_to_one = (self._scatter.add_up(np.ones((1, len(own)))) == 1).all()
        self._require(bool(is_one_to_one), "the order of unknowns that lie together")

    def add_up(self, rows: Array) -> Array:
        """Return the sums, over the members, of the vectors in ``rows``."""
        if self._scatter is None:
            return rows if self.comms.across.size == 1 else total(self.comms.across, rows)
        sums = total(self.comms.across, self._scatter.add_up(rows))
        return np.array([self._scatter.spread(row) for row in sums])

    def from_first(self, vector: Array) -> Array:
        """Return the first member's vector, in this member's numbering."""
        first = vector if self.comms.across.size == 1 else self.comms.across.bcast(vector)
        return first if self._scatter is None else self._scatter.spread(first)

    def require_equal(self, name: str, vector: Array) -> None:
        """Raise on all ranks unless every member has this vector, to rounding."""
        if self.comms.across.size > 1:
            difference, size = np.abs(self.from_first(vector) - vector), largest(self.comms.mesh, np.abs(vector))
            self._require(not (difference > _SAME_VALUE * size).any(), name)

    def _require(self, same: bool, name: str) -> None:
        if anywhere(self.comms.world, not same):
            raise ValueError(
                f"the members of `ensemble` differ in {name}, but they share the work of one problem; to solve "
                "different problems, give each member its own operator, without `ensemble`"
            )


def _match(comm: MPI.Intracomm, own: Array, first: Array) -> NDArray[np.intp]:
    """Return, for each row of ``own``, the global number of the nearest row of ``first`` on any rank, or -1."""
    numbers, distances, start = np.full(len(own), -1), np.full(len(own), _SAME_PLACE), 0
    for rank in range(comm.size):  # one block at a time, so that no rank holds them all
        block = comm.bcast(first, root=rank)
        if len(block) and block.shape[1] == own.shape[1]:
            inside = (own > block.min(axis=0) - _SAME_PLACE) & (own < block.max(axis=0) + _SAME_PLACE)
            rows = np.flatnonzero(inside.all(axis=1))
            found, nearest = KDTree(block).query(own[rows], distance_upper_bound=_SAME_PLACE)
            better = found < distances[rows]
            numbers[rows[better]], distances[rows[better]] = start + nearest[better], found[better]
        start += len(block)
    return numbers
