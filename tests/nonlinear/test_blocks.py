"""Firedrake's preconditioners on the blocks without an operator, and the solver's other keywords."""

import gc

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from oracle import LU, PIVOTING, Dense, distance, gather, noise, square
from problems import FRACTIONAL, python_pc

from firedrake_fraclap import FracLap, FractionalSolver
from firedrake_fraclap.compat.releases import release

LOCAL = {
    "lu": {"ksp_type": "preonly", "pc_type": LU},
    "gamg": {"ksp_type": "preonly", "pc_type": "gamg"},
    "AssembledPC": python_pc("firedrake.AssembledPC", assembled_pc_type=LU),
    "P1PC": python_pc("firedrake.P1PC", pmg_mg_coarse_pc_type="lu"),
}


def per_step(solver):
    return solver.snes.getLinearSolveIterations() / solver.snes.getIterationNumber()


def coupled(V, names=(None, None)):
    W = fd.FunctionSpace(V.mesh(), "CG", 1, name=names[0]) * fd.FunctionSpace(V.mesh(), "CG", 2, name=names[1])
    w, (a, b), (v, q) = fd.Function(W), fd.TrialFunctions(W), fd.TestFunctions(W)
    u, p = fd.split(w)
    F = ((FracLap(V, 0.5)(u) + p - 9 - noise(V)) * v + inner(grad(p), grad(q)) - u * q) * dx
    return F, w, fd.DirichletBC(W.sub(1), 0, "on_boundary"), (a * v + inner(grad(b), grad(q))) * dx


def check_split(local, variant):
    F, w, bc, Jp = coupled(square(12), ("u", "p") if variant == "names" else (None, None))
    bounds = (fd.Function(w.function_space()).assign(-np.inf), fd.Function(w.function_space()).assign(np.inf))
    bounds[1].sub(0).assign(2.5)
    bounds = bounds if variant == "bounds" else None
    FractionalSolver(F, w, bc).solve(bounds)
    right = w.copy(deepcopy=True)
    parameters = {"pc_type": "fieldsplit", "fieldsplit_0": FRACTIONAL, "fieldsplit_1": LOCAL[local]}
    parameters |= {"schur": {"pc_fieldsplit_type": "schur"}, "matfree": {"mat_type": "matfree"}}.get(variant, {})
    solver = FractionalSolver(F, w.zero(), bc, Jp=Jp if variant == "Jp" else None, solver_parameters=parameters)
    solver.solve(bounds)
    assert max(distance(w.sub(i), right.sub(i)) for i in range(2)) < 1e-6 and per_step(solver) <= 25
    assert (np.concatenate(w.comm.allgather(w.sub(0).dat.data_ro)).max() == 2.5) == (variant == "bounds")
    assert len(solver.snes.ksp.pc.getFieldSplitSubKSP()) == 2


@pytest.mark.parametrize("variant", ["plain", "schur", "Jp", "bounds"])
@pytest.mark.parametrize("local", LOCAL)
def test_beside_the_fractional_one(local, variant):
    if (local, variant) == ("P1PC", "Jp") and release("firedrake") == (2026, 4):
        with pytest.raises(ValueError, match="2026.4.*P1PC on a block of `Jp`"):
            check_split(local, variant)
    else:
        check_split(local, variant)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [("AssembledPC", "matfree"), ("lu", "names"), ("gamg", "bounds")], ids=" ".join)
def test_more_splits(case):
    check_split(*case)


