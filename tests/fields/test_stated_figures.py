"""The figures and the thresholds that the manual gives for random fields."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from dense_matern import exact_covariance
from firedrake import dx
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from oracle import dense, gather, noise, square
from pyadjoint import stop_annotating
from scipy.special import gamma
from taping import check_tape, rough

from firedrake_fraclap import AccuracyWarning, MaternCovariance
from firedrake_fraclap.fields import variance
from firedrake_fraclap.quadrature.matern import robin_coefficient

pytestmark = [pytest.mark.filterwarnings("ignore:the (mesh|domain) is too"), pytest.mark.slow]


def line(n, length=1.0, degree=1):
    return fd.FunctionSpace(fd.IntervalMesh(n, length), "CG", degree)


def warned(words, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MaternCovariance(*arguments, **keywords)
    return any(words in str(each.message) for each in caught)


@pytest.fixture
def solves(monkeypatch):
    counted, check = [], variance._Estimator._checked
    monkeypatch.setattr(variance._Estimator, "_checked", lambda *given: counted.append(1) or check(*given))
    return counted


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_largest_smoothness(d):
    V = fd.FunctionSpace([fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh][d - 1](*[3] * d), "CG", 1)
    load, nu = fd.assemble(noise(V) * fd.TestFunction(V) * dx), 20 - d / 2
    exact = exact_covariance(V, nu, 1.0) @ gather(load)
    assert gather(MaternCovariance(V, nu, 1.0).apply_action(load)) == pytest.approx(exact, abs=1e-6 * abs(exact).max())
    with pytest.raises(ValueError, match="^smoothness"):
        MaternCovariance(V, nu + 0.01, 1.0)


@pytest.mark.parametrize(("tol", "error"), [(1e-2, 1e-6), (1e-6, 1e-10)])
def test_the_action_and_the_inverse_work_to_a_ten_thousandth_of_tol(tol, error):
    V = square(8)
    B, exact, x = MaternCovariance(V, 0.7, 0.4, tol=tol), exact_covariance(V, 0.7, 0.4), noise(V)
    load = fd.assemble(x * fd.TestFunction(V) * dx)
    pairs = (B.apply_action(load), exact @ gather(load)), (B.apply_inverse(x), np.linalg.solve(exact, gather(x)))
    for found, right in pairs:
        assert np.linalg.norm(gather(found) - right) < error * np.linalg.norm(right)


def test_a_node_on_a_jump_takes_the_mean_amplitude():
    V = line(8)
    x = fd.SpatialCoordinate(V.mesh())[0]
    sigma = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(fd.conditional(x > 0.5, 3, 1))
    jumping, plain = (gather(MaternCovariance(V, 1.5, 0.4, each, seed=1).sample()) for each in (sigma, 1))
    assert jumping / plain == pytest.approx(2 + np.sign(gather(fd.Function(V).interpolate(x)) - 0.5))


def test_a_loose_stopping_rule_limits_a_sample_with_a_warning():
    B = MaternCovariance(square(12), 0.5, 0.3, seed=1, solver_parameters={"pc_type": "jacobi", "ksp_rtol": 1e-2})
    with pytest.warns(AccuracyWarning, match="ksp_rtol"):
        B.sample()


@pytest.mark.parametrize("method", ["norm", "apply_inverse"])
def test_a_very_smooth_field_on_a_fine_mesh_warns(method):
    B = MaternCovariance(line(200), 10, 0.3, seed=1)
    x = B.sample()
    with pytest.warns(AccuracyWarning):
        getattr(B, method)(x)


@pytest.mark.parametrize(
    ("space", "keywords", "spacing"),
    [
        (lambda: line(10, 10, degree=2), {}, 0.5),
        (lambda: line(10, 10), {"anisotropy": [[4.0]]}, 0.5),
        (lambda: fd.FunctionSpace(fd.SquareMesh(4, 4, 4, quadrilateral=True), "CG", 1), {}, 1),
        (lambda: fd.FunctionSpace(fd.RectangleMesh(4, 40, 4, 4, quadrilateral=True), "CG", 1), {}, (1.01 / 2) ** 0.5),
    ],
    ids=["degree 2", "anisotropy", "squares", "flat cells"],
)
def test_the_warning_of_a_coarse_mesh_in_other_cases(space, keywords, spacing):
    V = space()
    found = [warned("too coarse", V, 0.4, spacing / each, **keywords) for each in (0.45, 0.55)]
    assert found == [False, True]


def box_variances(nu, d, side=6.0, n=120):
    """Along the half-axes of a box. Its operator is a Kronecker sum, so the modes of a line give them."""
    V, kappa = line(n // 2, side, degree=2), np.sqrt(2 * nu)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    K = dense(u.dx(0) * v.dx(0) * dx) + robin_coefficient(nu) * kappa * dense(u * v * fd.ds)
    values, vectors = scipy.linalg.eigh(K, dense(u * v * dx))
    squares = (
        vectors[np.argsort(gather(fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])))][: n // 2 + 1] ** 2
    )
    result = (kappa**2 + sum(np.meshgrid(*[values] * d, sparse=True))) ** -(nu + d / 2)
    for _ in range(d):
        result = np.tensordot(result, squares, (0, 1))
    return result * kappa ** (2 * nu) * gamma(nu + d / 2) * (4 * np.pi) ** (d / 2) / gamma(nu)


@pytest.mark.parametrize("nu", [0.5, 0.75, 1, 1.5, 2, 2.5])
def test_the_variance_at_the_faces_edges_and_corners_of_a_box(nu):
    box = box_variances(nu, 3, side=4.0, n=200)
    assert box[-1, -1] == pytest.approx(1, abs=0.25) and box[-1] == pytest.approx(1, abs=0.3) and box.max() < 1.75


@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
def test_which_widths_get_a_warning(nu):
    found = {}
    for width in 0.7, 0.9, 2.5:
        for name, sides in ("channel", (6, width)), ("basin", (width, width)):
            V = fd.FunctionSpace(fd.RectangleMesh(*(max(round(6 * side), 4) for side in sides), *sides), "CG", 1)
            found[name, width] = warned("too narrow", V, nu, 1.0)
    assert found["channel", 0.7] and found["basin", 0.9] and not found["channel", 2.5] and not found["basin", 2.5]


def test_a_rough_field_gets_no_warning_of_narrows():
    V = fd.FunctionSpace(fd.RectangleMesh(40, 2, 4, 0.1), "CG", 1)
    assert [warned("too narrow", V, nu, 1.0) for nu in (0.49, 0.5)] == [False, True]


def test_a_natural_boundary_in_narrows():
    V = fd.FunctionSpace(fd.RectangleMesh(40, 2, 4, 0.1), "CG", 1)
    assert gather(MaternCovariance(V, 1.5, 1.0, boundary="natural").variance()).min() > 4


def test_a_sampled_variance_repeats_itself_whatever_the_seed():
    V = square(8)
    first, second = (gather(MaternCovariance(V, 1, 0.3, seed=seed).variance(0.3)) for seed in (1, None))
    assert np.array_equal(first, second) and first != pytest.approx(exact_covariance(V, 1, 0.3).diagonal(), rel=0.01)


def test_normalising_waits_for_the_first_use_and_ignores_sigma(solves):
    V, sigma = square(4), fd.Constant(1.0)
    B, x = MaternCovariance(V, 1, 0.8, sigma, normalise=True), noise(V)
    assert not solves
    before = B.norm(x)
    sigma.assign(2.0)
    assert B.norm(x) == pytest.approx(before / 4) and len(solves) == V.dim()


@pytest.mark.parametrize("accuracy", [0.1, 0.2, 0.5])
def test_the_cost_of_a_variance_at_other_accuracies(accuracy, solves):
    MaternCovariance(line(400), 0.3, 0.005).variance(accuracy)
    assert 1 / accuracy**2 < len(solves) <= round(2.4 / accuracy**2)


@pytest.mark.parametrize(("nu", "length"), [(0.5, 0.1), (6, 0.1)])
def test_800_nodes_get_a_solve_each(nu, length, solves):
    V = line(799)
    found = gather(MaternCovariance(V, nu, length).variance())
    assert len(solves) == 800 and found == pytest.approx(exact_covariance(V, nu, length).diagonal(), rel=3e-3)


def test_the_ripples_of_a_sampled_normalisation_inflate_the_norm_of_a_smooth_field():
    V = line(1200)
    B, exact = MaternCovariance(V, 4.5, 0.01, normalise=True, seed=1), exact_covariance(V, 4.5, 0.01)
    plain = MaternCovariance(V, 4.5, 0.01, seed=1)
    x, ideal = plain.sample(), fd.Function(V)
    ideal.dat.data[:] = x.dat.data_ro / np.sqrt(exact.diagonal())
    ripples = gather(B.sample()) / gather(ideal)
    assert 0.003 < ripples.std() < 0.05 and B.norm(ideal) > 2 * plain.norm(x)


def test_below_a_smoothness_of_one_the_variance_converges_slowly():
    def error(nu, n, degree=1):
        V = square(n, degree)
        x = gather(fd.Function(V).interpolate(sum((each - 0.5) ** 2 for each in fd.SpatialCoordinate(V.mesh()))))
        delta = fd.Cofunction(V.dual())
        delta.dat.data[x.argmin()] = 1
        return abs(gather(MaternCovariance(V, nu, 0.15, tol=1e-2).apply_action(delta))[x.argmin()] - 1)

    assert error(0.5, 32) > error(0.5, 16) / 2.5 and error(0.5, 16, degree=2) < error(0.5, 32) / 4


@pytest.mark.parametrize("name", ["length", "anisotropy"])
def test_a_variance_is_replayed_but_has_no_derivative_in_the_operator(name, tape):
    V = square(3)

    def cost(a):
        fields = {"length": a} if name == "length" else {"length": 0.8, "anisotropy": [[a, 0], [0, 1]]}
        return fd.assemble(MaternCovariance(V, 1.2, **fields).variance() * dx)

    a = AdjFloat(1.0)
    J = ReducedFunctional(j := cost(a), Control(a))
    with stop_annotating():
        assert J(AdjFloat(3.0)) == pytest.approx(cost(3.0), rel=2e-3) and cost(3.0) != pytest.approx(j, rel=0.01)
        for derivative in J.derivative, lambda: J.tlm(a):
            with pytest.raises(NotImplementedError, match="finite differences"):
                derivative()


@pytest.mark.parametrize("name", ["length", "anisotropy"])
def test_a_float_in_the_operator_has_no_hessian(name, tape):
    V, a = square(3), AdjFloat(1.0)
    fields = {"length": a} if name == "length" else {"length": 0.8, "anisotropy": [[a, 0], [0, 1]]}
    J = ReducedFunctional(MaternCovariance(V, 1.2, **fields).norm(rough(V, 0)), Control(a))
    assert J.derivative() != 0
    with pytest.raises(NotImplementedError, match="second derivatives"):
        J.hessian(a)


def test_the_hessian_of_a_variance_in_sigma(tape):
    V = square(3)
    check_tape(lambda _, a: fd.assemble(MaternCovariance(V, 1.2, 0.8, a).variance() ** 2 * dx), [float], hessian=True)
