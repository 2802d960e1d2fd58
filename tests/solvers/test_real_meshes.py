"""Flat cells, slivers, mesh hierarchies that do not fit, map coordinates and physical units."""

import firedrake as fd
import flat
import numpy as np
import pytest
from cases import elastic
from oracle import AMG, Dense, distance, gather, noise, square
from scipy.stats import special_ortho_group

from firedrake_fraclap import FracLap
from firedrake_fraclap.solvers.shifted.krylov import KrylovSolver
from firedrake_fraclap.solvers.shifted.lanes.solver import LaneSolver

FACTORS = {"pc_type": "cholesky"}
pytestmark = pytest.mark.timeout(200)


@pytest.mark.parallel([1, 4])
@pytest.mark.parametrize(
    ("degree", "aspect", "most"), [(1, 30, 40), (1, 1e4, 40), pytest.param(2, 1e4, 60, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", flat.MESHES)
def test_flat_cells(name, degree, aspect, most, lanes):
    V = fd.FunctionSpace(flat.MESHES[name](8 if degree == 1 or name == "shell" else 4, aspect), "CG", degree)
    arguments, f = {"bcs": None, "reaction": 8, "tol": 1e-5}, noise(V)
    A = FracLap(V, 0.5, groups=1, **arguments)
    factored = FracLap(V, 0.5, groups=V.comm.size, solver_parameters=FACTORS, **arguments)
    assert distance(A.solve(f), factored.solve(f)) <= 2e-5
    assert A.stats.iterations <= most * A.stats.shifts
    assert A.stats.solver.startswith("cg")


def layered(rank_of_layer):
    """Flat cells whose 12 layers are dealt to the ranks, so that every vertical line is cut."""
    count, layers = fd.COMM_WORLD.size, np.arange(24 * 12) // 24
    ranks = rank_of_layer(layers) % count
    partition = np.bincount(ranks, minlength=count).tolist(), np.argsort(ranks, kind="stable").tolist()
    parameters = {"partition": partition if fd.COMM_WORLD.rank == 0 else (None, None)} if count > 1 else {}
    return fd.RectangleMesh(24, 12, 1, 5e-4, quadrilateral=True, distribution_parameters=parameters)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("walls", [None, 1], ids=["singular", "one wall"])
@pytest.mark.parametrize(
    "rank_of_layer", [lambda i: i // 4, lambda i: i // 2, lambda i: i // 6], ids=["slabs", "in turn", "an empty rank"]
)
def test_lines_that_the_partition_cuts(rank_of_layer, walls, lanes):
    V = fd.FunctionSpace(layered(rank_of_layer), "CG", 1)
    bcs = walls and [fd.DirichletBC(V, 0, walls)]
    A, f = FracLap(V, 0.5, bcs=bcs, tol=1e-5, groups=1), noise(V)
    f -= fd.assemble(f * fd.dx) / 5e-4
    oracle = Dense(V, bcs=bcs, null=int(not walls))
    assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-5
    assert "line smoothing" in A.stats.solver
    assert A.stats.iterations <= 6 * A.stats.shifts


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("columns", [1, 5])
def test_a_few_long_lines(columns, lanes):
    V = fd.FunctionSpace(fd.RectangleMesh(columns, 600, 1, 0.05, quadrilateral=True), "CG", 1)
    arguments, f = {"bcs": fd.DirichletBC(V, 0, 3), "tol": 1e-5}, noise(V)
    A = FracLap(V, 0.5, groups=1, **arguments)
    factored = FracLap(V, 0.5, groups=V.comm.size, solver_parameters=FACTORS, **arguments)
    assert distance(A.solve(f), factored.solve(f)) <= 2e-5
    assert "line smoothing" in A.stats.solver
    assert A.stats.iterations <= 6 * A.stats.shifts


@pytest.mark.parallel(2)
def test_without_parallel_factors_a_slow_solve_names_the_remedy(lanes, monkeypatch):
    monkeypatch.setattr("firedrake_fraclap.solvers.shifted.search.can_factor", lambda pencil: pencil.comm.size == 1)
    V = fd.FunctionSpace(fd.RectangleMesh(12, 12, 1, 3e-3, diagonal="crossed"), "CG", 2)
    slow, fast = (FracLap(V, 1, bcs=fd.DirichletBC(V, 0, 1), tol=1e-5, groups=groups) for groups in (1, 2))
    with pytest.warns(RuntimeWarning, match="`groups` equal to the rank count"):
        u = slow.solve(1.0)
    assert distance(u, fast.solve(1.0)) <= 2e-5
    assert "factors" in fast.stats.solver


@pytest.mark.parametrize("smoother", [None, "mg_levels_ksp_type", "mg_fine_ksp_type"])
def test_chebyshev_smoothing_in_extreme_units(smoother, lanes):
    V = square(14) if smoother else fd.FunctionSpace(layered(lambda i: i), "CG", 1)
    bcs, f, options = [fd.DirichletBC(V, 0, 1)], noise(V), smoother and {smoother: "chebyshev"}
    A = FracLap(V, 0.5, coefficient=fd.Constant(1e60), bcs=bcs, tol=1e-5, solver_parameters=options)
    oracle = Dense(V, bcs=bcs)
    assert oracle.error(A.solve(f), 1e-30 * oracle.solve(0.5, f)) <= 1e-5


def test_flat_cells_against_the_oracle(lanes):
    V = fd.FunctionSpace(flat.sea(6, 100), "CG", 1)
    oracle = Dense(V, bcs=[fd.DirichletBC(V, 0, 1)])
    for solver in None, AMG:
        A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, 0, 1), solver_parameters=solver)
        oracle.check(A, 0.5, samples=oracle.samples()[1:2])
        assert "line smoothing" in A.stats.solver


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("jitter", "tol", "bcs"),
    [pytest.param(2e-3, 1e-8, None, marks=pytest.mark.slow), (2e-4, 1e-3, None), (2e-4, 1e-6, "on_boundary")],
)
def test_slivers_get_multigrid_and_meet_tol(jitter, tol, bcs, lanes):
    V = fd.FunctionSpace(flat.slivers(12, jitter), "CG", 1)  # on fewer points, MUMPS is as fast
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    oracle = Dense(V, (fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx, bcs=bcs)
    A = FracLap(V, 0.4, bcs=bcs, reaction=1, tol=tol, groups=1)
    for f in oracle.samples():
        assert oracle.error(A.solve(f), oracle.solve(0.4, f)) <= A.stats.error_bound <= tol
        assert A.stats.solver == "cg in 8 lanes + shared AMG"
    assert A.stats.lambda_min < oracle.values[0]


@pytest.mark.parametrize("solver", [None, AMG], ids=["default", "AMG"])
def test_no_solver_is_probed_twice(solver, monkeypatch):
    probed = []
    for kind in LaneSolver, KrylovSolver:

        def probe(self, *arguments, original=kind.probe):
            probed.append(self.name)
            return original(self, *arguments)

        monkeypatch.setattr(kind, "probe", probe)
    FracLap(
        fd.FunctionSpace(flat.slivers(11, 2e-4), "CG", 1), 0.4, bcs=None, reaction=1, solver_parameters=solver
    ).solve(1)
    assert 1 < len(probed) == len(set(probed))


def test_repeated_calls_change_to_factors_only_where_those_are_cheap():
    """Multigrid is slow on both meshes, but factors take a few calls' time in 2D and dozens in 3D."""
    fibre, chosen = fd.as_vector([fd.cos(0.4), -fd.sin(0.4)]), []
    for V, arguments in (
        (square(48), {"coefficient": fd.outer(fibre, fibre) + 1e-6 * fd.Identity(2)}),
        (fd.FunctionSpace(flat.slivers(14, 2e-3), "CG", 1), {"bcs": None, "reaction": 1}),
    ):
        A, f = FracLap(V, 0.4, tol=1e-4, **arguments), noise(V)
        for _ in range(12):
            A.solve(f)
            chosen.append(A.stats.solver.split()[0])
    assert (chosen[0], chosen[11]) == ("cg", "cholesky") and set(chosen[12:]) == {"cg"}


def test_fibres_across_the_mesh(lanes):
    V = square(96)
    fibre = fd.as_vector([fd.cos(0.4), -fd.sin(0.4)])
    arguments, f = {"coefficient": fd.outer(fibre, fibre) + 1e-6 * fd.Identity(2), "tol": 1e-6}, noise(V)
    A = FracLap(V, 0.5, **arguments)
    assert distance(A.solve(f), FracLap(V, 0.5, solver_parameters=FACTORS, **arguments).solve(f)) <= 2e-6
    assert A.stats.iterations <= 40 * A.stats.shifts


@pytest.mark.parametrize("memory", [1e9, 1e4], ids=["factors fit", "they do not"])
def test_an_operator_that_multigrid_does_not_suit(memory, lanes, monkeypatch):
    monkeypatch.setattr("firedrake_fraclap.solvers.engine.rank_memory", lambda comm: memory)
    V = fd.FunctionSpace(fd.UnitSquareMesh(14, 14), "N1curl", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    form = (fd.curl(u) * fd.curl(v) + 0.01 * fd.inner(u, v)) * fd.dx
    oracle, f, A = Dense(V, form, bcs=None), noise(V), FracLap(V, 0.5, form=form, bcs=None, tol=1e-5)
    assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-5
    assert ("factors" in A.stats.solver) == (memory == 1e9)


@pytest.mark.parametrize("seed", range(6))
def test_islands_of_high_contrast_at_a_loose_tolerance(seed, lanes):
    """The cycle may then be poor for a few modes only, which a short solve does not reveal."""
    V, rng = square(20), np.random.default_rng(seed)
    kappa = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0))
    kappa.dat.data[:] = np.where(rng.random(800) < [0.05, 0.3][seed % 2], 10.0 ** (5 + seed // 2 * 1.5), 1)
    oracle = Dense(V, kappa * fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx)
    for solver in None, AMG:
        A = FracLap(V, 0.7, coefficient=kappa, tol=1e-3, solver_parameters=solver)
        for f in oracle.samples()[:2]:
            assert oracle.error(A.solve(f), oracle.solve(0.7, f)) <= 1e-3
        assert A.stats.lambda_min < oracle.values[0]


@pytest.mark.parallel(4)
def test_nearly_incompressible_elasticity_on_four_ranks(solver):
    V = fd.VectorFunctionSpace(fd.UnitCubeMesh(4, 4, 4), "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    form = (2 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) + 100 * fd.div(u) * fd.div(v)) * fd.dx
    A = FracLap(V, 0.5, groups=1, form=form, tol=1e-6, solver_parameters=solver)
    assert fd.norm(A.solve(fd.Constant((1, 0, 0)))) == pytest.approx(0.027383, abs=1e-6)


def moved(levels, change):
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(24, 24), 1)
    for mesh in meshes[levels]:
        mesh.coordinates.dat.data[:] = change(mesh.coordinates.dat.data_ro)
    return meshes


HIERARCHIES = {
    "extruded": (lambda: fd.ExtrudedMeshHierarchy(fd.MeshHierarchy(fd.UnitIntervalMesh(24), 1), 1.0, 24), "AMG"),
    "semi-coarsened": (lambda: fd.SemiCoarsenedExtrudedHierarchy(fd.UnitIntervalMesh(48), 1.0, 1, 24), "AMG"),
    "finest moved": (lambda: moved(slice(1, 2), lambda x: 1.5 * x), "AMG"),
    "coarsest moved": (lambda: moved(slice(0, 1), lambda x: x + 3), "AMG"),
    "all moved": (lambda: moved(slice(0, 2), lambda x: 1.5 * x + 1e3), "geometric"),
    "periodic": (lambda: fd.MeshHierarchy(fd.PeriodicUnitSquareMesh(24, 24), 1), "geometric"),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", HIERARCHIES)
def test_any_mesh_hierarchy(name, request):
    make, levels = HIERARCHIES[name]
    if levels == "geometric":
        request.getfixturevalue("geometric")
    V = fd.FunctionSpace(make()[-1], "CG", 1)
    A, f = FracLap(V, 0.5, reaction=1, groups=1), noise(V)
    assert distance(A.solve(f), FracLap(V, 0.5, reaction=1, solver_parameters=FACTORS).solve(f)) <= 2e-8
    assert levels in A.stats.solver


@pytest.mark.parallel([1, 2])
def test_without_assembled_transfers_gamg_makes_the_levels(monkeypatch):
    monkeypatch.delattr("firedrake.mg.interface.assemble_prolongation_aij", raising=False)
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(24, 24), 1)[-1], "CG", 1)
    A, f = FracLap(V, 0.5, groups=1), noise(V)
    with pytest.warns(RuntimeWarning, match="GAMG makes the coarse levels.*assemble_prolongation_aij"):
        u = A.solve(f)
    assert distance(u, FracLap(V, 0.5, solver_parameters=FACTORS).solve(f)) <= 2e-8
    assert A.stats.solver == "cg in 8 lanes + shared AMG"


def test_a_hierarchy_that_moves_between_calls(geometric):
    meshes = fd.MeshHierarchy(fd.UnitSquareMesh(24, 24), 1)
    A = FracLap(fd.FunctionSpace(meshes[-1], "CG", 1), 0.5)
    before = gather(A.solve(1.0))
    for step, mesh in enumerate(reversed(list(meshes))):
        mesh.coordinates.dat.data[:] *= 4
        A.destroy()
        assert gather(A.solve(1.0)) == pytest.approx(4 * before, abs=1e-7)
        assert ["AMG", "geometric"][step] in A.stats.solver


@pytest.mark.parametrize(("size", "degree"), [(300, 1), (100, 1), (1, 1), (1, 2)])
def test_a_rigid_motion_is_kept_in_map_coordinates(size, degree, solver):
    mesh = fd.SquareMesh(8, 8, size)
    W, (x, y) = fd.VectorFunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    rigid = fd.Function(W).interpolate(fd.as_vector([size / 2 - y, x - size / 2]))
    mesh.coordinates.dat.data[:] += [5e5, 5e6]
    spin = fd.VectorSpaceBasis([fd.Function(W).interpolate(fd.as_vector([-y, x]))])
    A = FracLap(W, 0.5, form=elastic(W), bcs=None, nullspace=spin, tol=1e-10, solver_parameters=solver)
    assert distance(A.resolvent(size)(rigid), rigid) <= 1e-10


def test_a_large_constant_does_not_hide_a_wrong_null_vector():
    V = square(8)
    wrong = fd.Function(V).interpolate(5e6 + fd.SpatialCoordinate(V.mesh())[0])
    with pytest.raises(ValueError, match="does not map to zero"):
        FracLap(V, 0.5, bcs=None, nullspace=fd.VectorSpaceBasis([wrong]))


@pytest.mark.parametrize("seed", range(8))
def test_offsets_rotations_and_units_change_nothing(seed, solver):
    rng = np.random.default_rng(seed)
    mesh = fd.UnitSquareMesh(6, 6, quadrilateral=seed % 4 == 3)
    length, scale, turn = 10 ** rng.uniform(-9, 7), 10 ** rng.uniform(-20, 12), special_ortho_group.rvs(2, 1, rng)
    kappa, x = fd.Constant([[2.0, 0.5], [0.5, 1.0]]), fd.SpatialCoordinate(mesh)
    if seed % 2:
        V, size = fd.VectorFunctionSpace(mesh, "CG", 2), fd.Constant(1.0)
        arguments, oracle = {"form": size * elastic(V), "bcs": None}, Dense(V, elastic(V), bcs=None, null=3)
    else:
        V, size = fd.FunctionSpace(mesh, "CG", 3), fd.Constant(1.0)
        form = fd.inner(kappa * fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx
        arguments, oracle = {"coefficient": size * kappa}, Dense(V, form)
    f = oracle.samples()[1]
    exact = oracle.solve(0.6, f) * (scale / length**2) ** -0.6

    mesh.coordinates.dat.data[:] = length * (mesh.coordinates.dat.data_ro @ turn.T + rng.uniform(-3e4, 3e4, 2))
    kappa.assign(turn @ kappa.values().reshape(2, 2) @ turn.T)
    size.assign(scale)
    if seed % 2:
        f.dat.data[:], exact = f.dat.data_ro @ turn.T, (exact.reshape(-1, 2) @ turn.T).ravel()
        arguments["nullspace"] = fd.VectorSpaceBasis([fd.Function(V).interpolate(fd.as_vector([-x[1], x[0]]))])
    assert oracle.error(FracLap(V, 0.6, solver_parameters=solver, **arguments).solve(f), exact) <= 1e-8
