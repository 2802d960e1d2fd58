"""The main job, groups, an ensemble and an equation on 16 ranks, and on 4 that lie on two pretended nodes."""

import os

import firedrake as fd
import pytest
from mpi4py import MPI
from oracle import Sines, distance

from firedrake_fraclap import FracLap, FractionalSolver

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.slow, pytest.mark.two_nodes, pytest.mark.timeout(900)]


def problem(s, comm=WORLD):
    """Rough data on a mesh that is large enough for the lanes, and the exact discrete solution."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(64, 64, quadrilateral=True, comm=comm), "CG", 1)
    sines = Sines(V, 64)
    rough = sines.samples()[1]
    return V, sines.function(rough), sines.function(rough * sines.values**-s)


@pytest.mark.parallel([4, 16])
def test_the_ranks_lie_on_as_many_nodes_as_asked_for():
    node = WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    assert node.size * int(os.environ.get("FRACLAP_TEST_NODES", 1)) == WORLD.size
    node.Free()


@pytest.mark.parametrize("groups", [None, 1, 2, 3])
@pytest.mark.parallel([4, 16])
def test_the_main_job(groups):
    V, f, exact = problem(0.4)
    with FracLap(V, 0.4, tol=1e-6, groups=groups) as A:
        assert distance(A.solve(f), exact) <= 1e-6
        assert A.stats.iterations <= 12 * A.stats.shifts and len(A.stats.group_shifts) == (groups or A.groups)


@pytest.mark.parallel([4, 16])
def test_an_ensemble():
    ensemble = fd.Ensemble(WORLD, WORLD.size // 2)
    V, f, exact = problem(0.7, ensemble.comm)
    with FracLap(V, 0.7, tol=1e-6, ensemble=ensemble, groups=2) as A:
        assert distance(A.solve(f), exact) <= 1e-6 and len(A.stats.group_shifts) == 4


@pytest.mark.parallel([4, 16])
def test_an_equation():
    V, f, exact = problem(0.5)
    u = fd.Function(V)
    FractionalSolver((FracLap(V, 0.5, tol=1e-7)(u) - f) * fd.TestFunction(V) * fd.dx, u).solve()
    assert distance(u, exact) <= 1e-5
