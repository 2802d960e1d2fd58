"""Coefficients, forms, boundaries and spaces, against the dense oracle."""

import cases
import firedrake as fd
import numpy as np
import pytest
from oracle import AMG, Dense, gather, noise, scatter, square

from firedrake_fraclap import FracLap


@pytest.mark.parametrize("name", cases.CASES)
def test_every_case_meets_tol(name, request):
    V, arguments, oracle = cases.build(name)
    for kind, solver in ("", None), ("cg + shared AMG", AMG), ("cg in 8 lanes", None):
        if "lanes" in kind:
            request.getfixturevalue("lanes")
        A = FracLap(V, 0.6, solver_parameters=solver, **arguments)
        oracle.check(A, 0.6)
        assert A.stats.solver.startswith(kind)
        assert oracle.values[oracle.null] / 3 < A.stats.lambda_min < oracle.values[oracle.null]
        assert oracle.values[-1] < A.stats.lambda_max


@pytest.mark.parametrize("s", [1 - 1e-7, 1, 1.4, 2])
@pytest.mark.parametrize("name", ["natural_with_its_basis", "partly_dirichlet_with_data"])
def test_higher_powers_with_a_null_space_or_a_lifting(name, s, solver):
    V, arguments, oracle = cases.build(name)
    oracle.check(FracLap(V, s, solver_parameters=solver, **arguments), s)


def test_apply_inverts_solve_under_nonzero_data(solver):
    V, arguments, oracle = cases.build("partly_dirichlet_with_data")
    A, f = FracLap(V, 0.7, tol=1e-10, solver_parameters=solver, **arguments), oracle.samples()[1]
    assert oracle.error(A.apply(A.solve(f)), gather(f)) <= 1e-9


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long doubles are plain ones here")
def test_a_whole_power_of_a_local_mode(solver):
    """The eigendecomposition is not accurate enough here, so the oracle is the product itself in long doubles."""
    V, arguments, oracle = cases.build("soft_pocket")
    u, free = oracle.samples()[0], oracle.free
    K, M = (matrix[np.ix_(free, free)] for matrix in (oracle.K, oracle.M))
    exact = gather(u).astype(np.longdouble)
    for _ in range(2):
        load, exact[free] = K @ exact[free], 0
        for _ in range(3):
            exact[free] += np.linalg.solve(M, (load - M @ exact[free]).astype(float))
    assert oracle.error(FracLap(V, 2, solver_parameters=solver, **arguments).apply(u), exact.astype(float)) <= 1e-8


def test_a_short_step_from_zero_into_boundary_data(solver):
    """The result is a thin layer, far smaller than the lifting that it is computed from."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(500), "CG", 1)
    bcs = [fd.DirichletBC(V, 1.0, "on_boundary")]
    oracle, zero = Dense(V, bcs=bcs), fd.Function(V)
    step = FracLap(V, 0.5, bcs=bcs, tol=1e-6, solver_parameters=solver).resolvent(1e-3)
    assert oracle.error(step(zero), oracle.resolvent(0.5, 1e-3, zero)) <= 1e-6


def test_a_source_that_nearly_cancels_the_lifting(solver):
    V = square(12)
    bcs = [fd.DirichletBC(V, 1.0, "on_boundary")]
    oracle, A = Dense(V, bcs=bcs), FracLap(V, 0.5, bcs=bcs, tol=1e-5, solver_parameters=solver)
    f = scatter(V, -0.999 * oracle.function(np.sqrt, scatter(V, oracle.lifting * oracle.free)))
    for u in A.solve(f), A.solve_many(f, [0.2, 0.5])[1], A.extension(f, [0.1, 0])[1]:
        assert oracle.norm(gather(u) - oracle.solve(0.5, f)) <= 1e-5 * 1e-3


def test_the_null_part_of_f_is_dropped_with_a_warning(solver):
    V, arguments, oracle = cases.build("pieces_of_which_two_float")
    A, f = FracLap(V, 0.5, solver_parameters=solver, **arguments), noise(V)
    with pytest.warns(UserWarning, match="null space.*mean of f on each piece"):
        assert oracle.error(A.solve(f), oracle.solve(0.5, f)) <= 1e-8
    assert oracle.error(A.resolvent(3.0)(f), oracle.resolvent(0.5, 3.0, f)) <= 1e-8


def test_a_faint_reaction_is_not_taken_for_none():
    with pytest.raises(ValueError, match="singular"):
        FracLap(square(), 0.1, bcs=None, reaction=1e-13).propagator(1.0)(1.0)


def test_a_custom_mass_weighs_expressions_too():
    V, arguments, _ = cases.build("weighted_mass")
    step, x = FracLap(V, 0.5, **arguments).resolvent(0.1), fd.SpatialCoordinate(V.mesh())
    assert fd.errornorm(step(fd.Function(V).interpolate(x[1])), step(x[1])) < 1e-12


def test_a_space_with_no_unknowns(solver):
    V = square(1)
    A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, 2.0, "on_boundary"), solver_parameters=solver)
    for result in A.solve(1), A.resolvent(1)(1), A.propagator(1)(1), A.extension(1, 0.5), *A.solve_many(1, [0.5, 2]):
        assert gather(result).tolist() == [2.0] * 4
    assert not gather(A.apply(1)).any() and A.stats.unknowns == 0


def test_one_part_of_a_mixed_space():
    V = square(6)
    part = (fd.FunctionSpace(V.mesh(), "DG", 0) * V).sub(1)
    assert np.allclose(gather(FracLap(part, 0.5).solve(1.0)), gather(FracLap(V, 0.5).solve(1.0)), rtol=1e-12, atol=0)


def test_changed_data_is_noticed_and_rebuilds_only_what_depends_on_it():
    V = square(12)
    mesh, (u, v, x) = V.mesh(), cases.symbols(V)
    s = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.3)
    kappa, reaction, height = fd.Function(V).assign(1), fd.Constant(0), fd.Constant(0)
    bc, f, view = fd.DirichletBC(V, height * x[1], 1), noise(V), kappa.dat.data
    A = FracLap(V, s, coefficient=kappa, reaction=reaction, bcs=bc, solver_parameters=AMG)
    changes = [
        (lambda: None, 1),
        (lambda: s.assign(1.7), 0),
        (lambda: height.assign(2), 0),
        (lambda: bc.set_value(-1.0), 0),
        (lambda: kappa.assign(1), 0),
        (lambda: kappa.interpolate(1 + 50 * x[0]), 1),
        (lambda: view.__imul__(3), 1),
        (lambda: reaction.assign(7), 1),
        (lambda: mesh.coordinates.assign(3 * mesh.coordinates), 1),
        (bc.homogenize, 0),
    ]
    for change, coarsenings in changes:
        change()
        oracle = Dense(V, kappa * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + reaction * u * v * fd.dx, bcs=[bc])
        assert oracle.error(A.solve(f), oracle.solve(float(s), f)) <= 1e-8
        assert A.stats.coarsenings == coarsenings


def test_a_change_can_create_a_null_space():
    V, reaction = square(), fd.Constant(1.0)
    A, oracle = FracLap(V, 0.5, bcs=None, reaction=reaction), Dense(V, bcs=None, null=1)
    assert gather(A.solve(1.0)) == pytest.approx(1.0, rel=1e-8)
    reaction.assign(0)
    oracle.check(A, 0.5)
