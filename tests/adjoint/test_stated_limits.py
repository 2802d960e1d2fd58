"""The edges of what is taped, as the manual states them, with the faults of Firedrake's that it warns of."""

import warnings

import firedrake as fd
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import dx
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from oracle import gather, square
from pyadjoint import Tape, set_working_tape, stop_annotating
from taping import check_tape, dot, rough
from ufl.algorithms.check_arities import ArityMismatch

from firedrake_fraclap import BesselQuadrature, FracLap, FractionalSolver

pytestmark = [pytest.mark.usefixtures("tape"), pytest.mark.slow]


@pytest.fixture
def V():
    return square(3)


def reals(V):
    return fd.FunctionSpace(V.mesh(), "R", 0)


def size(u):
    return fd.assemble(u**2 * dx)


def solved(V, residual, *arguments, **keywords):
    u = fd.Function(V)
    FractionalSolver(residual(u) * fd.TestFunction(V) * dx, u, *arguments, **keywords).solve()
    return u


def test_an_estimate_tapes_its_solution_alone(V, tape):
    f = rough(V, 0)
    solution = FracLap(V, 0.5).estimate(f).solution
    assert [str(block) for block in tape.get_blocks()] == ["FracLap.solve"]
    j = size(solution)
    assert dot(ReducedFunctional(j, Control(f)).derivative(), f) == pytest.approx(2 * j)


FLOATS = {
    "resolvent": lambda A, a, f: A.resolvent(a / 10)(f),
    "propagator": lambda A, a, f: A.propagator(a / 10)(f),
    "phi": lambda A, a, f: A.phi(1, a / 10)(f),
    "solve_many": lambda A, a, f: A.solve_many(f, [a / 2, 0.3])[0],
    "height": lambda A, a, f: A.extension(f, a / 10),
}


@pytest.mark.parametrize("call", FLOATS)
def test_a_taped_float_as_a_step_size_a_power_or_a_height(V, call):
    A, f = FracLap(V, 0.5, tol=1e-10), rough(V, 0)
    check_tape(lambda _, a: 100 * size(FLOATS[call](A, a, f)), [float])


REFUSED = {
    "data": lambda V, c, f: FracLap(V, 0.5).solve(c),
    "reaction": lambda V, c, f: FracLap(V, 0.5, reaction=c).solve(f),
    "boundary": lambda V, c, f: FracLap(V, 0.5, bcs=fd.DirichletBC(V, c, 1)).solve(f),
    "residual": lambda V, c, f: solved(V, lambda u: FracLap(V, 0.5)(u) + u - c * f),
    "solver's boundary": lambda V, c, f: solved(V, lambda u: u - f, fd.DirichletBC(V, c, 1)),
    "step": lambda V, c, f: FracLap(V, 0.5).resolvent(c)(f),
}


@pytest.mark.parametrize(
    ("kind", "place"),
    [(fd.Constant, each) for each in REFUSED]
    + [(AdjFloat, each) for each in REFUSED if each not in ("residual", "step")],
)
def test_a_constant_or_a_float_in_any_other_place_is_refused(V, kind, place):
    c = kind(0.5)
    J = ReducedFunctional(size(REFUSED[place](V, c, rough(V, 0))), Control(c))
    for derivative in J.derivative, lambda: J.tlm(kind(1.0)):
        with pytest.raises(NotImplementedError, match='"R"'):
            derivative()


def test_a_float_inside_an_expression_is_a_plain_number(V):
    a, f = AdjFloat(2.0), rough(V, 0)
    assert ReducedFunctional(size(FracLap(V, 0.5).solve(a * f)) + 3 * a, Control(a)).derivative() == 3


@pytest.mark.parametrize("case", ["mass", "function", "quadrature", "height", "null space"])
def test_what_has_no_gradient_has_no_tangent(V, case):
    f, m = rough(V, 0), fd.Function(reals(V), val=0.0 if case in ("height", "null space") else 0.5)
    u = {
        "mass": lambda: FracLap(V, 0.5, mass=m * fd.TrialFunction(V) * fd.TestFunction(V) * dx).solve(f),
        "function": lambda: FracLap(V, m).function(lambda a: 1 / (1 + a))(f),
        "quadrature": lambda: FracLap(V, m, quadrature=BesselQuadrature(0.5, 1, 9), compress=False).solve(f),
        "height": lambda: FracLap(V, 0.5).extension(f, m),
        "null space": lambda: FracLap(V, 0.5, bcs=None, reaction=m).resolvent(1.0)(f),
    }[case]()
    with pytest.raises(NotImplementedError):
        ReducedFunctional(size(u), Control(m)).tlm(fd.Function(reals(V), val=1.0))


