"""Boundary data and Constants that change behind the tape, within one recording and between two."""

import warnings

import firedrake as fd
import pytest
from checkpoint_schedules import Revolve
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from oracle import gather, noise, square
from pyadjoint import Tape, set_working_tape, stop_annotating
from pyadjoint.placeholder import Placeholder
from taping import check_tape, dot, rough

from firedrake_fraclap import FracLap, FractionalSolver

pytestmark = pytest.mark.usefixtures("tape")


def solved(A, f):
    u = fd.Function(f.function_space())
    FractionalSolver((A(u) + u - f) * fd.TestFunction(u.function_space()) * dx, u).solve()
    return u


CALLS = {"solve": lambda A, f: A.solve(f), "operand": lambda A, f: A(f), "equation": solved}


@pytest.mark.parametrize("call", [lambda A, f: A.resolvent(0.1)(f), lambda A, f: A(f)], ids=["step", "operand"])
def test_boundary_data_that_changes_behind_the_tape(call):
    V = square(5)
    f, g, total = noise(V), fd.Function(V), 0
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, 1))
    for k in range(3):
        g.dat.data[:] = k
        total += fd.assemble(call(A, f) ** 2 * dx)
    assert ReducedFunctional(total, Control(f))(f) == pytest.approx(total, rel=1e-12)


def test_taping_on_after_a_replay_has_moved_the_boundary_control():
    V = square(5)
    g = fd.Function(V).assign(fd.Constant(1.0))
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, "on_boundary"))
    for value in 2.0, 3.0:
        J = ReducedFunctional(fd.assemble(A.solve(0) * dx), Control(g))
        with stop_annotating():
            assert J(fd.Function(V).assign(value)) == pytest.approx(value)


@pytest.mark.parametrize("call", CALLS)
def test_a_boundary_subfunction_that_changes_behind_the_tape(call):
    V = square(3)
    f, w, total = noise(V), fd.Function(V * V), 0
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, w.sub(0), 1))
    for k in range(3):
        w.dat[0].data[:] = k
        total += fd.assemble(CALLS[call](A, f) ** 2 * dx)
    J = ReducedFunctional(total, Control(f))
    recorded = gather(J.derivative())
    assert J(f) == pytest.approx(total, rel=1e-12)
    assert gather(J.derivative()) == pytest.approx(recorded, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*behind the tape")
@pytest.mark.parametrize("change", ["a Constant", "after a replay"])
def test_boundary_data_that_changes_off_the_tape_counts_once(change):
    V = square(3)
    with stop_annotating():
        m, g = rough(V, 0), fd.Constant(1.0) if change == "a Constant" else fd.Function(V).assign(1)
    if change == "after a replay":
        g.assign(m)
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, 1), tol=1e-10)
    first = fd.assemble(A.solve(m) ** 2 * dx)
    if change == "after a replay":
        ReducedFunctional(first, Control(m))(m)
    g.dat.data[...] = 2.0
    value = fd.assemble(A.solve(m) ** 2 * dx)
    J = ReducedFunctional(value, Control(m))
    with stop_annotating():
        assert J(m.copy(deepcopy=True)) == pytest.approx(value, rel=1e-9) and value > 2 * first


def test_two_tapes_share_boundary_data_that_changes_between_them():
    V = square(3)
    with stop_annotating():
        m, g, functionals = rough(V, 0), fd.Function(V), []
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, 1), tol=1e-10)
    for value in 1, 3:
        set_working_tape(Tape())
        g.dat.data[:] = value
        J = fd.assemble(A.solve(m) ** 2 * dx)
        functionals.append((ReducedFunctional(J, Control(m)), J))
    with stop_annotating():
        assert [replay(m) for replay, _ in functionals] == pytest.approx([J for _, J in functionals], rel=1e-9)


