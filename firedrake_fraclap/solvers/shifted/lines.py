"""Lines of strongly coupled unknowns, such as the columns of a mesh of flat cells.

A smoother that solves each line leaves only errors that are constant along the lines. So one unknown for each line
makes a good first coarse level, on which the anisotropy is gone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...parallel.collective import total
from ...parallel.halo import Indices
from ...quadrature.rule import Array
from ..errors import Unsuitable
from ..pencil import Pencil, own_block

# Of a row's most negative entry. The mass matrix across the lines ties an unknown to the next line by up to 1/2.
_STRONG = 0.6


@dataclass(frozen=True)
class Lines:
    """The ``interpolation`` from one value for each line, and the part of the pencil that lies ``within`` lines."""

    interpolation: PETSc.Mat
    within: Pencil


def find_lines(pencil: Pencil) -> Lines:
    """Those on each rank, or :class:`Unsuitable` if the strong couplings do not form lines."""
    stiffness, mass = own_block(pencil.K.mat).tocoo(), own_block(pencil.M.mat).tocoo()
    size, rows, columns = pencil.local_size, stiffness.row, stiffness.col
    strongest = np.zeros(size)
    np.minimum.at(strongest, rows, stiffness.data)
    strong = stiffness.data < _STRONG * strongest[rows]
    graph = sparse.coo_array((stiffness.data[strong], (rows[strong], columns[strong])), shape=stiffness.shape)
    count, line = connected_components(graph, directed=False)
    if not pencil.size**0.25 <= total(pencil.comm, count) <= pencil.size / 2:
        raise Unsuitable("its strong couplings form no lines")
    comm, kept = pencil.K.mat.comm, line[rows] == line[columns]
    within = (_block_diagonal(comm, (size, size), rows[kept], columns[kept], a.data[kept]) for a in (stiffness, mass))
    return Lines(_block_diagonal(comm, (size, count), np.arange(size), line, np.ones(size)), Pencil(*within))


def _block_diagonal(
    comm: PETSc.Comm, shape: tuple[int, int], rows: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """The matrix with a block of this shape on each rank. The entries come by ascending row."""
    first = comm.tompi4py().scan(shape[1]) - shape[1]
    start = np.searchsorted(rows, np.arange(shape[0] + 1))
    csr = start.astype(PETSc.IntType), (first + columns).astype(PETSc.IntType), values
    return PETSc.Mat().createAIJ(((shape[0], None), (shape[1], None)), csr=csr, comm=comm)
