"""What a preconditioner can learn of the matrix that PETSc gives it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.functionspaceimpl import WithGeometry
from firedrake.matrix_free.operators import ImplicitMatrixContext
from petsc4py import PETSc

from ..forms.conditions import fixed_mask, given_pieces
from ..forms.fields import Indices, Mask, Overlap, local_values
from ..forms.operand import operands_in
from ..nonlinear.preconditioning import CONTEXT_KEY, Preconditioning
from ..operations.state import Snapshot, State
from ..quadrature.rule import Array
from ..solvers.pencil import Product


class Operator(Protocol):
    """An operator in a form, as it was last evaluated."""

    state: State
    snapshot: Snapshot
    power: float


@dataclass(frozen=True)
class MatrixView:
    """The ``kept`` local rows and columns of a matrix on ``space``, with the whole of which ``product`` multiplies.

    ``operators`` are those in its form, and ``fixed`` marks the unknowns under Dirichlet conditions.
    ``noise`` is a vector of normal random numbers.
    """

    product: Callable[[Array], Array]
    space: WithGeometry
    fixed: Mask
    operators: list[Operator]
    kept: Indices
    noise: Array


def firedrake_solver(pc: PETSc.PC) -> fd.solving_utils._SNESContext | None:
    """The context of the Firedrake solver that a preconditioner works for, if any."""
    dm = pc.getDM()
    return dmhooks.get_appctx(dm) if dm else None


def our_solver(pc: PETSc.PC) -> Preconditioning | None:
    """What it gets of a ``FractionalSolver``, if it works for one."""
    solver = firedrake_solver(pc)
    return None if solver is None else solver.appctx.get(CONTEXT_KEY)


def block_of_jacobian(pc: PETSc.PC, solver: Preconditioning) -> Indices:
    """Its places in the Jacobian of a ``FractionalSolver``. The DM tells that only at the first set-up."""
    overlap = Overlap(firedrake_solver(pc)._x, solver.unknown)  # type: ignore[union-attr]
    if not overlap:
        raise ValueError(
            "this preconditioner needs whole fields of the equation itself, not a coarser or auxiliary one"
        )
    own, theirs = overlap.places()
    return theirs[np.argsort(own)]


def view_of_jacobian(solver: Preconditioning, kept: Indices) -> MatrixView:
    """That of a block of it."""
    space, noise = solver.jacobian.space, solver.members(_noise(solver.jacobian.space, len(solver.fixed)))
    links: list[Any] = solver.jacobian.links
    return MatrixView(lambda x: solver.jacobian(solver.members(x)), space, solver.fixed, links, kept, noise)


def view_of_form(pc: PETSc.PC) -> MatrixView:
    """That of a matrix of Firedrake's, or of the inactive set that PETSc has taken from one."""
    matrix, solver = pc.getOperators()[1], firedrake_solver(pc)
    if matrix.getType() == "submatrix" and solver is not None:
        view = _whole_view(pc, solver._pjac.petscmat)
        return replace(view, kept=_inactive_set(matrix, solver._pjac.petscmat, view.fixed))
    return _whole_view(pc, matrix)


def _whole_view(pc: PETSc.PC, matrix: PETSc.Mat) -> MatrixView:
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    if isinstance(context, ImplicitMatrixContext):
        form, bcs = context.a, list(context.row_bcs)
    elif (solver := firedrake_solver(pc)) is not None:
        form, bcs = solver.Jp or solver.J, [bc for bc in solver.bcs_Jp if isinstance(bc, fd.DirichletBC)]
    else:
        raise ValueError("this preconditioner needs a form; use it in a FractionalSolver or in a solver of Firedrake's")
    space = form.arguments()[0].function_space()
    fixed, operators = fixed_mask(space, given_pieces(space, bcs)), [node.operator_data for node in operands_in(form)]
    return MatrixView(Product(matrix), space, fixed, list(operators), np.arange(len(fixed)), _noise(space, len(fixed)))


def _noise(space: WithGeometry, size: int) -> Array:
    return np.random.default_rng(space.comm.rank).standard_normal(size)


def _inactive_set(submatrix: PETSc.Mat, whole: PETSc.Mat, fixed: Mask) -> Indices:
    """Where each row of a virtual submatrix lies in the whole, which petsc4py does not tell.

    So the rows' numbers are multiplied by it, and read where the whole matrix received them. It zeroes those on
    fixed unknowns, which may be taken in any order, for the matrix is the identity there.
    """
    count = submatrix.getLocalSize()[0]
    Product(submatrix)(np.arange(1.0, count + 1))
    received = np.rint(local_values(whole.getPythonContext()._x) * ~fixed).astype(np.intp)
    places = np.full(count, -1)
    places[received[received > 0] - 1] = np.flatnonzero(received)
    places[places < 0] = np.flatnonzero(fixed)[: np.count_nonzero(places < 0)]
    return places