@pytest.mark.parametrize("mat_type", [pytest.param("aij", marks=pytest.mark.slow), "nest", "matfree"])
def test_stokes_with_a_schur_complement(mat_type):
    counts = []
    for n in 4, 12:
        Q = square(n)
        U = fd.VectorFunctionSpace(Q.mesh(), "CG", 2)
        w, (x, y) = fd.Function(U * Q), fd.SpatialCoordinate(Q.mesh())
        (u, p), (v, q), A = fd.split(w), fd.TestFunctions(U * Q), FracLap(U, 1)
        rest = (-p * fd.div(v) - q * fd.div(u) - fd.sin(3 * y) * x * v[0]) * dx
        basis = fd.MixedVectorSpaceBasis(U * Q, [(U * Q).sub(0), fd.VectorSpaceBasis(constant=True, comm=Q.comm)])
        parameters = {"mat_type": mat_type, "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
        parameters |= {"fieldsplit_0": FRACTIONAL, "fieldsplit_1": python_pc("firedrake.MassInvPC")}
        F = 1e3 * inner(A(u), v) * dx + rest
        solver = FractionalSolver(F, w, nullspace=basis, solver_parameters=parameters, appctx={"mu": -1e3})
        solver.solve()
        counts.append(per_step(solver))
        own = w.copy(deepcopy=True)
        bc, exact = fd.DirichletBC((U * Q).sub(0), 0, "on_boundary"), {**PIVOTING, "snes_type": "ksponly"}
        fd.solve(1e3 * inner(grad(u), grad(v)) * dx + rest == 0, w.zero(), bc, solver_parameters=exact)
        assert distance(own.sub(0), w.sub(0)) < 1e-6
    assert counts[1] <= min(counts[0] + 10, 30)


@pytest.mark.parametrize("name", ["lu", "gamg", "AssembledPC", "P1PC", "mg"])
def test_on_the_local_part_of_one_field(name):
    V = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitSquareMesh(3, 3), 1)[-1], "CG", 2)
    u, v, f, oracle = fd.Function(V), fd.TestFunction(V), noise(V), Dense(V)
    F = (inner(grad(u), grad(v)) + (FracLap(V, 0.3)(u) - f) * v) * dx
    solver = FractionalSolver(F, u, solver_parameters={**LOCAL.get(name, {"pc_type": name}), "ksp_type": "fgmres"})
    solver.solve()
    assert oracle.error(u, oracle.function(lambda lam: 1 / (lam + lam**0.3), f)) < 1e-6 and per_step(solver) <= 25


def test_bounds_at_any_scale_keep_the_options(capfd):
    V = square(6)
    A, v, f, results = FracLap(V, 0.5), fd.TestFunction(V), noise(V), []
    parameters = {"snes_linesearch_type": "l2", "snes_vi_monitor": None, "snes_max_it": 31}
    for scale in 1, 1e-12, 1e12:
        u, size = fd.Function(V), fd.Constant(scale)
        solver = FractionalSolver((A(u) - 10 * size * f) * v * dx, u, solver_parameters=parameters)
        snes, search = solver.snes, solver.snes.getLineSearch().getType()
        solver.solve((fd.Function(V), fd.Function(V).assign(0.5 * size)))
        assert snes is solver.snes and snes.getLineSearch().getType() == search and snes.getTolerances()[3] == 31
        results.append(gather(u) / scale)
    assert results[1] == pytest.approx(results[0], abs=1e-7) and results[2] == pytest.approx(results[0], abs=1e-7)
    assert results[0].max() == 0.5 and "Active lower constraints" in capfd.readouterr().out


def test_the_form_compilers_parameters():
    V = square(4)
    A, u, v, x = FracLap(V, 0.5), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())[0]
    F = (A(u) - fd.sin(20 * x)) * v * dx
    FractionalSolver(F, u, form_compiler_parameters={"quadrature_degree": 2}).solve()
    assert distance(u, A.solve(fd.sin(20 * x) * v * dx(degree=2))) < 1e-6 < 1e-2 < distance(u, A.solve(fd.sin(20 * x)))


def test_lhs_and_rhs():
    V = square(6)
    A, f, u = FracLap(V, 0.6, bcs=fd.DirichletBC(V, 2, 1)), noise(V), fd.Function(V)
    w, v = fd.TrialFunction(V), fd.TestFunction(V)
    F = (w - f + 0.1 * (A(w) + A(f)) / 2) * v * dx
    FractionalSolver(fd.lhs(F) == fd.rhs(F), u).solve()
    assert distance(u, A.resolvent(0.05)(f - 0.05 * A.apply(f))) < 1e-7


