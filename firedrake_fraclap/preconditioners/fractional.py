"""A preconditioner for the Jacobian of a form that contains ``A(u)``."""

from __future__ import annotations

import math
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
from ..nonlinear.preconditioning import CONTEXT_KEY, Preconditioning, Progress
from ..operations.state import State
from ..parallel.collective import anywhere
from ..parallel.groups import collect_garbage
from ..quadrature.rule import Array
from ..solvers.pencil import Product
from .factors import Factors, NoFactors
from .saddle import Multiplier, SaddleInverse, multiplier_fields
from .symbol import MatrixView, Probes, SymbolInverse

MATFREE_PARAMETERS: dict[str, Any] = {"mat_type": "matfree", "ksp_type": "fgmres", "ksp_rtol": 1e-7, **FRACTIONAL_PC}
"""``solver_parameters`` for Firedrake's own solvers, on a problem whose form contains ``A(u)``."""

_METHODS = ("auto", "symbol", "stand_in")
_NO_FACTORS = "FractionalPC uses the symbol in place of the sparse approximation, because {}"
_LOOSE = 1e-2  # the tolerance of the symbol's shifted solves where the Krylov method needs no fixed map
_PATIENCE = 5  # iterations with one inverse before its rate counts
_SLOW = 2.5  # iterations for each digit
_FEW = 12  # iterations in all that are never slow
_LONG = 100  # iterations of one solve after which the user hears why there is no better inverse
_COSTLY_3D = 20_000  # unknowns beyond which factors are worth more iterations, in proportion
_CHANGED = 2.0  # a block of the Jacobian that grows or shrinks by this needs a new inverse at once
_ERRORS = (0.2, 0.05, 0.01)  # of the approximated powers: the next is tried when new factors are slow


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
        prefix, context = f"{pc.getOptionsPrefix() or ''}fractional_", solver_context(pc)
        solver = None if context is None else context.appctx.get(CONTEXT_KEY)
        self._is_whole = solver is not None and solver.pc == pc
        if (method := PETSc.Options(prefix).getString("method", "auto")) not in _METHODS:
            raise ValueError(f"the option {prefix}method must be one of {_METHODS}, not {method!r}")
        if method == "stand_in" and not self._is_whole:
            raise ValueError(f"{prefix}method stand_in needs FractionalPC as the pc_type of a FractionalSolver itself")
        if solver is not None:
            self._solver, self._block = solver, _block_of_jacobian(pc, solver)
            is_schur = pc.getOperators()[0].getType() == "schurcomplement"
            if not self._is_whole:
                method = "symbol"
            elif not solver.jacobian.calls:
                method = "stand_in"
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
            viewer.printfASCII(f"  a sparse approximation with {poles} poles and {inverse.size} unknowns,\n")
            viewer.printfASCII(f"  factored by {inverse.package}\n")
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


class Choice:
    """Chooses the ``inverse``: the symbol while it converges well, and then the factors of the sparse approximation.

    Either is kept over Newton steps and solves until it is slow or the Jacobian has changed much. Only a flexible
    Krylov method lets it change within a solve. ``fit`` makes a symbol. A block of a split uses only symbols.
    """

    def __init__(self, solver: Preconditioning, fit: Callable[[], SymbolInverse], method: str, prefix: str) -> None:
        self._solver, self._fit, self._prefix = solver, fit, prefix
        self._wants_factors = method == "stand_in"
        self._level = 0 if self._wants_factors else -1  # an index into _ERRORS, or -1 for the symbol
        self._last_level = -1 if method == "symbol" else len(_ERRORS) - 1
        self.inverse: SymbolInverse | Factors | None = None
        self._was_slow, self._comm = False, solver.jacobian.space.comm
        self._signature: Array = np.empty(0)
        self._start: Progress | None = None

    def update(self) -> None:
        """Follow a new Jacobian, or a new active set."""
        self._start = None
        if self._was_slow:
            self._improve()
        elif self.inverse is None or self._has_changed():
            self._renew()

    def watch(self, progress: Progress) -> None:
        """Note the Krylov method's progress before an application, and improve the inverse if that is slow."""
        if progress.iteration == _LONG and self._solver.advice:
            warn(f"a linear solve has taken {_LONG} iterations so far. {self._solver.advice.strip()}", RuntimeWarning)
        if self._start is None or progress.iteration < self._start.iteration:
            self._start = progress
        elif progress.iteration - self._start.iteration >= _PATIENCE and self._is_slow(self._start, progress):
            self._was_slow = True
            if self._solver.is_flexible:
                self._start = progress
                self._improve()

    def _is_slow(self, start: Progress, now: Progress) -> bool:
        """Return whether this inverse needs too many iterations in all, at its rate so far."""
        if not 0 < now.norm < start.norm:
            return now.norm > 0
        wanted, done = (math.log10(start.norm / max(each, 1e-300)) for each in (now.goal, now.norm))
        limit, space = max(_SLOW * wanted, _FEW), self._solver.jacobian.space
        if max(field.mesh().topological_dimension for field in space) == 3:
            limit *= max(1.0, space.dim() / _COSTLY_3D)
        return (now.iteration - start.iteration) * wanted / done > limit

    def _has_changed(self) -> bool:
        """Return whether the inverse cannot serve any more. Factors know nothing of an unknown that was at a bound."""
        solver, then, now = self._solver, self._signature, self._solver.jacobian.signature()
        is_freed = isinstance(self.inverse, Factors) and (self.inverse.constrained & ~solver.constrained).any()
        return anywhere(self._comm, is_freed or ((now > _CHANGED * then) | (then > _CHANGED * now)).any())

    def _is_fresh(self) -> bool:
        """Return whether the inverse was made for this very Jacobian."""
        solver = self._solver
        same_set = not isinstance(self.inverse, Factors) or np.array_equal(self.inverse.constrained, solver.constrained)
        return not anywhere(self._comm, not (same_set and np.array_equal(solver.jacobian.signature(), self._signature)))

    def _improve(self) -> None:
        """Make the inverse anew for the present Jacobian or, if it was slow though fresh, make a better one."""
        self._was_slow, is_fresh = False, self._is_fresh() or not self._solver.is_flexible
        if is_fresh and self._level < self._last_level:
            self._level += 1
            self._solver.improvements += 1
        elif self._is_fresh():
            return
        self._renew()

    def _renew(self) -> None:
        solver = self._solver
        self.inverse, self._signature = None, solver.jacobian.signature()
        collect_garbage(self._comm)
        while self._level >= 0:
            try:
                self.inverse = Factors(solver.jacobian, solver.constrained, _ERRORS[self._level], self._prefix)
                return
            except NoFactors as reason:
                self._level = self._last_level = self._level - 1
                solver.advice = f"The sparse approximation of FractionalPC might converge, but {reason}. "
                if self._wants_factors and self._level < 0:
                    warn(_NO_FACTORS.format(reason), RuntimeWarning)
        self.inverse = self._fit()
