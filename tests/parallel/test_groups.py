import gc
import resource

import cases
import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from mpi4py import MPI
from oracle import AMG, CAN_FACTOR, LU, MAXRSS_UNIT, Dense, gather, noise, square

from firedrake_fraclap import MATFREE_PARAMETERS, BesselQuadrature, FracLap, FractionalSolver, MaternCovariance

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.timeout(200)


class Spy:
    """A Jacobi preconditioner that records the matrices it meets, and can be told to fail."""

    seen = []
    fail = None

    def setUp(self, pc):
        self.diagonal = pc.getOperators()[1].getDiagonal()
        Spy.seen.append((pc.comm.size, self.diagonal.max()[1]))

    def apply(self, pc, x, y):
        y.pointwiseDivide(x, self.diagonal)
        if Spy.fail:
            Spy.fail(y)


SPY = {"pc_type": "python", "pc_python_type": f"{__name__}.Spy"}


@pytest.mark.parallel([2, 3, 4])
def test_every_layout_gives_the_exact_answer():
    V = square(14)
    oracle = Dense(V)
    for groups in None, *range(1, WORLD.size + 1):
        for solver in None, AMG, {"pc_type": LU}:
            with FracLap(V, 0.4, groups=groups, solver_parameters=solver) as A:
                oracle.check(A, 0.4, samples=oracle.samples()[1:])
                assert len(A.stats.group_shifts) == A.groups == (groups or WORLD.size)


@pytest.mark.parallel([2, 3, 4])
def test_groups_solve_disjoint_shifts_on_communicators_of_the_right_sizes():
    V = square(8)
    oracle, f = Dense(V), noise(V)
    stiffness, mass = (matrix.diagonal()[oracle.free].max() for matrix in (oracle.K, oracle.M))
    for groups, sizes in {2: {2: [1, 1]}, 3: {2: [2, 2, 1]}, 4: {2: [2] * 4, 3: [2, 2, 1, 1]}}[WORLD.size].items():
        Spy.seen.clear()
        A = FracLap(V, 0.5, groups=groups, solver_parameters=SPY)
        assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-8
        everyone = WORLD.allgather(tuple(Spy.seen))
        assert [{size for size, _ in seen} for seen in everyone] == [{size} for size in sizes]
        solved = sorted((top - stiffness) / mass for seen in set(everyone) for _, top in seen)
        assert solved == pytest.approx(A.quadrature.shifts, rel=1e-9)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    "name",
    [
        "jumping_coefficient",
        "pieces_of_which_two_float",
        "free_elasticity",
        "one_component_fixed",
        "interior_penalty",
        "one_unknown",
    ],
)
def test_operators_under_groups(name):
    V, arguments, oracle = cases.build(name)
    for groups in 1, 2:
        oracle.check(FracLap(V, 0.6, groups=groups, **arguments), 0.6, samples=oracle.samples()[1:2])


@pytest.mark.parallel([2, 4])
def test_more_groups_than_shifts_and_ranks_without_cells():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    oracle, f, rule = Dense(V), noise(V), BesselQuadrature(0.5, 1.0, 1)
    for groups in 1, WORLD.size:
        oracle.check(FracLap(V, 1, groups=groups), 1)
        u = FracLap(V, 0.5, quadrature=rule, compress=False, groups=groups).solve(f)
        assert oracle.error(u, oracle.function(lambda lam: 2 / (np.pi**2 / 4 + lam), f)) <= 1e-8
    assert not gather(FracLap(square(1), 0.5).solve(1.0)).any()


@pytest.mark.parallel(4)
def test_equations_fields_and_estimates_on_ranks_without_cells():
    def numbers(comm):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(3, comm=comm), "CG", 2)
        A, u, results = FracLap(V, 0.5), fd.Function(V), []
        for method in "symbol", "stand_in" if CAN_FACTOR else "auto":
            F = (A(u) + u**3 - 9) * fd.TestFunction(V) * fd.dx
            solver = FractionalSolver(F, u.zero(), solver_parameters={"fractional_method": method})
            solver.solve((fd.Function(V), fd.Function(V).assign(1.7)))
            results.append(fd.norm(u))
        B, estimate = MaternCovariance(V, 1.5, 0.5, boundary="natural"), A.estimate(1.0)
        assert fd.norm(B.sample()) > 0
        return [*results, B.norm(u), fd.norm(B.variance()), estimate.error, fd.norm(estimate.mark(0.99))]

    assert numbers(WORLD) == pytest.approx(numbers(MPI.COMM_SELF), rel=1e-2)