@pytest.mark.parametrize("degrees", [(1, 2), (2, 1)], ids=str)
def test_an_operator_of_another_degree(degrees):
    V = square(4, degrees[0])
    Q = fd.FunctionSpace(V.mesh(), "CG", degrees[1])
    g = fd.Function(Q).interpolate(1 + fd.SpatialCoordinate(V.mesh())[0])
    A, u, v, f = FracLap(Q, 0.5, bcs=fd.DirichletBC(Q, g, (1, 3))), fd.Function(V), fd.TestFunction(V), noise(V)
    FractionalSolver((A(u) + u - f) * v * dx, u).solve()
    oracle, bc = Dense(Q, bcs=[fd.DirichletBC(Q, g, (1, 3))]), fd.DirichletBC(V, g + fd.Constant(0), (1, 3))
    term = fd.Function(Q, val=oracle.apply(0.5, u * fd.TestFunction(Q) * dx))
    assert distance(u, fd.project(f - term, V, bcs=bc, solver_parameters={"ksp_rtol": 1e-12})) < 1e-6


def test_an_interpolation_of_the_unknown():
    V = square(5)
    A, u, v = FracLap(V, 0.5), fd.Function(V), fd.TestFunction(V)
    means = fd.interpolate(u, fd.FunctionSpace(V.mesh(), "DG", 0))
    FractionalSolver((A(u) + 5 * means - 1) * v * dx, u).solve()
    assert distance(u, A.solve(1 - 5 * fd.assemble(means))) < 1e-6


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "ksp", "ksp_pc_type": "none"},
        {"pc_type": "composite", "pc_composite_pcs": "none,none"},
        {"pc_type": "fieldsplit"},
    ],
    ids=str,
)
def test_a_preconditioner_that_holds_others(parameters):
    F, w, bc, _ = coupled(square(3))
    FractionalSolver(F, w, bc).solve()
    right = w.copy(deepcopy=True)
    FractionalSolver(F, w.zero(), bc, solver_parameters=parameters).solve()
    assert distance(w, right) < 1e-6


class FailsOnce:
    is_due = False

    def apply(self, pc, x, y):
        is_due, FailsOnce.is_due = FailsOnce.is_due, False
        if is_due:
            raise ZeroDivisionError
        y.pointwiseDivide(x, pc.getOperators()[1].getDiagonal())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("where", ["alone", "in a cycle", "in a nested cycle"])
def test_an_error_in_a_preconditioner_leaves_the_solver_usable_and_the_process_alive(where):
    V = square(16)
    u, w, v, A = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V), FracLap(V, 0.5)
    a = (inner(grad(w), grad(v)) + w * v) * dx
    F = (A(u) - 1) * v * dx + fd.action(a, u)
    own = {"pc_type": "python", "pc_python_type": f"{__name__}.FailsOnce"}
    cycle = {"pc_type": "gamg", "mg_levels": {"ksp_type": "richardson", **own}}
    options = {"alone": own, "in a cycle": cycle, "in a nested cycle": {"pc_type": "ksp", "ksp": cycle}}[where]
    solver = FractionalSolver(F, u, Jp=a, solver_parameters=options)
    for _ in range(3):
        FailsOnce.is_due = True
        with pytest.raises(ZeroDivisionError):
            solver.solve()
    solver.solve()
    found = u.copy(deepcopy=True)
    del solver
    gc.collect()
    FractionalSolver(F, u.zero()).solve()
    assert distance(found, u) < 1e-6


