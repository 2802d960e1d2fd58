"""The user's preconditioner, on the true blocks of the Jacobian and on the matrices that Firedrake assembles."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.exceptions import ConvergenceError
from firedrake.functionspaceimpl import WithGeometry
from firedrake.matrix_free.operators import find_sub_block
from petsc4py import PETSc

from ..compat.petsc import never_free
from ..compat.storage import field_index_sets
from ..forms.fields import Mask
from ..forms.jacobian import Jacobian
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from .guard import Guard
from .members import Members
from .options import FRACTIONAL_PC
from .shells import is_shell, shell

CONTEXT_KEY = "firedrake_fraclap"
"""Under which the ``appctx`` of Firedrake's solver has the :class:`Preconditioning`."""

_PETSC_DEFAULTS = (None, "ilu", "icc", "bjacobi", "jacobi")
_EXACT = ("lu", "cholesky")
_MULTIGRID = ("gamg", "hypre", "ml", "mg")

NOT_CONVERGED = 91  # PETSc's error under `snes_error_if_not_converged`
_ON_SOME_RANKS = (71, 75, 81, NOT_CONVERGED)  # those for a zero on the diagonal, which only its own rank sees


class LinearFailure(ConvergenceError):
    """One that another preconditioner might avoid."""


@dataclass(frozen=True)
class Progress:
    """Of a Krylov method: the ``norm`` of its residual at an ``iteration``, and the ``goal`` for that."""

    iteration: int
    norm: float
    goal: float


