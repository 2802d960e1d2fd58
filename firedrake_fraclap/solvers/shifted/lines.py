"""Lines of strongly coupled unknowns, such as the columns of a mesh of flat cells.

A smoother that solves each line leaves only errors that are constant along the lines. So one unknown for each line
makes a good first coarse level, on which the anisotropy is gone. A line that the partition cuts is solved whole by one
of its ranks, since no smoother would join its pieces.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ...parallel.collective import anywhere, largest, total
from ...parallel.halo import Halo, Indices, connected_pieces
from ...quadrature.rule import Array
from ..errors import Unsuitable
from ..pencil import Pencil, Product

# Of a row's most negative entry. The mass matrix across the lines ties an unknown to the next line by up to 1/2.
_STRONG = 0.6
_MOST_GATHERED = 4  # times the unknowns of the fullest rank


@dataclass(frozen=True)
class Lines:
    """The lines of a pencil."""

    interpolation: PETSc.Mat  # from one value for each line
    within: Pencil  # the part of the pencil that couples a line to itself
    gathered: PETSc.IS  # the unknowns of the lines that this rank solves


def find_lines(pencil: Pencil) -> Lines:
    """Return the lines of a pencil, or raise :class:`Unsuitable` if its strong couplings form none."""
    comm, size = pencil.comm, pencil.local_size
    (start, numbers, stiffness), mass = pencil.K.mat.getValuesCSR(), pencil.M.mat.getValuesCSR()[2]
    halo = Halo(comm, size, [numbers])
    rows, columns = np.repeat(np.arange(size), np.diff(start)), halo.localise(numbers)
    strongest = np.zeros(halo.size)
    np.minimum.at(strongest, rows, stiffness)
    halo.update(strongest[:, None])
    strong = stiffness < _STRONG * np.maximum(strongest[rows], strongest[columns])  # in either of the two rows
    line = np.empty(halo.size, dtype=np.int64)
    line[:size], count = connected_pieces(_matrix(pencil, size, rows[strong], numbers[strong], stiffness[strong]))
    halo.update(line[:, None])
    # A few large sets are an isotropic region, unless their unknowns have only the two neighbours of a long line.
    fewest = 1 if total(comm, strong.sum()) <= 2 * pencil.size else pencil.size**0.25
    if not fewest <= total(comm, count) <= pencil.size / 2:
        raise Unsuitable("its strong couplings form no lines")
    interpolation = _matrix(pencil, count, np.arange(size), line[:size], np.ones(size))
    load = Product(interpolation).transposed(np.ones(size)).sum()
    if anywhere(comm, load > _MOST_GATHERED * largest(comm, size)):
        raise Unsuitable("its lines are too few to share among the ranks")
    kept = line[rows] == line[columns]
    within = Pencil(*(_matrix(pencil, size, rows[kept], numbers[kept], values[kept]) for values in (stiffness, mass)))
    gathered = interpolation.transpose(PETSc.Mat()).getValuesCSR()[1]
    return Lines(interpolation, within, PETSc.IS().createGeneral(gathered, comm=PETSc.COMM_SELF))


def _matrix(pencil: Pencil, width: int, rows: Indices, columns: Indices, values: Array) -> PETSc.Mat:
    """Return a matrix with the pencil's rows and ``width`` local columns, from entries sorted by local row."""
    start = np.searchsorted(rows, np.arange(pencil.local_size + 1))
    csr = start.astype(PETSc.IntType), columns.astype(PETSc.IntType), values
    return PETSc.Mat().createAIJ(((pencil.local_size, None), (width, None)), csr=csr, comm=pencil.K.mat.comm)