def test_what_cannot_work_says_why():
    V = square(4)
    u = fd.Function(V)
    F = (FracLap(V, 0.5)(u) - 1) * fd.TestFunction(V) * dx
    for key in "snes_mf", "snes_mf_operator":
        with pytest.raises(ValueError, match=key):
            FractionalSolver(F, u, solver_parameters={key: None})
    zero = fd.Constant(0) * fd.TrialFunction(V) * fd.TestFunction(V) * dx
    with pytest.raises(fd.ConvergenceError, match="without its operators"):  # without MUMPS, a shift would save it
        FractionalSolver(F, u, Jp=zero, solver_parameters={"pc_factor_shift_type": "none"}).solve()
    solver = FractionalSolver(F, u, solver_parameters={"pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(fd.ConvergenceError, match="ksp_max_it"):
        solver.solve()
    assert solver.snes.ksp.pc.getType() == "none"
    component = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1)).sub(0)
    with pytest.raises(ValueError, match="one component"):
        FractionalSolver((FracLap(V, 0.5)(component) - 1) * fd.TestFunction(component.function_space()) * dx, component)


@pytest.mark.parametrize("preconditioner", [{}, {"pc_type": "lu"}], ids=str)
def test_the_options_of_a_direct_solve(preconditioner):
    V = square(6)
    u, f, oracle = fd.Function(V), noise(V), Dense(V)
    parameters = {"snes_type": "ksponly", "ksp_type": "preonly", **preconditioner}
    FractionalSolver((FracLap(V, 0.5)(u) + u - f) * fd.TestFunction(V) * dx, u, solver_parameters=parameters).solve()
    assert oracle.error(u, oracle.function(lambda lam: 1 / (1 + lam**0.5), f)) < 1e-6


@pytest.mark.parallel([1, 2])
def test_a_habitual_preconditioner_gives_way_where_it_would_miss_the_operator():
    V = square(8)
    u, f, oracle = fd.Function(V), noise(V), Dense(V)
    F = (FracLap(V, 0.9)(u) - f) * fd.TestFunction(V) * dx
    for method, kind in ("preonly", "lu"), ("preonly", "cholesky"), ("cg", "gamg"):
        solver = FractionalSolver(F, u.zero(), solver_parameters={"ksp_type": method, "pc_type": kind})
        solver.solve()
        assert oracle.error(u, oracle.solve(0.9, f)) < 1e-6 and per_step(solver) < 10
    F, w, bc, _ = coupled(V)
    split = {"pc_type": "fieldsplit", "fieldsplit_0": {"pc_type": "lu"}, "fieldsplit_1": LOCAL["gamg"]}
    solver = FractionalSolver(F, w, bc, solver_parameters=split)
    solver.solve()
    assert [each.pc.getType() for each in solver.snes.ksp.pc.getFieldSplitSubKSP()] == ["python", "gamg"]


def test_factors_stay_where_the_operator_is_explicit():
    V = square(4)
    A, u, f = FracLap(V, 0.5), fd.Function(V), noise(V)
    solver = FractionalSolver((u - A(f)) * fd.TestFunction(V) * dx, u, solver_parameters={"pc_type": "lu"})
    solver.solve()
    assert distance(u, A.apply(f)) < 1e-9 and solver.snes.ksp.pc.getType() == "lu"


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters", [{"pc_type": "sor"}, {"pc_type": "bjacobi"}, LOCAL["AssembledPC"]], ids=str)
def test_any_other_that_fails_is_replaced_with_one_warning(parameters):
    V = square(6)
    A, u = FracLap(V, 0.5), fd.Function(V)
    solver = FractionalSolver((A(u) + u**3 - 10) * fd.TestFunction(V) * dx, u, solver_parameters=parameters)
    with pytest.warns(UserWarning, match="FractionalPC has taken its place") as caught:
        for _ in range(2):
            u.zero(), solver.solve()
            assert distance(u, A.solve(10 - u**3)) < 1e-7
    assert sum("taken its place" in str(each.message) for each in caught) == 1


