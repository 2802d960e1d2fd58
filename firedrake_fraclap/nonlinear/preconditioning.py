"""The user's preconditioner, on the true blocks of the Jacobian and on the matrices that Firedrake assembles."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from firedrake.exceptions import ConvergenceError
from petsc4py import PETSc

from ..checks import warn
from ..compat.petsc import never_free
from ..compat.solver import fields_in, forms_of_split, problem_of
from ..forms.chain import Chain
from ..forms.fields import Mask
from ..forms.jacobian import Jacobian
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from .options import FRACTIONAL_PC, REPLACEMENTS, Options
from .shells import Guard, is_shell, shell

CONTEXT_KEY = "firedrake_fraclap"
"""The key of the :class:`Preconditioning` in the ``appctx`` of Firedrake's solver."""

NOT_CONVERGED = 91  # PETSc's error under `snes_error_if_not_converged`
_ON_SOME_RANKS = (71, 75, 81, NOT_CONVERGED)  # PETSc's errors for a zero on the diagonal, which only its rank sees
_USERS_ERRORS = (NOT_CONVERGED, 86, 92)  # and PETSc's for an unknown type and for a missing package
_REPLACED = (
    "the linear solves failed under pc_type {}, whose matrices lack the operators, so FractionalPC has taken its "
    "place. Leave the preconditioner's options out, or give it a `Jp`. The failure was: {}"
)


class LinearFailure(ConvergenceError):
    """A failed linear solve, which another preconditioner might avoid."""


class Progress(NamedTuple):
    """The ``norm`` of a Krylov method's residual at an ``iteration``, and the ``goal`` for that norm."""

    iteration: int
    norm: float
    goal: float


