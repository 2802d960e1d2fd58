"""Why a solve runs again and why it does not, the options that it replaces, and the means that it corrects."""

import gc
import itertools
import subprocess
import sys
from functools import partialmethod

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from firedrake.assemble import OneFormAssembler
from oracle import Dense, dense, distance, gather, noise, square
from problems import cubic
from pyadjoint import stop_annotating

from firedrake_fraclap import AccuracyWarning, FracLap, FractionalSolver
from firedrake_fraclap.compat.releases import MissingUpstreamName
from firedrake_fraclap.nonlinear import attempts


@pytest.fixture
def reasons(monkeypatch):
    """The reason of each attempt, in order."""
    names, run = [], attempts._run
    monkeypatch.setattr(attempts, "_run", lambda newton, each: (names.append(each.reason.name), run(newton, each)))
    return names


class Interrupting:
    """Jacobi's preconditioner, which Ctrl-C interrupts once if that is due."""

    is_due = False

    def apply(self, pc, x, y):
        interrupt()
        y.pointwiseDivide(x, pc.getOperators()[1].getDiagonal())


def interrupt():
    is_due, Interrupting.is_due = Interrupting.is_due, False
    if is_due:
        raise KeyboardInterrupt


INTERRUPTING = {"pc_type": "python", "pc_python_type": f"{__name__}.Interrupting"}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("where", ["monitor", "linear monitor", "preconditioner", "nested one", "operator's one"])
def test_an_interrupt_reaches_the_user_and_changes_nothing(where, reasons):
    V = square(4)
    A = FracLap(V, 0.5, solver_parameters={"ksp_type": "cg", **INTERRUPTING} if where == "operator's one" else None)
    options = {"preconditioner": INTERRUPTING, "nested one": {"pc_type": "ksp", "ksp": INTERRUPTING}}
    u = fd.Function(V).assign(0.25)
    F = (A(u) + u**3 + u - 10) * fd.TestFunction(V) * dx
    solver = FractionalSolver(F, u, solver_parameters=options.get(where, {"pc_type": "jacobi"}))
    snes, kind = solver.snes, solver.snes.ksp.pc.getType()
    # It is due after a loose step, when any other failure would lead to another attempt.
    snes.setMonitor(lambda _, step, norm: setattr(Interrupting, "is_due", step == 1))
    if where.endswith("monitor"):
        (snes if where == "monitor" else snes.ksp).setMonitor(lambda *_: interrupt())
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert reasons == ["FIRST"] and snes.ksp.pc.getType() == kind and (gather(u) == 0.25).all()
    snes.monitorCancel()
    solver.solve()
    assert distance(u, A.solve(10 - u**3 - u)) < 1e-6 and snes.ksp.pc.getType() == kind


def weak_mean(V, weak=1e-9, level=1.0, weight=1, tol=1e-6):
    """An equation whose solution has the mean ``level`` if the weight is 1, which only the ``weak`` term says."""
    u, x = fd.Function(V), fd.SpatialCoordinate(V.mesh())[0]
    with stop_annotating():
        f = fd.Function(V).interpolate(fd.cos(fd.pi * x))
        f -= fd.assemble(f * dx)
    A = FracLap(V, 0.6, bcs=None, tol=tol)
    return (weight * (A(u) - f) + fd.Constant(weak) * (u - level)) * fd.TestFunction(V) * dx, u, f