@pytest.mark.parallel(3)
def test_meshes_on_other_communicators():
    split = WORLD.Split(WORLD.rank // 2)
    for comm in MPI.COMM_SELF, split:
        s, V = 0.3 + 0.2 * (WORLD.rank // 2), square(6 + WORLD.rank // 2, comm=comm)
        Dense(V).check(FracLap(V, s, groups=comm.size), s)


@pytest.mark.parallel(3)
def test_later_calls_under_groups(tape):
    V = square(7)
    s, kappa = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=0.5), fd.Function(V).assign(1)
    oracle, f, A = Dense(V), noise(V), FracLap(V, s, coefficient=kappa, groups=2)
    J = fd.assemble(A.propagator(0.1)(f) * f * fd.dx)
    by_s, by_kappa = ReducedFunctional(J, [Control(s), Control(kappa)]).derivative()
    slope = (
        gather(f) @ oracle.M @ oracle.function(lambda lam: -0.1 * lam**0.5 * np.log(lam) * np.exp(-0.1 * lam**0.5), f)
    )
    assert by_s.dat.data_ro[0] == pytest.approx(slope, rel=1e-6)
    slope = gather(f) @ oracle.M @ oracle.function(lambda lam: -0.05 * lam**0.5 * np.exp(-0.1 * lam**0.5), f)
    assert gather(by_kappa).sum() == pytest.approx(slope, rel=1e-5)
    for power, u in zip([0.2, 1.3], A.solve_many(f, [0.2, 1.3]), strict=True):
        assert oracle.error(u, oracle.solve(power, f)) <= 1e-8
    exact = oracle.function(lambda lam: np.exp(-0.1 * lam**0.5) / lam**0.5, f)
    assert oracle.error(A.extension(f, 0.1), exact, oracle.solve(0.5, f)) <= 1e-8
    u, bc = fd.Function(V), fd.DirichletBC(V, 0, "on_boundary")
    fd.solve((A(u) + u - f) * fd.TestFunction(V) * fd.dx == 0, u, bcs=bc, solver_parameters=MATFREE_PARAMETERS)
    assert oracle.error(u, oracle.resolvent(0.5, 1.0, f)) <= 1e-6


@pytest.mark.parallel(2)
def test_a_change_on_one_rank_is_noticed_by_all():
    V = square(8)
    kappa, f = fd.Function(V).assign(1), noise(V)
    A, view = FracLap(V, 0.5, coefficient=kappa), kappa.dat.data
    A.solve(f)
    if WORLD.rank == 1:
        view[:] = 9
    u = A.solve(f)
    oracle = Dense(V, cases.diffusion(V, fd.Function(V).assign(kappa))[2]["form"])
    assert oracle.error(u, oracle.solve(0.5, f)) <= 1e-8


@pytest.mark.parallel([2, 3])
def test_an_argument_that_is_bad_on_one_rank_raises_on_all():
    V, last = square(6), WORLD.rank == WORLD.size - 1
    x = fd.SpatialCoordinate(V.mesh())[0]
    for name, good, bad, error in [
        ("s", 0.5, -1, ValueError),
        ("s", 0.5, 0.6, ValueError),
        ("s", 0.5, "half", TypeError),
        ("tol", 1e-8, 1.0, ValueError),
        ("groups", 1, 2, ValueError),
        ("groups", WORLD.size + 1, WORLD.size + 1, ValueError),
        ("coefficient", 1, -1, ValueError),
        ("reaction", 0, 1, ValueError),
        ("bcs", None, "on_boundary", ValueError),
        ("solver_parameters", None, AMG, ValueError),
    ]:
        with pytest.raises(error, match=name):
            FracLap(V, **{"s": 0.5, name: bad if last else good})
    oracle, f, out, A = Dense(V), noise(V), noise(V, 1), FracLap(V, 0.5)
    poisoned = noise(V)
    poisoned.dat.data[:1] = np.nan if last else 1.0
    for call, error in [
        (lambda: A.solve(poisoned, out=out), ValueError),
        (lambda: A.solve(np.nan if last else 1.0, out=out), ValueError),
        (lambda: A.solve(x if last else f, out=out), ValueError),
        (lambda: A.solve("f" if last else f, out=out), TypeError),
        (lambda: A.solve(f, out=1 if last else out), TypeError),
        (lambda: A.resolvent(-1.0 if last else 1.0), ValueError),
        (lambda: A.propagator(2.0 if last else 1.0), ValueError),
        (lambda: A.solve_many(f, [0.5] * (1 + last)), ValueError),
    ]:
        with pytest.raises(error):
            call()
    assert np.array_equal(gather(out), gather(noise(V, 1)))
    assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-8


@pytest.mark.parallel(3)
@pytest.mark.parametrize("failure", [lambda y: y.set(np.nan), lambda y: 1 / 0], ids=["nan", "exception"])
def test_a_solve_that_fails_in_one_group_raises_on_all(failure):
    V = square(8)
    oracle, f, out = Dense(V), noise(V), noise(V, 1)
    A = FracLap(V, 0.5, groups=2, solver_parameters=SPY)
    Spy.fail = failure if WORLD.rank == 2 else None
    try:
        with pytest.raises(fd.ConvergenceError, match="shift"):
            A.solve(f, out=out)
    finally:
        Spy.fail = None
    assert np.array_equal(gather(out), gather(noise(V, 1)))
    assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-8


@pytest.mark.parallel(2)
@pytest.mark.parametrize("count", [90, pytest.param(3000, marks=[pytest.mark.slow, pytest.mark.timeout(1800)])])
def test_operators_in_a_loop_leak_nothing(count):
    V = square(24)
    f = noise(V)

    def use(times):
        for k in range(times):
            FracLap(V, 0.5, tol=1e-2, groups=1 + k % 2, solver_parameters=[None, AMG, {"pc_type": LU}][k % 3]).solve(f)
        gc.collect()
        # MPI hands out the lowest free handles, so the highest of many counts the communicators in use.
        probes = [WORLD.Dup() for _ in range(40)]
        handle = max(probe.py2f() for probe in probes)
        for probe in probes:
            probe.Free()
        return handle, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_UNIT

    before, after = use(30), use(count)
    assert after[0] <= before[0] + 2
    assert after[1] - before[1] < 8e6 + 1e4 * count
