"""The null space of the operator, and the near null space for multigrid."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from numpy.typing import NDArray

from ..compat.internals import basis_contents
from ..parallel.collective import total
from ..quadrature.rule import Array
from ..solvers.nullspace import NullSpace, NullVectors, floating_constants, null_defect
from ..solvers.pencil import EPS, Pencil

_NULL = 1e-10  # the defect that a given null vector may have
_NEW = 1e-8  # the share of a vector outside a basis that still has half its digits
_ROUNDING = 30 * EPS  # what interpolation and assembly leave in each number, relative to the largest in the cell


@dataclass(frozen=True)
class GivenNullSpace:
    """The user's null vectors, and whether the constant is one too."""

    vectors: list[fd.Function]
    constant: bool


def check_nullspace(V: WithGeometry, nullspace: object) -> GivenNullSpace:
    """Return the checked contents of the argument ``nullspace``."""
    if nullspace is None:
        return GivenNullSpace([], constant=False)
    if not isinstance(nullspace, fd.VectorSpaceBasis):
        raise TypeError(f"nullspace must be a VectorSpaceBasis, not {type(nullspace).__name__}")
    vectors, constant = basis_contents(nullspace)
    if any(vector.function_space() != V for vector in vectors):
        raise ValueError("nullspace holds a Function from another space or mesh; build its vectors on V")
    return GivenNullSpace(vectors, constant)


class Modes:
    """The null space of a pencil on the ``free`` degrees of freedom of ``V``, and the smooth vectors for multigrid.

    The constants on pieces without an ``anchored`` unknown are tried, and the rotations count as smooth if the
    operator may be ``elastic``.
    """

    def __init__(
        self, V: WithGeometry, pencil: Pencil, free: NDArray[np.intp], anchored: NDArray[np.bool_], elastic: bool
    ) -> None:
        self._V, self._pencil = V, pencil
        self.constants = [constant[free] for constant in _constants(V)]
        self.null: list[NullVectors] = floating_constants(pencil, self.constants, anchored)
        self.floats_in_pieces = any(each.count > 1 for each in self.null)
        self.smooth = smooth_vectors(V, free, elastic, self.constants)

    def add_null_vector(self, given: Array) -> None:
        """Check a vector of the user's, and add what is new in it.

        In map coordinates a rotation is nearly all translation. What is left without that is only as exact as the
        large numbers were, so it is replaced by a rotation about the mesh's centre if those differ by rounding.
        """
        pencil, known = self._pencil, NullSpace(self._pencil, self.null)
        size, remoteness = pencil.length(given), _remoteness(self._V.mesh())
        if not size or not null_defect(pencil, given) <= _NULL + _ROUNDING * remoteness:
            raise ValueError(
                "nullspace holds a vector that is zero or that the operator does not map to zero; "
                "remove it, or pass bcs=None if the boundary is meant to be free"
            )
        vector = given.copy()
        for _ in range(2):
            known.remove(vector)
        left = pencil.length(vector)
        if left <= _NULL * size:
            return
        rough = _rough_part(pencil.comm, self.smooth, vector)
        if pencil.length(rough) <= _ROUNDING * size:
            vector -= rough
        if null_defect(pencil, vector) <= _NULL + _ROUNDING * max(size / left, remoteness):
            self.null.append(NullVectors(vector, np.zeros(len(vector), dtype=np.intp), 1))
            _extend(pencil.comm, self.smooth, vector)


def smooth_vectors(
    V: WithGeometry, free: NDArray[np.intp], elastic: bool, constants: list[Array] | None = None
) -> list[Array]:
    """Return the near null space on the ``free`` unknowns: the constants and, if ``elastic``, the rigid rotations.

    The vectors are orthonormal in the Euclidean product, as PETSc wants. The ``constants`` may be known already.
    """
    basis: list[Array] = []
    constants = constants or [constant[free] for constant in _constants(V)]
    for vector in [*constants, *(rotation[free] for rotation in (_rotations(V) if elastic else []))]:
        _extend(V.comm, basis, vector)
    return basis


def _extend(comm: MPI.Comm, basis: list[Array], vector: Array) -> None:
    """Append to an orthonormal basis the part of a vector that is orthogonal to it, unless that is rounding."""
    rough = _rough_part(comm, basis, vector)
    size, whole = np.sqrt(total(comm, [rough @ rough, vector @ vector]))
    if size > _NEW * whole:
        basis.append(rough / size)


def _rough_part(comm: MPI.Comm, basis: list[Array], vector: Array) -> Array:
    """Return the part of a vector that is orthogonal to an orthonormal basis."""
    rows = np.reshape(basis, (len(basis), len(vector)))
    for _ in range(2):
        vector = vector - total(comm, rows @ vector) @ rows
    return vector


def _constants(V: WithGeometry) -> list[Array]:
    """Return the constant 1 in each component of ``V``."""
    one = _represent(V, fd.Constant(np.ones(V.value_shape))).reshape(-1, V.block_size)
    return [(one * unit).ravel() for unit in np.eye(V.block_size)]


def _rotations(V: WithGeometry) -> list[Array]:
    """Return the rigid rotations about the mesh's centre, if ``V`` could hold displacements."""
    dimension = V.mesh().geometric_dimension
    if V.value_shape != (dimension,) or V.block_size != dimension:
        return []
    centred = fd.Function(V.mesh().coordinates.function_space())
    centred.dat.data_wo[...] = V.mesh().coordinates.dat.data_ro - bounding_box(V.mesh()).mean(axis=0)
    x, axes = _represent(V, centred).reshape(-1, dimension), np.eye(dimension)
    pairs = itertools.combinations(range(dimension), 2)
    return [(np.outer(x[:, i], axes[j]) - np.outer(x[:, j], axes[i])).ravel() for i, j in pairs]


def bounding_box(mesh: fd.MeshGeometry) -> Array:
    """Return the lowest and the highest corner of a mesh, as two rows."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    minus_lowest, highest = total(mesh.comm, np.max([-points, points], axis=1, initial=-np.inf), MPI.MAX)
    return np.array([-minus_lowest, highest])


def _remoteness(mesh: fd.MeshGeometry) -> float:
    """Return the largest coordinate over the extent of the mesh, by which rounding in the coordinates grows."""
    box = bounding_box(mesh)
    return float(np.abs(box).max() / np.ptp(box, axis=0).max())


def _represent(V: WithGeometry, expression: ufl.core.expr.Expr) -> Array:
    try:
        function = fd.Function(V).interpolate(expression)
    except NotImplementedError:  # the element has no dual basis to interpolate with
        function = fd.Function(V).project(expression, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    return function.dat.data_ro.ravel()
