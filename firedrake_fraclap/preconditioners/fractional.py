"""A preconditioner for the Jacobian of a form that contains ``A(u)``."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..checks import warn
from ..operations.state import State
from ..variational.conditions import DIFFERENT, Conditions
from ..variational.fields import Indices
from ..variational.operand import operands_in
from ..variational.options import FRACTIONAL_PC
from .context import Context
from .symbol_inverse import Probes, SymbolInverse
from .views import block_of_jacobian, firedrake_solver, our_solver, view_of_form, view_of_jacobian

MATFREE_PARAMETERS: dict[str, Any] = {
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-7,
    **FRACTIONAL_PC,
}
"""``solver_parameters`` for Firedrake's own solvers, on a problem whose form contains ``A(u)``."""


class FractionalPC(Context, fd.PCBase):
    r"""Precondition a Jacobian :math:`J` by :math:`S(L)^{-1} M^{-1}`, for a fitted symbol :math:`S`.

    .. math:: S(\lambda) = \sum_k C_k \lambda^{p_k}

    The small matrices :math:`C_k` have a row for each field on the operator's space. They are fitted at every Newton
    step, to the products of :math:`J` with a few vectors that range from smooth to rough. That suits reactions,
    implicit time steps, a second-order term, several powers and coupled fields, in a number of iterations that does
    not depend on the mesh. Unknowns on other spaces get a scaled diagonal of their mass matrix.

    It is the default of :class:`FractionalSolver`, and part of :data:`MATFREE_PARAMETERS`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._probes: dict[State, Probes] = {}
        self._inverse: SymbolInverse | None = None
        self._block: Indices | None = None

    def initialize(self, pc: PETSc.PC) -> None:
        """Fit the symbol."""
        if (solver := our_solver(pc)) is not None:
            self._solver, self._block = solver, block_of_jacobian(pc, solver)
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Fit it again."""
        view = view_of_form(pc) if self._block is None else view_of_jacobian(self._solver, self._block)
        if self._block is None:
            if not view.operators:
                raise ValueError('FractionalPC needs a form that contains A(u), and "mat_type": "matfree"')
            _warn_of_other_conditions(pc)
        # A block of the whole inverse is the inverse of a Schur complement.
        fitted = np.full(len(view.fixed), self._block is None or pc.getOperators()[0].getType() == "schurcomplement")
        fitted[view.kept] = True
        self._inverse = SymbolInverse(view, fitted, self._probes)

    def apply(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """One rough function of the operator for each field."""
        assert self._inverse is not None
        Y.array[:] = self._inverse(X.array_r, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """The same with the transposed symbol."""
        assert self._inverse is not None
        Y.array[:] = self._inverse(X.array_r, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the fitted symbol."""
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self._inverse is not None:
            for fit in self._inverse.fits:
                viewer.printfASCII(f"  inverts M S(L), with the symbol S fitted to the Jacobian:\n{fit.symbol}")


def _warn_of_other_conditions(pc: PETSc.PC) -> None:
    """Under Firedrake's own solver, which cannot know what the operator's conditions are."""
    solver = firedrake_solver(pc)
    if solver is None:
        return
    problem = solver._problem
    operands = [(node.operator_data.state.system, node.u) for node in operands_in(problem.F)]
    bcs = [bc for bc in problem.bcs if isinstance(bc, fd.DirichletBC)]
    if not problem.restrict and Conditions(problem.u, bcs, operands, inherit=False).are_contradicted():
        warn(f"{DIFFERENT}, or use FractionalSolver", UserWarning)
