"""A sparse approximation of the whole Jacobian, with a few poles for each operator, and its LU factors."""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ..compat.storage import vector_layout
from ..forms.fields import Indices, Mask, fields_of
from ..forms.jacobian import AssembledDerivative, Jacobian
from ..forms.operator_call import OperatorCall
from ..parallel.collective import anywhere, everyone
from ..parallel.groups import rank_memory
from ..parallel.memory import address_space
from ..quadrature.powers import few_poles
from ..quadrature.rule import Array
from ..solvers.pencil import Pencil
from ..solvers.shifted.factors import PACKAGES, fill

_SHARE_OF_MEMORY = 0.5
_ENTRY_BYTES = 24  # an entry of L and one of U, and half as much again to work in
_ROOM_FOR_PIVOTS = 20  # times the expected memory, since pivots that are put off add fill
_LEAST_ROOM = 64e6  # bytes
_SHIFT = 1e-14  # of each diagonal entry, so that a singular Jacobian has factors too
_MULTIPLIER_SHIFT = 1e-8  # of the Schur complement's diagonal, where the matrix has none
_LEAST_PIVOT = 1e-14  # MUMPS must not put small pivots off, for at a saddle point the factors then fill without bound
Linear: TypeAlias = dict[int, PETSc.Mat]
"""A linear function of the approximation's fields: the matrix that multiplies each."""

_NULL_SHIFT = 0.3  # of the lowest eigenvalue, in place of the zero of a singular operator that is inverted


