"""A replay is a true recomputation, and touches nothing of the user's."""

import warnings

import firedrake as fd
import pytest
from checkpoint_schedules import MixedCheckpointSchedule, Revolve, SingleMemoryStorageSchedule, StorageType
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from oracle import gather, noise, square
from pyadjoint import Tape, set_working_tape, stop_annotating
from taping import check_tape, dot, rough

from firedrake_fraclap import FracLap

pytestmark = pytest.mark.usefixtures("tape")


def test_a_direction_may_be_any_function_that_a_replay_touches():
    V = square(5)
    m, kappa = fd.Function(V).assign(fd.Constant(1.0)), fd.Function(V).assign(fd.Constant(1.0))
    j = fd.assemble(FracLap(V, 0.5, coefficient=kappa).solve(m) ** 2 * dx)
    J = ReducedFunctional(j, Control(m))
    with stop_annotating():
        J.derivative()
        assert gather(J.hessian(m)).sum() == pytest.approx(2 * j)
        J(fd.Function(V).assign(5.0))
        kappa.assign(3.0)
        versions = m.dat.dat_version, kappa.dat.dat_version
        assert (J.tlm(m), J.tlm(kappa)) == pytest.approx((10 * j, 30 * j))
    assert (m.dat.dat_version, kappa.dat.dat_version) == versions


@pytest.mark.parametrize("inside", ["a functional", "a variational solve"])
def test_an_operand_is_replayed_with_the_data_that_it_had(inside):
    V = square(5)
    f, s, height = noise(V), fd.Constant(0.3), fd.Constant(1.0)
    bc, v, w = fd.DirichletBC(V, height, 1), fd.TestFunction(V), fd.Function(V)
    operand, total = FracLap(V, s, bcs=bc)(f), 0
    for change in lambda: s.assign(0.6), lambda: height.assign(2.0), lambda: bc.set_value(-1.0), bc.homogenize:
        if inside == "a functional":
            total += fd.assemble(operand**2 * dx)
        else:
            fd.solve((w - operand) * v * dx == 0, w, solver_parameters={"snes_rtol": 1e-12})
            total += fd.assemble(w**2 * dx)
        change()
    assert ReducedFunctional(total, Control(f))(f) == pytest.approx(total, rel=1e-10)


def test_the_controls_share_one_adjoint_solve():
    V, counts = square(5), []
    A, fields = FracLap(V, 0.5), [noise(V, seed) for seed in range(3)]
    J = fd.assemble(A.solve(fields[0] * fields[1] + fields[2]) ** 2 * dx)
    for controls in fields[:1], fields:
        ReducedFunctional(J, [Control(each) for each in controls]).derivative()
        counts.append(A.stats.shifts)
    assert counts == [len(A.quadrature)] * 2


def test_gradients_in_boundary_data_of_one_component_and_in_a_point_source():
    W = fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    V = W.sub(1).collapse()
    points = fd.FunctionSpace(fd.VertexOnlyMesh(W.mesh(), [[0.3, 0.4]]), "DG", 0)
    strength, g = fd.Cofunction(points.dual()), noise(V)
    strength.dat.data[:] = 2.0
    u = FracLap(W, 0.5, bcs=fd.DirichletBC(W.sub(1), g**2, 1), reaction=1).solve(0)
    w = FracLap(V, 0.8).solve(fd.interpolate(fd.TestFunction(V), strength))
    for result, control, degree in (u, g, 4), (w, strength, 2):  # each functional is homogeneous
        j = fd.assemble(fd.inner(result, result) * dx)
        assert gather(ReducedFunctional(j, Control(control)).derivative()) @ gather(control) == pytest.approx(
            degree * j
        )


CALLS = {"solve": lambda A, f: A.solve(f), "operand": lambda A, f: A(f)}


def shared_data(V, kind, written, call):
    """Boundary data, a coefficient and a source under one name of their data, which is updated under the other."""
    W = V * V if kind == "mixed" else fd.VectorFunctionSpace(V.mesh(), "CG", 1)

    def model(loop, m):
        w, total = fd.Function(W), 0
        if written == "whole":
            edge, kappa = w.sub(0), w.sub(1)
        else:
            w.sub(1).assign(2 * m)  # before the operator knows of w
            edge, kappa = fd.split(w)
        bc = fd.DirichletBC(V, edge if kind == "mixed" else 2 * edge, 1)
        A = FracLap(V, 0.5, coefficient=1 + kappa**2, bcs=bc, tol=1e-10)
        for k in loop(3):
            if written == "whole":
                w.assign((k + 1) * m)
            else:
                w.sub(k % 2).assign((k + 1) * m)
            total += fd.assemble(CALLS[call](A, edge * kappa) ** 2 * dx)
        return total

    return model, [W if written == "whole" else V]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("call", [pytest.param("solve", marks=pytest.mark.slow), "operand"])
