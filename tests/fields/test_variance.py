"""The variance, its normalisation and the warning of narrow domains, against dense algebra."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from dense_matern import exact_covariance
from firedrake import dx
from oracle import distance, gather, noise, square

from firedrake_fraclap import AccuracyWarning, MaternCovariance
from firedrake_fraclap.fields import variance

pytestmark = pytest.mark.filterwarnings("ignore:the domain is too narrow")
slow = pytest.mark.slow


def coast():
    """A sea with an island, and a channel of width 0.01 that leaves it."""
    mesh = fd.RectangleMesh(50, 30, 5 / 3, 1)
    x, y = fd.SpatialCoordinate(mesh)
    sea = fd.And(x < 1, fd.Or(abs(x - 0.4) > 0.1, abs(y - 0.4) > 0.1))
    water = fd.conditional(fd.Or(sea, abs(y - 0.5) < 1 / 30), 1, 0)
    mesh = fd.Submesh(
        fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(water)], [9]), 2, 9
    )
    x, y = mesh.coordinates.dat.data.T
    y[x > 1.01] = 0.5 + 0.15 * (y[x > 1.01] - 0.5)
    return fd.FunctionSpace(mesh, "CG", 1)


def varying(V):
    return V, 1.5, 0.15 + 0.25 * fd.SpatialCoordinate(V.mesh())[0], 1 + fd.SpatialCoordinate(V.mesh())[1]


PROBLEMS = {
    "coast": lambda: (coast(), 1.5, 0.4, 3.0),
    "varying": lambda: varying(square(30)),
    "rough": lambda: (square(30), 0.3, 0.1, 1.0),
    "smooth": lambda: (coast(), 8, 0.4, 1.0),
    "3d": lambda: (fd.FunctionSpace(fd.BoxMesh(16, 16, 3, 1, 1, 0.05), "CG", 1), 1, 0.4, 1.0),
}


def assert_standard_error(ratios, accuracy):
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 1.2 * accuracy and np.abs(ratios - 1).max() < 4 * accuracy


@pytest.mark.parametrize("name", [pytest.param(name, marks=[] if name == "coast" else [slow]) for name in PROBLEMS])
@pytest.mark.parametrize("boundary", ["robin", pytest.param("natural", marks=slow)])
def test_the_variance_and_the_normalised_covariance(name, boundary):
    V, nu, length, sigma = problem = PROBLEMS[name]()
    exact, sigmas = exact_covariance(*problem, boundary), gather(fd.Function(V).interpolate(sigma * fd.Constant(1)))
    assert V.dim() > 800  # or each node would get a solve of its own
    assert_standard_error(gather(MaternCovariance(*problem, boundary=boundary).variance(0.1)) / exact.diagonal(), 0.1)
    # It is D exact D for a diagonal D, which one product shows where no terms cancel, and any other then checks.
    B = MaternCovariance(*problem, boundary=boundary, normalise=True, tol=1e-4)
    load = fd.assemble(fd.TestFunction(V) * dx)
    sums, scale = gather(B.apply_action(load)), np.ones(V.dim())
    for _ in range(60):
        scale = np.sqrt(scale * sums / (exact @ (scale * gather(load))))
    assert_standard_error(scale**2 * exact.diagonal() / sigmas**2, 0.05)
    load = fd.assemble(noise(V) * fd.TestFunction(V) * dx)
    expected = scale * (exact @ (scale * gather(load)))
    assert gather(B.apply_action(load)) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@slow
@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["coast", "3d"])
def test_on_two_ranks(name):
    test_the_variance_and_the_normalised_covariance(name, "robin")


@slow
def test_the_standard_error_at_each_node(monkeypatch):
    V = square(16)
    B, exact, ratios = MaternCovariance(V, 1, 0.3), exact_covariance(V, 1, 0.3).diagonal(), []
    for seed in range(60):
        monkeypatch.setattr("firedrake_fraclap.covariance._VARIANCE_SEED", seed)
        ratios.append(gather(B.variance(0.1)) / exact - 1)
    assert np.sqrt(np.mean(np.square(ratios), axis=0)).max() < 0.13 and abs(np.mean(ratios)) < 0.01


@pytest.mark.parallel([1, 2])
@slow
def test_a_small_mesh_gets_exact_variances_in_any_units():
    V = square(6)
    exact, points = exact_covariance(V, 1.5, 0.5).diagonal(), V.mesh().coordinates.dat.data_ro.copy()
    for size, sigma in (1, 1), (1e10, 1e-10), (1e-10, 1e10):
        V.mesh().coordinates.dat.data[:] = size * points
        assert gather(MaternCovariance(V, 1.5, size / 2, sigma).variance()) / sigma**2 == pytest.approx(exact, rel=3e-3)
    variance = MaternCovariance(square(6), 1.5, 0.5, boundary="zero").variance()
    assert (gather(variance) > 0).sum() == 25 and gather(variance).min() == 0


@pytest.mark.parallel([1, 2])
@slow
def test_one_fixed_operator_that_follows_its_data_and_leaves_the_samples_alone():
    V, length, stretch = square(8), fd.Constant(0.5), fd.Constant(1.0)

    def make(**options):
        return MaternCovariance(V, 1.5, length, 2, anisotropy=stretch * fd.Identity(2), seed=4, **options)

    B, plain, twin = make(normalise=True), make(), make()
    assert np.array_equal(gather(plain.variance(0.3)), gather(make().variance(0.3)))
    x, y = B.sample(), plain.sample()
    assert np.array_equal(gather(y), gather(twin.sample()))
    assert gather(x) == pytest.approx(2 * gather(y) / np.sqrt(exact_covariance(V, 1.5, 0.5, 2).diagonal()), rel=2e-3)
    assert B.norm(x) == pytest.approx(plain.norm(y), rel=1e-5)
    assert distance(B.apply_action(B.apply_inverse(x)), x) < 1e-5
    for changed in length, stretch, V.mesh().coordinates:
        before = B.norm(x)
        changed.dat.data[...] *= 1.5
        assert before != pytest.approx(B.norm(x), rel=0.05)
        assert gather(B.variance()) == pytest.approx(4, rel=5e-3)


@pytest.mark.parallel(2)
@slow
def test_in_an_ensemble():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    V = square(10, comm=ensemble.comm, reorder=bool(ensemble.ensemble_rank))
    length = 0.3 + 0.3 * fd.SpatialCoordinate(V.mesh())[0]
    B, exact = MaternCovariance(V, 1.5, length, ensemble=ensemble), exact_covariance(V, 1.5, length).diagonal()
    assert_standard_error(gather(B.variance(0.15)) / exact, 0.15)
    assert gather(B.variance()) == pytest.approx(exact, rel=3e-3)


def test_progress_and_bad_arguments(capsys):
    V = square(4)
    B = MaternCovariance(V, 1, 0.8, progress=True)
    capsys.readouterr()
    B.variance()
    shown = capsys.readouterr().err
    assert "25/25 solves" in shown and "shifts" not in shown
    for accuracy in 0, -1, 5, np.nan, "0.1":
        with pytest.raises((ValueError, TypeError), match="^accuracy"):
            B.variance(accuracy)
    for options in {"normalise": "yes"}, {"normalise": True, "boundary": "zero"}:
        with pytest.raises((ValueError, TypeError), match="^normalise"):
            MaternCovariance(V, 1, 0.8, **options)


def narrow_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught if "too narrow" in str(each.message)]


@pytest.mark.parallel(2)
def test_the_warning_names_the_channel_and_follows_the_length():
    V, length = coast(), fd.Constant(0.15)
    (message,) = narrow_warnings(lambda: MaternCovariance(V, 1.5, length))
    assert "near (1.667, " in message and "normalise=True" in message
    for options in {"normalise": True}, {"boundary": "natural"}:
        assert not narrow_warnings(lambda: MaternCovariance(V, 1.5, length, **options))  # noqa: B023
    made = []
    assert not narrow_warnings(lambda: made.append(MaternCovariance(square(16), 1.5, length)))
    length.assign(2.0)
    assert len(narrow_warnings(made[0].sample)) == 1 and not narrow_warnings(made[0].sample)


@pytest.mark.parametrize("nu", [0.5, 1, 1.5, 2.5])
@slow
def test_without_a_warning_the_manuals_table_holds(nu):
    warned = {}
    for sides in (4, 3), (4, 1.5), (4, 1), (4, 0.5), (4, 0.1), (2, 2), (1.5, 1.5), (1, 1), (0.3, 0.3):
        V = fd.FunctionSpace(fd.RectangleMesh(*(max(round(6 * side), 3) for side in sides), *sides), "CG", 1)
        warned[sides] = bool(narrow_warnings(lambda: MaternCovariance(V, nu, 1.0)))  # noqa: B023
        assert warned[sides] or exact_covariance(V, nu, 1.0).diagonal() == pytest.approx(1, abs=0.3)
    assert warned[4, 0.1] and warned[0.3, 0.3] and not warned[4, 3] and not warned[2, 2]


@pytest.mark.parametrize("parameters", [{"ksp_atol": 1e-5}, {"ksp_rtol": 0.1, "pc_type": "jacobi"}], ids=str)
def test_solves_that_stop_early_give_no_variance(parameters):
    V = fd.FunctionSpace(fd.SquareMesh(6, 6, 1e6), "CG", 1)
    B = MaternCovariance(V, 2.5, 4e5, boundary="natural", solver_parameters=parameters)
    with pytest.raises(fd.ConvergenceError, match="ksp_rtol or ksp_atol"):
        B.variance()


@slow
def test_a_very_smooth_field_has_a_variance():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1000), "CG", 1)
    B = MaternCovariance(V, 10, 0.3)
    assert_standard_error(gather(B.variance()) / gather(B.variance(0.04)), 0.05)  # the second solves for each node


@pytest.mark.parametrize("condition", [fd.gt, fd.ge])
def test_a_condition_that_jumps_at_a_node_is_its_field_of_cell_values(condition):
    V = square(8)
    length = fd.conditional(condition(fd.SpatialCoordinate(V.mesh())[0], 0.5), 0.6, 0.3)
    cells = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(length)
    samples = [MaternCovariance(V, 1.5, each, each, seed=1).sample() for each in (length, cells)]
    assert distance(*samples) < 1e-5


def test_a_users_stopping_rule_spoils_no_norm():
    V = square(20)
    B = MaternCovariance(V, 8, 0.5, seed=1, tol=1e-3, solver_parameters={"ksp_rtol": 1e-6})
    assert B.norm(B.sample()) / V.dim() == pytest.approx(1, abs=0.2)
    B = MaternCovariance(V, 2.5, 0.3, seed=1, solver_parameters={"pc_type": "jacobi", "ksp_rtol": 1e-8})
    assert distance(B.apply_action(B.apply_inverse(field := B.sample())), field) < 1e-6
    x, early = noise(V), {"ksp_atol": 1e-12, "ksp_rtol": 1e-10}
    right = MaternCovariance(V, 1, 0.3).norm(x)
    assert MaternCovariance(V, 1, 0.3, solver_parameters=early).norm(x) == pytest.approx(right, rel=1e-6)
    with pytest.warns(AccuracyWarning, match="ksp_atol"):
        assert MaternCovariance(V, 1, 0.3, solver_parameters={"ksp_atol": 1e30}).norm(x) == 0


@slow
def test_the_manuals_other_figures():
    def variances(mesh, nu, **keywords):
        return exact_covariance(fd.FunctionSpace(mesh, "CG", 1), nu, 1.0, **keywords).diagonal()

    assert variances(fd.UnitSquareMesh(16, 16), 2.5).max() == pytest.approx(1.6, abs=0.05)
    assert variances(fd.SquareMesh(24, 24, 4), 1.5, boundary="natural").max() == pytest.approx(4, abs=0.1)
    box = variances(fd.CubeMesh(10, 10, 10, 2.5), 1.5)
    assert box.min() > 0.7 and box.max() < 1.75
    mesh = fd.RectangleMesh(41, 32, 4.1, 3.2)
    (x, y), cells = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
    mesh.mark_entities(fd.Function(cells).interpolate(fd.conditional(fd.Or(y < 3, abs(x - 2.05) < 0.05), 1, 0)), 9)
    assert variances(fd.Submesh(mesh, 2, 9), 2.5).min() == pytest.approx(0.4, abs=0.03)
    wedge = fd.SquareMesh(24, 24, 6)
    wedge.coordinates.dat.data[:, 0] += 3 * wedge.coordinates.dat.data_ro[:, 1]
    assert narrow_warnings(lambda: MaternCovariance(fd.FunctionSpace(wedge, "CG", 2), 1.5, 1.0))
    B = MaternCovariance(fd.FunctionSpace(fd.UnitIcosahedralSphereMesh(1), "CG", 1), 1.5, 3.0, normalise=True)
    assert gather(B.variance()) == pytest.approx(1, rel=5e-3)


@slow
@pytest.mark.parametrize(("nu", "length", "solves"), [(1.5, 0.2, 240), (0.5, 0.06, 789)])
def test_the_cost_of_a_variance(nu, length, solves, monkeypatch):
    counted, check = [], variance._Estimator._checked
    monkeypatch.setattr(variance._Estimator, "_checked", lambda *given: counted.append(1) or check(*given))
    MaternCovariance(square(48), nu, length).variance()
    assert len(counted) == pytest.approx(solves, rel=0.2) and len(counted) <= 960


def test_the_warning_of_a_coarse_mesh_starts_at_half_a_length():
    V = fd.FunctionSpace(fd.IntervalMesh(20, 20), "CG", 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the mesh is too coarse")
        MaternCovariance(V, 1, 2.1)
        with pytest.raises(UserWarning):
            MaternCovariance(V, 1, 1.9)


def test_a_condition_still_guards_its_formula():
    V = square(8)
    y = fd.SpatialCoordinate(V.mesh())[1]
    sigma = 1 + fd.conditional(y > 0, -y * fd.ln(y), 0)
    samples = [
        MaternCovariance(V, 1.5, 0.4, each, seed=1).sample() for each in (sigma, fd.Function(V).interpolate(sigma))
    ]
    assert distance(*samples) < 1e-4
