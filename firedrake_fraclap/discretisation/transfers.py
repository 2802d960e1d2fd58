"""The coarse levels that a space brings along, on the free degrees of freedom: lower degrees, and coarser meshes."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from firedrake import FiniteElement, FiniteElementBase, TensorProductElement
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..checks import warn
from ..compat.internals import coarser_meshes, prolongation_matrix
from ..compat.releases import MissingUpstreamName
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from ..solvers.shifted.hierarchy import Descent
from .boundary import Boundary
from .forms import scalar_element, with_scalar_element
from .modes import smooth_vectors

_COARSEST = 500  # nodes. Smaller meshes are left to GAMG, which also gathers them on one rank.
_ROUNDED_WEIGHT = 1e-10  # the weights are of order one
_CONTINUOUS = ("Lagrange", "Q")
_DISCONTINUOUS = ("Discontinuous Lagrange", "DQ")


def descents(V: WithGeometry, boundary: Boundary, elastic: bool) -> list[Descent]:
    """Return the interpolations down to degree 1, and from there down a ``MeshHierarchy``, if ``V`` has either."""
    found, free = [], boundary.free
    kinds = (False, lower_degrees, _embedding), (True, _on_coarser_meshes, prolongation_matrix)
    for geometric, spaces, transfer in kinds:
        matrices = []
        try:
            for coarse in spaces(V):
                scalar = transfer(_one_component(coarse), _one_component(V))
                matrix, coarse_free = _restricted(scalar, V.block_size, free, boundary.block_size)
                if not anywhere(V.comm, len(coarse_free)):
                    break
                matrices.append(matrix)
                V, free = coarse, coarse_free
        except MissingUpstreamName as error:
            warn(f"GAMG makes the coarse levels, because {error}", RuntimeWarning)
        if matrices:
            found.append(Descent(matrices, smooth_vectors(V, free, elastic), geometric))
    return found


def lower_degrees(V: WithGeometry) -> Iterator[WithGeometry]:
    """Yield the continuous part of a discontinuous ``V``, and then spaces of half the degree, rounded up."""
    element = scalar_element(V)
    while (lower := _lower(element)) is not None:
        element = lower
        yield fd.FunctionSpace(V.mesh(), with_scalar_element(V, lower))


def _one_component(V: WithGeometry) -> WithGeometry:
    """Return the scalar space of each component of ``V``, which numbers its nodes as ``V`` does."""
    return fd.FunctionSpace(V.mesh(), scalar_element(V))


def _lower(element: FiniteElementBase) -> FiniteElementBase | None:
    """Return the next coarser element, if there is one. On an extruded mesh each direction has its own degree."""
    factors = element.factor_elements if isinstance(element, TensorProductElement) else [element]
    if not all(type(each) is FiniteElement and each.family() in _CONTINUOUS + _DISCONTINUOUS for each in factors):
        return None
    degrees, continuous = [each.degree() for each in factors], all(each.family() in _CONTINUOUS for each in factors)
    if min(degrees) == 0 or (continuous and max(degrees) == 1):
        return None
    lower = [
        FiniteElement("Lagrange", each.cell, (degree + 1) // 2 if continuous else degree)
        for each, degree in zip(factors, degrees, strict=True)
    ]
    return TensorProductElement(*lower) if isinstance(element, TensorProductElement) else lower[0]


def _embedding(coarse: WithGeometry, fine: WithGeometry) -> PETSc.Mat:
    return fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine), mat_type="aij").petscmat


def _on_coarser_meshes(V: WithGeometry) -> Iterator[WithGeometry]:
    """Yield ``V`` on each coarser mesh of its hierarchy, for as long as the finer mesh still lies in that one."""
    if V.mesh().extruded or V.ufl_element().family() not in _CONTINUOUS:
        return
    fine = V.mesh()
    for mesh, parents in coarser_meshes(fine):
        coarse = V.reconstruct(mesh=mesh)
        if coarse.dim() < _COARSEST * V.block_size or not _lies_in(fine, mesh, parents):
            return
        yield coarse
        fine = mesh


def _lies_in(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, parents: NDArray[np.integer]) -> bool:
    """Return whether each fine cell is still in or near its parent. Otherwise Firedrake's transfer would abort.

    The convex hull of points ``v`` with mean zero lies in the ellipsoid ``x·C⁻¹x ≤ 1``, where ``C = Σ v vᵀ``.
    """
    children, corners, parents = _cell_points(fine), _cell_points(coarse), parents[: fine.cell_set.size, 0]
    if anywhere(fine.comm, (parents < 0).any()):
        return False
    centres = corners.mean(axis=1, keepdims=True)
    spreads = (corners - centres).transpose(0, 2, 1) @ (corners - centres)
    thickness = 1e-2 if coarse.geometric_dimension > coarse.topological_dimension else 1e-14  # of a surface, squared
    spreads += thickness * np.trace(spreads, axis1=1, axis2=2)[:, None, None] * np.eye(corners.shape[2])
    offsets = children[: len(parents)] - centres[parents]
    distances = np.einsum("cvi,cvi->cv", offsets @ np.linalg.inv(spreads)[parents], offsets)
    return not anywhere(fine.comm, not (distances <= 1).all())


def _cell_points(mesh: fd.MeshGeometry) -> Array:
    """Return the nodes of a mesh's coordinates, indexed by cell, node and axis."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[mesh.coordinates.cell_node_map().values_with_halo]


def _restricted(
    scalar: PETSc.Mat, components: int, free: NDArray[np.intp], block_size: int
) -> tuple[PETSc.Mat, NDArray[np.intp]]:
    """Return a scalar interpolation for all components, without stored zeros, and the free coarse degrees of freedom.

    The matrix has the free rows, and the columns of the coarse functions that vanish on the fixed rows.
    """
    pointers, columns, values = scalar.getValuesCSR()
    (rows, _), (_, width) = scalar.getSizes()
    local = sparse.csr_array((values * (np.abs(values) > _ROUNDED_WEIGHT), columns, pointers), shape=(rows, width))
    local.eliminate_zeros()
    if components > 1:
        local = sparse.kron(local, sparse.identity(components), format="csr")
    shape = [(components * own, components * whole) for own, whole in scalar.getSizes()]
    pattern = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    matrix, sizes = (
        PETSc.Mat().createAIJ(shape, csr=(*pattern, data), comm=scalar.comm)
        for data in (local.data, np.abs(local.data))
    )
    touched, fixed = sizes.createVecs()
    fixed.set(1.0)
    fixed.array[free] = 0.0
    sizes.multTranspose(fixed, touched)
    coarse_free = np.flatnonzero(touched.array_r == 0)
    kept = [
        PETSc.IS().createGeneral((vector.getOwnershipRange()[0] + indices).astype(PETSc.IntType), comm=scalar.comm)
        for vector, indices in ((fixed, free), (touched, coarse_free))
    ]
    for each in kept:
        each.setBlockSize(block_size)
    return matrix.createSubMatrix(*kept), coarse_free