@pytest.mark.parametrize("call", ["solve", "equation"])
def test_the_mesh_and_its_coordinates_as_controls(V, call):
    A, f = FracLap(V, 0.5), rough(V, 0)
    j = size(A.solve(f) if call == "solve" else solved(V, lambda u: A(u) + u - f))
    with pytest.raises(NotImplementedError, match="mesh"):
        ReducedFunctional(j, Control(V.mesh())).derivative()
    assert not gather(ReducedFunctional(j, Control(V.mesh().coordinates)).derivative()).any()


def test_a_function_in_the_form_has_no_hessian(V):
    k = rough(V, 0)
    A = FracLap(V, 0.5, form=k * fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * dx)
    J = ReducedFunctional(size(A.solve(1.0)), Control(k))
    assert dot(J.derivative(), k) == pytest.approx(-J.functional)  # it is homogeneous of degree -2s
    with pytest.raises(NotImplementedError, match="L-BFGS"):
        J.hessian(k)


@pytest.mark.parametrize("linear", [True, False])
def test_a_hessian_through_an_operand_in_a_functional_is_refused(V, linear):
    f, A = rough(V, 0), FracLap(V, 0.5)
    J = ReducedFunctional(fd.assemble(A(f**2) * dx) if linear else size(A(f)), Control(f))
    J.derivative()
    with pytest.raises(ValueError if linear else ArityMismatch):  # UFL's own, as troubleshooting.md says
        J.hessian(f)


def test_a_named_degree_makes_the_gradient_in_a_nonlinear_coefficient_exact(V):
    u, v, errors = fd.TrialFunction(V), fd.TestFunction(V), []
    for make in (
        lambda m: {"coefficient": fd.exp(m)},
        lambda m: {"form": fd.exp(m) * fd.inner(fd.grad(u), fd.grad(v)) * dx(degree=4)},
    ):
        m, way = rough(V, 0, 0, 2), rough(V, 1, 0, 1)
        J = ReducedFunctional(size(FracLap(V, 0.5, tol=1e-10, **make(m)).solve(1.0)), Control(m))
        with stop_annotating():
            slope = dot(J.derivative(), way)
            ahead, behind = (J(fd.Function(V).assign(m + h * way)) for h in (1e-4, -1e-4))
        errors.append(abs(slope * 2e-4 / (ahead - behind) - 1))
    assert errors[1] < 1e-6 and errors[0] > 1e-5


@pytest.mark.parametrize("how", ["assemble", "interpolate"])
@pytest.mark.parametrize("kind", ["Constant", "float", "R"])
def test_firedrake_replays_with_the_last_value_of_a_constant(V, how, kind):
    f, total = fd.Function(V).assign(1.0), 0
    t = fd.Function(reals(V)) if kind == "R" else fd.Constant(0.0)
    for value in 1.0, 2.0, 3.0:
        t = value if kind == "float" else t.assign(value)
        total += fd.assemble((t * f if how == "assemble" else fd.Function(V).interpolate(t * f)) * dx)
    assert [total, ReducedFunctional(total, Control(f))(f)] == pytest.approx([6, 9 if kind == "Constant" else 6])


def test_a_coefficient_and_a_reaction_share_their_solves(V):
    kappa, c, f, counts = rough(V, 0), rough(V, 1), rough(V, 2), []
    A = FracLap(V, 0.5, coefficient=kappa, reaction=c)
    j = size(A.solve(f))
    for controls in [kappa], [kappa, c]:
        ReducedFunctional(j, [Control(each) for each in controls]).derivative()
        counts.append(A.stats.shifts)
    assert counts == [2 * len(A.quadrature)] * 2


def point_source(V, strength):
    return fd.interpolate(fd.TestFunction(V), fd.assemble(strength * fd.TestFunction(strength.function_space()) * dx))