def test_an_interrupt_while_a_mean_is_corrected(reasons):
    F, u, _ = weak_mean(square(8), tol=1e-4)
    solver = FractionalSolver(F, u)
    solver.snes.setMonitor(lambda snes, *_: setattr(Interrupting, "is_due", snes.getConvergedReason() > 0))
    solver.snes.ksp.setMonitor(lambda *_: interrupt())
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    assert reasons == ["FIRST"] and not gather(u).any()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_weak_mean_and_its_derivatives_under_the_noise_of_cg(weighted, bounded, lanes, tape, reasons):
    V, weak = square(8), 1e-8
    weight = 1 + fd.SpatialCoordinate(V.mesh())[0] if weighted else fd.Constant(1)
    with stop_annotating():
        level, target = fd.Function(V).assign(2 + 0.1 * noise(V)), fd.Function(V).assign(1e-5 + noise(V, 1))
        bounds = (fd.Function(V), fd.Function(V).assign(np.inf)) if bounded else None
        oracle, matrix = Dense(V, bcs=None, null=1), dense(weight * fd.TrialFunction(V) * fd.TestFunction(V) * dx)
    F, u, f = weak_mean(V, weak, level, weight, tol=1e-5)
    FractionalSolver(F, u).solve(bounds)
    J = ReducedFunctional(fd.assemble(target * u * dx), Control(level))
    power = oracle.vectors[:, 1:] * oracle.values[1:] ** 0.6 @ oracle.vectors[:, 1:].T @ oracle.M
    inverse = np.linalg.inv(matrix @ power + weak * oracle.M)
    assert "MEAN" in reasons or not weighted  # without a weight, the first run may find the mean by itself
    assert oracle.error(u, inverse @ (matrix @ gather(f) + weak * oracle.M @ gather(level))) < 3e-5
    gradient = weak * oracle.M @ inverse.T @ oracle.M @ gather(target)
    assert np.linalg.norm(gather(J.derivative()) - gradient) < 3e-5 * np.linalg.norm(gradient)
    assert J.tlm(level) == pytest.approx(gradient @ gather(level), rel=3e-5)


@pytest.mark.parametrize("method", ["gmres", "minres", "bcgs"])
def test_a_weak_mean_under_other_krylov_methods(method, lanes):
    F, u, _ = weak_mean(square(8))
    FractionalSolver(F, u, solver_parameters={"ksp_type": method}).solve()
    assert fd.assemble(u * dx) == pytest.approx(1, abs=1e-5)


def test_a_mean_that_cannot_be_corrected_gives_a_warning(lanes):
    F, u, _ = weak_mean(square(8))
    with pytest.warns(AccuracyWarning, match="could not settle"):
        FractionalSolver(F, u, solver_parameters={"ksp_type": "cg"}).solve()


def fisher(V, dt):
    u, old, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    rest = ((u - old) / fd.Constant(dt) - u * (1 - u)) * v * dx
    plain = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx + rest, u))
    return u, old, plain, FractionalSolver(FracLap(V, 1.0, bcs=None)(u) * v * dx + rest, u)


@pytest.mark.parallel([1, 2])
def test_a_step_near_a_steady_state_takes_about_firedrakes_newton_steps():
    V, size, extra = square(16), fd.Constant(0), []
    (u, old, plain, ours), (x, y) = fisher(V, 0.1), fd.SpatialCoordinate(V.mesh())
    for each in 1e-4, 1e-6, 1e-8, 1e-10, 0:
        old.interpolate(1 + size.assign(each) * fd.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)))
        u.assign(old), plain.solve()
        right = gather(u)
        u.assign(old), ours.solve()
        extra.append(ours.snes.getIterationNumber() - max(plain.snes.getIterationNumber(), 1))
        assert np.abs(gather(u) - right).max() < 1e-7 * each + 1000 * np.finfo(float).eps
    assert max(extra) <= 1


@pytest.mark.parametrize(("guess", "kink"), [("rough", 0), ("zero", 20)])
def test_a_short_step_on_a_large_offset_is_not_taken_for_a_steady_state(guess, kink):
    V, offset = square(64), fd.Constant(0)
    u, x = fd.Function(V), fd.SpatialCoordinate(V.mesh())[0]
    reaction = u - offset + fd.Constant(kink) * fd.max_value(u - offset, 0)
    F = (FracLap(V, 1, bcs=None)(u) + reaction - 10 * fd.cos(fd.pi * x)) * fd.TestFunction(V) * fd.dx
    solver = FractionalSolver(F, u)
    solver.solve()
    right = gather(u)
    offset.assign(1e9)
    u.dat.data[:] = 1e9 + np.random.default_rng(0).uniform(-0.5, 0.5, V.dim()) if guess == "rough" else 0.0
    solver.solve()
    assert np.abs(gather(u) - 1e9 - right).max() < 1000 * np.finfo(float).eps * 1e9


@pytest.mark.parametrize("residuals", [1, 2])
def test_a_solver_survives_an_interrupt_in_firedrakes_assembly_of_the_residual(residuals, monkeypatch):
    u, F = cubic(square(4))
    solver, assemble, counts = FractionalSolver(F, u), OneFormAssembler.assemble, itertools.count()
    solver.solve()
    right = u.copy(deepcopy=True)

    def interrupted(self, *arguments, **keywords):
        if "current_state" in keywords and next(counts) == residuals:
            raise KeyboardInterrupt
        return assemble(self, *arguments, **keywords)

    monkeypatch.setattr(OneFormAssembler, "assemble", interrupted)
    solver = FractionalSolver(F, u.zero())
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    solver.solve()
    assert distance(u, right) < 1e-9