class Preconditioning:
    """What a preconditioner works on: a ``jacobian`` with the identity on the ``constrained`` unknowns.

    They are ``fixed`` by a Dirichlet condition or at an active bound. So every field keeps its size under bounds, as
    Firedrake's preconditioners need. A block without an operator is Firedrake's own matrix.
    """

    def __init__(self, jacobian: Jacobian, chain: Chain, fixed: Mask, options: Options) -> None:
        self.jacobian, self.chain, self.fixed, self.constrained, self.options = jacobian, chain, fixed, fixed, options
        self.guard, self._all_fields = Guard(len(fixed)), list(range(len(jacobian.space)))
        self.progress: Progress | None = None  # while the KSP applies the preconditioner
        self.is_flexible = False  # whether the KSP allows another preconditioner at each iteration
        self.improvements = 0  # how often FractionalPC has gone over to a better inverse
        self.advice = ""  # what the preconditioner has to say if a solve fails
        self._is_broken = False
        self._unconfigured: PETSc.PC | None = None

    def attach(self, local: PETSc.Mat, assembled: PETSc.Mat, is_users: bool) -> None:
        """Take Firedrake's matrices for ``J₀`` and to precondition with. ``is_users``: from a ``Jp`` without ``A``."""
        self._is_users = is_users
        own, self._local, self._assembled = weakref.proxy(self), local, assembled
        self._matrix = shell(
            self.jacobian.space, lambda *given: own.guard(own._product, *given), lambda *given: own._block(*given)
        )

    def use(self, pc: PETSc.PC) -> None:
        """Give a preconditioner the true Jacobian and the assembled matrix."""
        self.pc = pc
        pc.setOperators(self._matrix, self._assembled)
        pc.setDM(self.chain.u.function_space().dm)

    def release(self) -> PETSc.PC:
        """Return the preconditioner for the next solve: a new one of its type, if PETSc has raised inside it."""
        old, is_broken, self._is_broken = self.pc, self._is_broken, False
        old.setReusePreconditioner(False)
        if is_broken and not _is_fractional(old):
            never_free(old)
            self.pc = self._unconfigured = PETSc.PC().create(old.comm)
            self.pc.setOptionsPrefix(old.getOptionsPrefix())
            self.pc.setType(old.getType())
        return self.pc

    def is_blind(self, pc: PETSc.PC) -> bool:
        """Return whether a preconditioner of the whole Jacobian works on a matrix that may lack an operator."""
        return not _is_fractional(pc) and self._misses_operator(self._all_fields)

    @contextmanager
    def fallback(self, ksp: PETSc.KSP) -> Iterator[Callable[[Exception], bool]]:
        """Yield a function that takes the error of a failed solve, and returns whether a new preconditioner may help.

        FractionalPC may have improved on the way. Or it replaces one that misses an operator, and stays if that works.
        """
        given, improvements, warning = ksp.pc, self.improvements, ""

        def change(error: Exception) -> bool:
            nonlocal given, improvements, warning
            if not isinstance(error, LinearFailure | PETSc.Error) or getattr(error, "ierr", None) in _USERS_ERRORS:
                return False
            if not self.is_blind(ksp.pc):
                has_improved, improvements = self.improvements > improvements, self.improvements
                return has_improved
            given, warning = ksp.pc, _REPLACED.format(ksp.pc.getType(), str(error).strip().splitlines()[-1])
            self.options.replace("failed", given.getType())
            ksp.setPC(PETSc.PC().create(ksp.comm))
            ksp.reset()  # without the user's, whose splits would lose their options
            ksp.pc.setOptionsPrefix(given.getOptionsPrefix())
            _make_fractional(ksp.pc)
            return True

        try:
            yield change
        except BaseException:
            if warning:
                ksp.setPC(given)
                del self.options.replaced["pc_type"]
            raise
        if warning:
            warn(warning, UserWarning)

    def set_up(self) -> None:
        """Set the preconditioner up, after Firedrake has assembled its matrices."""
        first, _ = self._matrix.getOwnershipRange()
        active = (first + np.flatnonzero(self.constrained & ~self.fixed)).astype(PETSc.IntType)
        if self.jacobian.components.sum(self.constrained & ~self.fixed).any():
            for matrix in {each.handle: each for each in (self._local, self._assembled)}.values():
                if matrix.getType().endswith("aij"):
                    matrix.zeroRowsColumns(active)
        self._matrix.assemble()
        self._assembled.assemble()
        if self.pc == self._unconfigured:
            self._unconfigured = None
            self.pc.setFromOptions()
        self.pc.setReusePreconditioner(False)
        try:
            self._set_up_block(self.pc, self._all_fields)
        except PETSc.Error:
            self._is_broken = True
            raise
        self.pc.setReusePreconditioner(True)  # until PETSc asks again, which it may not under `snes_lag_preconditioner`

    def __call__(self, load: Array, transposed: bool) -> Array:
        """Apply the preconditioner or its transpose."""
        result, given = self._matrix.createVecs()
        given.array[:] = self.chain.from_first(load * ~self.constrained)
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
        return self.chain.from_first(np.where(self.constrained, 0.0, values))

    def finite(self, values: Array) -> Array:
        """Return a preconditioner's result, or raise on all ranks if it is not finite."""
        if anywhere(self.jacobian.space.comm, not np.isfinite(values).all()):
            raise LinearFailure(
                "the preconditioner gave NaN or infinity. Any but FractionalPC gets the Jacobian without its "
                "operators, which may be singular or zero; use FractionalPC on such a block, or pass `Jp`. PETSc's "
                "own LU and ILU also take any pivot below 2e-14 for zero, unless you set their pc_factor_zeropivot, "
                "and at a saddle point they need pc_factor_shift_type nonzero"
            )
        return values

    def _product(self, x: Array, transposed: bool) -> Array:
        free = self.chain.from_first(self.finite(x) * ~self.constrained)
        return np.where(self.constrained, x, self.jacobian(free, transposed))

    def _block(self, rows: PETSc.IS, columns: PETSc.IS, target: PETSc.Mat | None) -> PETSc.Mat | None:
        """Return Firedrake's own matrix for a block of whole fields that has no operator."""
        fields = [fields_in(each, self.jacobian.space) for each in (rows, columns)]
        if not (all(fields) and self.jacobian.local.is_plain and self.jacobian.is_local(*map(set, fields))):
            return None
        return self._local.createSubMatrix(rows, columns, target)

    def _set_up_block(self, pc: PETSc.PC, fields: list[int]) -> None:
        """Set up the preconditioner of these fields, and those of its splits."""
        if case := self._replacement(pc, fields):
            self.options.replace(case, pc.getType(), pc.getOptionsPrefix())
            _make_fractional(pc)
        elif pc.getType() in REPLACEMENTS["multigrid"].values and not _has_option(pc, "pc_use_amat"):
            pc.setUseAmat(False)  # its smoothers are tuned to the assembled matrix
        elif pc.getType() in ("sor", "eisenstat") and _has_zero_on_diagonal(pc.getOperators()[1]):
            raise LinearFailure("the matrix that sor is given has a zero on its diagonal")  # PETSc would on some ranks
        pc.setUp()
        problem = problem_of(pc) if pc.getType() == "fieldsplit" else None
        if problem is None or len(space := problem.u.function_space()) == 1:
            return
        for ksp in pc.getFieldSplitSubKSP():
            name = ksp.getOptionsPrefix().removeprefix(f"{pc.getOptionsPrefix()}fieldsplit_").removesuffix("_")
            if (inner := fields_in(pc.getFieldSplitSubIS(name), space)) and (dm := ksp.pc.getDM()):
                with forms_of_split(pc, dm, inner):
                    self._set_up_block(ksp.pc, [fields[each] for each in inner])

    def _replacement(self, pc: PETSc.PC, fields: list[int]) -> str | None:
        """Return the row of ``REPLACEMENTS`` by which FractionalPC takes this one's place at once, if any."""
        kind, matrix = pc.getType(), pc.getOperators()[0]
        case = next((each for each in ("unnamed", "direct", "multigrid") if kind in REPLACEMENTS[each].values), None)
        is_blind = self._misses_operator(fields) and (is_shell(matrix) or matrix.getType() == "schurcomplement")
        if case == "unnamed":
            applies = (is_blind or is_shell(matrix)) and pc != self.pc and not _has_option(pc, "pc_type")
        else:
            applies = is_blind and not (case == "multigrid" and self.jacobian.local.second_order >= {*fields})
        return case if applies else None

    def _misses_operator(self, fields: Iterable[int]) -> bool:
        """Return whether the assembled block of these fields lacks an operator, other than by the user's ``Jp``."""
        return not self._is_users and not self.jacobian.is_local(set(fields), set(fields))


def _is_fractional(pc: PETSc.PC) -> bool:
    return pc.getType() == "python" and pc.getPythonType() == FRACTIONAL_PC["pc_python_type"]


def _make_fractional(pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonType(FRACTIONAL_PC["pc_python_type"])


def _has_zero_on_diagonal(matrix: PETSc.Mat) -> bool:
    return matrix.getType().endswith("aij") and anywhere(matrix.comm.tompi4py(), not matrix.getDiagonal().array_r.all())


def _has_option(pc: PETSc.PC, name: str) -> bool:
    return PETSc.Options(pc.getOptionsPrefix()).hasName(name)
