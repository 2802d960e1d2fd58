"""Lower degrees as the first coarse levels: which spaces get them, what they gain, and that ``tol`` holds."""

import cases
import firedrake as fd
import numpy as np
import pytest
from oracle import AMG, CHOLESKY, Dense, distance, noise, square

from firedrake_fraclap import FracLap
from firedrake_fraclap.discretisation.boundary import Boundary
from firedrake_fraclap.discretisation.transfers import descents, lower_degrees
from firedrake_fraclap.solvers.pencil import Product

LOWER = "below lower degrees"
LANES = "firedrake_fraclap.solvers.shifted.lanes.solver"
FACTORS, KSP = {"pc_type": CHOLESKY}, {"ksp_type": "cg"}
pytestmark = [pytest.mark.usefixtures("lanes"), pytest.mark.timeout(300)]

MESHES = {
    "triangles": lambda n: fd.UnitSquareMesh(n, n),
    "quadrilaterals": lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True),
    "tetrahedra": lambda n: fd.UnitCubeMesh(n, n, n),
    "hexahedra": lambda n: fd.UnitCubeMesh(n, n, n, hexahedral=True),
    "prisms": lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n),
    "sphere": fd.UnitIcosahedralSphereMesh,
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def operator(kind, mesh, degree):
    """A space, and the arguments of an operator on it."""
    if kind == "discontinuous":
        V = fd.FunctionSpace(mesh, "DG", degree)
        return V, {"form": cases.penalised(V, fd.Constant(8 * degree**2 * (V.dim() / 2) ** 0.5 / (degree + 1)))}
    if kind == "elastic":
        V = fd.VectorFunctionSpace(mesh, "CG", degree)
        return V, {"form": cases.elastic(V)}
    return (fd.VectorFunctionSpace if kind == "vector" else fd.FunctionSpace)(mesh, "CG", degree), {"reaction": 1}


def layouts(V):
    return range(1, min(V.comm.size, 2) + 1)


@pytest.mark.parametrize(
    ("mesh", "family", "degree", "options", "below"),
    [
        ("triangles", "CG", 1, {}, []),
        ("triangles", "CG", 7, {}, [4, 2, 1]),
        ("triangles", "DG", 0, {}, []),
        ("triangles", "DG", 1, {}, [1]),
        ("triangles", "CR", 1, {}, []),
        ("triangles", "N1curl", 2, {}, []),
        ("quadrilaterals", "DQ", 3, {}, [3, 2, 1]),
        ("quadrilaterals", "DPC", 2, {}, []),
        ("prisms", "CG", 1, {"vfamily": "CG", "vdegree": 4}, [(1, 2), (1, 1)]),
        ("prisms", "CG", 2, {"vfamily": "DG", "vdegree": 1}, [(2, 1), (1, 1)]),
        ("prisms", "CG", 2, {"vfamily": "R", "vdegree": 0}, []),
    ],
)
def test_the_degrees_below_a_space(mesh, family, degree, options, below):
    V = fd.FunctionSpace(MESHES[mesh](1), family, degree, **options)
    assert [W.ufl_element().degree() for W in lower_degrees(V)] == below


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("family", "degree"), [("CG", 3), ("DG", 1)])
def test_the_coarse_modes_are_the_rigid_motions(family, degree, monkeypatch, geometric):
    monkeypatch.setattr("firedrake_fraclap.discretisation.transfers._COARSEST", 1)
    V = fd.VectorFunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1], family, degree)
    found = descents(V, Boundary(V, []), elastic=True)
    assert [(each.geometric, len(each.modes)) for each in found] == [(False, 3), (True, 3)]
    for mode in found[-1].modes:
        for matrix in [matrix for each in found for matrix in each.interpolations][::-1]:
            mode = Product(matrix)(mode)
        u = fd.Function(V)
        u.dat.data[:] = mode.reshape(-1, 2)
        assert fd.norm(fd.sym(fd.grad(u))) < 1e-12 * fd.norm(u)