def points(V):
    return fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [[0.3, 0.4]]), "DG", 0)


def test_firedrake_loses_the_gradient_of_an_assembled_point_source(V):
    strength = rough(points(V), 0)
    j = size(FracLap(V, 0.8).solve(fd.assemble(point_source(V, strength))))
    beside = size(strength)
    slope = dot(ReducedFunctional(j + beside, Control(strength)).derivative(), strength)
    assert j > 0.01 * beside and slope == pytest.approx(2 * beside)


def test_a_point_source_in_a_residual(V):
    A, P = FracLap(V, 0.8, tol=1e-10), points(V)

    def model(_, strength):
        u = fd.Function(V)
        F = A(u) * fd.TestFunction(V) * dx
        FractionalSolver(F + point_source(V, fd.Function(P).assign(-strength)), u).solve()
        with stop_annotating():
            assert gather(u) == pytest.approx(gather(A.solve(point_source(V, strength))), abs=1e-7)
        return 100 * size(u)

    check_tape(model, [P])


def test_ufl_cannot_subtract_a_point_source(V):
    u, source = fd.Function(V), point_source(V, rough(points(V), 0))
    with pytest.raises(TypeError, match="unsupported operand"):
        FractionalSolver(FracLap(V, 0.8)(u) * fd.TestFunction(V) * dx - source, u).solve()


@pytest.mark.parametrize("call", ["step", "equation"])
@pytest.mark.parametrize("derivative", ["tlm", "hessian"])
@pytest.mark.parametrize("schedule", [lambda: Revolve(4, 2), SingleMemoryStorageSchedule], ids=["revolve", "memory"])
def test_tangents_and_hessians_raise_under_a_schedule(V, tape, schedule, derivative, call):
    tape.enable_checkpointing(schedule())
    f, u, A = rough(V, 0), fd.Function(V), FracLap(V, 0.5)
    for _ in tape.timestepper(iter(range(4))):
        A.resolvent(0.1)(u + f, out=u) if call == "step" else u.assign(solved(V, lambda w: A(w) + w - u - f))
    j = size(u)
    J = ReducedFunctional(j, Control(f))
    with stop_annotating():
        assert dot(J.derivative(), f) == pytest.approx(2 * j)
        with pytest.raises(NotImplementedError):
            getattr(J, derivative)(f)


def test_a_schedule_is_mended_without_any_call_of_the_package(V):
    def model(loop, m):
        u, early, total = fd.Function(V), fd.Function(V), 0
        with stop_annotating():
            late = rough(V, 1)
        for step in loop(6):
            if step == 0:
                u.assign(m), early.assign(2 * m)
            total += fd.assemble(u**3 * dx)
            added = late * u if step in (1, 3) else early**2 if step == 4 else 0
            u.assign(fd.Function(V).interpolate(fd.sin(u) + added))
            if step == 4:
                late.assign(u), early.assign(u)
        return total

    check_tape(model, [V], steps=6)


@pytest.mark.parametrize("where", ["data", "coefficient"])
@pytest.mark.parametrize("earlier", [False, True], ids=["same tape", "earlier tape"])
def test_any_other_function_keeps_the_value_that_a_tape_first_saw(V, where, earlier):
    f, g, tapes = rough(V, 0), rough(V, 1), []
    A, values = FracLap(V, 0.5, coefficient=g if where == "coefficient" else 1), []
    for value in 1, 2:
        g.dat.data[:] = value
        if earlier:
            tapes.append(Tape())  # a tape that is freed takes its values with it
            set_working_tape(tapes[-1])
        values.append(size(A.solve(f * g if where == "data" else f)))
    J = ReducedFunctional(values[1], Control(f))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert J(f) == pytest.approx(values[0]) and values[1] != pytest.approx(values[0], rel=0.3)
        assert dot(J.derivative(), f) == pytest.approx(2 * values[0])


def test_a_descent_loop_that_tapes_anew(V):
    m, A = fd.Function(V), FracLap(V, 0.5, tol=1e-10)
    m.dat.data[:] = 1
    for _ in range(3):
        set_working_tape(Tape())
        j = size(A.solve(m)) + size(m)
        J = ReducedFunctional(j, Control(m))
        assert [dot(J.derivative(), m), J(m)] == pytest.approx([2 * j, j])
        m.assign(m / 2)


