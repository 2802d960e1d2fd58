"""solve against exact discrete answers, and against the equation itself."""

import firedrake as fd
import numpy as np
import pytest
from oracle import Dense, Sines, distance, gather, noise, square

from firedrake_fraclap import AccuracyWarning, BesselQuadrature, FracLap

MESHES = {
    1: lambda: fd.UnitIntervalMesh(150),
    2: lambda: fd.UnitSquareMesh(20, 20),
    3: lambda: fd.UnitCubeMesh(8, 8, 8),
}


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_against_a_dense_eigendecomposition(dimension, tol, solver):
    V = fd.FunctionSpace(MESHES[dimension](), "CG", 1)
    oracle, s = Dense(V), fd.Constant(0.5)
    A = FracLap(V, s, tol=tol, solver_parameters=solver)
    for power in 0.02, 0.25, 0.5, 0.75, 0.98:
        s.assign(power)
        for f in oracle.samples():
            assert oracle.error(A.solve(f), oracle.solve(power, f)) <= A.stats.error_bound <= tol
    assert oracle.values[0] / 2 < A.stats.lambda_min < oracle.values[0]
    assert oracle.values[-1] < A.stats.lambda_max < 4 * oracle.values[-1]


@pytest.mark.parametrize(
    ("mesh", "n", "tol"),
    [
        (lambda n: fd.UnitIntervalMesh(n), 2**17, 1e-5),
        (lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True), 320, 1e-8),
        (lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True), n), 48, 1e-8),
    ],
    ids=["1d", "2d", "3d"],
)
def test_against_sine_modes_on_a_large_mesh(mesh, n, tol, lanes):
    V = fd.FunctionSpace(mesh(n), "CG", 1)
    sines, s = Sines(V, n), fd.Constant(0.5)
    A = FracLap(V, s, tol=tol)
    for power in 0.02, 0.5, 0.98:
        s.assign(power)
        for coefficients in sines.samples():
            exact = sines.function(coefficients * sines.values**-power)
            assert distance(A.solve(sines.function(coefficients)), exact) <= tol
    assert A.stats.unknowns > 100_000 and "lanes" in A.stats.solver
    assert A.stats.lambda_min < sines.values.min() and sines.values.max() < A.stats.lambda_max


@pytest.mark.parametrize(
    "s", [1e-9, 1 - 1e-16, 1, 1 + 2e-16, 1 + 1e-9, 1.5, 2 - 1e-12, 2, np.float32(2.25), np.int64(3)]
)
def test_any_power(s, solver):
    V = square(7)
    Dense(V).check(FracLap(V, s, solver_parameters=solver), float(s))


def test_a_high_power_of_smooth_data(solver):
    V = square()
    oracle, f = Dense(V), noise(V)
    assert oracle.error(FracLap(V, 19.5, solver_parameters=solver).solve(f), oracle.solve(19.5, f)) <= 1e-8


@pytest.mark.parametrize("compress", [True, False])
def test_a_given_rule_is_summed(compress, solver):
    V = square(16)
    rule, oracle = BesselQuadrature(0.3, height=2.0, nodes=150), Dense(V)
    A = FracLap(V, 0.3, quadrature=rule, compress=compress, solver_parameters=solver)
    for f in oracle.samples():
        assert (
            oracle.error(
                A.solve(f), oracle.function(lambda lam: (rule.weights / (rule.shifts + lam[:, None])).sum(1), f)
            )
            <= 1e-8
        )
    assert A.stats.shifts == len(A.quadrature)
    assert len(A.quadrature) < 12 if compress else A.quadrature is rule


def test_the_default_rule_without_compression(solver):
    V = square(6)
    oracle, f, A = Dense(V), noise(V), FracLap(V, 0.4, compress=False, solver_parameters=solver)
    assert oracle.error(A.solve(f), oracle.solve(0.4, f)) <= 1e-8
    assert A.stats.shifts > 100


def test_every_kind_of_right_hand_side(solver):
    V = square()
    mesh, v = V.mesh(), fd.TestFunction(V)
    x, y = fd.SpatialCoordinate(mesh)
    oracle, A = Dense(V), FracLap(V, 0.4, solver_parameters=solver)
    expression = fd.exp(x) * y + 1
    other = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)
    real = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2.0)
    form = expression * v * fd.dx + fd.inner(fd.grad(x * y), fd.grad(v)) * fd.dx
    cofunction = fd.assemble(form)
    cases = [(f, f * v * fd.dx) for f in (noise(V), other, real, expression, fd.Constant(3), 3, np.float32(1.5))]
    for f, load in [*cases, (form, form), (cofunction, form), (form + cofunction, 2 * form)]:
        assert oracle.error(A.solve(f), oracle.solve(0.4, load)) <= 1e-8
        assert oracle.error(A.apply(f), oracle.apply(0.4, load)) <= 1e-8
    for zero in 0, 0 * x, 0 * v * fd.dx(domain=mesh), fd.Function(V):
        assert not gather(A.solve(zero)).any()


