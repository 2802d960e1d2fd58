"""The estimate of the finite element error, against sine series."""

import re
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from cases import elastic
from firedrake import dx, grad, inner
from oracle import gather, noise, square
from releases import skip_on_the_previous_firedrake
from scipy.special import gamma

from firedrake_fraclap import AccuracyWarning, FracLap
from firedrake_fraclap.estimate import Estimate

K = np.arange(1, 4001) * np.pi
DATA = {
    "smooth": (lambda x: x * (1 - x) * 4, 16 * (1 - np.cos(K)) / K**3),
    "one": (lambda x: 1 + 0 * x, 2 * (1 - np.cos(K)) / K),
    "checkerboard": (lambda x: fd.conditional(x < 0.5, 1.0, -1.0), 2 * (1 - 2 * np.cos(K / 2) + np.cos(K)) / K),
}
MESHES = {
    "quadrilaterals": (lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True), 16),
    "triangles": (lambda n: fd.UnitSquareMesh(n, n, diagonal="right"), 16),
    "tetrahedra": (lambda n: fd.UnitCubeMesh(n, n, n), 6),
}


def on_finer_grid(u, n, times):
    """The values of a degree-1 function on a grid with ``times`` as many cells along each side.

    Firedrake cuts a cube into simplices along its main diagonal, so the largest offset is followed first.
    """
    V = u.function_space()
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1)).interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro
    dimension = x.shape[1]
    grid = np.zeros((n + 2,) * dimension)
    grid[tuple(np.rint(x * n).astype(int).T)] = u.dat.data_ro
    if not V.mesh().ufl_cell().is_simplex:
        return grid[: n + 1, : n + 1]
    corner, offset = np.divmod(np.indices((n * times + 1,) * dimension).reshape(dimension, -1), times)
    values, points = grid[tuple(corner)], np.arange(corner.shape[1])
    for axis in np.argsort(-offset, axis=0):
        before = grid[tuple(corner)]
        corner[axis, points] += 1
        values += offset[axis, points] / times * (grid[tuple(corner)] - before)
    return values.reshape((n * times + 1,) * dimension)


def true_error(u, n, sines, s):
    """‖u‖² - 2 (u, exact) + ‖exact‖² on a uniform grid, where λ⁻ᵖ = ∫ tᵖ⁻¹ exp(-tλ) dt / Γ(p) separates the axes."""
    values = on_finer_grid(u, n, 8)
    n, t = len(values) - 1, np.exp(np.arange(-300, 3, 0.3))
    decay = np.exp(-np.outer(t, K**2)) * sines
    hats = decay @ (np.sin(np.outer(K, np.arange(n + 1) / n)) * np.sinc(K / (2 * np.pi * n))[:, None] ** 2 / n)
    mass, paired, weighted = (4 * np.eye(n + 1) + np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)) / (6 * n), None, values
    for _ in range(values.ndim):
        weighted = np.tensordot(weighted, mass, (0, 0))
        paired = np.tensordot(hats, values, 1) if paired is None else np.einsum("ti,ti...->t...", hats, paired)
    cross = 0.3 * t**s @ paired / gamma(s)
    whole = 0.3 * t ** (2 * s) @ (decay @ sines / 2) ** values.ndim / gamma(2 * s)
    return np.sqrt((weighted * values).sum() - 2 * cross + whole)


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("cell", MESHES)
def test_against_sine_series(cell, name):
    make, n = MESHES[cell]
    V, s = fd.FunctionSpace(make(n), "CG", 1), fd.Constant(0.5)
    factor, sines = DATA[name]
    f, A = np.prod([factor(x) for x in fd.SpatialCoordinate(V.mesh())]), FracLap(V, s)
    for power in 0.1, 0.25, 0.5, 0.9:
        s.assign(power)
        estimate = A.estimate(f)
        assert 0.75 < estimate.error / true_error(estimate.solution, n, sines, power) < 1.25
        assert np.linalg.norm(gather(estimate.indicators)) == pytest.approx(estimate.error)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["coefficient", "form", "boundary data", "natural", "elasticity"])
