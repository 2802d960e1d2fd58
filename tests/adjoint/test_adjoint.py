import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional, taylor_test, taylor_to_dict
from oracle import AMG, Dense, gather, noise, square
from pyadjoint import stop_annotating
from ufl.domain import extract_unique_domain

from firedrake_fraclap import BesselQuadrature, FracLap

pytestmark = pytest.mark.usefixtures("tape")

KINDS = ["solve", "apply", "resolvent", "propagator"]


def real(V, value):
    return fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=value)


def field(V, seed, mean=0.0, spread=1.0):
    function = noise(V, seed)
    function.dat.data[:] = mean + spread * function.dat.data_ro
    return function


def method(A, kind, time=0.02):
    return getattr(A, kind)(time) if kind in KINDS[2:] else getattr(A, kind)


def reduced(u, control):
    return ReducedFunctional(
        fd.assemble((u - fd.SpatialCoordinate(extract_unique_domain(u))[0]) ** 2 * dx), Control(control)
    )


def check(u, control, direction):
    """Order two, and a slope that agrees with central differences, which a slightly wrong gradient fails."""
    J = reduced(u, control)
    slope = (
        direction._ad_dot(J.derivative())
        if isinstance(control, float)
        else fd.assemble(fd.action(J.derivative(), direction))
    )
    point = control._ad_copy()
    ahead, behind = (J(point._ad_add(direction._ad_mul(h))) for h in (1e-3, -1e-3))
    assert slope == pytest.approx((ahead - behind) / 2e-3, rel=2e-4)
    assert taylor_test(J, point, direction) > 1.9


@pytest.mark.parametrize("name", ["f", "s", "kappa", "reaction"])
@pytest.mark.parametrize("kind", KINDS)
def test_gradients(kind, name):
    V = square(6)
    controls = {"f": field(V, 0), "s": real(V, 0.7), "kappa": field(V, 1, 1, 0.1), "reaction": real(V, 3.0)}
    bc = fd.DirichletBC(V, fd.SpatialCoordinate(V.mesh())[1], (1, 3))
    A = FracLap(V, controls["s"], coefficient=controls["kappa"] ** 2, reaction=controls["reaction"], bcs=bc, tol=1e-10)
    direction = real(V, 0.5) if name in ("s", "reaction") else field(V, 2)
    check(method(A, kind)(controls["f"]), controls[name], direction)


@pytest.mark.parametrize("s", [1.0, 1.6])
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_at_higher_powers_with_a_null_space(kind, s):
    V = square(5)
    kappa, power, f = field(V, 1, 1, 0.1), real(V, s), Dense(V, bcs=None, null=1).samples()[0]
    u = method(FracLap(V, power, coefficient=kappa, bcs=None, tol=1e-9, solver_parameters=AMG), kind)(f)
    check(u, kappa, field(V, 2))
    check(u, power, real(V, 0.5))


def test_the_gradient_in_s_is_the_exact_one():
    V = square(8)
    oracle, s, f, weight = Dense(V), real(V, 0.4), field(V, 0), field(V, 1)
    J = ReducedFunctional(fd.assemble(FracLap(V, s).solve(f) * weight * dx), Control(s))
    exact = gather(weight) @ oracle.M @ oracle.function(lambda lam: -np.log(lam) * lam**-0.4, f)
    assert J.derivative().dat.data_ro[0] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("name", ["u0", "s", "time"])
@pytest.mark.parametrize("kind", KINDS[2:])
def test_a_time_loop_in_place(kind, name):
    V = square(6)
    controls, height = {"u0": field(V, 0), "s": real(V, 0.6), "time": real(V, 0.02)}, fd.Constant(0)
    bc = fd.DirichletBC(V, height, 1)
    step = method(FracLap(V, controls["s"], bcs=bc, tol=1e-10), kind, controls["time"])
    u = fd.Function(V).assign(controls["u0"])
    for k in range(3):
        height.assign(float(k))
        step(u - 0.1 * u**3, out=u)
        step(u, out=u)
    bc.set_value(5.0)
    taped = fd.assemble((u - fd.SpatialCoordinate(V.mesh())[0]) ** 2 * dx)
    assert reduced(u, controls[name])(controls[name]) == pytest.approx(taped, rel=1e-12)
    check(u, controls[name], field(V, 2) if name == "u0" else real(V, 0.02))


def test_a_control_in_several_places_and_kinds_of_source():
    V = square(6)
    m, v = field(V, 1, 1, 0.1), fd.TestFunction(V)
    A = FracLap(V, 0.5, coefficient=m, tol=1e-10)
    cofunction = fd.assemble(m**2 * v * dx)
    u = fd.Function(V).assign(
        A.solve(m) + A.solve(cofunction) + A.solve(m * v * fd.ds) + A.solve(cofunction + m * v * dx)
    )
    before = gather(m)
    check(u, m, field(V, 2))
    assert np.array_equal(gather(m), before)