@pytest.mark.parametrize(
    ("kind", "mesh", "n", "degree"),
    [
        ("scalar", "triangles", 24, 3),
        ("scalar", "quadrilaterals", 12, 4),
        ("scalar", "tetrahedra", 6, 2),
        ("elastic", "triangles", 24, 2),
        ("discontinuous", "triangles", 32, 1),
        *(slow("scalar", mesh, 12, degree) for mesh in ("triangles", "quadrilaterals") for degree in (2, 5, 6, 7, 8)),
        *(slow("scalar", mesh, 5, degree) for mesh in ("tetrahedra", "hexahedra", "prisms") for degree in (3, 4)),
        slow("scalar", "tetrahedra", 3, 5),
        slow("scalar", "sphere", 3, 3),
        slow("vector", "triangles", 16, 4),
        slow("elastic", "triangles", 24, 3),
        slow("elastic", "tetrahedra", 4, 3),
        slow("discontinuous", "triangles", 16, 3),
        slow("discontinuous", "quadrilaterals", 16, 2),
    ],
)
def test_iterations(kind, mesh, n, degree):
    V, arguments = operator(kind, MESHES[mesh](n), degree)
    s, f = fd.Constant(0.5), noise(V)
    A = FracLap(V, s, tol=1e-6, **arguments)
    for power in 0.25, 0.5, 0.75:
        s.assign(power)
        A.solve(f)
        assert A.stats.solver == f"cg in 8 lanes + shared AMG {LOWER}"
        assert A.stats.iterations <= (16 if kind == "discontinuous" else 13) * A.stats.shifts


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("kind", "degree"), [("scalar", 1), ("scalar", 3), ("elastic", 2), ("discontinuous", 1)])
def test_a_mesh_hierarchy_on_split_meshes_and_under_groups(kind, degree, monkeypatch, geometric):
    monkeypatch.setattr("firedrake_fraclap.discretisation.transfers._COARSEST", 20)
    V, arguments = operator(kind, fd.MeshHierarchy(fd.UnitSquareMesh(5, 5), 1)[-1], degree)
    oracle = Dense(V, arguments.get("form"), bcs=None if kind == "discontinuous" else "on_boundary")
    for groups in layouts(V):
        A = FracLap(V, 0.4, groups=groups, form=arguments.get("form"))
        oracle.check(A, 0.4, samples=oracle.samples()[1:2])
        assert "geometric" in A.stats.solver and (LOWER in A.stats.solver) == ((kind, degree) != ("scalar", 1))


def check_case(name, monkeypatch):
    """In lanes, by a KSP, and in lanes with two sweeps."""
    monkeypatch.setattr(f"{LANES}._LONG_ROWS", 0)
    V, arguments, oracle = cases.build(name, least_degree=2)
    for groups in layouts(V):
        for solver, poor in (None, 0), (KSP, 0), (None, 2):
            monkeypatch.setattr(f"{LANES}._POOR_QUALITY", poor)
            A = FracLap(V, 0.6, groups=groups, solver_parameters=solver, **arguments)
            oracle.check(A, 0.6, samples=oracle.samples()[:2])
            assert oracle.values[oracle.null] / 3 < A.stats.lambda_min < oracle.values[oracle.null]
            assert LOWER in A.stats.solver or name in ("anisotropic", "graded", "lumped_mass")


@pytest.mark.slow
@pytest.mark.parallel(3)
@pytest.mark.parametrize("name", ["one_component_fixed", "one_unknown", "hierarchical_basis"])
def test_awkward_cases_on_three_ranks(name, monkeypatch):
    check_case(name, monkeypatch)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", cases.CASES)
def test_every_case_at_a_higher_degree(name, monkeypatch):
    check_case(name, monkeypatch)