class Preconditioning:
    """What a preconditioner works on: a ``jacobian`` with the identity on the unknowns that are ``held``.

    Those are the ``fixed`` ones and those at an active bound. So every field keeps its size under bounds, as
    Firedrake's preconditioners need. A block without an operator is Firedrake's own matrix.
    """

    def __init__(self, jacobian: Jacobian, unknown: fd.Function, fixed: Mask, members: Members) -> None:
        self.jacobian, self.unknown, self.fixed, self.held, self.members = jacobian, unknown, fixed, fixed, members
        self.guard = Guard(len(fixed))
        self.progress: Progress | None = None
        """While the KSP applies the preconditioner."""
        self.is_flexible = False
        """Whether the KSP allows another preconditioner at each iteration."""
        self._all_fields, self.improvements = list(range(len(jacobian.space))), 0
        """How often FractionalPC has gone over to a better inverse."""
        self.advice = ""
        """What the preconditioner has to say if a solve fails."""
        self._is_broken = False
        self._unconfigured: PETSc.PC | None = None

    def attach(self, local: PETSc.Mat, assembled: PETSc.Mat, is_users: bool) -> None:
        """Take Firedrake's matrices: for the Jacobian without the operators, and to precondition with.

        The second ``is_users`` if it comes from a ``Jp`` without an operator.
        """
        self._is_users = is_users
        own, self._local, self._assembled = weakref.proxy(self), local, assembled
        self._matrix = shell(
            self.jacobian.space, lambda *given: own.guard(own._product, *given), lambda *given: own._block(*given)
        )

    def use(self, pc: PETSc.PC) -> None:
        """Give a preconditioner those."""
        self.pc = pc
        pc.setOperators(self._matrix, self._assembled)
        pc.setDM(self.unknown.function_space().dm)

    def release(self) -> PETSc.PC:
        """The preconditioner for the next solve: a new one from the options, if PETSc has raised inside this one.

        The old one is never freed, for a multigrid cycle that was cut short would free a vector that is not its own.
        """
        old, is_broken, self._is_broken = self.pc, self._is_broken, False
        old.setReusePreconditioner(False)
        if is_broken and not is_fractional(old):
            never_free(old)
            self.pc = self._unconfigured = PETSc.PC().create(old.comm)
            self.pc.setOptionsPrefix(old.getOptionsPrefix())
            self.pc.setType(old.getType())
        return self.pc

    def is_blind(self, pc: PETSc.PC) -> bool:
        """Whether a preconditioner of the whole Jacobian may work without one of its operators."""
        return not is_fractional(pc) and self._misses_operator(self._all_fields)

    def set_up(self) -> None:
        """After Firedrake has assembled its matrices."""
        first, _ = self._matrix.getOwnershipRange()
        active = (first + np.flatnonzero(self.held & ~self.fixed)).astype(PETSc.IntType)
        if self.jacobian.atoms.sum(self.held & ~self.fixed).any():
            for matrix in {each.handle: each for each in (self._local, self._assembled)}.values():
                if matrix.getType().endswith("aij"):
                    matrix.zeroRowsColumns(active)
        self._matrix.assemble()
        self._assembled.assemble()
        if self.pc == self._unconfigured:
            self._unconfigured = None
            self.pc.setFromOptions()
        self.pc.setReusePreconditioner(False)
        self._set_up_block(self.pc, self._all_fields)
        self.pc.setReusePreconditioner(True)  # until PETSc asks again, which it may not under `snes_lag_preconditioner`

    def __call__(self, load: Array, transposed: bool) -> Array:
        """Apply it."""
        result, given = self._matrix.createVecs()
        given.array[:] = self.members(load * ~self.held)
        try:
            (self.pc.applyTranspose if transposed else self.pc.apply)(given, result)
        except PETSc.Error as error:
            self._is_broken = True
            if error.__cause__ is not None or error.ierr not in _ON_SOME_RANKS:
                raise
        try:  # the other ranks wait here
            values = self.finite(np.full(len(load), np.nan) if self._is_broken else result.array_r)
        except LinearFailure:
            self._is_broken = anywhere(self.jacobian.space.comm, self._is_broken)
            raise
        return self.members(np.where(self.held, 0.0, values))

    def finite(self, values: Array) -> Array:
        """What has come from a preconditioner, checked."""
        if anywhere(self.jacobian.space.comm, not np.isfinite(values).all()):
            raise LinearFailure(
                "the preconditioner gave NaN or infinity. Any but FractionalPC gets the Jacobian without its "
                "operators, which may be singular or zero; use FractionalPC on such a block, or pass `Jp`. PETSc's "
                "own LU and ILU also take any pivot below 2e-14 for zero, unless you set their pc_factor_zeropivot, "
                "and at a saddle point they need pc_factor_shift_type nonzero"
            )
        return values

    def _product(self, x: Array, transposed: bool) -> Array:
        return np.where(self.held, x, self.jacobian(self.members(self.finite(x) * ~self.held), transposed))

    def _block(self, rows: PETSc.IS, columns: PETSc.IS, target: PETSc.Mat | None) -> PETSc.Mat | None:
        fields = [_fields(each, self.jacobian.space) for each in (rows, columns)]
        if not (all(fields) and self.jacobian.local.is_plain and self.jacobian.is_local(*map(set, fields))):
            return None
        return self._local.createSubMatrix(rows, columns, target)

    def _set_up_block(self, pc: PETSc.PC, fields: list[int]) -> None:
        """Set up the preconditioner of these fields, and those of its splits.

        Fields on one space share a DM, on which Firedrake leaves the forms of the last. So each is given its own here.
        """
        if self._gives_way(pc, fields):
            make_fractional(pc)
        elif pc.getType() in _MULTIGRID and not _has_option(pc, "pc_use_amat"):
            pc.setUseAmat(False)  # its smoothers are tuned to the assembled matrix
        elif pc.getType() in ("sor", "eisenstat") and _has_zero_on_diagonal(pc.getOperators()[1]):
            raise LinearFailure("the matrix that sor is given has a zero on its diagonal")  # PETSc would on some ranks
        pc.setUp()
        context = dmhooks.get_appctx(pc.getDM()) if pc.getDM() else None
        if pc.getType() != "fieldsplit" or context is None or len(space := context._x.function_space()) == 1:
            return
        for ksp in pc.getFieldSplitSubKSP():
            name = ksp.getOptionsPrefix().removeprefix(f"{pc.getOptionsPrefix()}fieldsplit_").removesuffix("_")
            if (inner := _fields(pc.getFieldSplitSubIS(name), space)) and (dm := ksp.pc.getDM()):
                (own,) = context.split([inner])
                dmhooks.push_appctx(dm, own)
                try:
                    self._set_up_block(ksp.pc, [fields[each] for each in inner])
                finally:
                    dmhooks.pop_appctx(dm, own)

    def _gives_way(self, pc: PETSc.PC, fields: list[int]) -> bool:
        """Whether FractionalPC takes its place at once, because it would miss the operator that it is meant for."""
        kind, matrix = pc.getType(), pc.getOperators()[0]
        is_unnamed = pc != self.pc and kind in _PETSC_DEFAULTS and not _has_option(pc, "pc_type")
        if is_unnamed and is_shell(matrix):
            return True
        if not self._misses_operator(fields) or not (is_shell(matrix) or matrix.getType() == "schurcomplement"):
            return False
        return (
            is_unnamed or kind in _EXACT or (kind in _MULTIGRID and not self.jacobian.local.second_order >= {*fields})
        )

    def _misses_operator(self, fields: Iterable[int]) -> bool:
        """Whether the assembled block of these fields lacks one, without the user's having chosen that."""
        return not self._is_users and not self.jacobian.is_local(set(fields), set(fields))


def is_fractional(pc: PETSc.PC) -> bool:
    """Whether it is FractionalPC."""
    return pc.getType() == "python" and pc.getPythonType() == FRACTIONAL_PC["pc_python_type"]


def make_fractional(pc: PETSc.PC) -> None:
    """Turn it into that."""
    pc.setType("python")
    pc.setPythonType(FRACTIONAL_PC["pc_python_type"])


def _has_zero_on_diagonal(matrix: PETSc.Mat) -> bool:
    return matrix.getType().endswith("aij") and anywhere(matrix.comm.tompi4py(), not matrix.getDiagonal().array_r.all())


def _has_option(pc: PETSc.PC, name: str) -> bool:
    return PETSc.Options(pc.getOptionsPrefix()).hasName(name)


def _fields(indices: PETSc.IS, space: WithGeometry) -> list[int]:
    """Those that make up an index set, or none if it cuts through one."""
    try:
        return find_sub_block(indices, field_index_sets(space), space.comm)
    except LookupError:
        return []
