"""Matérn fields against the formula."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import (
    Control,
    CovarianceMat,
    MixedCovarianceOperator,
    ReducedFunctional,
    WhiteNoiseGenerator,
    taylor_test,
)
from oracle import Dense, dense, distance, gather, noise, square
from scipy.special import gamma, kv

from firedrake_fraclap import AccuracyWarning, MaternCovariance
from firedrake_fraclap.quadrature.matern import robin_coefficient

pytestmark = pytest.mark.filterwarnings("ignore:the domain is too narrow")


def matern(nu, length, r):
    z = np.maximum(np.sqrt(2 * nu) * r / length, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


def nodes(V):
    W = fd.VectorFunctionSpace(V.mesh(), V.ufl_element())
    return gather(fd.Function(W).interpolate(fd.SpatialCoordinate(V.mesh()))).reshape(V.dim(), -1)


def column(B, point):
    """The covariances with the node nearest to a point, the nodes' offsets from it, and its variance."""
    V = B.function_space()
    x, delta = nodes(V), fd.Cofunction(V.dual())
    index = np.linalg.norm(x - point, axis=1).argmin()
    delta.dat.data[:] = np.arange(*V.dof_dset.layout_vec.getOwnershipRange()) == index
    values = gather(B.apply_action(delta))
    return values, x - x[index], values[index]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("mesh", "degree", "nu", "length"),
    [
        (lambda: fd.UnitIntervalMesh(500), 2, 0.5, 0.1),
        (lambda: fd.UnitSquareMesh(64, 64), 2, 0.8, 0.12),
        (lambda: fd.UnitSquareMesh(48, 48, quadrilateral=True), 2, 2.3, 0.1),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(12, 12), 12), 2, 1.5, 0.2),
    ],
    ids=["1d", "2d rough", "2d smooth", "3d"],
)
def test_the_covariance_away_from_the_boundary(mesh, degree, nu, length):
    V = fd.FunctionSpace(mesh(), "CG", degree)
    values, offsets, _ = column(MaternCovariance(V, nu, length, sigma=3, tol=1e-2), 0.5)
    r = np.linalg.norm(offsets, axis=1)
    assert np.abs(values / 9 - matern(nu, length, r))[r < 0.3].max() < 0.02


@pytest.mark.parametrize("nu", [0.5, 1, 2.5])
def test_the_variance_up_to_the_boundary(nu):
    V = square(32, 2)
    B = MaternCovariance(V, nu, 0.25, tol=1e-2)
    for depth in 0, 0.06, 0.125:
        assert column(B, [0.5, depth])[2] == pytest.approx(1, abs=0.25)
        assert [column(B, corner)[2] for corner in ([depth, depth], [1 - depth, depth])] == pytest.approx(
            [1, 1], abs=0.3
        )
    if nu == 1:
        assert column(MaternCovariance(V, nu, 0.2, boundary="natural"), [0.5, 0])[2] == pytest.approx(2, abs=0.1)
        assert column(MaternCovariance(V, nu, 0.2, boundary="zero"), [0.5, 0])[2] == 0


def test_the_robin_coefficient():
    assert [robin_coefficient(nu, 1) for nu in (0.25, 0.5, 1, 4)] == pytest.approx([2.336, 1, 0.551, 0.229], abs=6e-4)


def test_anisotropy_and_fields_keep_sigma():
    V = square(48, 2)
    x, H = fd.SpatialCoordinate(V.mesh())[0], np.array([[2.0, 0.8], [0.8, 0.7]])
    B = MaternCovariance(V, 1.5, 0.1, anisotropy=H, tol=1e-2)
    values, offsets, _ = column(B, 0.5)
    r = np.sqrt(np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(H), offsets))
    assert np.abs(values - matern(1.5, 0.1, r))[r < 0.25].max() < 0.02
    assert column(B, [0.5, 0])[2] == pytest.approx(0.89, abs=0.03)
    size = fd.Constant(1.0)
    B = MaternCovariance(V, 1.5, 0.08 + 0.05 * x, sigma=size * (1 + x), tol=1e-2)
    size.assign(2.0)
    assert [column(B, [at, 0.5])[2] for at in (0.25, 0.75)] == pytest.approx([4 * 1.25**2, 4 * 1.75**2], rel=0.02)


