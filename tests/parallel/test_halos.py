"""The components of a result are right at once, although Firedrake cannot exchange their halos."""

import firedrake as fd
import pytest
from firedrake import dx
from oracle import square

from firedrake_fraclap import FracLap, FractionalSolver


@pytest.mark.parallel(2)
@pytest.mark.parametrize("by", ["solve", "out", "equation"])
def test_a_component_of_a_vector_result(by):
    mesh = square(4).mesh()
    V, f = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    A = FracLap(V, 0.5, tol=1e-10)

    def result():
        u = fd.Function(V)
        if by == "equation":
            FractionalSolver(fd.inner(A(u) - f, fd.TestFunction(V)) * dx, u).solve()
            return u
        return A.solve(f, out=u if by == "out" else None)

    assert fd.assemble(result().sub(1) ** 2 * dx) == pytest.approx(fd.assemble(result()[1] ** 2 * dx))
    u = result()
    u.sub(1).assign(0.01)
    assert fd.assemble(u**2 * dx) == pytest.approx(fd.assemble(result()[0] ** 2 * dx) + 1e-4)


@pytest.mark.parallel(2)
def test_a_component_of_a_mixed_function_that_is_interpolated_in_place():
    V = square(4)
    w = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1) * V).assign(1.0)
    assert fd.assemble(w.interpolate(2 * w).sub(0).sub(1) * dx) == pytest.approx(2)
