"""The private parts of Firedrake's nonlinear solver, and the faults of PETSc's, that equation solvers meet."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray
from petsc4py import PETSc

from .releases import release, set_existing, upstream_names, version
from .storage import field_index_sets, vector_layout

GRAM_SCHMIDT_REFINEMENT = (
    "ksp_gmres_cgs_refinement_type" if PETSc.Sys.getVersion() < (3, 26) else "ksp_orthogonalization_cgs_refinement_type"
)


class HostSolver(fd.NonlinearVariationalSolver):
    """Firedrake's solver without its default options, for a Jacobian that is not the matrix that it assembles."""

    DEFAULT_KSP_PARAMETERS = DEFAULT_SNES_PARAMETERS = {}  # type: ignore[var-annotated]

    @upstream_names("FractionalSolver")
    def assembled_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return Firedrake's matrices for ``J`` and for ``Jp``."""
        return self._ctx._jac.petscmat, self._ctx._pjac.petscmat

    @upstream_names("FractionalSolver")
    def use_jacobian(self, callback: Callable[..., None], matrix: PETSc.Mat) -> None:
        """Give the SNES another Jacobian. Firedrake would put its own back at the start of each solve."""
        set_existing(self._ctx, set_jacobian=lambda snes: snes.setJacobian(callback, matrix, matrix))

    @upstream_names("FractionalSolver")
    def guard_residual(self, guard: Callable[..., object]) -> None:
        """Assemble the residual through ``guard``. An exception there would leave the line search's vector locked."""
        assemble = self._ctx._assemble_residual
        self._ctx._assemble_residual = lambda **named: guard(lambda: assemble(**named))

    def assemble_matrices(self, X: PETSc.Vec) -> None:
        """Assemble ``J`` and ``Jp`` at the iterate ``X``."""
        with upstream_names("FractionalSolver"):
            form_jacobian = self._ctx.form_jacobian
        form_jacobian(self.snes, X, *self.assembled_matrices())

    @contextmanager
    def outside_a_solve(self) -> Iterator[None]:
        """Put the options and the forms in place as ``solve`` does, for a call of the KSP alone."""
        with upstream_names("FractionalSolver"):
            options, hooks = self.inserted_options(), dmhooks.add_hooks(self.snes.getDM(), self, appctx=self._ctx)
        with options, hooks:
            yield

    @upstream_names("FractionalSolver's recovery from an exception")
    def recover(self) -> None:
        """Replace the vectors that an exception in the SNES leaves locked, and take the active set off the DM."""
        set_existing(self, _work=vector_layout(self._ctx._x.function_space()).duplicate())
        set_existing(self._ctx, _F=fd.Cofunction(self._ctx._F.function_space()))
        self.snes.ksp.reset()
        self.snes.getDM().compose("VI", None)


def restore_convergence_test(snes: PETSc.SNES) -> None:
    """Set the Python convergence test again. Before PETSc 3.26, a change to ``vinewtonrsls`` silently replaces it."""
    if test := snes.getConvergenceTest():
        snes.setConvergenceTest(*test)


@upstream_names("FractionalSolver with `Jp`")
def direct_solver_parameters() -> dict[str, Any]:
    """Return the ``pc_factor`` options of Firedrake's default LU."""
    from firedrake.petsc import DEFAULT_DIRECT_SOLVER_PARAMETERS

    return dict(DEFAULT_DIRECT_SOLVER_PARAMETERS)


def check_splits_of_jp(options: dict[str, Any]) -> None:
    """Refuse p-multigrid on a block of ``Jp`` in Firedrake 2026.4, where it ends in a bare ``AssertionError``."""
    for key, value in options.items() if () < release("firedrake") < (2026, 10) else ():
        if key.startswith("fieldsplit_") and str(value) in ("firedrake.P1PC", "firedrake.PMGPC"):
            raise ValueError(f"Firedrake {version('firedrake')} cannot use {value} on a block of `Jp`; leave `Jp` out")


