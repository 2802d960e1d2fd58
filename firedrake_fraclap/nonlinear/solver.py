"""The solver for equations that contain ``A(u)``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from petsc4py import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..adjoint.floats import followed
from ..compat.storage import agree_on_halos, arrays, exchange_vectors, restored_on_error
from ..compat.weighted_sums import with_weights
from ..discretisation.boundary import as_list
from ..discretisation.terminals import require_finite, terminals
from ..forms.chain import Chain
from ..forms.conditions import DIFFERENT, Conditions, by_field
from ..forms.fields import local_values
from ..forms.operand import operands_in
from ..operations import arguments
from ..parallel.collective import collectively
from ..parallel.memory import claim_blas_buffers
from . import attempts, options
from .block import ReplaySolver, SolverBlock
from .bounds import Bounds, check_bounds
from .equation import Equation, dirichlet_data, impose, residual_of
from .newton import Newton
from .nullspace import Basis


class FractionalSolver:
    """Solve a linear or nonlinear equation that contains ``A(u)``, or a variational inequality, by Newton's method.

    The solver runs Firedrake's ``NonlinearVariationalSolver``, with a Jacobian that is never assembled as a whole.
    By default that is solved by FGMRES with :class:`FractionalPC`. The iteration ends when the equations of every
    field are solved, each on its own scale. A solve is taped by ``firedrake.adjoint``, with gradients and tangents.

    Parameters
    ----------
    F : ufl.Form or ufl.equation.Equation
        A residual, ``F == 0``, or ``a == L``.
    u : Function
        The unknown and first guess. Its space may be mixed.
    bcs : DirichletBC or list of DirichletBC, optional
        A field or component that is itself the operand of an operator gets that operator's conditions, unless it has
        its own here. Those must then be the same. An empty list says that there are none.
    Jp : ufl.Form, optional
        A bilinear form to precondition with. Unless it contains an operator, it is assembled, and by default factored.
    nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        The Jacobian's null space. The result is orthogonal to it in :math:`L^2`, and the residual's part in it is
        dropped, with a warning if that is large. The constants of a singular operator are found without it.
    transpose_nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        The transposed Jacobian's null space. The residual's part in this one is dropped instead, without a warning.
    near_nullspace : VectorSpaceBasis or MixedVectorSpaceBasis, optional
        For algebraic multigrid on a block without an operator, such as the rigid motions of an elastic body.
    solver_parameters : dict, optional
        PETSc options, which override the defaults one by one.
    options_prefix : str, optional
        The options' prefix on the command line, which takes precedence.
    appctx : dict, optional
        What Python preconditioners read, such as ``"mu"`` for ``firedrake.MassInvPC``.
    form_compiler_parameters : dict, optional
        For the assembly of ``F`` and its derivatives. An operator and the projection of its operand keep their own.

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
        nullspace: Basis | None = None,
        transpose_nullspace: Basis | None = None,
        near_nullspace: Basis | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: Mapping[str, Any] | None = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(u, fd.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}")
        if u.function_space().component is not None:
            raise ValueError(
                "u is one component of a vector Function; solve for a Function of its own, and assign that"
            )
        claim_blas_buffers()
        with collectively(u.comm):
            given = as_list(bcs)
            residual = with_weights(residual_of(F, u), lambda weight: followed(weight, u.function_space()[0].mesh()))
            bases = nullspace, transpose_nullspace, near_nullspace
            equation = Equation(residual, u, Jp, *bases, appctx, form_compiler_parameters)
            by_field(u.function_space(), given)
            arguments.check_options(solver_parameters, options_prefix)
            assembled = not operands_in(residual if Jp is None else Jp)
            self._options = options.complete(
                solver_parameters, options_prefix, u.function_space(), assembled=assembled, has_form=Jp is not None
            )
        with stop_annotating():
            chain = Chain(residual, u, form_compiler_parameters)
            operands = [(call.state.system, call.operand) for call in chain.calls if call.power > 0]
            self._conditions = Conditions(u, given, operands, inherit=bcs is None or bool(given))
            self._check_conditions()
            self._signs = _signs(chain)
            self._newton = Newton(equation, chain, self._conditions, self._options)

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's solver, for its counts and settings."""
        return self._newton.snes

    def solve(self, bounds: Bounds | None = None) -> None:
        """Solve into ``u``.

        Parameters
        ----------
        bounds : pair of Function, optional
            Below and above, on the space of ``u``. They may be infinite, and one may be ``u`` itself, for the values
            that it has before the solve.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve fails. ``u`` is then as it was.
        """
        newton, u = self._newton, self._newton.u
        with stop_annotating():
            self._check_data()
            check_bounds(bounds, u)
            self._check_conditions()
            data = dirichlet_data(self._conditions, newton.chain)
        block = SolverBlock(newton.equation, newton.chain, data, bounds, self._replay) if annotate_tape() else None
        with stop_annotating(), PETSc.Log.Event("FractionalSolve"), restored_on_error(u):
            limits = None if bounds is None else (local_values(bounds[0]), local_values(bounds[1]))
            impose(newton.chain, data, [each.present() for each in data])
            try:
                attempts.solve(newton, limits)
            finally:  # after a failure too, which a changed sign would explain
                self._check_signs()
        exchange_vectors(u)
        if block is not None:
            block.finish(newton)

    @cached_property
    def _replay(self) -> ReplaySolver:
        return ReplaySolver(self._newton.equation, self._newton.chain, self._conditions, self._options)

    def _check_conditions(self) -> None:
        if self._conditions.are_contradicted():
            raise ValueError(f"{DIFFERENT}, or leave them out here")

    def _check_signs(self) -> None:
        if _signs(self._newton.chain) != self._signs:
            raise ValueError("a power changed its sign, and so the boundary conditions; make a new solver")

    def _check_data(self) -> None:
        equation = self._newton.equation
        read = terminals(equation.u, equation.F, equation.Jp)
        with collectively(equation.u.comm):
            require_finite("u, or a Function or Constant in F,", [array for each in read for array in arrays(each)])
        agree_on_halos(equation.u.comm, read)


def _signs(chain: Chain) -> list[bool]:
    """Return whether each operator with boundary conditions has a positive power, and so hands them to the unknown."""
    return [call.power > 0 for call in chain.calls if call.part is not None and call.state.system.boundary.bcs]