@pytest.mark.parametrize("through_a_copy", [False, True])
def test_a_boundary_control_that_is_overwritten_before_the_tape_is_cleared(through_a_copy, tape):
    V = square(3)
    m = fd.Function(V)
    g = fd.Function(V) if through_a_copy else m
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, 1), tol=1e-10)
    for value in 1, 2:
        m.dat.data[:] = value
        tape.clear_tape()
        if through_a_copy:
            g.assign(m)
        J = fd.assemble(m**2 * dx) + fd.assemble(A.solve(1.0) ** 2 * dx)
    with stop_annotating():
        assert ReducedFunctional(J, Control(m))(m.copy(deepcopy=True)) == pytest.approx(J, rel=1e-9)


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("call", CALLS)
def test_a_control_times_data_that_changes_behind_the_tape(call, steps):
    V = square(3)

    def model(loop, m):
        g, clock, total = fd.Function(V).assign(fd.Constant(7)), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)), 0
        A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, m * g * fd.cos(clock), 1), tol=1e-10)
        for k in loop(3):
            g.dat.data[:], clock.dat.data[:] = k + 1, k / 2
            total += fd.assemble(CALLS[call](A, m) ** 2 * dx)
        return total

    check_tape(model, [V], steps=steps)


@pytest.mark.parallel(2)
def test_the_same_on_two_ranks():
    test_a_control_times_data_that_changes_behind_the_tape("equation", 3)


def test_boundary_data_that_lags_a_step_under_a_schedule_is_no_change():
    V = square(3)

    def model(loop, m):
        g, u = fd.Function(V), fd.Function(V)
        step = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g**2 + m, 1), tol=1e-10).resolvent(0.1)
        for _ in loop(4):
            step(u + m, out=u), g.assign(u), u.assign(u / 2)
        return fd.assemble(u**2 * dx)

    check_tape(model, [V], steps=4)


def test_a_change_of_what_depends_on_a_control_is_added_with_a_warning():
    V = square(3)

    def model(loop, m):
        g, total = fd.Function(V).interpolate(m**2), 0
        A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g**2, 1), tol=1e-10)
        for _ in loop(2):
            total += fd.assemble(A.solve(m) ** 2 * dx)
            g.dat.data[:] += 1
        return total

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_tape(model, [V])
    assert any("behind the tape" in str(each.message) for each in caught)


@pytest.mark.parametrize("way", ["itself", "assign", "interpolate"])
@pytest.mark.parametrize("call", ["solve", "equation"])
def test_a_boundary_control_that_is_overwritten_before_a_new_tape(call, way):
    V = square(3)
    m, none = fd.Function(V), fd.Function(V)
    g = m if way == "itself" else fd.Function(V)
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, 1), tol=1e-10)
    for value in 1, 2:
        m.dat.data[:] = value
        set_working_tape(Tape())
        control = Control(m)
        if way != "itself":
            getattr(g, way)(m)
        j = fd.assemble(CALLS[call](A, none) ** 2 * dx)
    J = ReducedFunctional(j, control)
    with stop_annotating():
        assert dot(J.derivative(), m) == pytest.approx(2 * j)
        assert [J(fd.Function(V).assign(each)) for each in (1, 2)] == pytest.approx([j / 4, j])


def test_data_that_changes_after_a_replay_and_before_its_first_use():
    V = square(3)
    m, g, h = fd.Function(V).assign(fd.Constant(1)), fd.Function(V).assign(fd.Constant(5)), fd.Function(V)
    h.assign(2 * m)
    with stop_annotating():
        other = fd.Function(V).assign(3)
    ReducedFunctional(fd.assemble(g * h * dx), Control(m))(other)
    g.dat.data[:] = 2
    j = fd.assemble(FracLap(V, 0.5, bcs=fd.DirichletBC(V, g * h, "on_boundary")).solve(0) * dx)
    assert (j, ReducedFunctional(j, Control(m))(other)) == pytest.approx((4, 12))


def test_a_schedule_keeps_what_an_earlier_tape_has_made():
    V = square(3)

    def gradient(is_scheduled):
        with stop_annotating():
            m, u = rough(V, 0), rough(V, 1)
        source, step = fd.Function(V), FracLap(V, 0.5, tol=1e-10).resolvent(0.1)
        for is_second in False, True:
            set_working_tape(tape := Tape())
            if is_scheduled:
                tape.enable_checkpointing(Revolve(5, 2))
            total = 0
            for k in tape.timestepper(iter(range(5))):
                if k == 3:
                    source.assign(2 * source + 1)
                step(u**2 / 9 + source + (m if is_second else 0), out=u)
                total += fd.assemble(u**2 * dx)
        return gather(ReducedFunctional(total, Control(m)).derivative())

    assert gradient(True) == pytest.approx(gradient(False), rel=1e-8)