def test_on_a_sphere_in_metres():
    V = fd.FunctionSpace(fd.IcosahedralSphereMesh(6.4e6, 4), "CG", 2)
    for arguments, length in ({}, 1e6), ({"anisotropy": 4 * np.eye(3)}, 5e5):
        values, offsets, _ = column(MaternCovariance(V, 1.5, length, tol=1e-2, **arguments), [0, 0, 6.4e6])
        assert np.abs(values - matern(1.5, 1e6, np.linalg.norm(offsets, axis=1))).max() < 0.02


@pytest.mark.parallel([1, 2])
def test_samples_have_the_covariance_and_a_seed_repeats_them():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1)
    x = fd.SpatialCoordinate(V.mesh())[0]
    B, twin = (MaternCovariance(V, 0.7, 0.2 + 0.1 * x, sigma=1 + x, seed=5) for _ in range(2))
    samples = np.array([gather(B.sample()) for _ in range(250)])
    exact = np.array([column(B, point)[0] for point in nodes(V)])
    white = np.linalg.solve(np.linalg.cholesky(exact), samples.T)
    assert np.abs(np.cov(white) - np.eye(21)).max() < 0.3 and white.var() == pytest.approx(1, abs=0.05)
    assert np.array_equal(gather(twin.sample(tensor=fd.Function(V))), samples[0])
    assert not np.allclose(gather(MaternCovariance(V, 0.7, 0.2, seed=6).sample()), samples[0])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("nu", "boundary"), [(0.5, "robin"), (1.5, "zero"), (2.5, "natural")])
def test_the_inverse_and_the_norm(nu, boundary):
    V = square(32)
    B = MaternCovariance(V, nu, 0.15, sigma=1 + fd.SpatialCoordinate(V.mesh())[0], boundary=boundary, seed=0)
    x = B.sample()
    load = B.apply_inverse(x)
    assert distance(B.apply_action(load), x) < 1e-5
    assert gather(B.apply_inverse(B.apply_action(load))) == pytest.approx(
        gather(load), abs=1e-5 * np.abs(gather(load)).max()
    )
    assert B.norm(x) == pytest.approx(gather(load) @ gather(x), rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_firedrakes_matrix_preconditioner_and_mixed_operator():
    V = square(12)
    parts = [MaternCovariance(V, nu, 0.3, seed=1) for nu in (0.6, 1.4)]
    B = MixedCovarianceOperator(V * V, parts)
    x, ksp = B.sample(), fd.PETSc.KSP().create(V.comm)
    assert B.norm(x) == pytest.approx(2 * V.dim(), rel=0.3)
    ksp.setOperators(CovarianceMat(B, operation="inverse"))
    ksp.pc.setType("python"), ksp.pc.setPythonType("firedrake.CovariancePC"), ksp.setTolerances(rtol=1e-7)
    result = fd.Function(V * V)
    with B.apply_inverse(x).dat.vec_ro as load, result.dat.vec as solution:
        ksp.solve(load, solution)
    assert distance(result, x) < 1e-6 and ksp.getIterationNumber() <= 2


def test_the_norm_is_taped(tape):
    V = square(10)
    x, length = noise(V), fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=0.4)
    value = MaternCovariance(V, 1.2, length, tol=1e-9).norm(x)
    J = ReducedFunctional(value, Control(x))
    assert gather(J.derivative()) @ gather(x) == pytest.approx(2 * value, rel=1e-7)
    assert gather(J.hessian(x)) @ gather(x) == pytest.approx(2 * value, rel=1e-7)
    assert taylor_test(ReducedFunctional(value, Control(length)), length, length.copy(deepcopy=True)) > 1.9


def test_bad_parameters_and_a_coarse_mesh():
    V = square(8)
    x = fd.SpatialCoordinate(V.mesh())[0]
    for name, values in {
        "V": [fd.FunctionSpace(V.mesh(), "DG", 1), fd.VectorFunctionSpace(V.mesh(), "CG", 1)],
        "smoothness": [0, np.nan, 30, "1"],
        "length": [0, -1.0, x - 0.5, [1, 1], np.inf],
        "sigma": [-1, x - 0.5],
        "anisotropy": [2.0, [[1, 1], [0, 1]], [[1, 0], [0, 0]], -np.eye(2)],
        "boundary": ["periodic", None],
        "seed": [1.5, -1],
        "tol": [1.0],
        "mass": [None],
    }.items():
        for value in values:
            with pytest.raises((ValueError, TypeError), match=f"^{name}"):
                MaternCovariance(**{"V": V, "smoothness": 1, "length": 0.5, name: value})
    length = fd.Constant(0.5)
    B = MaternCovariance(V, 1, length)
    with pytest.raises(TypeError, match="^x must be a Cofunction"):
        B.apply_action(noise(V))
    length.assign(0.1)
    with pytest.warns(UserWarning, match="too coarse"):
        B.sample()


