"""A preconditioner for the Jacobian of a form that contains ``A(u)``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..checks import warn
from ..compat.solver import LongLivedPC, preconditioned_form, preconditioned_rows, problem_of, solver_context
from ..forms.conditions import DIFFERENT, Conditions, fixed_mask
from ..forms.fields import Indices, Overlap, white_noise
from ..forms.operand import operands_in
from ..nonlinear.options import FRACTIONAL_PC
from ..nonlinear.preconditioning import CONTEXT_KEY, Preconditioning
from ..operations.state import State
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from .choice import METHODS, Choice
from .factors import Factors
from .saddle import Multiplier, SaddleInverse, multiplier_fields
from .symbol import MatrixView, Probes, SymbolInverse

MATFREE_PARAMETERS: dict[str, Any] = {"mat_type": "matfree", "ksp_type": "fgmres", "ksp_rtol": 1e-7, **FRACTIONAL_PC}
"""``solver_parameters`` for Firedrake's own solvers, on a problem whose form contains ``A(u)``."""

_LOOSE = 1e-2  # the tolerance of the symbol's shifted solves where the Krylov method needs no fixed map


class FractionalPC(LongLivedPC):
    r"""Precondition a Jacobian :math:`J` by a fitted symbol, or by the factors of a sparse approximation.

    The first is :math:`S(L)^{-1} M^{-1}`, with

    .. math:: S(\lambda) = \sum_k C_k \lambda^{p_k}.

    The small matrices :math:`C_k` have a row for each field or component on the operator's space. They are fitted to
    the products of :math:`J` with a few vectors that range from smooth to rough. That suits reactions, implicit time
    steps, a second-order term, several powers and coupled fields, at any size. A pressure gets such a symbol for its
    Schur complement, and unknowns on other spaces a scaled diagonal of their mass matrix.

    Where that is slow, and this is the whole preconditioner of a :class:`FractionalSolver`, it goes over to the
    sparse approximation: :math:`J` with a few poles for each power, and a field for each pole. The option
    ``fractional_method`` can be ``symbol``, or ``stand_in`` for that approximation, in place of ``auto``. Options that
    start with ``fractional_stand_in_`` go to its LU.

    ``FractionalPC`` is the default of :class:`FractionalSolver`, and part of :data:`MATFREE_PARAMETERS`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._probes: dict[State, Probes] = {}
        self._choice: Choice | None = None
        self._fitted: SymbolInverse | None = None  # under Firedrake's own solver

    def initialize(self, pc: PETSc.PC) -> None:
        """Fit the symbol."""
        context = solver_context(pc)
        prefix, solver = (
            f"{pc.getOptionsPrefix() or ''}fractional_",
            context.appctx.get(CONTEXT_KEY) if context else None,
        )
        self._is_whole = solver is not None and solver.pc == pc
        if (method := PETSc.Options(prefix).getString("method", "auto")) not in METHODS:
            raise ValueError(f"the option {prefix}method must be one of {METHODS}, not {method!r}")
        if method == "stand_in" and not self._is_whole:
            raise ValueError(f"{prefix}method stand_in needs FractionalPC as the pc_type of a FractionalSolver itself")
        if solver is not None:
            self._solver, self._block = solver, _block_of_jacobian(pc, solver)
            is_schur = pc.getOperators()[0].getType() == "schurcomplement"
            method = "symbol" if not self._is_whole else method if solver.jacobian.calls else "stand_in"
            fit: Callable[[], SymbolInverse] = partial(_fit_block, solver, self._block, is_schur, self._probes)
            if self._is_whole and solver.jacobian.calls and (fields := multiplier_fields(solver.jacobian)):
                multipliers = [Multiplier(each, solver, f"{prefix}multiplier_") for each in fields]
                fit = partial(SaddleInverse, solver, multipliers, self._probes)
            self._choice = Choice(solver, fit, method, f"{prefix}stand_in_")
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Follow the Jacobian."""
        if self._choice is not None:
            return self._choice.update()
        matrix, form, bcs = preconditioned_form(pc)
        if not (operators := [node.operator_data for node in operands_in(form)]):
            raise ValueError('FractionalPC needs a form that contains A(u), and "mat_type": "matfree"')
        _warn_of_other_conditions(pc)
        space = form.arguments()[0].function_space()
        fixed = fixed_mask(space, bcs)
        kept = preconditioned_rows(pc, matrix, fixed)
        view = MatrixView(Product(matrix), space, fixed, operators, kept, white_noise(space))
        self._fitted = SymbolInverse(view, np.ones(len(fixed), dtype=bool), self._probes)

    def apply(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """Apply one rough function of the operator for each field, or solve once with the factors."""
        Y.array[:] = self._apply(X.array_r, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """Apply the transposed map."""
        Y.array[:] = self._apply(X.array_r, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print which inverse is in use."""
        super().view(pc, viewer)
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        inverse = self._fitted if self._choice is None else self._choice.inverse
        if isinstance(inverse, Factors):
            poles = " and ".join(map(str, inverse.poles)) or "no"
            viewer.printfASCII(
                f"  a sparse approximation with {poles} poles and {inverse.size} unknowns, factored by {inverse.package}\n"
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
        inverse, constrained = choice.inverse, solver.constrained[self._block]
        assert inverse is not None
        tol = _LOOSE if self._is_whole and solver.is_flexible else 0.0
        return np.where(constrained, load, inverse(load * ~constrained, transposed, tol))


def _block_of_jacobian(pc: PETSc.PC, solver: Preconditioning) -> Indices:
    """Return the places of a preconditioner's block in the Jacobian. The DM tells them only at the first set-up."""
    if not (overlap := Overlap(getattr(problem_of(pc), "u", None), solver.chain.u)):
        raise ValueError("FractionalPC needs whole fields of the equation itself, not a coarser or auxiliary one")
    own, theirs = overlap.places()
    return theirs[np.argsort(own)]


def _fit_block(solver: Preconditioning, block: Indices, is_schur: bool, probes: dict[State, Probes]) -> SymbolInverse:
    """Fit a symbol to a block. For a Schur complement, take that block of the whole inverse."""
    fitted = np.full(len(solver.fixed), is_schur)
    fitted[block] = True
    return SymbolInverse(MatrixView.of_jacobian(solver, block), fitted, probes)


def _warn_of_other_conditions(pc: PETSc.PC) -> None:
    """Warn if Firedrake's own solver, which cannot know the operator's conditions, has others."""
    if (problem := problem_of(pc)) is None:
        return
    nodes = [node for node in operands_in(problem.F) if node.operator_data.power > 0]
    operands = [(node.operator_data.state.system, node.u) for node in nodes]
    bcs = [bc for bc in problem.bcs if isinstance(bc, fd.DirichletBC)]
    if not problem.restrict and Conditions(problem.u, bcs, operands, inherit=False).are_contradicted():
        warn(f"{DIFFERENT}, or use FractionalSolver", UserWarning)
