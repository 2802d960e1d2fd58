"""Firedrake's own writes between two calls give right values and derivatives."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from oracle import gather, noise, square
from pyadjoint import stop_annotating
from releases import skip_on_the_previous_firedrake
from taping import check_tape, dot, rough

from firedrake_fraclap import FracLap, FractionalSolver

pytestmark = pytest.mark.usefixtures("tape")


@pytest.mark.parametrize("steps", [0, 3])
def test_a_load_that_is_filled_field_by_field(steps):
    V = square(3)
    W = V * V
    A, v, bc = FracLap(V, 0.5, tol=1e-10), fd.TestFunction(W), fd.DirichletBC(W.sub(0), 0, "on_boundary")

    def model(loop, m):
        load, w, j = fd.Cofunction(W.dual()), fd.Function(W), 0
        F = ((A(w[0]) - w[1]) * v[0] + w[1] * v[1]) * dx - load
        for step in loop(3):
            load.sub(0).assign(fd.assemble((m + w[0]) ** 2 * fd.TestFunction(V) * dx))
            load.sub(1).assign(0 if step == 1 else fd.assemble(m * v[0] * dx).sub(0))
            FractionalSolver(F, w, bc, solver_parameters={"snes_rtol": 1e-11}).solve()
            j += fd.assemble(100 * w**2 * dx)
        return j

    check_tape(model, [V], steps)


@pytest.mark.parametrize("case", ["a subset", "a component", "read by Firedrake"])
def test_other_writes_to_a_part_of_a_load(case):
    if case == "read by Firedrake":
        skip_on_the_previous_firedrake()
    V = square(3)
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1) if case == "a component" else V * V
    A, bc = FracLap(W if case == "a component" else V, 0.5, tol=1e-10), fd.DirichletBC(V, 0, "on_boundary")

    def model(loop, m):
        load, u, v = fd.assemble(m**2 * sum(fd.TestFunction(W)) * dx), fd.Function(V), fd.TestFunction(V)
        if case == "read by Firedrake":
            load.sub(0).assign(fd.assemble(m**3 * v * dx))
            fd.solve(fd.TrialFunction(V) * v * dx == load.sub(0), u)
        else:
            load.sub(0).zero(subset=bc.node_set if case == "a subset" else None)
            u = A.solve(load.sub(0) if case == "a subset" else load)
        return fd.assemble(100 * u**2 * dx)

    check_tape(model, [V])


@pytest.mark.parametrize("by", ["assign", "out"])
def test_a_field_that_is_overwritten_forgets_its_tangent(by):
    V = square(3)
    A = FracLap(V, 0.5, tol=1e-10)

    def model(loop, m):
        w = fd.Function(V * V).assign(m)
        w.sub(1).assign(noise(V)) if by == "assign" else A.solve(1.0, out=w.sub(1))
        return fd.assemble(100 * A.solve(w[0] + w[1]) ** 2 * dx)

    check_tape(model, [V * V], hessian=True)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_first_derivatives_of_a_splitting_whose_reaction_is_interpolated_in_place(mixed):
    """A replay would hide the fault, for it saves all values anew."""
    V = square(3)
    step = FracLap(V, 0.5, tol=1e-10).resolvent(0.01)

    def model(m):
        w = fd.Function(V * V if mixed else V)
        u, a = (w.sub(1), w[1]) if mixed else (w, w)
        u.assign(m)
        for _ in range(2):
            step(u, out=u)
            assert u.interpolate(a + a * (1 - a)) is u
            u.interpolate(a**2, subset=None)
        return fd.assemble(w**2 * dx)

    with stop_annotating():
        m, way = rough(V, 0), rough(V, 1)
        ahead, behind = (model(fd.Function(V).assign(m + each * way)) for each in (1e-4, -1e-4))
    J = ReducedFunctional(model(m), Control(m))
    with stop_annotating():
        assert [dot(J.derivative(), way), J.tlm(way)] == pytest.approx([(ahead - behind) / 2e-4] * 2, rel=1e-5)


def test_interpolating_in_place_is_the_same_off_the_tape_and_tapes_no_other_function(tape):
    V = square(3)
    w = fd.Function(V * V)
    w.sub(0).assign(2.0)
    swapped = fd.as_vector([w[1], w[0]])
    with stop_annotating():
        assert fd.assemble(w.interpolate(swapped)[1] * dx) == pytest.approx(2)
    tape.clear_tape()
    for _ in range(5):
        w.interpolate(swapped)
    assert len({id(each.output) for block in tape.get_blocks() for each in block.get_outputs()}) == 1
    assert fd.assemble(w[0] * dx) == pytest.approx(2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cells", ["all", "some"])
@pytest.mark.parametrize("kind", ["vector", "tensor", "mixed", "vector field"])
def test_interpolating_the_parts_of_the_target_in_reverse(kind, cells):
    V = square(4)
    mesh = V.mesh()
    X, T = fd.VectorFunctionSpace(mesh, "CG", 1), fd.TensorFunctionSpace(mesh, "CG", 1)
    space = {"vector": X, "tensor": T, "mixed": V * V, "vector field": X * V}[kind]
    options = {} if cells == "all" else {"subset": fd.op2.Subset(mesh.cell_set, np.arange(3))}

    def reverse(w):
        parts = np.array([w.sub(i) for i in range(w.function_space().value_size)], dtype=object)
        return fd.as_tensor(parts[::-1].reshape(w.ufl_shape).tolist())

    with stop_annotating():
        wholes = [rough(space, 0) for _ in range(3)]
        for dat in wholes[1].dat:
            dat.data_ro_with_halos  # noqa: B018
        w, source, expected = (whole.sub(0) if kind == "vector field" else whole for whole in wholes)
        expected.interpolate(reverse(source), **options)
        assert w.interpolate(reverse(w), **options) is w
        assert fd.norm(w - expected) <= 1e-14 < 1e-3 < fd.norm(w - source)


@pytest.mark.parametrize("taped", [False, True])
def test_interpolating_in_place_on_some_cells_keeps_the_rest(taped):
    V = square(3)
    u, cells = fd.Function(V).assign(1.0), fd.op2.Subset(V.mesh().cell_set, np.arange(3))
    expected = u.copy(deepcopy=True).interpolate(fd.Constant(2.0), subset=cells)
    with nullcontext() if taped else stop_annotating():
        assert gather(u.interpolate(u + 1, subset=cells)) == pytest.approx(gather(expected))
    assert set(gather(u).round()) == {1, 2}


@pytest.mark.parallel([1, 2])
def test_derivatives_through_a_swap_of_components_that_no_operator_has_read():
    V = fd.VectorFunctionSpace(square(3).mesh(), "CG", 1)
    A = FracLap(V, 0.5, tol=1e-10)

    def model(loop, m):
        w = fd.Function(V).assign(m)
        w.interpolate(fd.as_vector([w.sub(1) ** 2, w.sub(0)]))
        return fd.assemble(100 * A.solve(w) ** 2 * dx)

    check_tape(model, [V])
