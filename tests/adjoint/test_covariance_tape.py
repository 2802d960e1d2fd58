"""The tape check for every method of the covariance, in every control."""

import firedrake as fd
import pytest
from firedrake import dx
from firedrake.adjoint import AdjFloat, Control, MixedCovarianceOperator, ReducedFunctional
from oracle import gather, square
from pyadjoint import stop_annotating
from taping import check_tape, rough

from firedrake_fraclap import FracLap, MaternCovariance

pytestmark = [pytest.mark.usefixtures("tape"), pytest.mark.filterwarnings("ignore:the (mesh|domain) is too")]

METHODS = ["sample", "apply_action", "apply_inverse", "norm"]


def quick(*names):
    """All methods, of which the others are slow."""
    return [pytest.param(name, marks=[] if name in names else [pytest.mark.slow]) for name in METHODS]


@pytest.fixture(scope="module")
def V():
    return square(3)


def covariance(V, length=0.8, sigma=1, **keywords):
    return MaternCovariance(V, 1.2, length, sigma, seed=3, tol=1e-9, **keywords)


def term(B, method, x):
    """A number that depends on the method's result, and on the Function ``x``."""
    if method == "norm":
        return B.norm(x)
    if method == "apply_inverse":  # Firedrake has no Hessian of an action, so a solve makes a Function of the result
        return fd.assemble(FracLap(x.function_space(), 1, bcs=None, reaction=1).solve(B.apply_inverse(x)) * x * dx)
    if method == "sample":
        return fd.assemble((B.sample() - x) ** 2 * dx)
    return fd.assemble(B.apply_action(fd.assemble(x * fd.TestFunction(B.function_space()) * dx)) ** 2 * dx)


def check_parameters(V, method, kind):
    R, cells = (fd.FunctionSpace(V.mesh(), family, 0) for family in ("R", "DG"))
    spaces, make = {
        "fields": (
            [V, V, fd.TensorFunctionSpace(V.mesh(), "CG", 1, symmetry=True)],
            lambda length, sigma, H: (length, sigma, H + fd.Identity(2)),
        ),
        "floats": ([float] * 3, lambda length, sigma, a: (length, sigma, [[a, 0.2], [0.2, 1]])),
        "R": ([R] * 3, lambda length, sigma, a: (length, sigma, fd.as_matrix([[a, 0.2], [0.2, 1]]))),
        "expressions": (
            [V, cells, R],
            lambda f, g, a: (f * g, fd.exp(g) * a, fd.as_matrix([[a * f, 0.2], [0.2, g]])),
        ),
    }[kind]

    def model(loop, x, *parameters):
        length, sigma, H = make(*parameters)
        return term(covariance(V, length, sigma, anisotropy=H), method, x)

    check_tape(model, [V, *spaces])


@pytest.mark.parametrize("method", METHODS)
def test_floats_as_controls(V, method):
    check_parameters(V, method, "floats")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_fields_as_controls(V, method):
    check_parameters(V, method, "fields")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_real_functions_as_controls(V, method):
    check_parameters(V, method, "R")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", quick("apply_action"))
def test_expressions_that_jump_as_controls(V, method):
    check_parameters(V, method, "expressions")


@pytest.mark.parametrize("steps", [0, 3], ids=["kept", "revolve"])
@pytest.mark.parametrize("method", quick("norm"))
def test_made_before_the_tape_with_constants_that_change(V, method, steps):
    def model(loop, x, sigma):
        with stop_annotating():
            size, length, u, total = fd.Constant(1.0), fd.Constant(0.8), fd.Function(V), 0
            B = covariance(V, length, sigma, anisotropy=size * fd.Identity(2))
        for k in loop(3):
            size.assign(1.0 + k), length.assign(0.8 + 0.1 * k)
            total += term(B, method, u.assign(u + x))
        return total

    check_tape(model, [V, float], steps)


def test_the_inverse_in_an_action(V):
    check_tape(lambda loop, x, a: fd.assemble(fd.action(covariance(V, sigma=a).apply_inverse(x), x)), [V, float])