def test_inputs_stay_and_out_may_be_the_input():
    V = square()
    A, f, cofunction = FracLap(V, 0.4), noise(V), fd.assemble(fd.TestFunction(V) * fd.dx)
    before = gather(f), gather(cofunction)
    for call in A.solve, A.apply, A.resolvent(0.1), A.propagator(0.1):
        expected, _ = gather(call(f)), call(cofunction)
        assert np.array_equal(gather(f), before[0]) and np.array_equal(gather(cofunction), before[1])
        same = f.copy(deepcopy=True)
        assert call(same, out=same) is same
        assert np.array_equal(gather(same), expected)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_data_of_any_size(size, solver):
    V = square()
    oracle, f = Dense(V), noise(V)
    f.dat.data[:] *= size
    assert oracle.error(FracLap(V, 0.5, solver_parameters=solver).solve(f), oracle.solve(0.5, f)) <= 1e-8


@pytest.mark.parametrize("degree", [1, 2])
def test_smooth_solutions_converge_at_the_order_of_the_element(degree):
    errors = []
    for n in 16, 32:
        V = square(n, degree)
        x, y = fd.SpatialCoordinate(V.mesh())
        exact = fd.sin(fd.pi * x) * fd.sin(2 * fd.pi * y)
        errors.append(fd.errornorm(exact, FracLap(V, 0.25).solve((5 * np.pi**2) ** 0.25 * exact)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.12)


@pytest.mark.parametrize("s", [0.25, 0.5, 0.9])
def test_the_checkerboard_converges_to_its_sine_series(s):
    k = np.arange(2, 8000, 4) * np.pi  # the only modes of a sign change at 1/2
    series = 64 / np.outer(k, k) * (k**2 + k[:, None] ** 2) ** -s
    errors = []
    for n in 32, 64:
        V = square(n, quadrilateral=True)
        x, y = fd.SpatialCoordinate(V.mesh())
        u = FracLap(V, s).solve(fd.conditional((x - 0.5) * (y - 0.5) > 0, 1.0, -1.0))
        grid = np.zeros((n + 1, n + 1))
        grid[Sines(V, n).index] = u.dat.data_ro
        # The sine coefficients of a Q1 function are exact: a hat function's transform is sinc squared.
        hats = np.sin(np.outer(k, np.arange(n + 1) / n)) * np.sinc(k / (2 * np.pi * n))[:, None] ** 2 / n
        errors.append(np.sqrt(np.sum((4 * hats @ grid @ hats.T - series) ** 2) / 4))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(min(2, 2 * s + 0.5), abs=0.12)


def test_a_tolerance_that_rounding_forbids_is_warned_of():
    n = 100_000
    V = fd.FunctionSpace(fd.UnitIntervalMesh(n), "CG", 1)
    sines = Sines(V, n)
    smooth = sines.samples()[0]
    A = FracLap(V, 0.75, tol=1e-10)
    with pytest.warns(AccuracyWarning, match="rounding") as caught:
        u = A.solve(sines.function(smooth))
    assert 1e-10 < distance(u, sines.function(smooth * sines.values**-0.75)) < A.stats.error_bound
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("method", "sample"), [("solve", 2), ("apply", 0)])
def test_amplified_rounding_is_warned_of(method, sample, solver):
    V = square(16)
    with pytest.warns(AccuracyWarning):
        getattr(FracLap(V, 7.5, solver_parameters=solver), method)(
            Dense(V).samples()[sample] if sample else fd.Function(V, val=Dense(V).vectors[:, 0])
        )


@pytest.mark.parametrize("seed", range(4))
def test_properties(seed, solver):
    rng = np.random.default_rng(seed)
    a, b, weight, length = *rng.uniform(0.05, 1.3, 2), rng.normal(), 10 ** rng.uniform(-6, 6)
    V = square(9)
    f, g = noise(V, seed), noise(V, seed + 100)
    A, B, both = (FracLap(V, s, tol=1e-9, solver_parameters=solver) for s in (a, b, a + b))
    u, w = A.solve(f), A.solve(g)
    assert fd.norm(A.solve(f + weight * g) - u - weight * w) <= 2e-9 * (fd.norm(u) + abs(weight) * fd.norm(w))
    assert abs(fd.assemble((u * g - f * w) * fd.dx)) <= 1e-9 * (fd.norm(u) * fd.norm(g) + fd.norm(f) * fd.norm(w))
    assert distance(B.solve(u), both.solve(f)) <= 1e-8
    assert distance(A.solve(A.apply(u)), u) <= 1e-8
    V.mesh().coordinates.dat.data[:] *= length
    assert distance(A.solve(f), fd.Function(V).assign(length ** (2 * a) * u)) <= 2e-9