@pytest.mark.filterwarnings("error:.*taken its place")
@pytest.mark.parametrize("case", ["multigrid on each field", "a Schur complement", "multigrid on a weak second order"])
def test_habitual_preconditioners_on_mixed_spaces(case):
    V = square(12)
    F, w, bc, _ = coupled(V)
    parameters = {"pc_type": "fieldsplit", "fieldsplit_pc_type": "gamg"}
    if case == "a Schur complement":
        order = {"pc_fieldsplit_0_fields": "1", "pc_fieldsplit_1_fields": "0"}
        parameters = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", **order, "fieldsplit_pc_type": "lu"}
    elif case == "multigrid on a weak second order":
        F += 1e-3 * inner(grad(fd.split(w)[0]), grad(fd.TestFunctions(w.function_space())[0])) * dx
    FractionalSolver(F, w, bc).solve()
    right, solver = w.copy(deepcopy=True), FractionalSolver(F, w.zero(), bc, solver_parameters=parameters)
    solver.solve()
    assert distance(w, right) < 1e-6 and per_step(solver) < (60 if "weak" in case else 40)


@pytest.mark.parametrize(("fractional", "kind"), [(False, "lu"), (True, "lu"), (True, "redundant")])
def test_factors_for_a_multiplier_on_R(fractional, kind):
    V = square(4)
    W = V * fd.FunctionSpace(V.mesh(), "R", 0)
    w, (v, q), x = fd.Function(W), fd.TestFunctions(W), fd.SpatialCoordinate(V.mesh())[0]
    u, c = fd.split(w)
    F = ((FracLap(V, 0.5, bcs=None)(u) * v if fractional else inner(grad(u), grad(v))) + (c - x) * v + u * q) * dx
    FractionalSolver(F, w, solver_parameters={"ksp_type": "preonly", "pc_type": kind}).solve()
    assert float(w.sub(1)) == pytest.approx(0.5)
    joined = {"pc_type": "fieldsplit", "pc_fieldsplit_0_fields": "0,1", "fieldsplit_pc_type": kind}
    with pytest.raises(ValueError, match='joins a field on "R"'):
        FractionalSolver(F, w, solver_parameters=joined)


@pytest.mark.parametrize("parameters", [{}, {"snes_type": "ksponly", "ksp_rtol": 1e-8}], ids=str)
def test_a_symbol_under_which_the_krylov_method_loses_touch(parameters):
    V = square(6)
    W = V * V * fd.FunctionSpace(V.mesh(), "R", 0)
    w, x, (p, q, r) = fd.Function(W), fd.SpatialCoordinate(V.mesh())[0], fd.TestFunctions(W)
    a, b, c = fd.split(w)
    F = ((FracLap(V, 1.0, bcs=None)(a) + a + b - x) * p + inner(grad(b), grad(q)) + (b + c - a) * q + b * r) * dx
    FractionalSolver(F, w, solver_parameters=parameters).solve()
    assert float(w.sub(2)) == pytest.approx(0.5)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", ["sor", "bjacobi", "fieldsplit"])
def test_a_zero_on_the_diagonal_of_one_rank(kind):
    V, parameters = square(6), {"pc_type": kind, **({"fieldsplit_pc_type": "sor"} if kind == "fieldsplit" else {})}
    A, u, (x, y) = FracLap(V, 0.5), fd.Function(V * V), fd.SpatialCoordinate(V.mesh())
    (a, b), (p, q) = fd.split(u), fd.TestFunctions(V * V)
    F = ((A(a) + fd.conditional(fd.max_value(x, y) < 0.34, 0, 1) * a + b - 1) * p + (b - a) * q) * dx
    FractionalSolver(F, u).solve()
    right = u.copy(deepcopy=True)
    with pytest.warns(UserWarning, match="taken its place"):
        FractionalSolver(F, u.zero(), solver_parameters=parameters).solve()
    assert distance(u, right) < 1e-6