def test_a_constant_that_changes_behind_the_tape(V):
    x, sigma, total = rough(V, 0), fd.Constant(1.0), 0
    B = covariance(V, sigma=sigma)
    for value in 1.0, 2.0, 3.0:
        with stop_annotating():
            sigma.assign(value)
        total += B.norm(x)
    assert ReducedFunctional(total, Control(x))(x) == pytest.approx(total, rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("steps", [pytest.param(0, marks=pytest.mark.slow), 3], ids=["kept", "revolve"])
def test_tensors_in_place(V, steps):
    def model(loop, start, m):
        u, load, sigma = fd.Function(V).assign(m), fd.Cofunction(V.dual()), fd.Function(V).assign(m)
        B = covariance(V, sigma=1 + sigma**2 / 10)
        for k in loop(3):
            assert B.apply_action(load if k else start, tensor=u) is u
            assert B.sample(tensor=sigma) is sigma
            assert B.apply_inverse(u, tensor=load) is load
        return B.norm(u)

    check_tape(model, [V.dual(), V], steps)


@pytest.mark.parametrize("method", quick("norm"))
def test_hessians_in_the_argument_and_sigma(V, method):
    check_tape(lambda loop, x, f: term(covariance(V, sigma=f**2), method, x), [V, V], hessian=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_hessians_in_a_float(V, method):
    check_tape(lambda loop, x, a: term(covariance(V, sigma=a), method, x), [V, float], hessian=True)


@pytest.mark.slow
def test_inside_firedrakes_mixed_operator(V):
    def model(loop, x, sigma):
        B = MixedCovarianceOperator(V * V, [covariance(V, sigma=sigma), covariance(V, 1.5)])
        w = B.apply_action(B.apply_inverse(x))
        return B.norm(x) + fd.assemble(fd.inner(w, B.sample()) * dx)

    check_tape(model, [V * V, V])


@pytest.mark.slow
@pytest.mark.parametrize(
    "mesh",
    [lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3), lambda: fd.UnitIcosahedralSphereMesh(0)],
    ids=["extruded", "sphere"],
)
def test_other_meshes_at_degree_two(mesh):
    V = fd.FunctionSpace(mesh(), "CG", 2)
    identity = fd.Identity(V.mesh().geometric_dimension)
    check_tape(lambda loop, x, f, a: covariance(V, 1, a, anisotropy=f * identity).norm(x), [V, V, float])


@pytest.mark.parametrize("method", quick("apply_action"))
def test_what_has_no_derivative_raises(method):
    V = square(3)
    shift = fd.Function(V.mesh().coordinates.function_space())
    V.mesh().coordinates.assign(V.mesh().coordinates + shift)
    sigma, nu, number, length = fd.Constant(2.0), AdjFloat(1.2), AdjFloat(1.0), rough(V, 1)
    j = term(MaternCovariance(V, nu, length, sigma * fd.Constant(number)), method, rough(V, 0))
    for control, words in (sigma, "Constant"), (number, "Constant"), (nu, "smoothness"), (shift, "mesh"):
        J = ReducedFunctional(j, Control(control))
        with pytest.raises(NotImplementedError, match=words):
            J.derivative()
        with pytest.raises(NotImplementedError, match=words):
            J.tlm(control)
    J = ReducedFunctional(j, Control(length))
    assert gather(J.derivative()).any()
    with pytest.raises(NotImplementedError, match="second derivatives"):
        J.hessian(length)
    with pytest.raises(NotImplementedError, match="smoothness"):
        ReducedFunctional(j, Control(nu))(1.3)


@pytest.mark.parallel([1, 2])
def test_a_replay_refuses_a_bad_sigma(V):
    sigma, bad = rough(V, 0), rough(V, 0)
    bad.dat.data[: V.comm.rank == 0] = -1.0
    J = ReducedFunctional(covariance(V, sigma=sigma).norm(rough(V, 1)), Control(sigma))
    with pytest.raises(ValueError, match="must be positive"):
        J(bad)


@pytest.mark.slow
def test_a_replay_warns_no_more_than_the_call():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(100), "CG", 1)
    load, B = rough(V.dual(), 0, 0, 1), MaternCovariance(V, 2.3, 1.0, tol=1e-4)
    j = term(B, "apply_inverse", B.apply_action(load))
    assert B._whole.stats.error_bound > 1e-8
    assert ReducedFunctional(j, Control(load))(load) == pytest.approx(j, rel=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_normalised_in_the_argument_and_sigma(V, method):
    check_tape(lambda loop, x, f: term(covariance(V, sigma=f**2, normalise=True), method, x), [V, V], hessian=True)


@pytest.mark.slow
@pytest.mark.parametrize("normalise", [False, True])
def test_the_variance_in_sigma(V, normalise):
    check_tape(lambda loop, a: fd.assemble(covariance(V, sigma=a, normalise=normalise).variance() ** 2 * dx), [float])


@pytest.mark.parametrize("method", quick("norm"))
def test_a_replay_normalises_anew_but_has_no_gradient_in_length_or_anisotropy(V, method):
    def cost(length, a):
        B = covariance(V, length, anisotropy=[[a, 0.2], [0.2, 1]], normalise=True)
        return term(B, method, x) + fd.assemble(length**2 * dx) + a**2

    x, given, others = rough(V, 0), [rough(V, 1), AdjFloat(1.0)], [rough(V, 2, mean=2.0), AdjFloat(1.5)]
    j = cost(*given)
    with stop_annotating():
        fresh = cost(*others)
    J = ReducedFunctional(j, [Control(each) for each in given])
    assert J(others) == pytest.approx(fresh, rel=2e-3) and J(given) == pytest.approx(j, rel=1e-9)
    for control in given:
        J = ReducedFunctional(j, Control(control))
        with pytest.raises(NotImplementedError, match="normalise=True"):
            J.derivative()
        with pytest.raises(NotImplementedError, match="normalise=True"):
            J.tlm(control)
