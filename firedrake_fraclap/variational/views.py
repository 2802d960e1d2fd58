"""What a preconditioner can learn of the matrix that PETSc gives it, whichever solver that came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.functionspaceimpl import WithGeometry
from firedrake.matrix_free.operators import ImplicitMatrixContext
from numpy.typing import NDArray
from petsc4py import PETSc

from ..discretisation.boundary import Boundary
from ..solvers.pencil import Product
from .conditions import by_field, fixed_mask
from .jacobian import Jacobian, SubMatrix, local_values
from .operand import OperatorData, operands_in


@dataclass(frozen=True)
class MatrixView:
    """The ``kept`` local rows and columns of a ``whole`` matrix on ``space``, or all if that is ``None``.

    ``operators`` are those in its form, and ``fixed`` marks the unknowns under Dirichlet conditions.
    """

    whole: PETSc.Mat
    space: WithGeometry
    fixed: NDArray[np.bool_]
    operators: list[OperatorData]
    kept: NDArray[np.integer] | None


def view_of(pc: PETSc.PC) -> MatrixView:
    """That of a preconditioner's matrix."""
    matrix, kept = pc.getOperators()[1], None
    solver = firedrake_solver(pc)
    if matrix.getType() == "submatrix" and solver is not None:
        view = _firedrake_view(pc, solver._pjac.petscmat)
        return replace(view, kept=_inactive_set(matrix, view))
    if isinstance(block := _context(matrix), SubMatrix):
        matrix, kept = block.whole, block.rows
    if isinstance(jacobian := _context(matrix), Jacobian):
        return MatrixView(matrix, jacobian.space, jacobian.fixed, [link.data for link in jacobian.chain.links], kept)
    return _firedrake_view(pc, matrix)


def firedrake_solver(pc: PETSc.PC) -> fd.solving_utils._SNESContext | None:
    """The context of the Firedrake solver that a preconditioner works for, if any."""
    dm = pc.getDM()
    return dmhooks.get_appctx(dm) if dm else None


def _context(matrix: PETSc.Mat) -> Any:
    return matrix.getPythonContext() if matrix.getType() == "python" else None


def _firedrake_view(pc: PETSc.PC, matrix: PETSc.Mat) -> MatrixView:
    if isinstance(context := _context(matrix), ImplicitMatrixContext):
        form, bcs = context.a, list(context.row_bcs)
    elif (solver := firedrake_solver(pc)) is not None:
        form, bcs = solver.Jp or solver.J, [bc for bc in solver.bcs_Jp if isinstance(bc, fd.DirichletBC)]
    else:
        raise ValueError(
            "this preconditioner needs a form; use it in a Firedrake solver, or a FractionalSolver without Jp"
        )
    space = form.arguments()[0].function_space()
    fixed = fixed_mask([Boundary(field, own) for field, own in zip(space, by_field(space, bcs), strict=True)])
    return MatrixView(matrix, space, fixed, [node.operator_data for node in operands_in(form)], None)


def _inactive_set(submatrix: PETSc.Mat, view: MatrixView) -> NDArray[np.intp]:
    """Where each row of a virtual submatrix lies in the whole, which petsc4py does not tell.

    So the rows' numbers are multiplied by it, and read where the whole matrix received them. It zeroes those on
    fixed unknowns, which may be taken in any order, for the matrix is the identity there.
    """
    count = submatrix.getLocalSize()[0]
    Product(submatrix)(np.arange(1.0, count + 1))
    received = np.rint(local_values(_context(view.whole)._x) * ~view.fixed).astype(np.intp)
    places = np.full(count, -1)
    places[received[received > 0] - 1] = np.flatnonzero(received)
    places[places < 0] = np.flatnonzero(view.fixed)[: np.count_nonzero(places < 0)]
    return places
