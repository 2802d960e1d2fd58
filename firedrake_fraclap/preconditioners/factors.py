"""The LU factors of the sparse approximation."""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ..forms.fields import Mask
from ..forms.jacobian import Jacobian
from ..parallel.collective import anywhere, everyone, largest
from ..parallel.groups import rank_memory
from ..parallel.memory import address_space
from ..quadrature.rule import Array
from ..solvers.shifted.factors import PACKAGES, fill
from .approximation import SparseApproximation

_SHARE_OF_MEMORY = 0.5
_ENTRY_BYTES = 24  # an entry of L and one of U, and half as much again to work in
_ROOM_FOR_PIVOTS = 20  # times the expected memory, since pivots that are put off add fill
_LEAST_ROOM = 64e6  # bytes
_SHIFT = 1e-14  # of each diagonal entry, so that a singular Jacobian has factors too
_MULTIPLIER_SHIFT = 1e-8  # of the Schur complement's diagonal, where the matrix has none
_LEAST_PIVOT = 1e-14  # MUMPS must not put small pivots off, for at a saddle point the factors then fill without bound


class NoFactors(Exception):
    """The sparse approximation cannot be factored. The message says why, and gives a remedy."""


class Factors:
    """The inverse of the sparse approximation, without the ``constrained`` unknowns. ``prefix`` is for PETSc's LU."""

    def __init__(self, jacobian: Jacobian, constrained: Mask, error: float, prefix: str) -> None:
        comm = jacobian.space.comm
        world = jacobian.calls[0].state.comms.world if jacobian.calls else comm
        package = next((each for each in PACKAGES if PETSc.Sys.hasExternalPackage(each)), "petsc")
        if package == "petsc" and comm.size > 1:
            raise NoFactors("this PETSc has no parallel LU; run on one rank, or build PETSc with MUMPS")
        approximation = SparseApproximation(jacobian, error)
        self.constrained, self.size, self.poles = constrained, approximation.size, approximation.poles
        needed = _bytes(jacobian, approximation.size) / comm.size
        _memory_for(needed, world)
        matrix = approximation.matrix(constrained)
        self._scales = _regularise(matrix)
        memory = _memory_for(needed, world)  # the matrix has taken some
        self._vectors, self._lu = matrix.createVecs(), PETSc.PC().create(comm)
        self._lu.setOptionsPrefix(prefix)
        self._lu.setType("lu")
        self._lu.setFactorSolverType(package)
        self._lu.setOperators(matrix)
        self._lu.setFromOptions()
        self._lu.setFactorSetUpSolverType()
        if (package := self._lu.getFactorSolverType()) == "mumps":
            mumps, has_gaps = self._lu.getFactorMatrix(), anywhere(comm, not matrix.getDiagonal().array_r.all())
            mumps.setMumpsCntl(4, -1.0 if has_gaps else _LEAST_PIVOT)  # a zero has to wait
            room = _ROOM_FOR_PIVOTS * (needed + _ENTRY_BYTES * matrix.getInfo()["nz_used"] / comm.size) + _LEAST_ROOM
            mumps.setMumpsIcntl(23, math.ceil(min(room, memory) / 1e6))  # megabytes, which it reserves at once
        self.package = package
        try:
            self._lu.setUp()
            failed = bool(self._lu.getFailedReason())
        except PETSc.Error:
            failed = True
        if anywhere(world, failed):
            raise NoFactors(f"{package} could not factor it; check that the Jacobian is regular, or use more nodes")

    def __call__(self, load: Array, transposed: bool, tol: float = 0.0) -> Array:
        solution, right = self._vectors
        count, scales = len(load), self._scales[: len(load)]
        right.zeroEntries()
        right.array[:count] = scales * load
        (self._lu.applyTranspose if transposed else self._lu.apply)(right, solution)
        return scales * solution.array_r[:count]


def _memory_for(needed: float, world: MPI.Intracomm) -> float:
    """Return the bytes that each rank may take, or raise if factors of the ``needed`` size do not fit."""
    space = min(everyone(world, address_space()))
    memory = min(rank_memory(world), space)
    if anywhere(world, needed > _SHARE_OF_MEMORY * memory):
        remedy = "raise `ulimit -v`" if needed > _SHARE_OF_MEMORY * space else "use more nodes"
        raise NoFactors(f"its factors would take about {needed / 2**30:.2g} GiB on each rank; {remedy}")
    return memory


def _bytes(jacobian: Jacobian, size: int) -> float:
    """Estimate the factors' size, as for one field on the nodes of the largest, with a dense block for each entry."""
    field = max(jacobian.space, key=lambda each: each.dim() // each.block_size)
    nodes = field.dim() // field.block_size
    return _ENTRY_BYTES * nodes * fill(nodes, field.mesh().topological_dimension) * (size / nodes) ** 2


def _regularise(matrix: PETSc.Mat) -> Array:
    """Shift a matrix's diagonal a little, scale it symmetrically to a unit diagonal, and return the scales.

    Each shift is relative to its own row and column, so no unit changes its effect.
    """
    vector = matrix.getDiagonal()
    diagonal = vector.array_r.copy()
    shifts = _SHIFT * diagonal
    if largest(matrix.comm.tompi4py(), 1.0 * (diagonal == 0)) > 0:
        vector.array[:] = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
        scaled = matrix.duplicate(copy=True)
        scaled.diagonalScale(R=vector)
        schur = -_rows(scaled).multiply(_rows(matrix.transpose(PETSc.Mat()))).sum(axis=1)
        shifts, diagonal = np.where(diagonal == 0, [_MULTIPLIER_SHIFT * schur, schur], [shifts, diagonal])
    vector.array[:] = shifts
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
    vector.array[:] = np.where(diagonal != 0, np.abs(diagonal), 1.0) ** -0.5
    matrix.diagonalScale(vector, vector)
    return vector.array_r.copy()


def _rows(matrix: PETSc.Mat) -> sparse.csr_array:
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))