class SparseApproximation:
    """The Jacobian as a sparse block matrix, in which each solve with ``M`` or ``K + μ M`` adds a field.

    The Jacobian's own fields come first, and what is local is exact. Each fractional power is within ``error``, as a
    logarithm. An operator's dependence on the unknown is left out.
    """

    def __init__(self, jacobian: Jacobian, error: float) -> None:
        self._error, self._comm = error, jacobian.space.comm
        self._fields = fields_of(jacobian.space)
        self._sizes = [vector_layout(field.space).getSizes() for field in self._fields]
        self._rows = [self._by_unknown(jacobian.local, row) for row in range(len(self._fields))]
        self.poles: list[int] = []
        results: list[Linear] = []
        by_call = zip(jacobian.calls, jacobian.loads, jacobian.outputs, strict=True)
        for call, (by_unknown, *by_results), output in by_call:
            load = self._by_unknown(by_unknown, 0)
            for matrix, result in zip(by_results, results, strict=True):
                load = _sum(load, _times(matrix.blocks[0, 0].mat, result)) if matrix.blocks else load
            system = call.state.system
            to_free = self._selection(system.boundary.free, vector_layout(system.V).getSizes())
            results.append(_times(to_free.transpose(PETSc.Mat()), self._respond(call, _times(to_free, load))))
            for (row, _), block in output.blocks.items():
                self._rows[row] = _sum(self._rows[row], _times(block.mat, results[-1]))

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return sum(size for _, size in self._sizes)

    def matrix(self, constrained: Mask) -> PETSc.Mat:
        """Return one AIJ matrix, with the identity on the constrained unknowns and a place for every diagonal entry."""
        rows = [_sum(row, {i: self._identity(self._sizes[i], 0.0)}) for i, row in enumerate(self._rows)]
        nest = PETSc.Mat().createNest([[row.get(j) for j in range(len(rows))] for row in rows], comm=self._comm)
        matrix = nest.convert("aij", PETSc.Mat())
        matrix.zeroRowsColumns((matrix.getOwnershipRange()[0] + np.flatnonzero(constrained)).astype(PETSc.IntType))
        return matrix

    def _respond(self, call: OperatorCall, load: Linear) -> Linear:
        """Return ``Lᵖ M⁻¹ load`` on the operator's free unknowns: whole powers first, and then the fraction."""
        with call.at():
            pencil, spectrum = call.state.calculus.engine.pencil, call.state.calculus.spectrum()
        M = pencil.M.mat
        whole, vector = math.floor(abs(call.power)), None
        if call.part is not None:  # no solve is needed to get the operand back from its load
            field = self._fields[call.part.field]
            places = call.part.places[call.state.system.boundary.free] - field.places[:1].sum()
            vector = {field.field: self._selection(places, self._sizes[field.field])}
        for _ in range(whole):
            if call.power > 0:
                load, vector = self._apply(pencil, vector or self._solve(M, load))
            else:
                vector = self._solve(pencil.shifted(_NULL_SHIFT * spectrum.lower * call.is_singular), load)
                load = _times(M, vector)
        result = vector or self._solve(M, load)
        if fraction := math.copysign(abs(call.power) - whole, call.power):
            rule = few_poles(fraction, spectrum.lower, spectrum.upper, self._error)
            rule = self._comm.bcast(rule)  # ranks on different processors can round their way to different ones
            self.poles.append(len(rule.shifts))
            result = _sum({}, result, rule.constant)
            for weight, shift in zip(rule.weights, rule.shifts, strict=True):
                result = _sum(result, self._solve(pencil.shifted(shift), load), weight)
        return result

    def _apply(self, pencil: Pencil, vector: Linear) -> tuple[Linear, Linear]:
        """Return ``K vector`` and ``M⁻¹ K vector``. The diagonal is split off, so that the pivots have its size."""
        load, M = _times(pencil.K.mat, vector), pencil.M.mat
        rough = _times(self._identity(M.getSizes()[0], pencil.diagonal_ratios), vector)
        return load, _sum(rough, self._solve(M, _sum(load, _times(M, rough), -1.0)))

    def _solve(self, matrix: PETSc.Mat, load: Linear) -> Linear:
        """Add a field with the equation ``matrix field = load``, and return it."""
        index, sizes = len(self._rows), matrix.getSizes()[0]
        self._rows.append(_sum({index: matrix}, load, -1.0))
        self._sizes.append(sizes)
        return {index: self._identity(sizes, 1.0)}

    def _by_unknown(self, matrix: AssembledDerivative, row: int) -> Linear:
        return {j: block.mat for (i, j), block in matrix.blocks.items() if i == row}

    def _identity(self, sizes: tuple[int, int], value: Array | float) -> PETSc.Mat:
        return self._selection(np.arange(sizes[0]), sizes, value)

    def _selection(self, places: Indices, columns: tuple[int, int], value: Array | float = 1.0) -> PETSc.Mat:
        """Return the matrix that takes some local entries of a vector with these sizes."""
        first = self._comm.exscan(columns[0]) or 0
        pattern = np.arange(len(places) + 1, dtype=PETSc.IntType), (first + places).astype(PETSc.IntType)
        values: Array = np.full(len(places), value)
        return PETSc.Mat().createAIJ(((len(places), None), columns), csr=(*pattern, values), comm=self._comm)


def _times(matrix: PETSc.Mat, linear: Linear) -> Linear:
    return {column: _plain(matrix).matMult(_plain(block)) for column, block in linear.items()}


def _sum(one: Linear, other: Linear, factor: float = 1.0) -> Linear:
    """Return ``one + factor · other``, in new matrices."""
    result = dict(one)
    for column, block in other.items():
        result[column] = _plain(block, copy=True)
        result[column].scale(factor)
        if column in one:
            result[column].axpy(1.0, _plain(one[column]), structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def _plain(matrix: PETSc.Mat, copy: bool = False) -> PETSc.Mat:
    """Return the matrix without a block size, which products must agree on, or Firedrake's ban on new entries."""
    if not copy and matrix.getBlockSizes() == (1, 1):
        return matrix
    plain = PETSc.Mat().createAIJ(matrix.getSizes(), csr=matrix.getValuesCSR(), comm=matrix.comm)
    plain.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return plain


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
    if anywhere(matrix.comm.tompi4py(), (diagonal == 0).any()):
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