def test_a_misspelt_package_is_an_error_and_no_reason_to_fall_back():
    F, w, bc, _ = coupled(square(3))
    split = {"pc_type": "fieldsplit", "fieldsplit_1": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumsp"}}
    with pytest.raises(Exception, match="mumsp"):
        FractionalSolver(F, w, bc, solver_parameters=split).solve()


@pytest.mark.parametrize("event", ["a failure", "bounds"])
def test_the_blocks_keep_their_preconditioners(event):
    F, w, bc, _ = coupled(square(4))
    split = {"pc_type": "fieldsplit", "fieldsplit_0": FRACTIONAL, "fieldsplit_1": LOCAL["lu"], "snes_type": "newtontr"}
    solver, ksp_types = FractionalSolver(F, w, bc, solver_parameters=split), []
    for is_later in False, True:
        if is_later and event == "bounds":
            solver.solve(tuple(fd.Function(w.function_space()).assign(each) for each in (-9, 0.5)))
        elif is_later:
            w.zero(), solver.snes.ksp.setTolerances(max_it=1), solver.snes.setType("newtonls")
            with pytest.raises(fd.ConvergenceError):
                solver.solve()
            solver.snes.ksp.setTolerances(max_it=100)
        w.zero(), solver.solve()
        ksp_types.append([each.pc.getType() for each in solver.snes.ksp.pc.getFieldSplitSubKSP()])
    assert ksp_types == [["python", "lu"]] * 2


@pytest.mark.parallel([1, 2])
def test_a_near_null_space_reaches_multigrid_on_its_block():
    mesh = fd.RectangleMesh(48, 4, 12, 1)
    V, U = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)
    w, (x, y) = fd.Function(V * U), fd.SpatialCoordinate(mesh)
    (heat, u), (q, v) = fd.split(w), fd.TestFunctions(V * U)
    F = ((FracLap(V, 0.5)(heat) - 1) * q + inner(fd.sym(grad(u)), fd.sym(grad(v))) - heat * v[1]) * dx
    rigid = fd.VectorSpaceBasis([fd.Function(U).interpolate(fd.as_vector(m)) for m in ((1, 0), (0, 1), (-y, x))])
    rigid.orthonormalize()
    parameters = {"pc_type": "fieldsplit", "fieldsplit_0": FRACTIONAL, "fieldsplit_1": LOCAL["gamg"]}
    bc, counts, results = fd.DirichletBC((V * U).sub(1), 0, 1), [], []
    for basis in None, fd.MixedVectorSpaceBasis(V * U, [(V * U).sub(0), rigid]):
        solver = FractionalSolver(F, w.zero(), bc, near_nullspace=basis, solver_parameters=parameters)
        solver.solve()
        counts.append(solver.snes.getLinearSolveIterations())
        results.append(w.sub(1).copy(deepcopy=True))
    assert counts[1] < 0.7 * counts[0] and distance(*results) < 1e-6


def test_an_old_value_takes_the_present_boundary_data_unless_it_was_applied_before():
    V, height = square(4), fd.Constant(1.0)
    bcs, old, u = [fd.DirichletBC(V, height, 1)], noise(V), fd.Function(V)
    A, w, v = FracLap(V, 0.6, bcs=bcs), fd.TrialFunction(V), fd.TestFunction(V)
    before, terms = Dense(V, bcs=bcs), (A.apply(old), A(old))
    forms = [(w - old + 0.1 * (A(w) + term) / 2) * v * dx for term in terms]
    solvers = [FractionalSolver(fd.lhs(F) == fd.rhs(F), u) for F in forms]
    height.assign(3.0)
    now = Dense(V, bcs=bcs)
    for solver, oracle in zip(solvers, (before, now), strict=True):
        solver.solve()
        load = fd.Function(V, val=gather(old) - 0.05 * oracle.apply(0.6, old))
        assert now.error(u, now.resolvent(0.6, 0.05, load)) < 1e-7