@pytest.mark.parametrize("is_made_on_tape", [False, True])
def test_boundary_data_stays_where_another_functional_has_moved_it(is_made_on_tape):
    V = square(3)
    m, f = fd.Function(V).assign(fd.Constant(1), annotate=is_made_on_tape), fd.Function(V)
    g = fd.Function(V).interpolate(m**2)
    j = fd.assemble(FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, "on_boundary")).solve(f) * dx)
    by_m, by_f = (ReducedFunctional(j, Control(each)) for each in (m, f))
    with stop_annotating():
        assert by_f(f) == pytest.approx(1)
        if not is_made_on_tape:
            Control(m).update(fd.Function(V).assign(2))
            assert by_f(f) == pytest.approx(4)
        assert [by_m(fd.Function(V).assign(3)), by_f(f)] == pytest.approx([9, 1 if is_made_on_tape else 9])


@pytest.mark.parametrize("shared", ["a Constant", "boundary data"])
def test_an_operand_agrees_with_its_operator_on_what_they_share(shared):
    V = square(3)

    def model(loop, m):
        t, g, total = fd.Constant(1.0), fd.Function(V), 0
        A = FracLap(V, 0.5, coefficient=t, bcs=fd.DirichletBC(V, g, 1), tol=1e-10)
        for k in loop(2):
            t.assign(k + 1.0)
            g.dat.data[:] = k + 1
            total += fd.assemble(A(m**2 * (t if shared == "a Constant" else g)) ** 2 * dx)
        return total

    check_tape(model, [V])


def test_a_constant_that_is_set_behind_the_tape_is_still_a_control():
    V, s = square(3), fd.Constant(0.3)
    A = FracLap(V, s, tol=1e-10)
    A.solve(1.0)
    s.assign(0.5, annotate=False)
    J = ReducedFunctional(fd.assemble(A.solve(1.0) * dx), Control(s))
    with stop_annotating(), pytest.warns(UserWarning, match="behind the tape"):
        assert J(fd.Constant(0.8)) == pytest.approx(fd.assemble(FracLap(V, 0.8, tol=1e-10).solve(1.0) * dx))


def test_a_constant_that_is_set_on_the_tape_and_then_behind_it():
    V = square(3)

    def model(loop, m):
        t, total = fd.Constant(5.0), 0
        A = FracLap(V, 0.5, coefficient=t, tol=1e-10)
        for k in loop(2):
            t.assign(7.0), t.assign(k + 1.0, annotate=False)
            total += fd.assemble(A.solve(m) ** 2 * dx)
        return total

    check_tape(model, [V])


@pytest.mark.parallel([1, 2])
def test_later_recordings_leave_an_earlier_one_alone(tape):
    V = square(3)
    f, g, t = noise(V), fd.Function(V), fd.Constant(1.0)
    A = FracLap(V, 0.5, coefficient=t, bcs=fd.DirichletBC(V, g, 1), tol=1e-10)
    j = fd.assemble(A.solve(f) ** 2 * dx)
    J = ReducedFunctional(j, Control(f), tape=tape.copy())
    tape.clear_tape()
    for k in range(20):
        t.assign(k + 2.0, annotate=False), g.assign(k + 1.0, annotate=False), A.solve(f)
        set_working_tape(Tape())
    with stop_annotating():
        assert J(f) == pytest.approx(j, rel=1e-9)


def test_a_boundary_control_that_is_set_to_the_last_replay():
    V = square(3)
    g = fd.Function(V).assign(fd.Constant(1), annotate=False)
    A, two = FracLap(V, 0.5, bcs=fd.DirichletBC(V, g, "on_boundary")), fd.Function(V).assign(2.0)
    for _ in range(2):
        J = ReducedFunctional(fd.assemble(A.solve(0) * dx), Control(g))
        with stop_annotating():
            assert J(two) == pytest.approx(2)
            g.assign(two)


def test_boundary_data_follows_a_placeholder():
    V = square(3)
    f, h = fd.Function(V), fd.Function(V).assign(fd.Constant(1), annotate=False)
    placeholder = Placeholder(h)
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, fd.Function(V).interpolate(h), "on_boundary"))
    J = ReducedFunctional(fd.assemble(A.solve(f) * dx), Control(f))
    with stop_annotating():
        placeholder.set_value(fd.Function(V).assign(3.0))
        assert J(f) == pytest.approx(3)
