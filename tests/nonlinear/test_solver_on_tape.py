"""The tape follows all that a solve depends on beside its form, or says that it cannot."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import dx
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from pyadjoint import stop_annotating
from taping import check_tape, rough

from firedrake_fraclap import FracLap, FractionalSolver

pytestmark = pytest.mark.usefixtures("tape")


@pytest.fixture
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)


def test_the_form_compilers_parameters(V):
    def model(_, f):
        u, v = fd.Function(V), fd.TestFunction(V)
        F = (FracLap(V, 0.5, tol=1e-10)(u) + u - (10 * (f - 1)) ** 3) * v * dx
        FractionalSolver(F, u, form_compiler_parameters={"quadrature_degree": 1}).solve()
        return fd.assemble(u * dx)

    check_tape(model, [V])


def test_tolerances_that_change_between_solves(V):
    def model(_, f):
        u, v = fd.Function(V), fd.TestFunction(V)
        solver = FractionalSolver((FracLap(V, 0.5, tol=1e-10)(u) + u**3 - 30 * f) * v * dx, u)
        for rtol in 0.3, 1e-11:
            solver.snes.setTolerances(rtol=rtol)
            solver.solve()
        return fd.assemble(u**2 * dx)

    check_tape(model, [V])


@pytest.mark.parametrize("moving", ["nullspace", "transpose_nullspace"])
def test_a_basis_that_changes_in_place(V, moving):
    x, constants = fd.SpatialCoordinate(V.mesh())[0], fd.VectorSpaceBasis(constant=True, comm=V.comm)

    def model(_, m):
        u, v, density, vector, total = fd.Function(V), fd.TestFunction(V), fd.Function(V), fd.Function(V), 0
        A, vector.dat.data[:] = FracLap(V, 0.5, bcs=None, tol=1e-10), V.dim() ** -0.5
        F = ((A(u / density) if moving == "nullspace" else A(u) / density) - m * fd.cos(np.pi * x)) * v * dx(degree=4)
        bases = {"nullspace": constants, "transpose_nullspace": constants, moving: fd.VectorSpaceBasis([vector])}
        solver = FractionalSolver(F, u, solver_parameters={"snes_rtol": 1e-11}, **bases)
        for step in range(2):
            density.assign(rough(V, step, 1, 0.3))
            vector.dat.data[:] = density.dat.data_ro / np.linalg.norm(density.dat.data_ro)
            solver.solve()
            total += fd.assemble((u - x) ** 2 * dx)
        return total

    check_tape(model, [fd.FunctionSpace(V.mesh(), "R", 0)])


@pytest.mark.slow
def test_an_operator_that_reads_a_component_of_the_unknown(V):
    def model(_, f):
        u = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2))
        A, v = FracLap(V, 0.5, coefficient=1 + u.sub(1) ** 2, tol=1e-10), fd.TestFunction(u.function_space())
        F = ((A(u[0]) + u[0] - f) * v[0] + (u[1] - 3 * u[0] - f) * v[1]) * dx
        FractionalSolver(F, u, solver_parameters={"snes_rtol": 1e-11}).solve()
        return fd.assemble(u**2 * dx)

    check_tape(model, [V])


def test_equal_bounds_hold_an_unknown_that_has_no_force_on_it(V):
    f, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    lower, upper, one = fd.Function(V, val=np.full(9, -9.0)), fd.Function(V, val=np.full(9, 9.0)), rough(V, 0)
    lower.dat.data[3:6] = upper.dat.data[3:6] = 0
    solver = FractionalSolver((FracLap(V, 0.5)(u) + u - f) * v * dx, u)
    solver.solve((lower, upper))
    J = ReducedFunctional(fd.assemble(u * dx), Control(f))
    with stop_annotating():
        slopes = [J.derivative().dat.inner(one.dat), J.tlm(one)]
        assert slopes == pytest.approx([J(one)] * 2, rel=1e-6)


def test_a_weight_that_is_an_expression(V):
    def model(_, a):
        u, v = fd.Function(V), fd.TestFunction(V)
        FractionalSolver(FracLap(V, 0.5, tol=1e-10)(u) * v * dx - a**2 * fd.assemble(v * dx), u).solve()
        return fd.assemble(u**2 * dx)

    check_tape(model, [fd.FunctionSpace(V.mesh(), "R", 0)])


@pytest.mark.parametrize("case", ["ksponly", "replaced coefficient", "float as boundary data"])
def test_a_derivative_that_would_be_wrong_is_refused_and_the_replay_is_right(V, case):
    def model(m):
        u, v = fd.Function(V), fd.TestFunction(V)
        if case == "ksponly":
            F = (FracLap(V, 0.5)(u) + (1 + u) ** 3 - 9 * m) * v * dx
        elif case == "replaced coefficient":
            F = (u - 3 * m) * v * dx + ufl.replace(FracLap(V, 0.5, coefficient=1 + u**2)(u) * v * dx, {u: u / 2})
        else:
            F = (FracLap(V, 0.5, bcs=fd.DirichletBC(V, m, 1))(u) + u - 1) * v * dx
        FractionalSolver(F, u, solver_parameters={"snes_type": case} if case == "ksponly" else {}).solve()
        return fd.assemble(u**2 * dx)

    space = float if case == "float as boundary data" else V
    with stop_annotating():
        m, other = rough(space, 0), rough(space, 1)
        right = model(other)
    J = ReducedFunctional(model(m), Control(m))
    with stop_annotating():
        assert J(other) == pytest.approx(right, rel=1e-6)
        for derivative in J.derivative, lambda: J.tlm(AdjFloat(1) if space is float else other):
            with pytest.raises(NotImplementedError):
                derivative()


def test_the_tangent_of_a_mean_that_a_weak_reaction_fixes(V):
    m, u, v = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=1.0), fd.Function(V), fd.TestFunction(V)
    load = m * (fd.SpatialCoordinate(V.mesh())[0] - 0.5)
    FractionalSolver((FracLap(V, 0.5, bcs=None)(u) + 1e-10 * (u - m) - load) * v * dx, u).solve()
    J = ReducedFunctional(fd.assemble(u * dx), Control(m))
    assert [J.functional, J.tlm(m), J.derivative().dat.data_ro[0]] == pytest.approx([1, 1, 1], abs=1e-4)


@pytest.mark.parametrize("case", ["null vector", "fixed steps", "jumping data", "weight"])
def test_the_other_refusals_of_the_manual(case):
    with stop_annotating():
        V = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
        R, cells = (fd.FunctionSpace(V.mesh(), family, 0) for family in ("R", "DG"))
        m = fd.Function(cells if case == "jumping data" else V).assign(1 / 3)
        u, load = fd.Function(R if case == "weight" else V), fd.assemble(fd.TestFunction(R) * dx)
    v, f = fd.TestFunction(u.function_space()), fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0])
    F, keywords = {
        "null vector": lambda: (
            (FracLap(V, 0.5, bcs=None)(u) - f) * v * dx,
            {"nullspace": fd.VectorSpaceBasis([m])},
        ),
        "fixed steps": lambda: (
            (FracLap(V, 0.5)(u) + u**3 - m) * v * dx,
            {"solver_parameters": {"snes_convergence_test": "skip", "snes_max_it": 2}},
        ),
        "jumping data": lambda: (FracLap(V, 0.5, bcs=fd.DirichletBC(V, 2 * m, 1))(u) * v * dx, {}),
        "weight": lambda: ((u - m) * v * dx + 0.01 * u * load, {}),
    }[case]()
    FractionalSolver(F, u, **keywords).solve()
    with pytest.raises(NotImplementedError):
        ReducedFunctional(fd.assemble(u**2 * dx), Control(m)).derivative()


def test_a_function_in_the_operators_form(V):
    def model(_, k):
        u, v, w = fd.Function(V), fd.TestFunction(V), fd.TrialFunction(V)
        A = FracLap(V, 0.5, form=fd.exp(k) * w.dx(0) * v.dx(0) * dx(degree=4), tol=1e-10)
        FractionalSolver((A(u) + u - A.solve(k)) * v * dx, u).solve()
        return 1e3 * fd.assemble(u**2 * dx)

    check_tape(model, [V])
