"""The assembled pencil on the free degrees of freedom, kept in step with the data of its forms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..compat.storage import agree_on_halos, arrays, exchange_vectors
from ..parallel.collective import anywhere, collectively, largest
from ..quadrature.rule import Array
from ..solvers.errors import MASS_NOT_DEFINITE, NOT_DEFINITE
from ..solvers.pencil import Pencil, Product, share_pattern
from ..solvers.shifted.hierarchy import Geometry
from .boundary import Boundary
from .forms import Forms
from .modes import GivenNullSpace, Modes
from .terminals import Values, Watch, require_finite
from .transfers import descents

_UNSYMMETRIC = 1e-11  # of the diagonal; assembly leaves far less


@dataclass(frozen=True)
class Matrices:
    """``K`` and ``M`` without their Dirichlet rows and columns, which would add a false eigenvalue.

    The two couplings are the blocks of ``K`` and ``M`` with the free rows and the fixed columns.
    """

    pencil: Pencil
    stiffness_coupling: Product
    mass_coupling: Product
    modes: Modes
    geometry: Geometry


@dataclass(frozen=True)
class _Blocks:
    """The free rows of a matrix, split by their columns."""

    free: PETSc.Mat
    coupling: Product


class System:
    """The stiffness and mass forms under the boundary conditions. :meth:`assemble` makes their :attr:`matrices`."""

    NAMES = ("stiffness", "mass")

    def __init__(self, forms: Forms, boundary: Boundary, nullspace: GivenNullSpace) -> None:
        self.V, self.forms, self.boundary, self.nullspace = forms.V, forms, boundary, nullspace
        coordinates = self.V.mesh().coordinates
        self._watches = {
            "stiffness": Watch(forms.stiffness, *nullspace.vectors, coordinates),
            "mass": Watch(forms.mass, coordinates),
        }
        self._blocks: dict[str, _Blocks] = {}
        self._matrices: Matrices | None = None

    @property
    def matrices(self) -> Matrices:
        """The matrices as they were last assembled."""
        assert self._matrices is not None, "the system is not assembled"
        return self._matrices

    def stale(self, values: Values) -> list[str]:
        """Return the names of the matrices whose data has changed on this rank."""
        return [name for name, watch in self._watches.items() if watch.changed(values)]

    def assemble(self, names: list[str], values: Values) -> None:
        """Assemble these matrices anew. After an error they still count as stale."""
        forms = self.forms.at(values)
        self._check_data(names, values, forms)
        tensors: dict[frozenset[str], fd.MatrixBase] = {}
        for name in names:
            self._watches[name].forget()
            form = getattr(forms, name)
            # Forms with the same kinds of integral share a sparsity pattern, and building it is the dearer part.
            kinds = _integral_types(form)
            with PETSc.Log.Event("FracLapAssemble"):
                tensors[kinds] = fd.assemble(form, mat_type="aij", tensor=tensors.get(kinds))
            self._blocks[name] = self._split(tensors[kinds].petscmat)
        for tensor in tensors.values():
            tensor.petscmat.destroy()
        stiffness, mass = (self._blocks[name] for name in self.NAMES)
        if _integral_types(forms.stiffness) != _integral_types(forms.mass):
            share_pattern(stiffness.free, mass.free)
        pencil = Pencil(stiffness.free, mass.free)
        self._check_matrices(pencil)
        modes = self._find_modes(pencil, forms)
        below = partial(descents, self.V, self.boundary, elastic="stiffness" in forms.given)
        geometry = Geometry(self.V.mesh().topological_dimension, modes.smooth, below)
        self._matrices = Matrices(pencil, stiffness.coupling, mass.coupling, modes, geometry)
        for name in names:
            self._watches[name].accept(values)

    def release(self) -> None:
        """Drop the matrices."""
        for watch in self._watches.values():
            watch.forget()
        self._blocks, self._matrices = {}, None

    def function(self, values: Array, out: fd.Function | None = None) -> fd.Function:
        """Return a Function with these values on this rank, in ``out`` if that is given."""
        out = fd.Function(self.V) if out is None else out
        data = out.dat.data_wo
        data[...] = values.reshape(data.shape)
        return exchange_vectors(out)

    def _split(self, matrix: PETSc.Mat) -> _Blocks:
        first, _ = matrix.getOwnershipRange()
        free, fixed = (
            PETSc.IS().createGeneral((first + indices).astype(PETSc.IntType), comm=matrix.comm)
            for indices in (self.boundary.free, self.boundary.fixed)
        )
        coupling = Product(matrix.createSubMatrix(free, fixed))
        free.setBlockSize(self.boundary.block_size)
        return _Blocks(matrix.createSubMatrix(free, free), coupling)

    def _check_data(self, names: list[str], values: Values, forms: Forms) -> None:
        comm, coordinates = self.V.comm, self.V.mesh().coordinates.dat.data_ro
        given = {name: [values(each) for each in self._watches[name].watched] for name in names}
        numbers = {name: [array for each in given[name] for array in arrays(each)] for name in names}
        with collectively(comm):
            require_finite("the mesh's coordinates", [coordinates])
            for name in names:
                label = forms.labels[name]
                require_finite(f"{label} or `nullspace`" if self.nullspace.vectors else label, numbers[name])
        for name in names:
            agree_on_halos(comm, given[name], self._watches[name].written(values))
        fault = forms.coefficient_fault()
        with collectively(comm):
            if fault:
                raise ValueError(fault)

    def _check_matrices(self, pencil: Pencil) -> None:
        comm = self.V.comm
        for name, product in zip(self.NAMES, (pencil.K, pencil.M), strict=True):
            label = self.forms.labels[name]
            row_sums = (
                product(np.ones(pencil.local_size)),
                self._blocks[name].coupling(np.ones(len(self.boundary.fixed))),
            )
            with collectively(comm):
                require_finite(f"the matrix of {label} on this mesh", row_sums)
            if name in self.forms.given and not _is_symmetric(pencil, product):
                raise ValueError(f"{label} is unsymmetric, so its powers are not defined; pass a symmetric form")
        if anywhere(comm, (pencil.M.diagonal <= 0).any()):
            raise ValueError(MASS_NOT_DEFINITE)
        if anywhere(comm, (pencil.K.diagonal < 0).any()):
            raise ValueError(NOT_DEFINITE)

    def _find_modes(self, pencil: Pencil, forms: Forms) -> Modes:
        boundary, reaction = self.boundary, forms.reaction_load()
        anchored = np.zeros(len(boundary.free), dtype=bool)
        if reaction is not None:
            anchored = boundary.free_part(fd.assemble(reaction)) != 0
        modes = Modes(self.V, pencil, boundary.free, anchored, elastic="stiffness" in forms.given)
        if self.nullspace.constant:
            modes.add_null_vector(np.sum(modes.constants, axis=0))
        for vector in self.nullspace.vectors:
            modes.add_null_vector(boundary.free_part(vector))
        return modes


def _integral_types(form: ufl.Form) -> frozenset[str]:
    return frozenset(integral.integral_type() for integral in form.integrals())


def _is_symmetric(pencil: Pencil, product: Product) -> bool:
    """Compare the products of a matrix and its transpose with noise, row by row on the scale of the diagonal."""
    scale = np.sqrt(np.abs(product.diagonal))
    scale[scale == 0] = 1.0
    noise = pencil.noise(0) / scale
    return largest(pencil.comm, np.abs(product(noise) - product.transposed(noise)) / scale) < _UNSYMMETRIC
