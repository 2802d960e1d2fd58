"""An implicit Allen-Cahn step on 256², in Firedrake's steps for the classical equation with CG and GAMG."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake import dx, grad, inner
from harness import POWERS, TOL, distance, say, space, take_turns

from firedrake_fraclap import FracLap, FractionalSolver

EPSILON, DT, ROUNDS = 0.02, 0.25, 5


def stepper(V: Any, s: float | None, tol: float = TOL) -> Callable[[], fd.Function]:
    """Backward Euler for u' + (-ε²Δ)^s u = u - u³. Without ``s`` it is plain Firedrake."""
    x, y = fd.SpatialCoordinate(V.mesh())
    u = fd.Function(V).interpolate(0.5 * fd.cos(7 * x + 3 * y) * fd.sin(11 * y) + 0.2 * fd.cos(19 * x * y))
    old, v = u.copy(deepcopy=True), fd.TestFunction(V)
    local = ((u - old) / DT + u**3 - u) * v * dx
    if s is None:
        problem = fd.NonlinearVariationalProblem(local + EPSILON**2 * inner(grad(u), grad(v)) * dx, u)
        solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters={"ksp_type": "cg", "pc_type": "gamg", "snes_rtol": TOL}
        )
    else:
        solver = FractionalSolver(local + FracLap(V, s, coefficient=EPSILON**2, bcs=None, tol=tol)(u) * v * dx, u)

    def step() -> fd.Function:
        solver.solve()
        return old.assign(u)

    return step


def main() -> None:
    V = space(2, 256)
    for s in POWERS:
        turns, exact = take_turns(stepper(V, None), stepper(V, s), rounds=ROUNDS, warm=True), stepper(V, s, 1e-10)
        reference = [exact() for _ in range(ROUNDS + 1)][-1]
        say(
            f"s = {s}: {turns.ratios[1]:.1f} classical steps of {turns.seconds[0]:.2f} s; "
            f"error {distance(turns.results[1], reference):.0e} after {ROUNDS + 1} steps"
        )


if __name__ == "__main__":
    main()
