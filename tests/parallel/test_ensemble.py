import gc

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from oracle import AMG, Dense, noise, square

from firedrake_fraclap import FracLap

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


@pytest.mark.parallel(4)
def test_different_partitions_are_refused():
    ensemble = fd.Ensemble(WORLD, 2)
    left = np.arange(32) < 16 if ensemble.ensemble_rank else np.arange(32) % 8 < 4
    cells = np.concatenate([np.flatnonzero(left), np.flatnonzero(~left)])
    partition = ([16, 16], cells.tolist()) if ensemble.comm.rank == 0 else (None, None)
    V = square(4, comm=ensemble.comm, distribution_parameters={"partition": partition})
    with pytest.raises(ValueError, match="partitioner_type"):
        FracLap(V, 0.5, ensemble=ensemble).solve(fd.SpatialCoordinate(V.mesh())[0])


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