def test_against_a_known_solution(name):
    V = square(8)
    x, y = fd.SpatialCoordinate(V.mesh())
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    sine, cosine = fd.sin(fd.pi * x) * fd.sin(2 * fd.pi * y), fd.cos(fd.pi * x) * fd.cos(2 * fd.pi * y)
    if name == "elasticity":
        V = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
        spin = fd.VectorSpaceBasis([fd.Function(V).interpolate(fd.as_vector([-y, x]))])
        f = fd.as_vector([x - 0.5, 0])
        estimate = FracLap(V, 0.5, form=elastic(V), bcs=None, nullspace=spin).estimate(f)
        W = fd.VectorFunctionSpace(V.mesh(), "CG", 4)
        spin = fd.VectorSpaceBasis([fd.Function(W).interpolate(fd.as_vector([-y, x]))])
        exact = FracLap(W, 0.5, form=elastic(W), bcs=None, nullspace=spin, tol=1e-6).solve(f)
    else:
        bc = fd.DirichletBC(V, 0, "on_boundary")
        arguments, mode, value, lifting = {
            "coefficient": ({"coefficient": [[2, 0], [0, 1]], "reaction": 3}, sine, 6 * np.pi**2 + 3, 0),
            "form": ({"form": 2 * inner(grad(u), grad(v)) * dx}, sine, 10 * np.pi**2, 0),
            "boundary data": ({"bcs": bc}, sine, 5 * np.pi**2, fd.exp(2 * x) * fd.cos(2 * y)),
            "natural": ({"bcs": None}, cosine, 5 * np.pi**2, 0),
        }[name]
        A, exact = FracLap(V, 0.4, **arguments), mode + lifting
        A.estimate(0)
        bc.set_value(lifting)
        estimate = A.estimate(value**0.4 * mode * v * dx)
    assert estimate.error == pytest.approx(fd.errornorm(exact, estimate.solution), rel=0.1)


def test_what_cannot_be_carried_is_refused():
    V = square(4)
    A, load = FracLap(V, 0.5, bcs=fd.DirichletBC(V, noise(V), 1)), fd.TestFunction(V) * dx
    for f in fd.assemble(load), load + fd.assemble(load):
        with pytest.raises(TypeError, match="Cofunction"):
            A.estimate(f)
    estimate = A.estimate(noise(V, 1))
    assert np.array_equal(gather(estimate.solution), gather(A.solve(noise(V, 1)))) and estimate.error > 0
    with pytest.raises(ValueError, match="^fraction"):
        estimate.mark(60)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("ties", [False, True])
def test_the_fewest_cells_are_marked(ties):
    indicators = noise(fd.FunctionSpace(square(6).mesh(), "DG", 0))
    indicators.dat.data[:] = np.abs(indicators.dat.data_ro).round(0 if ties else 9)
    squares = gather(indicators) ** 2
    for fraction in 0, 0.01, 0.37, 0.6, 1:
        marks = gather(Estimate(None, 1.0, indicators).mark(fraction))
        held = np.append(0, np.cumsum(np.sort(squares)[::-1]))
        fewest = np.searchsorted(held, fraction * held[-1])
        assert set(marks) <= {0, 1} and marks.sum() == fewest and marks @ squares == pytest.approx(held[fewest])


def wave_with_offset(n, offset, scale=1.0, length=1.0, tol=1e-10):
    """The operator, the data and the solution of (1 - length² Δ)^½ u = f under natural conditions."""
    V = fd.FunctionSpace(fd.SquareMesh(n, n, length), "CG", 1)
    wave = fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0] / fd.Constant(length))
    A = FracLap(V, 0.5, bcs=None, coefficient=fd.Constant(length**2), reaction=1, tol=tol)
    offset, scale = fd.Constant(offset), fd.Constant(scale)
    return A, scale * (offset + wave * np.sqrt(1 + np.pi**2)), scale * (offset + wave)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_units_and_offsets_change_nothing():
    A, f, exact = wave_with_offset(12, 0)
    plain = A.estimate(f)
    true = np.sqrt(fd.assemble((exact - plain.solution) ** 2 * dx(degree=8)))
    assert plain.error == pytest.approx(true, rel=0.02)
    for offset, scale, length in (300, 1, 1), (1e5, 1, 1), (300, 1e10, 1e-10), (-1e5, 1e-10, 1e10):
        A, f, _ = wave_with_offset(12, offset, scale, length)
        estimate = A.estimate(f)
        assert estimate.error / (scale * length) == pytest.approx(true, rel=0.02)
        # Sorted, for each mesh may be partitioned in its own way.
        changes = np.sort(gather(estimate.indicators)) / (scale * length) - np.sort(gather(plain.indicators))
        assert np.linalg.norm(changes) < 0.05 * true


