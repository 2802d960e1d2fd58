"""A linear operation on Functions as an assembled Firedrake matrix."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.matrix import Matrix
from petsc4py import PETSc
from ufl.argument import BaseArgument

from ..compat.storage import Field, vector_layout

LARGEST_FULL = 1500


def full_matrix(arguments: tuple[BaseArgument, BaseArgument], apply: Callable[[Field], Field]) -> Matrix:
    """The matrix whose columns are the results of ``apply`` on the basis of the second argument's space."""
    spaces = [argument.function_space() for argument in arguments]
    sizes = [vector_layout(space).getSizes() for space in spaces]
    (local_rows, rows), (local_columns, columns) = sizes
    if max(rows, columns) > LARGEST_FULL:
        raise ValueError(
            f"the Jacobian of A(u) is a full matrix, and is not assembled for over {LARGEST_FULL} unknowns; pass "
            'solver_parameters=firedrake_fraclap.MATFREE_PARAMETERS, or at least "mat_type": "matfree"'
        )
    values, unit = np.empty((local_rows, columns)), fd.Function(spaces[1])
    for j in range(columns):
        with unit.dat.vec_wo as vector:
            vector.array[:] = np.arange(*vector.getOwnershipRange()) == j
        with apply(unit).dat.vec_ro as vector:
            values[:, j] = vector.array_r
    matrix = PETSc.Mat().createAIJ(sizes, nnz=(local_columns, columns - local_columns), comm=spaces[0].comm)
    matrix.setValues(range(*matrix.getOwnershipRange()), range(columns), values)
    matrix.assemble()
    return Matrix(arguments, matrix)
