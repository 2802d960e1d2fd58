"""Groups of ranks that each hold the whole pencil and solve a share of the shifts."""

import heapq
import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..compat.petsc import keep_an_object_on
from ..quadrature.rule import Array
from ..quadrature.scheme import BATCH
from .ensemble import CommonNumbering, Communicators
from .halo import Scatter
from .memory import memory_share

# What the default layout takes a first call to cost. benchmarks/layouts.py compares its choice with the others.
_SET_UP = 7  # in batches: the coarsening, the probe and the bounds, which every group repeats
_COPY = 1  # in batches: making a group's copy of the matrices
_SPLIT = 1.1  # a rank of a split mesh is this much slower than one that has as much to itself
_MESSAGES = 45_000  # each doubling of a group costs a rank as much time in messages as this many nonzeros do
_LONG_RULE = 100  # shifts for each rank, from which the layout is the paper's


@dataclass
class _Topology:
    """The data kept on a communicator, so that operators built in a loop never create another communicator."""

    nodes: list[int]  # of each rank
    memory: float  # bytes for each rank
    splits: dict[int, MPI.Comm] = field(default_factory=dict)


@cache
def _keyval() -> int:
    def release(comm: MPI.Comm, keyval: int, topology: _Topology) -> None:
        for split in topology.splits.values():
            PETSc.garbage_cleanup(split)
            split.Free()

    return MPI.Comm.Create_keyval(delete_fn=release)


def _topology(comm: MPI.Intracomm) -> _Topology:
    topology: Any = comm.Get_attr(_keyval())
    if topology is None:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        memory = memory_share(node.size)
        topology = _Topology(comm.allgather(node.bcast(comm.rank)), comm.allreduce(memory, op=MPI.MIN))
        node.Free()
        comm.Set_attr(_keyval(), topology)
        keep_an_object_on(comm)
    return topology


def rank_memory(comm: MPI.Intracomm) -> float:
    """Return the bytes of memory that each rank can count on."""
    return _topology(comm).memory


def collect_garbage(comm: MPI.Intracomm) -> None:
    """Destroy the parallel PETSc objects that all ranks of ``comm``, or of one of its groups, have dropped."""
    if comm.size > 1:
        for each in (comm, *_topology(comm).splits.values()):
            PETSc.garbage_cleanup(each)


def default_groups(comm: MPI.Intracomm, unknowns: int, nonzeros: int, shifts: int) -> int:
    """Return the default number of groups for the ranks of ``comm``, from their nodes and their memory."""
    topology = _topology(comm)
    per_node = math.gcd(*np.unique(topology.nodes, return_counts=True)[1].tolist())
    return choose_groups(comm.size, per_node, topology.memory, unknowns, nonzeros, shifts)


def choose_groups(ranks: int, per_node: int, memory: float, unknowns: int, nonzeros: int, shifts: int) -> int:
    """Return the number of groups for which the model of ``docs/parallel.md`` gives the fastest first call."""
    copy = 100 * nonzeros + 600 * unknowns  # bytes that one group needs
    aligned = [*(size for size in range(1, per_node) if per_node % size == 0), *range(per_node, ranks, per_node)]
    sizes = [*(size for size in aligned if ranks % size == 0 and copy <= size * memory / 2), ranks]

    def time(size: int) -> float:
        groups = ranks // size
        batch = nonzeros if size == 1 else _SPLIT * nonzeros / size + _MESSAGES * math.log2(size)
        return batch * (_SET_UP + _COPY * (groups > 1) + math.ceil(shifts / groups / BATCH))

    return ranks // (sizes[0] if shifts >= _LONG_RULE * ranks else min(sizes, key=time))


def assign_ranks(nodes: list[int], groups: int) -> NDArray[np.intp]:
    """Return the group of each rank: equal runs of the ranks sorted by node."""
    position = np.argsort(np.argsort(nodes, kind="stable"))
    return position * groups // len(nodes)


def share(costs: Array, speeds: list[int]) -> NDArray[np.intp]:
    """Return the group of each solve: the costliest first, each to the group with the least work for its size."""
    owners = np.zeros(len(costs), dtype=np.intp)
    if len(speeds) > 1:
        queue = sorted((0.0, -speed, group) for group, speed in enumerate(speeds))
        for job in np.argsort(-costs, kind="stable"):
            busy, negative_speed, owners[job] = queue[0]
            heapq.heapreplace(queue, (busy - costs[job] / negative_speed, *queue[0][1:]))
    return owners


class Layout:
    """``groups`` groups on the ranks of the mesh, in each member of the ensemble.

    Attributes
    ----------
    comm : MPI.Comm
        This rank's group.
    index : int
        The number of this rank's group among all groups of all members.
    sizes : list of int
        The number of ranks in each group.
    """

    def __init__(self, comms: Communicators, groups: int, numbering: CommonNumbering) -> None:
        comm, across = comms.mesh, comms.across
        self.groups, self.world, self._numbering = groups, comms.world, numbering
        topology = _topology(comm)
        colours = assign_ranks(topology.nodes, groups)
        colour = int(colours[comm.rank])
        if groups > 1 and groups not in topology.splits:
            topology.splits[groups] = comm.Split(colour, comm.rank)
        self.comm = topology.splits.get(groups, comm)
        self.index = across.rank * groups + colour
        self.sizes: list[int] = np.bincount(colours).tolist() * across.size
        self._scatter: Scatter | None = None

    def copy(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return this group's copy of a matrix. Its rows and its columns are dealt out evenly, in whole blocks."""
        return matrix.getRedundantMatrix(self.groups, self.comm)

    def replicate(self, *matrices: PETSc.Mat) -> list[PETSc.Mat]:
        """Return this group's copies of square matrices of one size, and prepare to move vectors of that size."""
        copies = [self.copy(matrix) for matrix in matrices]
        self._scatter = scatter_to_copy(matrices[0], copies[0])
        return copies

    def spread(self, x: Array) -> Array:
        """Return this group's copy of a vector."""
        return x if self._scatter is None else self._scatter.spread(x)

    def add_up(self, rows: Array) -> Array:
        """Return the sums, over all groups, of the vectors in ``rows``."""
        return self._numbering.add_up(rows if self._scatter is None else self._scatter.add_up(rows))


def scatter_to_copy(matrix: PETSc.Mat, copy: PETSc.Mat) -> Scatter:
    """Return the scatter from the columns of a matrix on the mesh's ranks to those of this group's ``copy``."""
    return Scatter(matrix.comm.tompi4py(), matrix.getLocalSize()[1], np.arange(*copy.getOwnershipRangeColumn()))
