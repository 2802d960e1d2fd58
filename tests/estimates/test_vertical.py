"""Spaces that are constant in the vertical, against the same space on the base mesh."""

import firedrake as fd
import numpy as np
import pytest
from oracle import Dense

from firedrake_fraclap import FracLap, MaternCovariance


def spaces(family="CG", make=fd.FunctionSpace, **options):
    """One on a square, and one on a slab of height 4 above it."""
    base = fd.UnitSquareMesh(5, 5)
    slab = fd.ExtrudedMesh(base, 2, layer_height=2.0)
    return make(base, family, 1, **options), make(slab, family, 1, vfamily="R", vdegree=0, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("vector", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_solve_and_estimate(vector):
    flat, V = spaces(make=fd.VectorFunctionSpace, dim=2) if vector else spaces()
    f, g = (fd.SpatialCoordinate(each.mesh())[0] for each in (flat, V))
    if vector:
        f, g = fd.as_vector([f, 1]), fd.as_vector([g, 1])
    oracle = Dense(flat)
    exact = oracle.solve(0.4, fd.inner(f, fd.TestFunction(flat)) * fd.dx)
    for bcs in "on_boundary", fd.DirichletBC(V, 0, "on_boundary"):
        u = fd.Function(flat, val=FracLap(V, 0.4, bcs=bcs).solve(g).dat.data_ro_with_halos.copy())
        assert oracle.error(u, exact) < 1e-8
    error = FracLap(flat, 0.4).estimate(f).error
    assert FracLap(V, 0.4).estimate(g).error == pytest.approx(np.sqrt(4) * error, rel=0.01)


def test_what_is_still_refused():
    with pytest.raises(ValueError, match="discontinuous"):
        FracLap(spaces("DG")[1], 0.5)
    with pytest.raises(ValueError, match="^V is constant in the vertical"):
        MaternCovariance(spaces()[1], 1, 0.5)
