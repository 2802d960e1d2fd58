"""Firedrake's nonlinear solver on the ordinary form of a chain, with the true Jacobian in its KSP."""

from __future__ import annotations

import weakref
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import petsctools
import ufl
from firedrake import dmhooks
from petsc4py import PETSc

from ..compat.storage import vector_layout
from ..discretisation.terminals import Values
from ..forms.chain import Chain
from ..forms.fields import Mask
from ..forms.jacobian import Jacobian
from ..forms.operand import operands_in
from .equation import Equation
from .members import Members
from .options import NO_NLEQERR, of_method
from .preconditioning import CONTEXT_KEY, Preconditioning

_ACTIVE_SET = "vinewtonrsls"


class Driver(fd.NonlinearVariationalSolver):
    """It assembles the residual and what is local, and sets up the SNES and every preconditioner.

    The null spaces are removed outside it, for PETSc's projection is not that of L². So are the unknowns at a bound,
    for PETSc's submatrix of the inactive set has no fields that a preconditioner could split.

    ``owner`` has the callbacks ``before_residual``, ``after_residual`` and ``linearise``, and is held weakly.
    """

    DEFAULT_KSP_PARAMETERS = DEFAULT_SNES_PARAMETERS = {}  # type: ignore[var-annotated]

    def __init__(
        self,
        equation: Equation,
        jacobian: Jacobian,
        values: Values,
        bcs: list[fd.DirichletBC],
        fixed: Mask,
        members: Members,
        options: tuple[Mapping[str, Any], str],
        owner: Any,
    ) -> None:
        compiler, u, Jp = equation.form_compiler_parameters, jacobian.chain.u, values(equation.Jp)
        self._jacobian_p: Jacobian | None = None  # if Jp has an operator, one whose product is that with Jp
        if operands_in(equation.Jp):
            argument = fd.Function(u.function_space())
            form = ufl.replace(equation.Jp, {fd.TrialFunction(u.function_space()): argument})
            self._jacobian_p = Jacobian(Chain(form, argument, compiler, values))
            Jp = _local_form(self._jacobian_p)
        self.preconditioning = Preconditioning(self._jacobian_p or jacobian, u, fixed, members)
        problem = fd.NonlinearVariationalProblem(
            jacobian.chain.plain_form,
            u,
            bcs,
            J=_local_form(jacobian),
            Jp=Jp,
            form_compiler_parameters=jacobian.chain.compiler,
        )
        appctx = equation.appctx or {}
        replaced = {key: values(each) for key, each in appctx.items() if values(each) is not each}
        self._owner = owner = weakref.proxy(owner)
        parameters, prefix = options
        super().__init__(
            problem,
            solver_parameters=dict(parameters),
            options_prefix=prefix,
            nullspace=equation.nullspace,
            transpose_nullspace=equation.transpose_nullspace,
            near_nullspace=equation.near_nullspace,
            appctx=ChainMap({CONTEXT_KEY: weakref.proxy(self.preconditioning), **replaced}, appctx),  # type: ignore[arg-type]
            pre_function_callback=lambda X: owner.before_residual(X),
            post_function_callback=lambda X, F: owner.after_residual(F),
        )
        self._unbounded: tuple[str, str] | None = None  # the method and line search that bounds have displaced
        self._ad_problem = self._ad_kwargs = None  # its own tape is never used
        local = self._ctx._jac if self._jacobian_p is None else self._ctx._pjac
        self.preconditioning.attach(local.petscmat, self._ctx._pjac.petscmat, Jp is not None and not self._jacobian_p)

    def use_matrix(self, matrix: PETSc.Mat) -> None:
        """Make the SNES solve with this one, in place of Firedrake's."""
        owner = self._owner
        self._ctx.set_jacobian = lambda snes: snes.setJacobian(lambda snes, X, *_: owner.linearise(X), matrix, matrix)

    def assemble(self, X: PETSc.Vec) -> None:
        """What the preconditioner needs at this iterate."""
        self._ctx.form_jacobian(self.snes, X, self._ctx._jac.petscmat, self._ctx._pjac.petscmat)
        if self._jacobian_p is not None:
            self._jacobian_p.chain.update()
            self._jacobian_p.update()

    @contextmanager
    def outside_a_solve(self) -> Iterator[None]:
        """With the options and the forms in place that a solve has."""
        with self.inserted_options(), dmhooks.add_hooks(self.snes.getDM(), self, appctx=self._ctx):
            yield

    def recover(self) -> None:
        """After an exception in the SNES, which leaves its vectors locked and the shared DM altered."""
        self._work = vector_layout(self._ctx._x.function_space()).duplicate()
        self._ctx._F = fd.Cofunction(self._ctx._F.function_space())
        self.snes.ksp.reset()
        self.snes.getDM().compose("VI", None)

    def allow_bounds(self, is_bounded: bool) -> None:
        """Go over to PETSc's active set method, or back. That drops the method's options, so they are read again."""
        snes = self.snes
        if is_bounded and snes.getLineSearch().getType() == "nleqerr":
            raise ValueError(NO_NLEQERR)
        if is_bounded and snes.getType() != _ACTIVE_SET:
            search = snes.getLineSearch().getType() or "basic"
            # Without bounds, the active set method is Newton's.
            self._unbounded = None if snes.getType() == "newtonls" else (snes.getType(), search)
            self._become(_ACTIVE_SET, search)
        elif not is_bounded and self._unbounded is not None:
            self._become(*self._unbounded)
            self._unbounded = None

    def _become(self, kind: str, search: str) -> None:
        snes, pc = self.snes, self.snes.ksp.pc
        options = petsctools.OptionsManager(of_method(kind, self.parameters), default_prefix="fractional")
        snes.ksp.setPC(PETSc.PC().create(snes.comm))  # the user's must keep its prefix and its splits
        if kind != _ACTIVE_SET:
            snes.reset()  # or it would keep the bounds
        snes.setType(kind)
        snes.getLineSearch().setType(search)
        options.set_from_options(snes)
        snes.setOptionsPrefix(self.options_prefix)
        snes.ksp.setPC(pc)


def _local_form(jacobian: Jacobian) -> ufl.BaseForm:
    """The Jacobian without the operators, or zero if there is none or Firedrake's solver cannot take it."""
    if jacobian.local.form is not None and jacobian.local.is_plain:
        return jacobian.local.form
    space = jacobian.space
    trial, test = fd.TrialFunctions(space)[0], fd.TestFunctions(space)[0]
    return fd.Constant(0.0) * fd.inner(trial, test) * fd.dx(space[0].mesh())