SPACES = {
    "three components": lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2, dim=3),
    "symmetric tensors": lambda mesh: fd.TensorFunctionSpace(mesh, "CG", 2, symmetry=True),
    "part of a mixed space": lambda mesh: (fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "CG", 2)).sub(1),
    "macroelement": lambda mesh: fd.FunctionSpace(mesh, "CG", 2, variant="alfeld"),
    "moments on prisms": lambda mesh: fd.FunctionSpace(fd.ExtrudedMesh(mesh, 2), "CG", 2, variant="integral"),
    "fdm": lambda _: fd.FunctionSpace(MESHES["quadrilaterals"](3), "CG", 3, variant="fdm"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
def test_unusual_spaces(name):
    V = SPACES[name](fd.UnitSquareMesh(3, 3))
    A, f = FracLap(V, 0.5, bcs=None, reaction=1), noise(V)
    assert distance(A.solve(f), FracLap(V, 0.5, bcs=None, reaction=1, solver_parameters=FACTORS).solve(f)) <= 2e-8
    assert LOWER in A.stats.solver


@pytest.mark.parallel([1, 2])
def test_a_second_sweep_saves_iterations_and_meets_tol(monkeypatch):
    V = square(6, 4)
    oracle, f, iterations = Dense(V), noise(V), []
    monkeypatch.setattr(f"{LANES}._LONG_ROWS", 0)
    for poor in 0, 2:
        monkeypatch.setattr(f"{LANES}._POOR_QUALITY", poor)
        A = FracLap(V, 0.5, groups=1)
        oracle.check(A, 0.5)
        A.solve(f)
        iterations.append(A.stats.iterations)
    assert iterations[1] < iterations[0]


@pytest.mark.parallel([1, 2])
def test_a_lower_degree_without_unknowns_is_left_out():
    V = square(1, 3)
    for groups in layouts(V):
        A = FracLap(V, 0.5, groups=groups)
        Dense(V).check(A, 0.5)
        assert LOWER in A.stats.solver


@pytest.mark.parallel([1, 2])
def test_gamg_takes_over_where_lower_degrees_do_not_suit():
    V = square(48, 2)
    arguments, f = {"coefficient": np.diag([1, 1e-3]), "tol": 1e-6}, noise(V)
    exact = FracLap(V, 0.5, solver_parameters=FACTORS, **arguments).solve(f)
    for groups in layouts(V):
        A = FracLap(V, 0.5, groups=groups, **arguments)
        assert distance(A.solve(f), exact) <= 2e-6
        assert LOWER not in A.stats.solver and A.stats.coarsenings > 1


@pytest.mark.parametrize(
    ("parameters", "name"),
    [
        (AMG, "cg + shared AMG"),
        ({"pc_mg_levels": 2}, f"cg + shared AMG {LOWER}"),
        ({"mg_levels_pc_type": "jacobi"}, f"cg + shared AMG {LOWER}"),
    ],
)
def test_options_choose_and_tune_the_levels(parameters, name):
    V = square(5, 3)
    A = FracLap(V, 0.5, solver_parameters=parameters)
    Dense(V).check(A, 0.5)
    assert A.stats.solver == name


def test_coarser_meshes_that_miss_an_insulated_core_are_not_trusted(geometric):
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(22, 22), 1)[-1], "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    ring = abs(fd.max_value(abs(44 * x - 10), abs(44 * y - 10)) - 1.5) < 0.5
    kappa = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0))
    kappa.interpolate(fd.conditional(ring, 1e-4, fd.conditional(x < 0.5, 1e8, 1)))
    exact = FracLap(V, 0.5, coefficient=kappa, tol=1e-4, solver_parameters=FACTORS).solve(1.0)
    assert fd.errornorm(exact, FracLap(V, 0.5, coefficient=kappa, tol=1e-3).solve(1.0)) < 1e-3 * fd.norm(exact)


@pytest.mark.parallel(3)
@pytest.mark.timeout(100)
def test_elasticity_keeps_its_lower_degrees_on_a_split_mesh():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(13, 13), "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    form = (2 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) + fd.div(u) * fd.div(v)) * fd.dx
    A = FracLap(V, 0.5, form=form, groups=1)
    A.solve(fd.Function(V).assign(1))
    assert "lower degrees" in A.stats.solver