def test_an_offset_that_the_first_guess_misses_and_no_memory_of_it():
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(24), "CG", 1, dim=2)
    wave, offset = fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0]), fd.Constant(0.0)
    A, f = FracLap(V, 0.5, bcs=None, reaction=1, tol=1e-10), fd.as_vector([offset, wave * np.sqrt(1 + np.pi**2)])
    first = A.estimate(f).error
    offset.assign(1e5)
    estimate = A.estimate(f)
    true = np.sqrt(fd.assemble((wave - estimate.solution[1]) ** 2 * dx(degree=8)))
    assert estimate.error == pytest.approx(true, rel=0.02)
    offset.assign(0.0)
    assert A.estimate(f).error == pytest.approx(first, rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_tol_that_hides_the_error_warns():
    A, f, exact = wave_with_offset(12, 1e5, tol=1e-4)
    with pytest.warns(AccuracyWarning, match="tol = 0.0001 hides"):
        estimate = A.estimate(f)
    assert estimate.error == pytest.approx(np.sqrt(fd.assemble((exact - estimate.solution) ** 2 * dx(degree=8))), 0.05)


def mark_all(mesh):
    return Estimate(None, 1.0, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)).mark(1)


@pytest.mark.parallel([1, 2])
def test_mark_warns_if_refinement_would_undo_a_move():
    for mesh in fd.SquareMesh(3, 3, 1e-10), fd.PeriodicUnitSquareMesh(4, 4), fd.UnitIcosahedralSphereMesh(1):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            mark_all(mesh)
        mesh.coordinates.dat.data[: mesh.comm.rank == 0] += 1e-3 * np.abs(gather(mesh.coordinates)).max()
        with pytest.warns(UserWarning, match="old geometry"):
            mark_all(mesh)
    flat = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(flat)
    for degree, place in (2, [x, y + fd.sin(3 * fd.pi * x) / 20]), (1, [x, y, x * y]):  # curved, and lifted
        W = fd.VectorFunctionSpace(flat, "CG", degree, dim=len(place))
        with pytest.warns(UserWarning, match="old geometry"):
            mark_all(fd.Mesh(fd.Function(W).interpolate(fd.as_vector(place))))


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error:the mesh's coordinates")
@pytest.mark.slow
def test_the_manuals_remedy_keeps_a_moved_mesh():
    page = (Path(__file__).parents[2] / "docs" / "adaptivity.md").read_text()
    names = {**vars(fd), "FracLap": FracLap}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], names)
    skip_on_the_previous_firedrake()
    mesh = names["mesh"].refine_marked_elements(mark_all(names["mesh"]))
    x, y = fd.SpatialCoordinate(mesh)
    assert fd.assemble(x**2 * y * dx) == pytest.approx(4.5) and fd.assemble(1 * fd.ds(mesh)) == pytest.approx(8)


@pytest.mark.slow
def test_a_form_with_a_penalty():
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "DG", 1)
    (x, y), u, v, n = fd.SpatialCoordinate(V.mesh()), fd.TrialFunction(V), fd.TestFunction(V), fd.FacetNormal(V.mesh())
    form = inner(grad(u), grad(v)) * dx + 300 * (fd.jump(u) * fd.jump(v) * fd.dS + u * v * fd.ds)
    for a, b in (u, v), (v, u):
        form -= inner(fd.avg(grad(a)), fd.jump(b, n)) * fd.dS + inner(grad(a), n) * b * fd.ds
    f = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    estimate = FracLap(V, 0.5, form=form, bcs=None).estimate(f)
    assert estimate.error == pytest.approx(fd.errornorm(f / (2 * np.pi**2) ** 0.5, estimate.solution), rel=0.25)


@pytest.mark.parametrize("as_form", [False, True])
def test_a_jump_that_cuts_through_cells(as_form):
    V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16, diagonal="right"), "CG", 1)
    x, y = (fd.conditional(abs(each - 0.46) < 0.16, 1.0, 0.0) for each in fd.SpatialCoordinate(V.mesh()))
    estimate = FracLap(V, 0.9).estimate(x * y * fd.TestFunction(V) * dx if as_form else x * y)
    right = true_error(estimate.solution, 16, 2 * (np.cos(0.3 * K) - np.cos(0.62 * K)) / K, 0.9)
    assert estimate.error == pytest.approx(right, rel=0.25)


def test_data_at_quadrature_points_keeps_its_rule():
    V = square(6)
    A, points = (
        FracLap(V, 0.5),
        fd.FunctionSpace(V.mesh(), fd.FiniteElement("Quadrature", "triangle", 2, quad_scheme="default")),
    )
    assert A.estimate(fd.max_value(fd.Function(points).assign(1), 0)).error == pytest.approx(
        A.estimate(1).error, rel=1e-2
    )


def test_options_under_the_prefix_reach_the_richer_solve(capfd):
    options = fd.PETSc.Options("richer_")
    options["ksp_type"], options["ksp_view"] = "cg", None
    try:
        FracLap(square(4), 1, options_prefix="richer").estimate(1.0)
    finally:
        del options["ksp_type"], options["ksp_view"]
    assert {"9", "49"} <= set(re.findall(r"rows=(\d+)", capfd.readouterr().out))