@pytest.mark.parametrize("written", ["whole", "part"])
@pytest.mark.parametrize("kind", ["mixed", "vector"])
def test_two_names_for_the_same_data(kind, written, call):
    check_tape(*shared_data(square(3), kind, written, call))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("kind", "written"), [("mixed", "whole"), ("vector", "whole"), ("vector", "part")])
def test_two_names_under_a_schedule(kind, written):
    check_tape(*shared_data(square(3), kind, written, "solve"), steps=3)


@pytest.mark.parallel([1, 2])
def test_taping_a_vector_leaves_its_halo_right():
    W = fd.VectorFunctionSpace(square(3).mesh(), "CG", 1)
    A = FracLap(W, 0.5)
    with stop_annotating():
        expected = fd.norm(A.solve(rough(W, 0))), fd.norm(rough(W, 0))
    w = rough(W, 0)
    assert (fd.norm(A.solve(w)), fd.norm(w)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parallel([1, 2])
def test_a_component_gives_what_a_copy_of_it_gives():
    V = square(3)
    w, f = rough(fd.VectorFunctionSpace(V.mesh(), "CG", 1), 0), fd.Function(V)
    f.dat.data[:] = w.dat.data_ro[:, 1]
    results = [FracLap(V, 0.5, coefficient=g, bcs=fd.DirichletBC(V, 2 * g, 1)).solve(g) for g in (w.sub(1), f)]
    assert gather(results[0]) == pytest.approx(gather(results[1]), rel=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("call", ["solve", pytest.param("operand", marks=pytest.mark.slow)])
def test_a_component_as_the_boundary_data_of_a_component(call):
    W = fd.VectorFunctionSpace(square(3).mesh(), "CG", 1)

    def model(loop, m):
        w, total = fd.Function(W), 0
        A = FracLap(W, 0.5, bcs=fd.DirichletBC(W.sub(1), w.sub(1), 1), reaction=1, tol=1e-10)
        for k in loop(2):
            w.assign((k + 1) * m)
            total += fd.assemble(CALLS[call](A, m) ** 2 * dx)
        return total

    check_tape(model, [W])


@pytest.mark.parametrize("written", ["whole", "part"])
def test_a_component_in_the_operand_alone(written):
    V = square(3)
    W, A = fd.VectorFunctionSpace(V.mesh(), "CG", 1), FracLap(V, 0.5, tol=1e-10)

    def model(loop, m):
        w = fd.Function(W)
        (w if written == "whole" else w.sub(1)).assign(2 * m)
        return fd.assemble(A(w.sub(1) if written == "whole" else w[1]) ** 2 * dx)

    check_tape(model, [W if written == "whole" else V])


def test_data_with_an_interpolation_in_it():
    V = square(3)
    A, cells = FracLap(V, 0.5, tol=1e-10), fd.FunctionSpace(V.mesh(), "DG", 0)

    def model(loop, m):
        return fd.assemble(A.solve(fd.interpolate(m**2, cells) * m) ** 2 * dx)

    check_tape(model, [V])
    m = noise(V)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        J = ReducedFunctional(model(range, m), Control(m))
        J.derivative(), J.hessian(m)


@pytest.mark.parametrize("nested", [False, True])
def test_a_component_of_a_control_that_is_not_on_the_tape_yet(nested):
    V = square(3)
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    w = rough(V * W if nested else W, 0)
    j = fd.assemble(FracLap(V, 0.5).solve((w.sub(1) if nested else w).sub(1)) ** 2 * dx)
    J = ReducedFunctional(j, Control(w))
    assert dot(J.derivative(), w) == pytest.approx(2 * j)
    assert dot(J.hessian(w), w) == pytest.approx(2 * j)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["sum", "points", "weighted points", "points in a form"])
def test_loads_with_cofunctions_weights_and_points(kind):
    V = square(3)
    R = fd.FunctionSpace(V.mesh(), "R", 0)
    P = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [[0.3, 0.4], [0.7, 0.55]]), "DG", 0)
    v, q, A = fd.TestFunction(V), fd.TestFunction(P), FracLap(V, 0.7, tol=1e-10)
    spaces, load = {
        "sum": ([V, V.dual(), R, float], lambda m, c, r, a: m * v * dx - fd.assemble(m**2 * v * dx) + r * c + a * c),
        "points": ([V, P], lambda m, p: -fd.assemble(m * v * dx) + fd.interpolate(v, fd.assemble(p**2 * q * dx))),
        "weighted points": ([V, P.dual(), R], lambda m, c, r: fd.interpolate(m**2 * r * v, r * c)),
        "points in a form": ([P], lambda p: fd.interpolate(v, p**2 * q * dx)),
    }[kind]
    check_tape(lambda loop, *controls: fd.assemble(A.solve(load(*controls)) ** 2 * dx), spaces, hessian=True)