@pytest.mark.parametrize(
    ("nu", "tol"),
    [
        (8, 1e-2),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [(3, 1e-2), (8, 1e-6), (11, 1e-2), (14, 1e-2), (19, 1e-6)]
        ),
    ],
)
def test_the_norm_of_a_sample_is_that_of_its_noise_or_warns(nu, tol, solver):
    V = square(20)
    white, M = gather(WhiteNoiseGenerator(V, seed=1).sample()), dense(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx)
    B = MaternCovariance(V, nu, 0.6, seed=1, tol=tol, solver_parameters=solver)
    x = B.sample()
    for squared_norm in B.norm, lambda x: gather(B.apply_inverse(x)) @ gather(x):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            value = squared_norm(x)
        if nu <= 8 or not any(each.category is AccuracyWarning for each in caught):
            assert value == pytest.approx(white @ np.linalg.solve(M, white), rel=max(2 * tol, 1e-3))


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_the_norm_of_an_action_on_a_rough_load(lanes):
    V = square(20)
    B, load = MaternCovariance(V, 4, 0.5, tol=1e-2), fd.assemble(noise(V) * fd.TestFunction(V) * fd.dx)
    x = B.apply_action(load)
    assert B.norm(x) == pytest.approx(gather(load) @ gather(x), rel=1e-2)
    assert np.linalg.norm(gather(B.apply_inverse(x)) - gather(load)) < 1e-2 * np.linalg.norm(gather(load))


def warped_hexahedra(n):
    mesh = fd.UnitCubeMesh(n, n, n, hexahedral=True)
    x = mesh.coordinates.dat.data
    x += 0.3 * x * np.roll(x, 1, axis=1) * np.roll(x, 2, axis=1)
    return mesh


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
@pytest.mark.parametrize(("n", "degree"), [(3, 1), pytest.param(2, 3, marks=pytest.mark.slow)])
def test_hexahedra(n, degree):
    V = fd.FunctionSpace(warped_hexahedra(n), "CG", degree)
    u, v, sigma = fd.TrialFunction(V), fd.TestFunction(V), 1 + fd.SpatialCoordinate(V.mesh())[0] ** 2
    B = MaternCovariance(V, 0.5, 1.0, sigma, boundary="natural", seed=1)  # κ = 1, α = 2 and τ² = 8π σ²
    oracle = Dense(V, (u * v + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx, bcs=None)
    root = np.sqrt(8 * np.pi) * (1 + nodes(V)[:, :1] ** 2) * oracle.vectors / oracle.values
    load = fd.assemble(noise(V) * v * fd.dx)
    assert oracle.error(B.apply_action(load), root @ root.T @ gather(load)) < 1e-6
    assert B.norm(B.sample()) == pytest.approx(V.dim(), abs=4 * np.sqrt(2 * V.dim()))
    white = np.linalg.solve(np.linalg.cholesky(oracle.M), np.transpose([gather(B.rng().sample()) for _ in range(400)]))
    assert white.var() == pytest.approx(1, abs=0.03) and np.abs(np.cov(white) - np.eye(V.dim())).max() < 0.3


@pytest.mark.slow
@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
def test_hexahedra_on_two_ranks():
    test_hexahedra(3, 1)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("seed", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_the_members_of_an_ensemble_get_one_sample(seed):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    V = square(10, comm=ensemble.comm, reorder=bool(ensemble.ensemble_rank))
    B = MaternCovariance(V, 1.3, 0.3, seed=seed, ensemble=ensemble)
    x, order = B.sample(), np.lexsort(nodes(V).round(9).T)
    first, second = fd.COMM_WORLD.allgather(gather(x)[order])
    assert first == pytest.approx(second, abs=1e-10) and distance(B.sample(), x) > 0.1
    alone = MaternCovariance(V, 1.3, 0.3, seed=seed)
    assert alone.norm(x) == pytest.approx(V.dim(), abs=6 * np.sqrt(2 * V.dim()))
    if seed is not None:
        assert first == pytest.approx(fd.COMM_WORLD.bcast(gather(alone.sample())[order]), abs=1e-4)
    with pytest.raises(ValueError, match="^seed differs"):
        MaternCovariance(V, 1.3, 0.3, seed=ensemble.ensemble_rank, ensemble=ensemble)
