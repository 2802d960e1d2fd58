"""The assembled pencil on the free degrees of freedom, kept in step with the data of its forms."""

from __future__ import annotations

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..parallel.collective import anywhere, collectively, largest
from ..quadrature.rule import Array
from ..solvers.errors import MASS_NOT_DEFINITE, NOT_DEFINITE
from ..solvers.pencil import Pencil, Product, share_pattern
from ..solvers.shifted.hierarchy import Geometry
from .boundary import Boundary
from .forms import Forms
from .modes import GivenNullSpace, Modes
from .terminals import Watch, agree_on_halos, arrays, require_finite, terminals, unique
from .transfers import interpolations


class System:
    """``K`` and ``M`` without their Dirichlet rows and columns, which would add a false eigenvalue.

    Attributes
    ----------
    pencil : Pencil
        The two matrices on the free degrees of freedom.
    couplings : dict
        For ``"stiffness"`` and ``"mass"``, the product with the block of free rows and fixed columns.
    null_vectors : list of NullVectors
        The null space.
    geometry : Geometry
        What multigrid needs beyond the matrices.
    """

    def __init__(self, forms: Forms, boundary: Boundary, nullspace: GivenNullSpace) -> None:
        self.V, self.forms, self.boundary = forms.V, forms, boundary
        self._nullspace = nullspace
        coordinates = self.V.mesh().coordinates
        self.watches = {
            "stiffness": Watch(unique([*terminals(forms.stiffness), *self._nullspace.vectors, coordinates])),
            "mass": Watch(unique([*terminals(forms.mass), coordinates])),
        }
        self._blocks: dict[str, PETSc.Mat] = {}
        self.couplings: dict[str, Product] = {}

    def stale(self) -> list[str]:
        """The matrices whose data has changed on this rank."""
        return [name for name, watch in self.watches.items() if watch.changed()]

    def assemble(self, names: list[str]) -> None:
        """Assemble these matrices anew. After an error they still count as stale."""
        self._check_data(names)
        tensors: dict[frozenset[str], Any] = {}
        for name in names:
            self.watches[name].forget()
            form = getattr(self.forms, name)
            # Forms with the same kinds of integral share a sparsity pattern, and building it is the dearer part.
            kinds = _integral_types(form)
            with PETSc.Log.Event("FracLapAssemble"):
                tensors[kinds] = fd.assemble(form, mat_type="aij", tensor=tensors.get(kinds))
            self._split(name, tensors[kinds].petscmat)
        for tensor in tensors.values():
            tensor.petscmat.destroy()
        if _integral_types(self.forms.stiffness) != _integral_types(self.forms.mass):
            share_pattern(self._blocks["stiffness"], self._blocks["mass"])
        self.pencil = Pencil(self._blocks["stiffness"], self._blocks["mass"])
        self._check_matrices()
        self._find_modes()
        for name in names:
            self.watches[name].accept()

    def release(self) -> None:
        """Drop the matrices."""
        for watch in self.watches.values():
            watch.forget()
        self._blocks, self.couplings = {}, {}
        vars(self).pop("pencil", None)

    def function(self, values: Array, out: Any = None, dual: bool = False) -> Any:
        """A Function, or a Cofunction, with these values on this rank."""
        if out is None:
            out = fd.Cofunction(self.V.dual()) if dual else fd.Function(self.V)
        data = out.dat.data_wo
        data[...] = values.reshape(data.shape)
        return out

    def _split(self, name: str, matrix: PETSc.Mat) -> None:
        first, _ = matrix.getOwnershipRange()
        free, fixed = (
            PETSc.IS().createGeneral((first + indices).astype(PETSc.IntType), comm=matrix.comm)
            for indices in (self.boundary.free, self.boundary.fixed)
        )
        self.couplings[name] = Product(matrix.createSubMatrix(free, fixed))
        free.setBlockSize(self.boundary.block_size)
        self._blocks[name] = matrix.createSubMatrix(free, free)

    def _label(self, name: str) -> str:
        if name == "mass":
            return "`mass`"
        return "`form`" if self.forms.given["form"] else "`coefficient` or `reaction`"

    def _check_data(self, names: list[str]) -> None:
        coordinates = self.V.mesh().coordinates.dat.data_ro
        values = {name: [a for each in self.watches[name].watched for a in arrays(each)] for name in names}
        with collectively(self.V.comm):
            require_finite("the mesh's coordinates", [coordinates])
            for name in names:
                require_finite(self._label(name) + " or `nullspace`" * bool(self._nullspace.vectors), values[name])
        for name in names:
            agree_on_halos(self.V.comm, self.watches[name].watched, self.watches[name].written())
        fault = self.forms.coefficient_fault()
        with collectively(self.V.comm):
            if fault:
                raise ValueError(fault)

    def _check_matrices(self) -> None:
        pencil, comm = self.pencil, self.V.comm
        for name, product, given in ("stiffness", pencil.K, "form"), ("mass", pencil.M, "mass"):
            coupling = self.couplings[name](np.ones(len(self.boundary.fixed)))
            sums = product(np.ones(pencil.local_size))
            with collectively(comm):
                require_finite(f"the matrix of {self._label(name)} on this mesh", [sums, coupling])
            if self.forms.given[given] and not _is_symmetric(pencil, product):
                raise ValueError(f"`{given}` is unsymmetric, so its powers are not defined; pass a symmetric form")
        if anywhere(comm, (pencil.M.diagonal <= 0).any()):
            raise ValueError(MASS_NOT_DEFINITE)
        if anywhere(comm, (pencil.K.diagonal < 0).any()):
            raise ValueError(NOT_DEFINITE)

    def _find_modes(self) -> None:
        free, reaction = self.boundary.free, self.forms.reaction_load()
        anchored = np.zeros(len(free), dtype=bool)
        if reaction is not None:
            anchored = fd.assemble(reaction).dat.data_ro.ravel()[free] != 0
        modes = Modes(self.V, self.pencil, free, anchored, elastic=self.forms.given["form"])
        if self._nullspace.constant:
            modes.add_null_vector(np.sum(modes.constants, axis=0))
        for vector in self._nullspace.vectors:
            modes.add_null_vector(vector.dat.data_ro.ravel()[free])
        self.null_vectors, self.floats_in_pieces = modes.null, modes.floats_in_pieces
        dimension = self.V.mesh().topological_dimension
        self.geometry = Geometry(dimension, modes.smooth, partial(interpolations, self.V, free))


def _integral_types(form: ufl.Form) -> frozenset[str]:
    return frozenset(integral.integral_type() for integral in form.integrals())


def _is_symmetric(pencil: Pencil, product: Product) -> bool:
    """Compare the products of a matrix and its transpose with noise, row by row on the scale of the diagonal."""
    scale = np.sqrt(np.abs(product.diagonal))
    scale[scale == 0] = 1.0
    noise, transposed = product.mat.createVecs()
    noise.array[:] = pencil.noise(0) / scale
    product.mat.multTranspose(noise, transposed)
    return largest(pencil.comm, np.abs(product(noise.array) - transposed.array_r) / scale) < 1e-11
