"""Singular equations: what is dropped, what is refused, and that the result has no part in the null space."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from oracle import Dense, dense, distance, gather, noise, square

from firedrake_fraclap import FracLap, FractionalSolver


def constants(W, field=None):
    basis = fd.VectorSpaceBasis(constant=True, comm=W.comm)
    return (
        basis if field is None else fd.MixedVectorSpaceBasis(W, [basis if i == field else W.sub(i) for i in range(2)])
    )


@pytest.mark.parametrize("method", ["fgmres", "gmres", "cg", "minres", "bcgs"])
@pytest.mark.parametrize("named", [True, False])
def test_the_result_has_no_part_in_it(method, named):
    V = square(8)
    x, y = fd.SpatialCoordinate(V.mesh())
    f = fd.sin(3 * x) + y**2
    f -= fd.Constant(fd.assemble(f * dx))  # consistent but for quadrature
    u, v, oracle = fd.Function(V).assign(noise(V) + 7), fd.TestFunction(V), Dense(V, bcs=None, null=1)
    F, nullspace = (FracLap(V, 0.6, bcs=None)(u) - f) * v * dx, constants(V) if named else None
    FractionalSolver(F, u, nullspace=nullspace, solver_parameters={"ksp_type": method}).solve()
    assert oracle.error(u, oracle.solve(0.6, f * v * dx)) < 1e-6 and abs(fd.assemble(u * dx)) < 1e-14


@pytest.mark.parallel([1, 2])
def test_a_large_part_is_dropped_with_a_warning_only_if_the_null_space_is_named():
    V = square(6)
    u, v, f, oracle = fd.Function(V), fd.TestFunction(V), noise(V) + 1, Dense(V, bcs=None, null=1)
    F = (FracLap(V, 0.6, bcs=None)(u) - f) * v * dx
    with pytest.raises(fd.ConvergenceError, match="no solution.*`nullspace`"):
        FractionalSolver(F, u).solve()
    assert not gather(u).any()
    with pytest.warns(UserWarning, match="the operator is singular.*dropped"):
        FractionalSolver(F, u, nullspace=constants(V)).solve()
    assert oracle.error(u, oracle.solve(0.6, f * v * dx)) < 1e-6
    FractionalSolver(F, u.zero(), nullspace=constants(V), transpose_nullspace=constants(V)).solve()
    assert oracle.error(u, oracle.solve(0.6, f * v * dx)) < 1e-6


def test_an_unsymmetric_problem_drops_what_solve_drops():
    V = square(6)
    w, A, old = fd.Function(V * V), FracLap(V, 0.5, bcs=None), fd.Function(V).assign(1 + 0.2 * noise(V))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(V * V)
    w.sub(0).assign(old)
    F = ((u - old) / 0.01 * v + u * inner(grad(p), grad(v)) + (A(p) - u + 0.5) * q) * dx
    with pytest.warns(UserWarning, match="the operator is singular"):
        FractionalSolver(F, w, nullspace=constants(V * V, 1)).solve()
    oracle = Dense(V, bcs=None, null=1)
    assert oracle.error(w.sub(1), oracle.solve(0.5, fd.Function(V).assign(w.sub(0)))) < 1e-6
    assert fd.assemble(u * dx) == pytest.approx(fd.assemble(old * dx), rel=1e-9)


@pytest.mark.parametrize("named", [True, False])
def test_a_transposed_null_space_in_another_field(named):
    V = square(6)
    W, oracle, g, offset = V * V, Dense(V, bcs=None, null=1), fd.Function(V).assign(noise(V) + 3), fd.Constant(0)
    w, f = fd.Function(W), oracle.samples()[1]
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    F = ((FracLap(V, 0.5, bcs=None)(p) - f - offset) * v + (u - g) * q) * dx
    solver = FractionalSolver(F, w, nullspace=constants(W, 1) if named else None)
    solver.solve()
    assert distance(w.sub(0), g) < 1e-7 and oracle.error(w.sub(1), oracle.solve(0.5, f)) < 1e-6
    offset.assign(1)
    with pytest.raises(fd.ConvergenceError, match="add up to -1.*transpose_nullspace"):
        solver.solve()
    assert solver.snes.getLinearSolveIterations() == 0
    FractionalSolver(F, w.zero(), nullspace=constants(W, 1), transpose_nullspace=constants(W, 0)).solve()
    assert distance(w.sub(0), g) < 1e-7 and oracle.error(w.sub(1), oracle.solve(0.5, f)) < 1e-6


def test_an_inflow_without_an_outflow_fails_at_once():
    Q = square(4)
    U = fd.VectorFunctionSpace(Q.mesh(), "CG", 2)
    w, x = fd.Function(U * Q), fd.SpatialCoordinate(Q.mesh())
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(U * Q)
    A = FracLap(U, 0.75, bcs=fd.DirichletBC(U, x, "on_boundary"))
    solver = FractionalSolver((inner(A(u), v) - p * fd.div(v) - q * fd.div(u)) * dx, w)
    with pytest.raises(fd.ConvergenceError, match="field 1 add up to -2.*`nullspace`"):
        solver.solve()
    assert solver.snes.getLinearSolveIterations() == 0


def test_a_reaction_that_is_flat_at_first_and_an_obstacle_leave_no_null_space():
    V = square(6)
    A, u, v, f = FracLap(V, 0.5, bcs=None), fd.Function(V).assign(0.1), fd.TestFunction(V), noise(V) + 8
    FractionalSolver((A(u) + u**3 - f) * v * dx, u).solve()
    assert fd.assemble(u**3 * dx) == pytest.approx(fd.assemble(f * dx), rel=1e-7)
    below = noise(V)
    FractionalSolver((A(u) + 1) * v * dx, u.assign(below)).solve((below, fd.Function(V).assign(np.inf)))
    gap, force = gather(u) - gather(below), gather(fd.assemble((A(u) + 1) * v * dx))
    assert gap.min() == 0 and force.min() > -1e-8 and np.abs(gap * force).max() < 1e-8


def test_a_vector_that_is_not_null_is_refused():
    V = square(6)
    u, v = fd.Function(V), fd.TestFunction(V)
    for A, words in (
        (FracLap(V, 0.5), "boundary conditions"),
        (FracLap(V, 0.5, bcs=None, reaction=1), "not map to zero"),
    ):
        with pytest.raises(ValueError, match=f"^nullspace.*{words}"):
            FractionalSolver((A(u) - 1 - noise(V)) * v * dx, u, nullspace=constants(V)).solve()
        assert not gather(u).any()


def test_the_dropped_share_does_not_shrink_on_a_fine_mesh():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2000), "CG", 1)
    u, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
    F = (inner(grad(u), grad(v)) + (FracLap(V, 0.5, bcs=None)(u) - fd.cos(np.pi * x) - 1) * v) * dx
    with pytest.raises(fd.ConvergenceError, match="no solution.*8.2e-01"):
        FractionalSolver(F, u).solve()


def test_a_basis_of_whole_mixed_functions():
    V = square(5)
    w, one, oracle = fd.Function(V * V), fd.Function(V * V).assign(1), Dense(V, bcs=None, null=1)
    (a, b), (p, q), basis = fd.split(w), fd.TestFunctions(V * V), fd.VectorSpaceBasis([one])
    basis.orthonormalize()
    f = oracle.samples()[1]
    FractionalSolver(((FracLap(V, 0.5, bcs=None)(a) - f) * p + (b - a) * q) * dx, w, nullspace=basis).solve()
    assert oracle.error(w.sub(1), oracle.solve(0.5, f)) < 1e-6


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("s", [0.5, 1])
def test_a_weak_reaction_fixes_the_mean(s):
    V = square(8)
    u, v, c, f = fd.Function(V), fd.TestFunction(V), fd.Constant(1), Dense(V, bcs=None, null=1).samples()[1]
    f -= fd.assemble(f * dx)
    solver = FractionalSolver((FracLap(V, s, bcs=None)(u) + c * (u - 1) - f) * v * dx, u)
    for weak in 1e-4, 1e-7, 1e-10:
        c.assign(weak), u.zero(), solver.solve()
        assert fd.assemble(u * dx) == pytest.approx(1, abs=1e-4)


def two_lakes():
    mesh = fd.RectangleMesh(9, 3, 3, 1)
    x, cells = fd.SpatialCoordinate(mesh)[0], fd.FunctionSpace(mesh, "DG", 0)
    mesh.mark_entities(fd.Function(cells).interpolate(fd.conditional(abs(x - 1.5) > 0.5, 1, 0)), 7)
    return fd.FunctionSpace(fd.Submesh(mesh, 2, 7), "CG", 1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["coupled", "inside the operand", "beside a null space", "two lakes"])
def test_other_means_that_only_a_weak_term_fixes(kind):
    """The equations add up to ``weak ∫ (a - level)`` over each piece."""
    V, weak = two_lakes() if kind == "two lakes" else square(8), 1e-8
    A, x = FracLap(V, 0.5, bcs=None), fd.SpatialCoordinate(V.mesh())[0]
    w = fd.Function(V * V).assign(fd.Constant(0.8))
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    f = fd.Function(V).assign(0.02 * A.apply(noise(V)))
    sides = [fd.conditional(x < 1.5, 1, 0), fd.conditional(x < 1.5, 0, 1)]
    level = 1 + 0.3 * (sides[1] - sides[0]) * (kind == "two lakes")
    first, second = {
        "coupled": (A(a) + a - b, A(b) + b - a),
        "inside the operand": (A(a**3), b - a),
        "beside a null space": (A(a), A(b) - f),
        "two lakes": (A(a), b - a),
    }[kind]
    FractionalSolver(((first + weak * (a - level) - f) * p + second * q) * dx, w).solve()
    assert [fd.assemble(side * (a - level) * dx) for side in sides] == pytest.approx([0, 0], abs=1e-5)


@pytest.mark.parametrize("kind", ["behind a coefficient", "beside a bound"])
def test_a_weak_mean_at_a_loose_tolerance(kind):
    V, weak = square(8), 1e-7
    A, x, u = FracLap(V, 0.6, bcs=None, tol=1e-4), fd.SpatialCoordinate(V.mesh())[0], fd.Function(V)
    weight = 1 + x if kind == "behind a coefficient" else fd.Constant(1)
    f = fd.Function(V).interpolate(fd.cos(fd.pi * x))
    f -= fd.assemble(f * dx)
    oracle, v = Dense(V, bcs=None, null=1), fd.TestFunction(V)
    bounds = (fd.Function(V), fd.Function(V).assign(np.inf)) if kind == "beside a bound" else None
    FractionalSolver((weight * (A(u) - f) + weak * (u - 2)) * v * dx, u).solve(bounds)
    power = oracle.vectors[:, 1:] * oracle.values[1:] ** 0.6 @ oracle.vectors[:, 1:].T @ oracle.M
    weighted = dense(weight * fd.TrialFunction(V) * v * dx)
    exact = 2 + np.linalg.solve(weighted @ power + weak * oracle.M, weighted @ gather(f))
    assert oracle.error(u, exact) < 3e-4


def test_a_small_mean_is_dropped_in_silence_and_a_larger_one_with_a_warning():
    V, mean = square(4), fd.Constant(1e-5)
    u, f = fd.Function(V), fd.cos(fd.pi * fd.SpatialCoordinate(V.mesh())[0])
    solver = FractionalSolver((FracLap(V, 0.5, bcs=None)(u) - f - mean) * fd.TestFunction(V) * dx, u)
    solver.solve()
    first = u.copy(deepcopy=True)
    with pytest.warns(UserWarning, match="dropped"):
        mean.assign(1e-2), solver.solve()
    assert distance(u, first) < 1e-6


def test_a_bound_on_another_field_keeps_no_mean_from_settling():
    V, weak = square(6), 1e-8
    A, w, (p, q) = FracLap(V, 0.6, bcs=None, tol=1e-6), fd.Function(V * V).assign(3), fd.TestFunctions(V * V)
    (u, c), f = fd.split(w), fd.Function(V).assign(0.02 * A.apply(noise(V)))
    lower, upper = fd.Function(V * V).assign(-np.inf), fd.Function(V * V).assign(np.inf)
    lower.sub(1).zero()
    F = ((A(u) + weak * (u**3 - 1) - f) * p + (A(c) + weak * (c + 5) - f) * q) * dx
    FractionalSolver(F, w).solve((lower, upper))
    assert fd.assemble(u**3 * dx) == pytest.approx(1, abs=1e-5) and gather(w.sub(1)).min() < 1e-6


@pytest.mark.parametrize(
    "parameters",
    [{"snes_type": "ksponly"}, {"snes_type": "ksponly", "ksp_rtol": 1e-9}, {"snes_convergence_test": "default"}],
    ids=str,
)
def test_other_ways_to_stop_beside_constants_that_are_named_and_found(parameters):
    V = square(6)
    w, (p, q), oracle = fd.Function(V * V), fd.TestFunctions(V * V), Dense(V, bcs=None, null=1)
    (a, b), f = fd.split(w), oracle.samples()[1]
    w.sub(0).assign(3)
    F = ((FracLap(V, 0.5, bcs=None)(a) - f - 1e-6) * p + inner(grad(b), grad(q)) - f * q) * dx
    FractionalSolver(F, w, nullspace=constants(V * V, 1), solver_parameters=parameters).solve()
    assert oracle.error(w.sub(0), oracle.solve(0.5, f)) < 1e-6


def test_ksponly_solves_a_linear_equation():
    V = square(6)
    A, u = FracLap(V, 0.5, bcs=None), fd.Function(V)
    F = (A(u) + 1e-9 * (u - 1) - A.apply(noise(V))) * fd.TestFunction(V) * dx
    FractionalSolver(F, u, solver_parameters={"snes_type": "ksponly"}).solve()
    assert fd.assemble(u * dx) == pytest.approx(1, abs=1e-5)


@pytest.mark.filterwarnings("error:the operator is singular")
@pytest.mark.parametrize("share", [0.8e-4, 1.25e-4, 0.04, 0.0625])
def test_the_shares_at_which_it_warns_and_fails(share):
    V = square(8)
    oracle, u = Dense(V, bcs=None, null=1), fd.Function(V)
    f = fd.Function(V, val=oracle.vectors[:, 1].copy())  # of norm 1
    solver = FractionalSolver((FracLap(V, 0.5, bcs=None)(u) - f - fd.Constant(share)) * fd.TestFunction(V) * dx, u)
    if share < 1e-4:
        solver.solve()
        assert oracle.error(u, oracle.solve(0.5, f)) < 1e-6
    else:
        with pytest.raises(UserWarning if share < 0.05 else fd.ConvergenceError, match="singular"):
            solver.solve()


def test_the_constants_of_a_field_that_enters_by_gradients_are_found():
    V = square(4)
    oracle, w, (p, q) = Dense(V, bcs=None, null=1), fd.Function(V * V).assign(7), fd.TestFunctions(V * V)
    (a, b), f, A = fd.split(w), oracle.samples()[1], FracLap(V, 0.5, bcs=None)
    F = (A(a) + a - 1) * p + inner(grad(b), grad(q)) - f * q
    FractionalSolver((F + A(b) * q) * dx, w).solve()
    assert oracle.error(w.sub(1), oracle.function(lambda lam: 1 / (lam + lam**0.5), f)) < 1e-6