def moved_condition(bc: fd.DirichletBC, space: WithGeometry, value: fd.Function) -> fd.DirichletBC:
    """Return a copy of a condition on another space. ``reconstruct`` fails for a subclass with other arguments."""
    moved = copy.copy(bc)
    with upstream_names("FractionalSolver with boundary conditions"):
        fd.bcs.BCBase.__init__(moved, space, bc.sub_domain)
    moved.set_value(value)
    return moved


@upstream_names("a preconditioner that reads the problem")
def solver_context(pc: PETSc.PC) -> Any:
    """Return the context of the Firedrake solver that a preconditioner works for, or ``None``."""
    return dmhooks.get_appctx(dm) if (dm := pc.getDM()) else None


@upstream_names("a preconditioner that reads the problem")
def problem_of(pc: PETSc.PC) -> fd.NonlinearVariationalProblem | None:
    """Return the problem, or the block of it, that a preconditioner works for, or ``None``."""
    return None if (context := solver_context(pc)) is None else context._problem


def fields_in(indices: PETSc.IS, space: WithGeometry) -> list[int]:
    """Return the fields that make up an index set, or none if it cuts through one."""
    with upstream_names("a field split"):
        from firedrake.matrix_free.operators import find_sub_block
    try:
        return find_sub_block(indices, field_index_sets(space), space.comm)
    except LookupError:
        return []


@contextmanager
def forms_of_split(pc: PETSc.PC, dm: PETSc.DM, fields: list[int]) -> Iterator[None]:
    """Put the forms of one split on its DM. Fields on one space share a DM, which else holds the forms of the last."""
    with upstream_names("a field split"):
        (context,) = solver_context(pc).split([fields])
    dmhooks.push_appctx(dm, context)
    try:
        yield
    finally:
        dmhooks.pop_appctx(dm, context)


@upstream_names("FractionalPC or SobolevPC")
def preconditioned_form(pc: PETSc.PC) -> tuple[PETSc.Mat, Any, list[fd.DirichletBC]]:
    """Return a preconditioner's matrix, with its form and conditions. An inactive set gives the whole matrix."""
    matrix, context = pc.getOperators()[1], solver_context(pc)
    if matrix.getType() == "submatrix" and context is not None:
        matrix = context._pjac.petscmat
    own = matrix.getPythonContext() if matrix.getType() == "python" else None
    if own is not None and isinstance(own, fd.matrix_free.operators.ImplicitMatrixContext):
        return matrix, own.a, list(own.row_bcs)
    if context is None:
        raise ValueError("this preconditioner needs a form; use it in a FractionalSolver or in a solver of Firedrake's")
    return matrix, context.Jp or context.J, [bc for bc in context.bcs_Jp if isinstance(bc, fd.DirichletBC)]


def preconditioned_rows(pc: PETSc.PC, whole: PETSc.Mat, fixed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return where the rows of a preconditioner's matrix lie in the ``whole``. petsc4py hides those of an inactive set.

    So the submatrix multiplies its row numbers, which are read where the whole matrix received them. That zeroes the
    ``fixed`` unknowns, which may be taken in any order, for the matrix is the identity there.
    """
    if (submatrix := pc.getOperators()[1]) == whole:
        return np.arange(len(fixed))
    numbers, product = submatrix.createVecs()
    numbers.array[:] = np.arange(1.0, numbers.getLocalSize() + 1)
    submatrix.mult(numbers, product)
    with upstream_names("FractionalPC under bounds in Firedrake's solver"), whole.getPythonContext()._x.dat.vec_ro as x:
        received = np.rint(x.array_r * ~fixed).astype(np.intp)
    rows = np.full(numbers.getLocalSize(), -1)
    rows[received[received > 0] - 1] = np.flatnonzero(received)
    rows[rows < 0] = np.flatnonzero(fixed)[: np.count_nonzero(rows < 0)]
    return rows


class LongLivedPC(fd.PCBase):
    """A Python preconditioner that is kept past its PC, until the next one is made.

    On several ranks PETSc destroys a PC while it collects its garbage, and never frees what is released just then.
    """

    _orphans: list[LongLivedPC] = []

    def __init__(self) -> None:
        super().__init__()
        self._orphans.clear()

    def destroy(self, pc: PETSc.PC) -> None:
        if pc.comm.size > 1:
            self._orphans.append(self)