@pytest.mark.parametrize("replays", [False, True], ids=["recorded", "replayed"])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda: Revolve(6, 2),
        pytest.param(lambda: MixedCheckpointSchedule(6, 2, storage=StorageType.RAM), marks=pytest.mark.slow),
        SingleMemoryStorageSchedule,
    ],
    ids=["revolve", "mixed", "memory"],
)
def test_a_schedule_keeps_what_is_inherited_read_late_or_passed_over(schedule, replays):
    V = square(3)

    def gradients(tape):
        set_working_tape(tape)
        with stop_annotating():
            m, late, other = rough(V, 0), rough(V, 1), rough(V, 2)
        u, kappa, early = (fd.Function(V) for _ in range(3))
        A, total = FracLap(V, 0.5, coefficient=kappa + 1, tol=1e-10), 0
        for step in tape.timestepper(iter(range(6))):
            if step == 0:
                u.assign(m), early.assign(2 * m)
            total += fd.assemble((A(u) * u + u**3) * dx)
            A.resolvent(0.1)(u + (late if step in (1, 3) else early**2 if step == 4 else 0), out=u)
            kappa.interpolate(u**2)
            if step == 4:
                late.assign(u), early.assign(u)
        J = ReducedFunctional(total, Control(m))
        with stop_annotating():
            return [[J(at) if replays else 0.0, *gather(J.derivative())] for at in [other, m][: 1 + replays]]

    scheduled = Tape()
    scheduled.enable_checkpointing(schedule())
    for found, expected in zip(gradients(scheduled), gradients(Tape()), strict=True):
        assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.filterwarnings("ignore:.*behind the tape")
@pytest.mark.parametrize("schedule", [lambda: Revolve(4, 2), SingleMemoryStorageSchedule], ids=["revolve", "memory"])
def test_a_schedule_with_two_functionals_parts_and_data_that_changes_behind_it(schedule):
    V = square(3)

    def numbers(tape):
        set_working_tape(tape)
        with stop_annotating():
            m, other, forcings = rough(V, 0), rough(V, 1), [rough(V, 2 + k) for k in range(4)]
        w, edge, totals = fd.Function(V * V), fd.Function(V), [0, 0]
        (a, b), A = w.subfunctions, FracLap(V, 0.5, bcs=fd.DirichletBC(V, edge, 1), tol=1e-10)
        for step in tape.timestepper(iter(range(4))):
            b.assign(b / 2 + m + forcings[step]), forcings[step].assign(m)
            if step == 2:  # the first call comes late
                edge.assign(m)
            if step >= 2:
                A.solve(a * b + m, out=a)
                edge.dat.data[:] += 0.2
            totals = [totals[0] + fd.assemble(b**3 * dx), totals[1] + fd.assemble(fd.inner(w, w) ** 2 * dx)]
        first, second = (ReducedFunctional(each, Control(m)) for each in totals)
        with stop_annotating():
            return [*gather(first.derivative()), second(other), *gather(second.derivative())]

    scheduled = Tape()
    scheduled.enable_checkpointing(schedule())
    assert numbers(scheduled) == pytest.approx(numbers(Tape()), rel=1e-8)


def test_a_taped_float_that_is_assigned_to_a_coefficient():
    V = square(3)

    def model(loop, m):
        kappa = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)).assign(fd.assemble(m**2 * dx))
        return fd.assemble(FracLap(V, 0.5, coefficient=kappa, tol=1e-10).solve(m) ** 2 * dx)

    check_tape(model, [V])


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("kind", ["field", "component"])
def test_a_part_as_a_control_warns_even_if_no_operator_has_seen_it(kind, dual):
    V = square(3)
    W = V * V if kind == "field" else fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    w = fd.Function(W.dual() if dual else W)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Control(w, riesz_map="H1").riesz_map == "H1"
        for whole in fd.Function(W.sub(1)), V.mesh().coordinates:
            assert Control(whole).control is whole
    with pytest.warns(UserWarning, match="whole Function") as caught:
        Control(w.sub(1))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("ignore:a part of a Function")
@pytest.mark.parametrize("kind", ["field", "component"])
def test_the_gradient_for_a_part_with_one_use(kind):
    V = square(3)
    w = rough(V * V if kind == "field" else fd.VectorFunctionSpace(V.mesh(), "CG", 1), 0)
    j = fd.assemble(FracLap(V, 0.5).solve(w.sub(1)) ** 2 * dx)
    J = ReducedFunctional(j, Control(w.sub(1)))
    with stop_annotating():
        if kind == "field":
            assert dot(J.derivative(), w.sub(1)) == pytest.approx(2 * j)
        else:
            with pytest.raises(NotImplementedError, match="whole Function"):
                J.derivative()
