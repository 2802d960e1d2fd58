"""The solver for equations that contain ``A(u)``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from petsc4py import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..discretisation.boundary import Boundary
from ..discretisation.terminals import among, arrays, require_finite, terminals
from ..operations import arguments
from ..parallel.collective import collectively
from .block import SolverBlock, Twin
from .conditions import DIFFERENT, by_field, differ, fixed_mask, join_fields, operators_by_field
from .jacobian import local_values
from .newton import Bounds, Equation, Newton
from .operand import operands_in

_DEFAULTS = {
    "snes_linesearch_type": "basic",
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_rtol": 1e-8,
    "ksp_max_it": 1000,
}
_OWN_PC = {"pc_type": "python", "pc_python_type": "firedrake_fraclap.FractionalPC"}


class FractionalSolver:
    """Solve a linear or nonlinear equation that contains ``A(u)``, or a variational inequality, by Newton's method.

    The Jacobian is never assembled. It is solved by FGMRES with :class:`FractionalPC`. A solve is taped by
    ``firedrake.adjoint``, with gradients and tangents.

    Parameters
    ----------
    F : ufl.Form or ufl.equation.Equation
        A residual, ``F == 0``, or ``a == L``.
    u : Function
        The unknown and first guess. Its space may be mixed.
    bcs : DirichletBC or list of DirichletBC, optional
        A field that is itself the operand of an operator gets that operator's conditions, unless it has its own here.
        Those must then be the same.
    Jp : ufl.Form, optional
        A bilinear form to precondition with. Unless it contains an operator, it is assembled, and by default factored.
    nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        That of the Jacobian.
    solver_parameters : dict, optional
        PETSc options, which override the defaults one by one.
    options_prefix : str, optional
        Their prefix on the command line, which takes precedence.

    Examples
    --------
    >>> from firedrake import Function, FunctionSpace, TestFunction, UnitSquareMesh, dx, errornorm
    >>> from firedrake_fraclap import FracLap, FractionalSolver
    >>> V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    >>> A, u = FracLap(V, 0.5), Function(V)
    >>> FractionalSolver((A(u) + u**3 - 10) * TestFunction(V) * dx, u).solve()
    >>> bool(errornorm(A.solve(10 - u**3), u) < 1e-6)
    True
    """

    def __init__(
        self,
        F: ufl.BaseForm | ufl.equation.Equation,
        u: fd.Function,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        *,
        Jp: ufl.Form | None = None,
        nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(u, fd.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}")
        space = u.function_space()
        with collectively(u.comm):
            residual = _residual(F, u)
            if Jp is not None and not (isinstance(Jp, ufl.Form) and _spaces(Jp) == [space, space]):
                raise ValueError("Jp must be bilinear in the test and trial functions of the space of u")
            if not isinstance(nullspace, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
                raise TypeError(f"nullspace must be a VectorSpaceBasis, not {type(nullspace).__name__}")
            arguments.check_options(solver_parameters, options_prefix)
            given = by_field(space, [] if bcs is None else bcs if isinstance(bcs, list | tuple) else [bcs])
        if Jp is None and not operands_in(residual):
            Jp = ufl.algorithms.expand_derivatives(fd.derivative(residual, u))
        matrix_free = Jp is None or bool(operands_in(Jp))
        parameters = {**_DEFAULTS, **(_OWN_PC if matrix_free else {"pc_type": "lu"})}
        parameters.update(petsctools.flatten_parameters(dict(solver_parameters or {})))
        if parameters["pc_type"] != "python":
            parameters.pop("pc_python_type", None)
        self._equation = Equation(residual, u, Jp, _petsc_nullspace(nullspace))
        self._parameters = parameters
        with stop_annotating():
            self._newton = Newton(self._equation, parameters, options_prefix)
            self._operators = operators_by_field(u, [(link.data, link.u) for link in self._newton.chain.links])
            self._boundaries = [
                operators[0] if operators and not own and bcs not in ([], ()) else Boundary(field, own)
                for field, own, operators in zip(space, given, self._operators, strict=True)
            ]
            self._check_conditions()

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's solver, for its counts and settings."""
        return self._newton.snes

    def solve(self, bounds: Bounds | None = None) -> None:
        """Solve into ``u``.

        Parameters
        ----------
        bounds : pair of Function, optional
            Below and above, on the space of ``u``. They may be infinite.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve fails. ``u`` is then as it was.
        """
        equation, u = self._equation, self._equation.u
        with stop_annotating():
            self._check_data(bounds)
            self._check_conditions()
            values = join_fields(self._boundaries, [boundary.values() for boundary in self._boundaries])
        block = SolverBlock(equation, self._boundaries, bounds, lambda: self._twin) if annotate_tape() else None
        with stop_annotating():
            self._newton.solve(fixed_mask(self._boundaries), values, bounds)
        if block is not None:
            block.finish(u)

    @cached_property
    def _twin(self) -> Twin:
        return Twin(self._equation, self._newton.options.parameters)

    def _check_conditions(self) -> None:
        for boundary, operators in zip(self._boundaries, self._operators, strict=True):
            if any(differ(boundary, other) for other in operators):
                raise ValueError(f"{DIFFERENT}, or leave them out here")

    def _check_data(self, bounds: Bounds | None) -> None:
        u = self._equation.u
        values = [array for each in [u, *terminals(self._equation.F)] for array in arrays(each)]
        with collectively(u.comm):
            require_finite("u, or a Function or Constant in F,", values)
            pair = bounds if isinstance(bounds, list | tuple) and len(bounds) == 2 else [None]
            if bounds is not None and not all(_is_on(each, u) for each in pair):
                raise ValueError("bounds must be a pair of Functions on the space of u")
        if bounds is not None:
            lower, upper = map(local_values, bounds)
            with collectively(u.comm):
                if not np.all(lower <= upper):
                    raise ValueError("bounds must have the lower below the upper everywhere, and no NaN")


def _is_on(function: object, u: fd.Function) -> bool:
    return isinstance(function, fd.Function) and function.function_space() == u.function_space()


def _spaces(form: ufl.BaseForm) -> list[Any]:
    return [argument.function_space() for argument in form.arguments()]


def _residual(F: object, u: fd.Function) -> ufl.BaseForm:
    """The one-form that must vanish."""
    left, right = (F.lhs, F.rhs) if isinstance(F, ufl.equation.Equation) else (F, 0)
    if not isinstance(left, ufl.BaseForm) or isinstance(left, ufl.core.expr.Expr):
        raise TypeError(f"F must be a form, F == 0 or a == L, not {type(F).__name__}")
    if isinstance(F, ufl.equation.Equation) and len(left.arguments()) == 2 and among(u, terminals(left, right)):
        raise ValueError("a == L must not contain u itself; copy it, or write the equation as F == 0")
    residual = left if right == 0 else left - right
    if len(left.arguments()) == 2:
        residual = ufl.replace(left, {fd.TrialFunction(u.function_space()): u})
        residual = residual if right == 0 else residual - right
    if _spaces(residual) != [u.function_space()] or not among(u, terminals(residual)):
        raise ValueError("F must depend on u, or on its TrialFunction, and be linear in the TestFunction of its space")
    return residual


def _petsc_nullspace(basis: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None) -> PETSc.NullSpace | None:
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        basis._build_monolithic_basis()
        return basis._nullspace
    return None if basis is None else basis.nullspace()
