"""The upstream faults that ``compat/solver.py`` and ``compat/blocks.py`` work around, shown with plain Firedrake.

When one of these tests fails on every supported release, the workaround that its docstring names can go.
"""

import gc
import weakref
from contextlib import nullcontext
from importlib.metadata import version

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import PETSc, dmhooks, dx, grad, inner

IS_2026_4 = version("firedrake").startswith("2026.4.")


def space():
    return fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)


def plain_solver(V, **parameters):
    u, v = fd.Function(V), fd.TestFunction(V)
    problem = fd.NonlinearVariationalProblem(
        (inner(grad(u), grad(v)) + inner(u, v) - sum(v[i] for i in np.ndindex(v.ufl_shape))) * dx, u
    )
    return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters)


def test_a_solve_puts_firedrakes_jacobian_back():
    """``HostSolver.use_jacobian``."""
    solver, calls = plain_solver(space()), []
    solver.snes.setJacobian(lambda *_: calls.append(1), *solver.snes.getJacobian()[:2])
    solver.solve()
    assert solver.snes.getIterationNumber() == 1 and not calls


def test_an_exception_in_a_callback_leaves_vectors_locked():
    """``HostSolver.recover``."""
    solver = plain_solver(space())
    solver.snes.setMonitor(lambda *_: 1 / 0)
    with pytest.raises(PETSc.Error):
        solver.solve()
    solver.snes.monitorCancel()
    with pytest.raises(PETSc.Error, match="locked"):
        solver.solve()


def test_an_exception_under_bounds_leaves_the_active_set_on_the_spaces_dm():
    """``HostSolver.recover``."""
    V = space()
    solver = plain_solver(V, snes_type="vinewtonrsls")
    solver.snes.ksp.setMonitor(lambda *_: 1 / 0)
    with pytest.raises(PETSc.Error):
        solver.solve(bounds=(fd.Function(V).assign(-1), fd.Function(V).assign(2)))
    assert V.dm.query("VI") is not None
    V.dm.compose("VI", None)


def test_the_active_set_method_replaces_a_convergence_test_before_petsc_3_26():
    """``restore_convergence_test``."""
    V, calls = space(), []
    solver = plain_solver(V)
    solver.snes.setConvergenceTest(lambda snes, steps, norms: calls.append(steps) or 2)
    solver.snes.setType("vinewtonrsls")
    solver.solve(bounds=(fd.Function(V).assign(-1), fd.Function(V).assign(2)))
    assert solver.snes.getConvergenceTest() and bool(calls) == (PETSc.Sys.getVersion() >= (3, 26))


class Spy(fd.PCBase):
    """Notes the unknown that its DM names."""

    seen = []

    def initialize(self, pc):
        self.seen.append(dmhooks.get_appctx(pc.getDM())._x.dat)

    def apply(self, pc, x, y):
        x.copy(y)

    applyTranspose = apply

    def update(self, pc):
        pass


def test_fields_on_one_space_share_a_dm_with_the_forms_of_the_last(monkeypatch):
    """``forms_of_split``."""
    monkeypatch.setattr(Spy, "seen", [])
    V, block = space(), {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.Spy"}
    plain_solver(V * V, ksp_type="gmres", pc_type="fieldsplit", fieldsplit_0=block, fieldsplit_1=block).solve()
    first, second = Spy.seen
    assert first is second


def test_a_condition_of_a_subclass_cannot_be_reconstructed():
    """``moved_condition``."""

    class Left(fd.DirichletBC):
        def __init__(self, V):
            super().__init__(V, 0, 1)

    with pytest.raises(TypeError):
        Left(space()).reconstruct(V=space())


def test_petsc4py_does_not_tell_the_rows_of_a_virtual_submatrix():
    """``preconditioned_rows``."""
    assert [name for name in dir(PETSc.Mat) if "Virtual" in name] == ["createSubMatrixVirtual"]


def test_a_block_on_R_has_a_wrong_transposed_product_and_no_entries():
    """``assemble_aij``."""
    V = space()
    W = fd.FunctionSpace(V.mesh(), "R", 0) * V
    (c, u), (d, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    matrix = fd.assemble((c + 2 * u) * (d + 3 * v) * dx, mat_type="nest").petscmat
    (x, y), (back, forth) = matrix.createVecs(), matrix.createVecs()
    x.set(2.0), y.set(3.0)
    matrix.mult(x, forth), matrix.multTranspose(y, back)
    assert forth.dot(y) == pytest.approx(72) and back.dot(x) != pytest.approx(72)
    assert matrix.getNestSubMatrix(0, 1).getType() == "python"


def test_what_firedrake_2026_4_lacks():
    """``firedrake_matrix``, ``meshes_of`` and ``check_splits_of_jp``."""
    V = space()
    W = V * fd.FunctionSpace(V.mesh(), "CG", 2)
    a, load = inner(fd.TrialFunction(W), fd.TestFunction(W)) * dx, fd.TestFunctions(W)[1] * dx
    split = {"pc_type": "fieldsplit", "fieldsplit_1": {"pc_type": "python", "pc_python_type": "firedrake.P1PC"}}
    for call in (
        lambda: fd.Matrix(a.arguments(), fd.assemble(a).petscmat),
        lambda: ufl.domain.extract_domains(load + fd.assemble(load)),
        lambda: fd.solve(a == load, fd.Function(W), Jp=2 * a, solver_parameters={"ksp_type": "fgmres", **split}),
    ):
        with pytest.raises((TypeError, AttributeError, PETSc.Error)) if IS_2026_4 else nullcontext():
            call()


class Owner:
    """The context of a Python preconditioner, which may own another."""

    def __init__(self, owned=None):
        self.owned = owned


@pytest.mark.parallel(2)
def test_what_a_context_releases_during_a_garbage_collection_is_never_freed():
    """``LongLivedPC``."""
    inner = PETSc.PC().createPython(Owner(), comm=fd.COMM_WORLD)
    outer = PETSc.PC().createPython(Owner(inner), comm=fd.COMM_WORLD)
    comm, contexts = fd.COMM_WORLD, [weakref.ref(each.getPythonContext()) for each in (outer, inner)]
    del inner, outer
    for _ in range(3):
        gc.collect()
        PETSc.garbage_cleanup(comm)
    assert [each() is None for each in contexts] == [True, False]
