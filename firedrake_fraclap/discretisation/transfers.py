"""Interpolations between the levels of a ``MeshHierarchy``, on the free degrees of freedom."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg import interface, utils
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from ..parallel.collective import anywhere
from ..quadrature.rule import Array

_COARSEST = 500  # smaller levels are left to GAMG, which also gathers them on one rank


def interpolations(V: WithGeometry, free: NDArray[np.intp]) -> list[PETSc.Mat]:
    """From fine to coarse, for as long as each mesh lies in the next.

    The list is empty unless ``V`` is scalar Lagrange on a nested hierarchy that is not extruded.
    """
    hierarchy, level = utils.get_level(V.mesh())
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return []
    if V.value_shape or V.mesh().extruded or V.ufl_element().family() not in ("Lagrange", "Q"):
        return []
    matrices = []
    for index in range(int(level) - 1, -1, -1):
        coarse = V.reconstruct(mesh=hierarchy[index])
        if coarse.dim() < _COARSEST or not _lies_in(V.mesh(), coarse.mesh(), hierarchy.fine_to_coarse_cells[index + 1]):
            break
        matrix, free = _restricted(_prolongation(coarse, V), free)
        matrices.append(matrix)
        V = coarse
    return matrices


def _prolongation(coarse: WithGeometry, fine: WithGeometry) -> PETSc.Mat:
    """Firedrake's, made without its cache of the nodes' locations, which does not follow a mesh that moves."""
    caches, name = fine.mesh().geometric_shared_data_cache, "hierarchy_physical_node_locations"
    cached = caches.pop(name, {})
    try:
        return interface.assemble_prolongation_aij(coarse, fine).petscmat
    finally:
        caches[name] = cached


def _lies_in(fine: fd.MeshGeometry, coarse: fd.MeshGeometry, parents: NDArray[np.integer]) -> bool:
    """Whether each fine cell is still in or near its parent. After a mesh has moved, Firedrake's transfer would abort.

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
    """The nodes of the coordinates, by cell, node and axis."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[mesh.coordinates.cell_node_map().values_with_halo]


def _restricted(whole: PETSc.Mat, free: NDArray[np.intp]) -> tuple[PETSc.Mat, NDArray[np.intp]]:
    """The free rows, and the columns of the coarse functions that vanish on the fixed rows, without stored zeros."""
    pointers, columns, values = whole.getValuesCSR()
    (rows, _), (_, width) = whole.getSizes()
    local = sparse.csr_array((values * (np.abs(values) > 1e-10), columns, pointers), shape=(rows, width))
    local.eliminate_zeros()
    pattern = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    matrix, sizes = (
        PETSc.Mat().createAIJ(whole.getSizes(), csr=(*pattern, data), comm=whole.comm)
        for data in (local.data, np.abs(local.data))
    )
    touched, fixed = sizes.createVecs()
    fixed.set(1.0)
    fixed.array[free] = 0.0
    sizes.multTranspose(fixed, touched)
    coarse_free = np.flatnonzero(touched.array_r == 0)
    kept = [
        PETSc.IS().createGeneral((vector.getOwnershipRange()[0] + indices).astype(PETSc.IntType), comm=whole.comm)
        for vector, indices in ((fixed, free), (touched, coarse_free))
    ]
    return matrix.createSubMatrix(*kept), coarse_free
