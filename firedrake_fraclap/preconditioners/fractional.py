"""A preconditioner for the Jacobian of a form that contains ``A(u)``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..checks import warn
from ..forms.conditions import DIFFERENT, Conditions
from ..forms.fields import Indices
from ..forms.operand import operands_in
from ..nonlinear.options import FRACTIONAL_PC
from ..nonlinear.preconditioning import Preconditioning
from ..operations.state import State
from ..quadrature.rule import Array
from .choice import METHODS, Choice
from .factors import Factors
from .lifetime import Context
from .saddle import Multiplier, SaddleInverse, multiplier_fields
from .symbol_fit import Probes
from .symbol_inverse import SymbolInverse
from .views import block_of_jacobian, firedrake_solver, our_solver, view_of_form, view_of_jacobian

MATFREE_PARAMETERS: dict[str, Any] = {"mat_type": "matfree", "ksp_type": "fgmres", "ksp_rtol": 1e-7, **FRACTIONAL_PC}
"""``solver_parameters`` for Firedrake's own solvers, on a problem whose form contains ``A(u)``."""

_LOOSE = 1e-2  # the tolerance of the symbol's shifted solves where the Krylov method needs no fixed map


class FractionalPC(Context, fd.PCBase):
    r"""Precondition a Jacobian :math:`J` by a fitted symbol, or by the factors of a sparse stand-in.

    The first is :math:`S(L)^{-1} M^{-1}`, with

    .. math:: S(\lambda) = \sum_k C_k \lambda^{p_k}.

    The small matrices :math:`C_k` have a row for each field or component on the operator's space. They are fitted to
    the products of :math:`J` with a few vectors that range from smooth to rough. That suits reactions, implicit time
    steps, a second-order term, several powers and coupled fields, at any size. A pressure gets such a symbol for its
    Schur complement, and unknowns on other spaces a scaled diagonal of their mass matrix.

    Where that is slow, and this is the whole preconditioner of a :class:`FractionalSolver`, it goes over to the
    stand-in: :math:`J` with a few poles for each power, and a field for each pole. The option ``fractional_method``
    can be ``symbol`` or ``stand_in`` in place of ``auto``. Those that start with ``fractional_stand_in_`` go to its LU.

    It is the default of :class:`FractionalSolver`, and part of :data:`MATFREE_PARAMETERS`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._probes: dict[State, Probes] = {}
        self._choice: Choice | None = None
        self._fitted: SymbolInverse | None = None  # under Firedrake's own solver

    def initialize(self, pc: PETSc.PC) -> None:
        """Fit the symbol."""
        prefix, solver = f"{pc.getOptionsPrefix() or ''}fractional_", our_solver(pc)
        self._is_whole = solver is not None and solver.pc == pc
        if (method := PETSc.Options(prefix).getString("method", "auto")) not in METHODS:
            raise ValueError(f"the option {prefix}method must be one of {METHODS}, not {method!r}")
        if method == "stand_in" and not self._is_whole:
            raise ValueError(f"{prefix}method stand_in needs FractionalPC as the pc_type of a FractionalSolver itself")
        if solver is not None:
            self._solver, self._block = solver, block_of_jacobian(pc, solver)
            is_schur = pc.getOperators()[0].getType() == "schurcomplement"
            method = "symbol" if not self._is_whole else method if solver.jacobian.links else "stand_in"
            fit: Callable[[], SymbolInverse] = partial(_fit_block, solver, self._block, is_schur, self._probes)
            if self._is_whole and solver.jacobian.links and (fields := multiplier_fields(solver.jacobian)):
                multipliers = [Multiplier(each, solver, f"{prefix}multiplier_") for each in fields]
                fit = partial(SaddleInverse, solver, multipliers, self._probes)
            self._choice = Choice(solver, fit, method, f"{prefix}stand_in_")
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Follow the Jacobian."""
        if self._choice is not None:
            return self._choice.update()
        view = view_of_form(pc)
        if not view.operators:
            raise ValueError('FractionalPC needs a form that contains A(u), and "mat_type": "matfree"')
        _warn_of_other_conditions(pc)
        self._fitted = SymbolInverse(view, np.ones(len(view.fixed), dtype=bool), self._probes)

    def apply(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """One rough function of the operator for each field, or one solve with the factors."""
        Y.array[:] = self._apply(X.array_r, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """The same with the transpose."""
        Y.array[:] = self._apply(X.array_r, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print which of the two ran."""
        super().view(pc, viewer)
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        inverse = self._fitted if self._choice is None else self._choice.inverse
        if isinstance(inverse, Factors):
            poles = " and ".join(map(str, inverse.poles)) or "no"
            viewer.printfASCII(
                f"  a sparse stand-in with {poles} poles and {inverse.size} unknowns, factored by {inverse.package}\n"
            )
        for fit in inverse.fits if isinstance(inverse, SymbolInverse) else []:
            viewer.printfASCII(f"  inverts M S(L), with the symbol S fitted to the Jacobian:\n{fit.symbol}")
        for symbol in inverse.complements if isinstance(inverse, SaddleInverse) else []:
            viewer.printfASCII(f"  and takes S(L) M^-1 for the inverse of a Schur complement:\n{symbol}")

    def _apply(self, load: Array, transposed: bool) -> Array:
        if self._choice is None:
            assert self._fitted is not None
            return self._fitted(load, transposed)
        return self._solver.guard(self._apply_choice, self._choice, load, transposed, size=len(load))

    def _apply_choice(self, choice: Choice, load: Array, transposed: bool) -> Array:
        solver = self._solver
        solver.finite(load)
        if self._is_whole and solver.progress is not None:
            choice.watch(solver.progress)
        inverse, held = choice.inverse, solver.held[self._block]
        assert inverse is not None
        if isinstance(inverse, Factors):
            return np.where(held, load, inverse(load * ~held, transposed))
        return np.where(
            held, load, inverse(load * ~held, transposed, _LOOSE if self._is_whole and solver.is_flexible else 0.0)
        )


def _fit_block(solver: Preconditioning, block: Indices, is_schur: bool, probes: dict[State, Probes]) -> SymbolInverse:
    """A block of the whole inverse is the inverse of a Schur complement."""
    fitted = np.full(len(solver.fixed), is_schur)
    fitted[block] = True
    return SymbolInverse(view_of_jacobian(solver, block), fitted, probes)


def _warn_of_other_conditions(pc: PETSc.PC) -> None:
    """Under Firedrake's own solver, which cannot know what the operator's conditions are."""
    solver = firedrake_solver(pc)
    if solver is None:
        return
    problem = solver._problem
    nodes = [node for node in operands_in(problem.F) if node.operator_data.power > 0]
    operands = [(node.operator_data.state.system, node.u) for node in nodes]
    bcs = [bc for bc in problem.bcs if isinstance(bc, fd.DirichletBC)]
    if not problem.restrict and Conditions(problem.u, bcs, operands, inherit=False).are_contradicted():
        warn(f"{DIFFERENT}, or use FractionalSolver", UserWarning)
