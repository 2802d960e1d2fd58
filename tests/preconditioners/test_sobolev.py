"""``SobolevPC`` as a map, and on a multiplier."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from oracle import LU, Dense, gather, noise, scatter, square

from firedrake_fraclap.compat.releases import release

SOBOLEV = {"pc_type": "python", "pc_python_type": "firedrake_fraclap.SobolevPC"}


def apply_once(V, s, loads, bcs=None, **parameters):
    u, v, result, load = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Cofunction(V.dual())
    problem = fd.LinearVariationalProblem(inner(u, v) * dx, load, result, bcs=bcs, constant_jacobian=True)
    parameters = {**SOBOLEV, "ksp_type": "preonly", "sobolev_s": s, **parameters}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    for each in loads:
        load.assign(each), result.zero(), solver.solve()
        yield result.copy(deepcopy=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("s", "mat_type"), [(-1, "aij"), (-0.5, "matfree"), (0, "aij"), (0.3, "matfree"), (1, "aij")])
def test_it_is_a_fixed_symmetric_map_near_the_power(s, mat_type, lanes):
    V = square(10)
    u, v, bcs = fd.TrialFunction(V), fd.TestFunction(V), [fd.DirichletBC(V, 0, 1)]
    oracle = Dense(V, (inner(grad(u), grad(v)) + u * v) * dx, bcs=bcs)
    loads = [fd.assemble(f * v * dx) for f in oracle.samples()[:2]]
    x, y, both = apply_once(V, s, [*loads, fd.assemble(loads[0] + loads[1])], bcs, mat_type=mat_type)
    for result, load in zip((x, y), loads, strict=True):
        assert oracle.error(result, oracle.function(lambda lam: lam**-s, load)) < 0.005
    a, b = map(gather, loads)
    assert abs(a @ gather(y) - b @ gather(x)) < 1e-8 * np.sqrt((a @ gather(x)) * (b @ gather(y)))
    assert oracle.error(both, gather(x) + gather(y)) < 1e-8


def test_piecewise_constants_take_differences(capfd):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "DG", 0)
    mode = fd.Function(V).interpolate(fd.cos(7 * fd.pi * fd.SpatialCoordinate(V.mesh())[0]))
    (result,) = apply_once(V, -0.5, [fd.assemble(mode * fd.TestFunction(V) * dx)], ksp_view=None)
    value = 1 + (80 * np.sin(7 * np.pi / 80)) ** 2
    assert gather(result) == pytest.approx(value**0.5 * gather(mode), rel=0.005)
    assert "(I - Laplacian)^0.5 M^-1" in capfd.readouterr().out


SUMS = [
    ((-0.5, 0), (1, 0.1)),
    ((-1, 1), (300, 1 / 300)),  # it has complex zeros
    ((0.5, -0.5, 1), (1, 30, 1e-2)),
    ((0, 1), (1, 1e-3)),
    ((-1, -0.9), (1, 1)),
    ((0.5, -0.5, -0.5), (0, 1, 2)),  # it is one power
]
OVERLAP = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)}


def listed(numbers):
    return ",".join(map(str, numbers))


def space_and_oracle(family, length, size=1.0):
    """A space on a square, the Dirichlet conditions on it, and the dense ``H``."""
    mesh = fd.SquareMesh(10, 10, size, quadrilateral=family == "DG")
    V = fd.FunctionSpace(mesh, family, 1 if family == "CG" else 0)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bcs = [fd.DirichletBC(V, 0, 1)] if family == "CG" else []
    differences = fd.jump(u) * fd.jump(v) * fd.Constant(10 / size) * fd.dS
    laplacian = inner(grad(u), grad(v)) * dx if family == "CG" else differences
    return V, bcs, Dense(V, laplacian + fd.Constant(length**-2) * u * v * dx, bcs=bcs)


def check_map(V, bcs, oracle, powers, weights, **parameters):
    """Near the inverse of the sum, symmetric and linear, on rough data and at both ends of the spectrum."""
    _, rough, highest = oracle.samples()
    data = [rough, highest, scatter(V, oracle.vectors[:, 0])]
    data.append(scatter(V, sum(map(gather, data))))
    loads = [fd.assemble(f * fd.TestFunction(V) * dx) for f in data]
    results = list(apply_once(V, listed(powers), loads, bcs, sobolev_weights=listed(weights), **parameters))
    for result, load in zip(results, loads, strict=True):
        exact = oracle.function(lambda lam: 1 / sum(w * lam**s for s, w in zip(powers, weights, strict=True)), load)
        assert oracle.error(result, exact) < 0.005
    products = np.array([[gather(load) @ gather(result) for result in results] for load in loads])
    norms = np.sqrt(products.diagonal())
    assert (np.abs(products - products.T) < 1e-8 * np.outer(norms, norms)).all()
    assert oracle.error(results[-1], sum(map(gather, results[:-1]))) < 1e-8


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_a_sum_is_a_fixed_symmetric_map_near_its_inverse(family, lanes):
    V, bcs, oracle = space_and_oracle(family, length=0.3)
    for powers, weights in SUMS:
        check_map(V, bcs, oracle, powers, weights, sobolev_length=0.3)


@pytest.mark.parametrize("family", ["CG", "DG"])
@pytest.mark.parametrize("size", [1e-10, 1e10])
def test_other_units_of_length_and_of_the_weights(family, size):
    V, bcs, oracle = space_and_oracle(family, 0.3 * size, size)
    for powers, weights in [*SUMS[:2], ((-0.5,), (1,)), ((0.3,), (1,))]:
        scaled = [w * size ** (2 * s + 1) for s, w in zip(powers, weights, strict=True)]
        check_map(V, bcs, oracle, powers, scaled, sobolev_length=0.3 * size)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_random_sums_on_a_wide_spectrum(seed, solver):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(300), "CG", 1)
    u, v, rng = fd.TrialFunction(V), fd.TestFunction(V), np.random.default_rng(seed)
    oracle = Dense(V, (inner(grad(u), grad(v)) + u * v) * dx, bcs=[])
    powers = rng.choice([-1, 1, *rng.uniform(-1, 1, 3)], rng.integers(2, 5), replace=False)
    weights = (oracle.values[-1] ** rng.uniform(0, 1, len(powers))) ** -powers
    check_map(V, [], oracle, powers, weights, sobolev=solver or {})


def test_ways_to_write_a_list():
    V = square(4)
    loads = [fd.assemble(noise(V) * fd.TestFunction(V) * dx)]
    (expected,) = apply_once(V, "-0.5,0", loads)
    for s, weights in ([-0.5, 0], [1, 1]), ((-0.5, 0), np.ones(2)), ("-0.5, 0", "1,1e0"):
        (result,) = apply_once(V, s, loads, sobolev_weights=weights)
        assert np.array_equal(gather(result), gather(expected))


def test_the_view_has_the_sum_and_the_solver_that_one_power_gets(solver, capfd):
    V = square(6)
    loads = [fd.assemble(noise(V) * fd.TestFunction(V) * dx)]
    views = []
    for s, more in (0.5, {}), ("-0.5,0", {"sobolev_weights": "2,0.1", "sobolev_length": 0.25}):
        list(apply_once(V, s, loads, ksp_view=None, sobolev=solver or {}, **more))
        views += [line for line in capfd.readouterr().out.splitlines() if " solves by " in line]
    one, two = views
    assert "(2 H^-0.5 + 0.1 H^0)^-1 M^-1 with H = (0.25)^-2 - Laplacian" in two
    assert one.split(" solves by ")[1] == two.split(" solves by ")[1]


def refusal(V, s, **parameters):
    """The message of the ``ValueError``, which PETSc may have wrapped."""
    with pytest.raises((ValueError, fd.PETSc.Error)) as caught:
        list(apply_once(V, s, [fd.assemble(noise(V) * fd.TestFunction(V) * dx)], **parameters))
    error = caught.value if isinstance(caught.value, ValueError) else caught.value.__cause__
    assert isinstance(error, ValueError)
    return str(error)


@pytest.mark.parallel([1, 2])
def test_a_bad_option_is_named():
    V = square(4)
    nested = [] if release("firedrake") == (2026, 4) else [[[0, 1]]]  # there PETSc gets it as the text "0,1"
    for s in 1.5, None, "0,-2", "0,nan", "half", "0,,1", [], *nested, True:
        assert "sobolev_s " in refusal(V, s)
    for weights in 1, "1,1,1", "1,-1", "1,nan", "1,inf", "0,0", None, [1, None]:
        assert "sobolev_weights " in refusal(V, "-0.5,0", sobolev_weights=weights)
    for length in 0, -1, np.nan, np.inf, 1e-200, "1,2", None, fd.Constant(1):
        assert "sobolev_length " in refusal(V, 0.5, sobolev_length=length)


@pytest.mark.parallel(2)
def test_an_option_of_one_rank_raises_on_all():
    V = square(4)
    assert "sobolev_length " in refusal(V, 0.5, sobolev_length=V.comm.rank)
    assert "sobolev_length differs" in refusal(V, 0.5, sobolev_length=1 + V.comm.rank)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", [("CG", 1), ("DG", 0)], ids=str)
def test_a_length_that_is_lost_in_rounding_is_named(element):
    for size in 1e-5, 1e-10:
        V = fd.FunctionSpace(fd.IntervalMesh(128, size), *element)
        for s in -0.5, "-0.5,0":
            assert f"sobolev_length to about the mesh's size, {size:g}" in refusal(V, s)


def multiplier_iterations(n, element, mat_type="aij"):
    """-Δu + u = 0 with u = g on the boundary, imposed by a multiplier."""
    mesh = fd.UnitSquareMesh(n, n, distribution_parameters=OVERLAP)
    edge = fd.Submesh(mesh, subdomain_id="on_boundary")
    W = fd.FunctionSpace(mesh, "CG", 1 if element == ("CG", 1) else 2) * fd.FunctionSpace(edge, *element)
    (u, p), (v, q), w = fd.TrialFunctions(W), fd.TestFunctions(W), fd.Function(W)
    both = fd.Measure("dx", edge, intersect_measures=(fd.Measure("ds", mesh),))
    bulk, exact = (inner(grad(u), grad(v)) + u * v) * dx(mesh), fd.exp(fd.SpatialCoordinate(mesh)[0])
    parameters = {"ksp_type": "minres", "ksp_rtol": 1e-8, "mat_type": mat_type, "pc_type": "fieldsplit"}
    parameters |= {"pc_fieldsplit_type": "additive", "fieldsplit_ksp_type": "preonly", "fieldsplit_0_pc_type": LU}
    parameters["fieldsplit_1"] = {**SOBOLEV, "sobolev_s": -0.5}
    load = fd.exp(fd.SpatialCoordinate(edge)[0]) * q * dx(edge)
    problem = fd.LinearVariationalProblem(bulk + (p * v + u * q) * both, load, w, aP=bulk + p * q * dx(edge))
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    solver.solve()
    assert fd.errornorm(exact, w.sub(0)) < 1 / n**2
    return solver.snes.getLinearSolveIterations()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", [("CG", 1), ("DG", 0)], ids=str)
def test_a_boundary_multiplier(element):
    assert max(multiplier_iterations(n, element) for n in (16, 64)) <= 45


def membrane_iterations(n, size, weights, element=("CG", 1)):
    """For each weight, on a closed curve inside a square. The Schur complement is like ``H^-1/2 + weight size``."""
    mesh = fd.SquareMesh(n, n, size, distribution_parameters=OVERLAP)
    x, y = fd.SpatialCoordinate(mesh) / fd.Constant(size)
    on_curve = fd.conditional(abs(fd.max_value(abs(x - 0.5), abs(y - 0.5)) - 0.25) < 1e-9, 1, 0)
    mesh = fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(on_curve)], [7])
    curve = fd.Submesh(mesh, 1, 7)
    assert fd.assemble(fd.Constant(1) * dx(curve)) == pytest.approx(2 * size)
    W = fd.FunctionSpace(mesh, "CG", 1 if element == ("CG", 1) else 2) * fd.FunctionSpace(curve, *element)
    (u, p), (v, q), (x, y) = fd.TrialFunctions(W), fd.TestFunctions(W), fd.SpatialCoordinate(curve)
    both = fd.Measure("dx", curve, intersect_measures=(fd.Measure("dS", mesh),))
    bulk, resistance = (inner(grad(u), grad(v)) + fd.Constant(size**-2) * u * v) * dx(mesh), fd.Constant(0)
    a = bulk + (p * fd.avg(v) + fd.avg(u) * q) * both - resistance * p * q * dx(curve)
    load = fd.conditional(x + 2 * y < fd.Constant(1.4 * size), 1, 0) * q * dx(curve)
    parameters = {"ksp_type": "minres", "ksp_rtol": 1e-8, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    parameters |= {"fieldsplit_ksp_type": "preonly", "fieldsplit_0_pc_type": LU}
    for weight in weights:
        resistance.assign(weight * size)
        norm = {"s": "-0.5,0", "weights": [1, weight * size], "length": size}
        parameters["fieldsplit_1"] = {**SOBOLEV, "sobolev": norm}
        problem = fd.LinearVariationalProblem(a, load, fd.Function(W), aP=bulk + p * q * dx(curve))
        solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
        solver.solve()
        yield solver.snes.getLinearSolveIterations()


@pytest.mark.parametrize("size", [1e-5, 1e4])
def test_a_membrane(size):
    assert max(membrane_iterations(32, size, [1e-3, 0.1, 10])) <= 40


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", [("CG", 1), ("DG", 0)], ids=str)
@pytest.mark.parametrize(("n", "size"), [(16, 1e-5), (64, 1.0), (128, 1e-5), (128, 1e4)])
def test_a_membrane_on_other_meshes(n, size, element):
    assert max(membrane_iterations(n, size, [1e-3, 1e-2, 0.1, 1, 10], element)) <= 40
