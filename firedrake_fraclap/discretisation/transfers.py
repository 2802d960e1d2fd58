"""Interpolations between the levels of a ``MeshHierarchy``, on the free degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.mg import interface, utils
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

_COARSEST = 500  # smaller levels are left to GAMG, which also gathers them on one rank


def interpolations(V: Any, free: NDArray[np.intp]) -> list[PETSc.Mat]:
    """From fine to coarse. The list is empty unless ``V`` is scalar Lagrange on a nested hierarchy."""
    hierarchy, level = utils.get_level(V.mesh())
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return []
    if V.value_shape or V.ufl_element().family() not in ("Lagrange", "Q"):
        return []
    matrices = []
    for index in range(int(level) - 1, -1, -1):
        coarse = V.reconstruct(mesh=hierarchy[index])
        if coarse.dim() < _COARSEST:
            break
        matrix, free = _restricted(interface.assemble_prolongation_aij(coarse, V).petscmat, free)
        matrices.append(matrix)
        V = coarse
    return matrices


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
