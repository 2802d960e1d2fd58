import gc

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from oracle import AMG, Dense, noise, square

from firedrake_fraclap import FracLap, FractionalSolver

WORLD = MPI.COMM_WORLD
SIMPLE = {"partitioner_type": "simple"}
pytestmark = pytest.mark.timeout(200)


@pytest.mark.parallel([2, 3, 4])
def test_every_member_gets_the_result():
    ensemble = fd.Ensemble(WORLD, 2 if WORLD.size == 4 else 1)
    members, V = ensemble.ensemble_size, square(12, comm=ensemble.comm, distribution_parameters=SIMPLE)
    bcs = [fd.DirichletBC(V, 1.0, 1)]
    oracle = Dense(V, bcs=bcs)
    operators = [
        FracLap(V, 0.6, bcs=bcs, ensemble=ensemble, groups=g, solver_parameters=AMG) for g in (None, 1, V.comm.size)
    ]
    del ensemble
    gc.collect()
    for A in operators:
        oracle.check(A, 0.6, samples=oracle.samples()[1:])
        A.solve(1.0)
        assert len(A.stats.group_shifts) == members * A.groups and min(A.stats.group_shifts) > 0
        assert sum(A.stats.group_shifts) == len(A.quadrature)


def cut_differently(ensemble, **options):
    """A 4 × 4 square that one member cuts across and the other along, and that only one reorders."""
    per_row = 4 if options.get("quadrilateral") else 8
    cells = np.arange(4 * per_row)
    left = cells < 2 * per_row if ensemble.ensemble_rank else cells % per_row < per_row // 3
    partition = [left.sum(), (~left).sum()], [*cells[left], *cells[~left]]
    parameters = {"partition": partition if ensemble.comm.rank == 0 else (None, None)} if ensemble.comm.size > 1 else {}
    reorder = bool(ensemble.ensemble_rank)
    return fd.UnitSquareMesh(4, 4, comm=ensemble.comm, distribution_parameters=parameters, reorder=reorder, **options)


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("kind", ["cubic", "vectors on quadrilaterals", "discontinuous", "default partitioner"])
def test_members_with_different_partitions(kind, lanes):
    ensemble = fd.Ensemble(WORLD, WORLD.size // 2)
    if kind == "default partitioner":
        V = square(14, comm=ensemble.comm)
    elif kind == "vectors on quadrilaterals":
        V = fd.VectorFunctionSpace(cut_differently(ensemble, quadrilateral=True), "CG", 2)
    else:
        V = fd.FunctionSpace(cut_differently(ensemble), *(("CG", 3) if kind == "cubic" else ("DG", 1)))
    u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    f = fd.Function(V).interpolate(fd.sin(40 * x * y + y) * fd.Constant(np.ones(V.value_shape)))
    arguments = {"bcs": [fd.DirichletBC(V, f, 1)]}
    if kind == "discontinuous":
        arguments = {
            "bcs": None,
            "form": fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + fd.jump(u) * fd.jump(v) * fd.dS + u * v * fd.ds,
        }
    oracle = Dense(V, **arguments)
    for groups in 1, V.comm.size:
        A = FracLap(V, 0.6, ensemble=ensemble, groups=groups, **arguments)
        oracle.check(A, 0.6, samples=[f])
        assert len(A.stats.group_shifts) == 2 * groups and min(A.stats.group_shifts) > 0
    with pytest.raises(ValueError, match="differ in their data"):
        A.solve(fd.Function(V).assign((1 + 1e-8 * ensemble.ensemble_rank) * f))


@pytest.mark.parallel([2, 4])
def test_members_with_different_problems_are_refused():
    ensemble = fd.Ensemble(WORLD, WORLD.size // 2)
    member, V = ensemble.ensemble_rank, square(6, comm=ensemble.comm, distribution_parameters=SIMPLE)
    for arguments in [
        {"s": 0.5 + member / 10},
        {"coefficient": 1 + member * 1e-9},
        {"coefficient": 1 - 2 * member},
        {"bcs": fd.DirichletBC(V, 0, 1 + member)},
        {"bcs": fd.DirichletBC(V, 0, 1 + 8 * member)},
        {"bcs": fd.DirichletBC(V, float(member), 1)},
        {"V": square(6 + member, comm=ensemble.comm)},
        {"V": square(6)},
    ]:
        with pytest.raises(ValueError):
            FracLap(**{"V": V, "s": 0.5, **arguments}, ensemble=ensemble)
    oracle, A = Dense(V), FracLap(V, 0.5, ensemble=ensemble)
    for call in A.solve, A.apply:
        for f in noise(V, member), oracle.samples(member)[1], fd.Constant([1, np.nan][member]), [noise(V), 1.0][member]:
            with pytest.raises(ValueError):
                call(f)
    assert oracle.error(A.solve(noise(V)), oracle.solve(0.5, noise(V))) <= 1e-8


@pytest.mark.parallel(2)
def test_members_whose_rounding_differs_where_terms_cancel():
    ensemble = fd.Ensemble(WORLD, 1)
    V = square(10, comm=ensemble.comm, reorder=bool(ensemble.ensemble_rank))
    A, oracle, u = FracLap(V, 0.6, bcs=None, ensemble=ensemble, tol=1e-6), Dense(V, bcs=None, null=1), fd.Function(V)
    f = fd.Function(V).interpolate(1000 + fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0]))
    assert oracle.error(A.apply(f), oracle.apply(0.6, f)) <= 1e-6
    FractionalSolver((A(u) + u - f) * fd.TestFunction(V) * fd.dx, u).solve()
    assert oracle.error(u, oracle.resolvent(0.6, 1, f)) <= 1e-8