def test_a_control_inside_the_power_and_the_step_size():
    V = square(6)
    nu = real(V, 0.4)
    check(FracLap(V, (nu + 1) / 2, tol=1e-10).propagator(fd.Constant(0.1) * fd.sin(nu))(field(V, 0)), nu, real(V, 0.5))


def test_a_taped_float_as_the_power():
    V, s = square(6), AdjFloat(0.6)
    check(FracLap(V, s, tol=1e-10).solve(field(V, 0)), s, AdjFloat(0.5))


def test_a_coefficient_under_a_given_rule():
    V = square(6)
    kappa, s = field(V, 1, 1, 0.1), real(V, 0.5)
    u = FracLap(V, s, coefficient=kappa, quadrature=BesselQuadrature(0.5, 1, 9), compress=False).solve(field(V, 0))
    check(u, kappa, field(V, 2))
    with pytest.raises(NotImplementedError, match="tied"):
        reduced(u, s).derivative()


def test_tangents_and_hessians():
    V = square(6)
    f, s = field(V, 0), real(V, 0.5)
    A = FracLap(V, s, tol=1e-10)
    u = A.resolvent(0.1)(A.solve(f**2))
    assert min(taylor_to_dict(reduced(u, f), f, field(V, 2))["R2"]["Rate"]) > 2.9
    J = reduced(u, s)
    J(s)
    assert J.tlm(real(V, 1.0)) == pytest.approx(J.derivative().dat.data_ro[0], rel=1e-8)
    with pytest.raises(NotImplementedError, match="second"):
        J.hessian(real(V, 1.0))


@pytest.mark.parametrize("name", ["f", "s", "kappa"])
def test_gradients_through_an_operand_in_a_form(name):
    V = square(5)
    controls = {"f": field(V, 0), "s": real(V, 0.6), "kappa": field(V, 1, 1, 0.1)}
    A = FracLap(V, controls["s"], coefficient=controls["kappa"], tol=1e-10)
    u = FracLap(V, 0.3).solve(A(controls["f"] ** 2))
    check(u + A(controls["f"]), controls[name], real(V, 0.5) if name == "s" else field(V, 2))


def test_what_has_no_gradient_raises():
    V = square(5)
    u, v, f, m = fd.TrialFunction(V), fd.TestFunction(V), field(V, 0), field(V, 1, 1, 0.1)
    constant, number, zero = fd.Constant(0.5), AdjFloat(2.0), fd.Function(V)
    height, cells = real(V, 0.0), field(fd.FunctionSpace(V.mesh(), "DG", 0), 2)
    with stop_annotating():
        early = FracLap(V, 0.5, reaction=number)
    situations = [
        (FracLap(V, 0.5, mass=m * u * v * dx).solve(f), m, "mass"),
        (FracLap(V, constant).solve(f), constant, "Constant"),
        (FracLap(V, 0.5).solve(constant * f), constant, "Constant"),
        (FracLap(V, 0.5, coefficient=number).solve(f), number, "Constant"),
        (early.solve(f), number, "Constant"),
        (FracLap(V, 0.5, bcs=fd.DirichletBC(V, 2 * cells, 1)).solve(f), cells, "jumps"),
        (FracLap(V, 0.5, bcs=None, reaction=zero).resolvent(1.0)(f), zero, "null space"),
        (FracLap(V, 0.5).extension(f, height), height, "positive height"),
        (f + FracLap(V, 0.5, coefficient=number)(f), number, "Constant"),
    ]
    for result, control, words in situations:
        with pytest.raises(NotImplementedError, match=words):
            reduced(result, control).derivative()


@pytest.mark.parametrize("extruded", [False, True])
def test_a_moving_mesh_has_no_gradient(extruded):
    V = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 4), "CG", 1) if extruded else square(5)
    shift = fd.Function(V.mesh().coordinates.function_space())
    V.mesh().coordinates.assign(V.mesh().coordinates + shift)
    with pytest.raises(NotImplementedError, match="mesh"):
        reduced(FracLap(V, 0.5).solve(field(V, 0)), shift).derivative()


def test_a_call_is_one_block_and_a_failed_call_none(tape):
    V = square(5)
    A, f = FracLap(V, 0.5), field(V, 0)
    with pytest.raises(ValueError):
        A.solve(fd.sqrt(f))
    assert tape.get_blocks() == []
    A.solve(f**2)
    assert [str(block) for block in tape.get_blocks()] == ["FracLap.solve"]
