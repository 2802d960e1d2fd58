"""Firedrake's own ways of writing data: symbolic interpolation, and submeshes."""

import firedrake as fd
import pytest
from firedrake import dx, grad, inner
from oracle import Dense, distance, gather, noise, square

from firedrake_fraclap import FracLap


@pytest.mark.parallel([1, 2])
def test_a_point_source():
    V = square(12)
    points = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [[0.3, 0.4]]), "DG", 0)
    strength, oracle, A = fd.Cofunction(points.dual()).assign(1.0), Dense(V), FracLap(V, 0.8)
    delta = fd.interpolate(fd.TestFunction(V), strength)
    assert fd.norm(A.solve(delta)) == pytest.approx(0.180005, abs=1e-6)
    strength.assign(3.0)
    load = fd.TestFunction(V) * dx + delta
    assert oracle.error(A.solve(load), oracle.solve(0.8, fd.assemble(load))) <= 1e-8


@pytest.mark.parallel([1, 2])
def test_an_interpolated_coefficient_follows_its_data():
    V = square(12)
    Q, field, f = fd.FunctionSpace(V.mesh(), "DG", 0), fd.Function(V), noise(V)
    symbolic = fd.interpolate(field, Q)
    field.assign(2.0)
    A = FracLap(V, 0.5, coefficient=symbolic, reaction=symbolic**2)
    for _ in range(2):
        kappa, u, v = fd.assemble(symbolic), fd.TrialFunction(V), fd.TestFunction(V)
        oracle = Dense(V, (kappa * inner(grad(u), grad(v)) + kappa**2 * u * v) * dx)
        assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-8
        assert oracle.error(A.solve(symbolic), oracle.solve(0.5, kappa * v * dx)) <= 1e-8
        field.interpolate(1 + fd.SpatialCoordinate(V.mesh())[0])
    field.assign(field - 1.5)
    with pytest.raises(ValueError, match="negative"):
        A.solve(f)


@pytest.mark.parallel([1, 2])
def test_forms_on_a_submesh_with_data_from_its_parent():
    V = square(12)
    side, two = fd.Submesh(V.mesh(), 1, 1), fd.Function(V).assign(2.0)
    W = fd.FunctionSpace(side, "CG", 1)
    u, v = fd.TrialFunction(W), fd.TestFunction(W)
    both = fd.Measure("dx", side, intersect_measures=(fd.Measure("ds", V.mesh()),))
    assert gather(FracLap(W, 0.5, reaction=1, bcs=None).solve(two * v * both)) == pytest.approx(2, rel=1e-8)
    A = FracLap(W, 0.5, form=inner(grad(u), grad(v)) * dx + two * u * v * both, bcs=None)
    for value in 2.0, 9.0:
        two.assign(value)
        assert distance(A.solve(1.0), fd.Function(W).assign(value**-0.5)) <= 1e-8
    with pytest.raises(ValueError, match="intersect_measures"):
        A.solve(two)
