"""The vectors that the operator maps to zero or nearly so."""

from __future__ import annotations

import itertools
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..parallel.collective import total
from ..quadrature.rule import Array
from ..solvers.pencil import Pencil


def check_nullspace(V: WithGeometry, nullspace: object) -> tuple[list[fd.Function], bool]:
    """The vectors of a given null space, and whether it holds the constant too."""
    if nullspace is None:
        return [], False
    if not isinstance(nullspace, fd.VectorSpaceBasis):
        raise TypeError(f"nullspace must be a VectorSpaceBasis, not {type(nullspace).__name__}")
    # The public nullspace() would insist on orthonormal vectors, which we do not need.
    vectors, constant = list(nullspace._vecs), bool(nullspace._constant)
    if any(vector.function_space() != V for vector in vectors):
        raise ValueError("nullspace holds a Function from another space or mesh; build its vectors on V")
    return vectors, constant


def constants(V: WithGeometry) -> list[Array]:
    """The constant 1 in each component of ``V``."""
    one = _represent(V, fd.Constant(np.ones(V.value_shape))).reshape(-1, V.block_size)
    return [(one * unit).ravel() for unit in np.eye(V.block_size)]


def rotations(V: WithGeometry) -> list[Array]:
    """The rigid rotations, if ``V`` could hold displacements."""
    dimension = V.mesh().geometric_dimension
    if V.value_shape != (dimension,) or V.block_size != dimension:
        return []
    x = _represent(V, fd.SpatialCoordinate(V.mesh())).reshape(-1, dimension)
    axes = np.eye(dimension)
    pairs = itertools.combinations(range(dimension), 2)
    return [(np.outer(x[:, i], axes[j]) - np.outer(x[:, j], axes[i])).ravel() for i, j in pairs]


def orthonormal(pencil: Pencil, vectors: list[Array]) -> list[Array]:
    """A Euclidean orthonormal basis of the span, as PETSc wants for a near null space."""
    basis: list[Array] = []
    for vector in vectors:
        before = pencil.dot(vector, vector)
        for _ in range(2 if basis else 0):
            vector = vector - total(pencil.comm, np.array(basis) @ vector) @ np.array(basis)
        after = pencil.dot(vector, vector)
        if after > 1e-16 * before:
            basis.append(vector / after**0.5)
    return basis


def _represent(V: WithGeometry, expression: Any) -> Array:
    try:
        function = fd.Function(V).interpolate(expression)
    except NotImplementedError:  # the element has no dual basis to interpolate with
        function = fd.Function(V).project(expression, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    return function.dat.data_ro.ravel()
