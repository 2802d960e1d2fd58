"""The estimate of the finite element error, against sine series."""

import firedrake as fd
import numpy as np
import pytest
from cases import elastic
from firedrake import dx, grad, inner
from oracle import gather, noise, square

from firedrake_fraclap import FracLap
from firedrake_fraclap.estimate import Estimate

K = np.arange(1, 4001) * np.pi
DATA = {
    "smooth": (lambda x: x * (1 - x) * 4, 16 * (1 - np.cos(K)) / K**3),
    "one": (lambda x: 1 + 0 * x, 2 * (1 - np.cos(K)) / K),
    "checkerboard": (lambda x: fd.conditional(x < 0.5, 1.0, -1.0), 2 * (1 - 2 * np.cos(K / 2) + np.cos(K)) / K),
}


def true_error(u, n, dimension, sines, s):
    """‖u‖² - 2 (u, exact) + ‖exact‖² on a uniform grid, where λ⁻ᵖ = ∫ tᵖ⁻¹ exp(-tλ) dt / Γ(p) separates the axes."""
    from scipy.special import gamma

    V = u.function_space()
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(fd.SpatialCoordinate(V.mesh()))
    index = np.rint(x.dat.data_ro * n).astype(int)
    t = np.exp(np.arange(-400, 3, 0.2))
    decay = np.exp(-np.outer(t, K**2)) * sines
    hats = np.sin(np.outer(K, np.arange(n + 1) / n)) * np.sinc(K / (2 * np.pi * n))[:, None] ** 2 / n
    paired = V.comm.allreduce((decay @ hats)[:, index].prod(axis=2) @ u.dat.data_ro)
    cross, whole = (
        0.2 * t**p @ terms / gamma(p) for p, terms in ((s, paired), (2 * s, (decay @ sines / 2) ** dimension))
    )
    return np.sqrt(fd.norm(u) ** 2 - 2 * cross + whole)


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("dimension", [2, 3])
def test_against_sine_series(dimension, name):
    n = 16 if dimension == 2 else 8
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=True)
    V, s = fd.FunctionSpace(mesh if dimension == 2 else fd.ExtrudedMesh(mesh, n), "CG", 1), fd.Constant(0.5)
    factor, sines = DATA[name]
    f, A = np.prod([factor(x) for x in fd.SpatialCoordinate(V.mesh())]), FracLap(V, s)
    for power in 0.1, 0.25, 0.5, 0.9:
        s.assign(power)
        estimate = A.estimate(f)
        assert 0.75 < estimate.error / true_error(estimate.solution, n, dimension, sines, power) < 1.25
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