def line(n, degree=1):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(n), "CG", degree)
    return V, fd.SpatialCoordinate(V.mesh())[0]


@pytest.mark.parametrize("degree", [1, 2])
def test_each_indicator_is_the_error_on_its_own_cell(degree):
    V, x = line(16, degree)
    modes = [(k * np.pi, fd.sin(k * fd.pi * x)) for k in (1, 2)]
    estimate = FracLap(V, 0.5).estimate(sum(root * mode for root, mode in modes))
    cell = fd.TestFunction(estimate.indicators.function_space())
    true = np.sqrt(gather(fd.assemble((sum(mode for _, mode in modes) - estimate.solution) ** 2 * cell * dx)))
    assert np.linalg.norm(gather(estimate.indicators) - true) < 0.05 * np.linalg.norm(true)


def test_a_mass_is_carried_and_a_coefficient_is_followed():
    V, x = line(16)
    kappa, mode = fd.Constant(1.0), fd.sin(fd.pi * x)
    A = FracLap(V, 0.5, coefficient=kappa, mass=4 * fd.TrialFunction(V) * fd.TestFunction(V) * dx)
    for value in 1, 9:
        kappa.assign(value)
        estimate = A.estimate(mode)
        exact = mode / fd.Constant(np.sqrt(value * np.pi**2 / 4))
        assert estimate.error == pytest.approx(fd.errornorm(exact, estimate.solution), rel=0.05)


def test_a_fast_sine_gets_a_finer_rule_unless_its_measure_names_one():
    V, x = line(4)
    A, v, f = FracLap(V, 1.0), fd.TestFunction(V), fd.sin(fd.Constant(19 * np.pi) * x)
    estimate = A.estimate(f)
    true = np.sqrt(fd.assemble((f / (19 * np.pi) ** 2 - estimate.solution) ** 2 * dx(degree=60)))
    assert estimate.error == pytest.approx(true, rel=0.1)
    W = fd.FunctionSpace(V.mesh(), "CG", 2)
    rich, w, q = fd.Function(W), fd.TrialFunction(W), fd.TestFunction(W)
    fd.solve(w.dx(0) * q.dx(0) * dx == f * q * dx(degree=4), rich, fd.DirichletBC(W, 0, "on_boundary"))
    named = A.estimate(f * v * dx(degree=4))
    assert named.error == pytest.approx(fd.errornorm(rich, named.solution), rel=0.05)


@pytest.mark.parametrize("share", [0.25, 0.36])
def test_the_warning_starts_at_30_percent(share):
    V, x = line(16)
    offset = fd.Constant(1.0)
    A, f = FracLap(V, 0.5, bcs=None, reaction=1, tol=1e-6), offset + fd.cos(fd.pi * x)
    error = A.estimate(f).error
    offset.assign(100), A.solve(f)
    offset.assign(share * error / A.stats.error_bound)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = A.estimate(f)
    A.solve(f)
    assert A.stats.error_bound * fd.norm(estimate.solution) / estimate.error == pytest.approx(share, rel=0.1)
    assert [each.category for each in caught if "hides" in str(each.message)] == [AccuracyWarning] * (share > 0.3)


def test_firedrake_refines_tetrahedra():
    skip_on_the_previous_firedrake()
    mesh = fd.UnitCubeMesh(1, 1, 1)
    finer = mesh.refine_marked_elements(FracLap(fd.FunctionSpace(mesh, "CG", 2), 0.5).estimate(1.0).mark())
    assert finer.num_cells() > 6 and fd.assemble(1 * dx(finer)) == pytest.approx(1)


def test_at_a_higher_degree_and_a_small_power_it_falls_further_short():
    k, ratios = np.arange(1, 40_000, 2) * np.pi, []
    for degree in 1, 3:
        V, x = line(8, degree)
        estimate = FracLap(V, 0.1).estimate(1.0)
        nodes = gather(fd.Function(V).interpolate(x))
        values = gather(estimate.solution)[np.argsort(nodes)]
        nodes, paired = np.sort(nodes), 0.0
        for start in range(0, 8 * degree, degree):  # ∫ u sin(kx) by parts, cell by cell
            cell = slice(start, start + degree + 1)
            piece = np.polynomial.Polynomial.fit(nodes[cell], values[cell], degree)
            for order in range(degree + 1):
                for sign, end in (-1, nodes[start]), (1, nodes[start + degree]):
                    wave = np.exp(1j * k * end) / (1j * k) ** (order + 1)
                    paired += sign * (-1) ** order * piece.deriv(order)(end) * wave.imag
        ratios.append(estimate.error / np.sqrt(np.sum((2 * paired - 4 * k**-1.2) ** 2) / 2))
    assert 0.5 < ratios[1] < 0.75 < ratios[0] < 1
