"""On a split mesh, nothing that a Python context owns is lost in PETSc's garbage."""

import ctypes
import gc

import firedrake as fd
import pytest
from oracle import noise, square

from firedrake_fraclap import MATFREE_PARAMETERS, FracLap, FractionalSolver

MALLINFO = getattr(ctypes.CDLL(None), "mallinfo2", None)


class Heap(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]


def bytes_in_use():
    MALLINFO.restype = Heap
    counts = MALLINFO().counts
    return counts[4] + counts[7]  # hblkhd and uordblks


def lanes(V):
    FracLap(V, 0.5, tol=1e-2, groups=1).solve(noise(V))


def equation(V):
    A, u = FracLap(V, 0.5, tol=1e-2, groups=1), fd.Function(V)
    return (A(u) + u - 1) * fd.TestFunction(V) * fd.dx, u


def our_solver(V):
    FractionalSolver(*equation(V)).solve()


def firedrakes_solver(V):
    F, u = equation(V)
    parameters = {**MATFREE_PARAMETERS, "snes_type": "ksponly", "ksp_rtol": 0.1}
    fd.solve(F == 0, u, fd.DirichletBC(V, 0, "on_boundary"), solver_parameters=parameters)


def sobolev(V):
    parameters = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake_fraclap.SobolevPC"}
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    fd.solve(u * v * fd.dx == v * fd.dx, fd.Function(V), solver_parameters={**parameters, "sobolev_s": 0.5})


@pytest.mark.skipif(MALLINFO is None, reason="the heap is measured by glibc")
@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "job", [our_solver, *(pytest.param(job, marks=pytest.mark.slow) for job in (lanes, firedrakes_solver, sobolev))]
)
def test_a_job_in_a_loop_leaves_the_heap_as_it_was(job):
    V, sizes = square(40), []
    for _ in range(9):
        job(V)
        for _ in range(2):
            gc.collect()
            fd.PETSc.garbage_cleanup(V.comm)
        sizes.append(bytes_in_use())
    assert V.comm.allreduce(sizes[-1] - sizes[3]) < 5e5
