"""A preconditioner for the Jacobian of a form that contains ``A(u)``."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from petsc4py import PETSc

from ..checks import warn
from ..discretisation.boundary import Boundary
from .conditions import DIFFERENT, by_field, differ, operators_by_field
from .context import Context
from .operand import operands_in
from .symbol_inverse import Probes, SymbolInverse
from .views import firedrake_solver, view_of

MATFREE_PARAMETERS: dict[str, Any] = {
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-7,
    "pc_type": "python",
    "pc_python_type": "firedrake_fraclap.FractionalPC",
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
        self._probes: Probes | None = None
        self._inverse: SymbolInverse | None = None

    def initialize(self, pc: PETSc.PC) -> None:
        """Fit the symbol."""
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Fit it again."""
        view = view_of(pc)
        if not view.operators:
            raise ValueError('FractionalPC needs a form that contains A(u), and "mat_type": "matfree"')
        _warn_of_other_conditions(pc)
        self._inverse = SymbolInverse(view, self._probes)
        self._probes = self._inverse.probes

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
            viewer.printfASCII(f"  inverts M S(L), with the symbol S fitted to the Jacobian:\n{self._inverse.symbol}")


def _warn_of_other_conditions(pc: PETSc.PC) -> None:
    """Under Firedrake's own solver, which cannot know what the operator's conditions are."""
    solver = firedrake_solver(pc)
    if solver is None:
        return
    problem, space = solver._problem, solver._problem.u.function_space()
    operators = operators_by_field(problem.u, [(node.operator_data, node.u) for node in operands_in(problem.F)])
    bcs = [bc for bc in problem.bcs if isinstance(bc, fd.DirichletBC)]
    for field, own, others in zip(space, by_field(space, bcs) if any(operators) else [], operators, strict=False):
        if any(differ(Boundary(field, own), other) for other in others):
            warn(f"{DIFFERENT}, or use FractionalSolver", UserWarning)