def test_the_fields_of_a_mixed_function_count_as_one(V):
    m, w = rough(V, 0), fd.Function(V * V)
    w.sub(1).assign(m)
    A, total = FracLap(V, 0.5, bcs=fd.DirichletBC(V, w.sub(0), 1)), 0
    for k in range(2):
        w.dat[0].data[:] = k
        total += size(A.solve(m))
    with pytest.warns(UserWarning, match="behind the tape"):
        assert ReducedFunctional(total, Control(m))(m) == pytest.approx(total)


@pytest.mark.parametrize("update", ["assign", "+=", "*=", "bc.apply"])
def test_which_of_firedrakes_updates_are_taped_right(V, update):
    m, g = rough(V, 0), rough(V, 1)
    if update == "assign":
        g.assign(g + m)
    elif update == "+=":
        g += m
    elif update == "*=":
        g *= 2
    else:
        fd.DirichletBC(V, m, 1).apply(g)
    j = size(FracLap(V, 0.5).solve(g + m))
    J = ReducedFunctional(j, Control(m))
    with stop_annotating():
        other, g = rough(V, 2), rough(V, 1)
        if update == "bc.apply":
            fd.DirichletBC(V, other, 1).apply(g)
        else:
            g.assign(2 * g if update == "*=" else g + other)
        assert (J(other) == pytest.approx(size(FracLap(V, 0.5).solve(g + other)))) == (update == "assign")


def test_the_first_guess_and_jp_have_no_effect_on_a_derivative(V):
    A, v, gradients = FracLap(V, 0.5, tol=1e-10), fd.TestFunction(V), []
    for is_plain in True, False:
        f, guess = rough(V, 0), rough(V, 1)
        u = fd.Function(V) if is_plain else fd.Function(V).assign(guess)
        Jp = None if is_plain else guess * fd.TrialFunction(V) * v * dx
        FractionalSolver((A(u) + u**3 - f) * v * dx, u, Jp=Jp, solver_parameters={"snes_rtol": 1e-11}).solve()
        gradients.append(ReducedFunctional(size(u), [Control(f), Control(guess)]).derivative())
    assert gather(gradients[1][0]) == pytest.approx(gather(gradients[0][0]), rel=1e-6, abs=1e-12)
    assert gather(gradients[0][0]).any() and not gather(gradients[1][1]).any()


def test_a_vector_of_the_transposed_null_space_is_refused(V):
    m, f = fd.Function(V), fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0])
    m.dat.data[:] = 1 / 4
    bases = {
        "nullspace": fd.VectorSpaceBasis(constant=True, comm=V.comm),
        "transpose_nullspace": fd.VectorSpaceBasis([m]),
    }
    u = solved(V, lambda u: FracLap(V, 0.5, bcs=None)(u) - f, **bases)
    with pytest.raises(NotImplementedError, match="multiplier"):
        ReducedFunctional(size(u), Control(m)).derivative()


def test_ksponly_has_derivatives_on_a_linear_equation(V):
    A, parameters = FracLap(V, 0.5, tol=1e-10), {"snes_type": "ksponly", "ksp_rtol": 1e-11}
    check_tape(lambda _, f: 100 * size(solved(V, lambda u: A(u) + u - f, solver_parameters=parameters)), [V])


def heat(V, solve):
    def model(loop, m):
        u, old, g, v, total = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), 0
        F, bc = ((u - old) * v + 0.1 * fd.inner(fd.grad(u), fd.grad(v))) * dx, fd.DirichletBC(V, g, 1)
        for k in loop(5):
            g.assign((k + 1.0) * m)
            solve(F, u, bc)
            old.assign(u)
            total += size(u)
        return total

    return model


def test_moving_boundary_data_under_a_schedule_without_an_operator(V):
    exact = {"snes_rtol": 1e-12}
    check_tape(heat(V, lambda F, u, bc: FractionalSolver(F, u, bc, solver_parameters=exact).solve()), [V], steps=5)


def test_firedrakes_own_solve_gets_that_wrong(V):
    with pytest.raises(AssertionError):
        check_tape(heat(V, lambda F, u, bc: fd.solve(F == 0, u, bc)), [V], steps=5)