@pytest.mark.parametrize("solves", ["factors", "lanes"])
def test_a_slow_change_near_a_steady_state_adds_up(solves, request):
    if solves == "lanes":
        request.getfixturevalue("lanes")
    u, old, _, solver = fisher(square(8), 1e-3)
    u.assign(1 - 1e-9)
    for _ in range(30):
        old.assign(u), solver.solve()
    assert (gather(u) - (1 - 1e-9)) / 1e-9 == pytest.approx(1 - 1.001**-30, rel=1e-3)


def test_the_default_of_restrict_changes_nothing(monkeypatch):
    problem = fd.NonlinearVariationalProblem
    u, F = cubic(square(4))
    FractionalSolver(F, u).solve()
    right = u.copy(deepcopy=True)
    monkeypatch.setattr(problem, "__init__", partialmethod(problem.__init__, restrict=True))
    FractionalSolver(F, u.zero()).solve()
    assert distance(u, right) < 1e-9


@pytest.mark.filterwarnings("ignore:.*taken its place")
@pytest.mark.parametrize(
    ("parameters", "line", "expected"),
    [
        ({"ksp_type": "preonly"}, "ksp_type preonly is replaced by fgmres", ["FIRST"]),
        ({"snes_type": "ksponly"}, "snes_type ksponly is replaced by newtonls", ["FIRST"]),
        ({"pc_type": "lu"}, "pc_type lu is replaced by FractionalPC", ["FIRST"]),
        ({"pc_type": "gamg"}, "pc_type gamg is replaced by FractionalPC", ["FIRST"]),
        ({"pc_type": "sor"}, "pc_type sor is replaced by FractionalPC", ["FIRST", "PRECONDITIONER"]),
        ({}, None, ["FIRST"]),
    ],
    ids=str,
)
def test_snes_view_says_what_was_replaced_and_why(parameters, line, expected, reasons, capfd):
    V = square(4)
    u = fd.Function(V)
    F = (FracLap(V, 0.5)(u) - 1) * fd.TestFunction(V) * dx
    FractionalSolver(F, u, solver_parameters={**parameters, "snes_view": None}).solve()
    lines = [each.strip() for each in capfd.readouterr().out.splitlines() if "is replaced" in each]
    assert [each.split(", because ")[0] for each in lines] == ([line] if line else []) and reasons == expected


def test_a_missing_upstream_name_stops_only_its_feature(monkeypatch):
    V = square(3)
    w, (p, q) = fd.Function(V * V), fd.TestFunctions(V * V)
    a, b = fd.split(w)
    F = ((FracLap(V, 0.5)(a) - b) * p + (b - 1) * q) * dx
    monkeypatch.delattr("firedrake.matrix_free.operators.find_sub_block")
    monkeypatch.delattr(sys.modules["firedrake.petsc"], "DEFAULT_DIRECT_SOLVER_PARAMETERS")
    FractionalSolver(F, w).solve()
    assert distance(w.sub(0), FracLap(V, 0.5).solve(1.0)) < 1e-6
    with pytest.raises(MissingUpstreamName, match=r"Firedrake 20.*DEFAULT_DIRECT_SOLVER_PARAMETERS"):
        FractionalSolver(F, w, Jp=inner(fd.TrialFunction(V * V), fd.TestFunction(V * V)) * dx)
    with pytest.raises(MissingUpstreamName, match=r"field split.*Firedrake 20.*find_sub_block"):
        FractionalSolver(F, w.zero(), solver_parameters={"pc_type": "fieldsplit"}).solve()
    gc.collect()  # freeing a split that was half set up would end the process


@pytest.mark.slow
def test_sobolev_pc_imports_neither_the_equation_solver_nor_the_tape():
    program = "import sys; from firedrake_fraclap import SobolevPC; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "firedrake_fraclap.preconditioners.sobolev" in modules
    assert not [each for each in modules if each.startswith(("firedrake_fraclap.nonl", "firedrake_fraclap.adjoint"))]
