"""The default against the sinc rule of Bonito and Pasciak and the paper's recipe, with a plot of error against time."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from harness import POWERS, TOL, checkerboard, distance, first_solve, say, space, take_turns, timed, warm_up
from matplotlib.figure import Figure

from firedrake_fraclap import BesselQuadrature


def sinc_rule(s: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule for Balakrishnan's integral in log(shift), with both tails cut at its own error."""
    reach = math.pi**2 / step**2 * 2
    y = step * np.arange(-math.ceil(reach / (1 - s)), math.ceil(reach / s) + 1)
    return np.exp(y), step * math.sin(math.pi * s) / math.pi * np.exp((1 - s) * y)


def sinc_solve(V: Any, s: float, step: float, rtol: float) -> fd.Function:
    """K and M are assembled once, and each shift gets CG with a new GAMG."""
    u, v, bc = fd.TrialFunction(V), fd.TestFunction(V), fd.DirichletBC(V, 0, "on_boundary")
    K, M = (fd.assemble(form * fd.dx, bcs=bc).petscmat for form in (fd.inner(fd.grad(u), fd.grad(v)), u * v))
    load, result = fd.assemble(checkerboard(V) * v * fd.dx, bcs=bc), fd.Function(V)
    with load.dat.vec_ro as b, result.dat.vec as total:
        x = b.duplicate()
        for shift, weight in zip(*sinc_rule(s, step), strict=True):
            matrix = K.copy()
            matrix.axpy(shift, M, structure=fd.PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            ksp = fd.PETSc.KSP().create()
            ksp.setOperators(matrix)
            ksp.setType("cg")
            ksp.pc.setType("gamg")
            ksp.setTolerances(rtol=rtol)
            ksp.setErrorIfNotConverged(True)
            ksp.solve(b, x)
            total.axpy(weight, x)
            ksp.destroy()
            matrix.destroy()
    return result


def step_for(s: float, error: float) -> float:
    """The longest step at which the rule is within ``error`` on the modes that carry the checkerboard."""
    lam = np.geomspace(8 * np.pi**2, 1e3, 50)[:, None]
    for step in np.arange(8, 0.5, -0.02):
        shifts, weights = sinc_rule(s, step)
        if np.abs((weights / (shifts + lam)).sum(axis=1) * lam[:, 0] ** s - 1).max() <= error:
            break
    return step


def main() -> None:
    V = space(2, 512)
    warm_up(V)
    for s in POWERS:
        reference = first_solve(V, s, tol=1e-10)
        step = step_for(s, distance(first_solve(V, s), reference))
        turns = take_turns(partial(first_solve, V, s), partial(sinc_solve, V, s, step, TOL))
        (ours, theirs), (u, w) = turns.seconds, turns.results
        say(
            f"s = {s:<4} default {ours:.2f} s, error {distance(u, reference):.1e}; "
            f"sinc with {len(sinc_rule(s, step)[0])} shifts {theirs:.1f} s, error {distance(w, reference):.1e}; "
            f"{turns.ratios[1]:.1f} times faster"
        )
    plot(space(2, 256), 0.5)


def plot(V: Any, s: float) -> None:
    warm_up(V)
    reference = first_solve(V, s, tol=1e-10)
    recipes = [BesselQuadrature.for_mesh_size(s, h) for h in (1 / 16, 1 / 64, 1 / 256, 1 / 512)]
    methods = {
        "paper's recipe, h = 1/16 to 1/512": [
            partial(first_solve, V, s, quadrature=rule, compress=False) for rule in recipes
        ],
        "sinc, new GAMG for each shift": [
            partial(sinc_solve, V, s, step_for(s, e), e) for e in (1e-2, 1e-4, 1e-6, 1e-8)
        ],
        "default": [partial(first_solve, V, s, tol=tol) for tol in (1e-2, 1e-4, 1e-6, 1e-8)],
    }
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, calls in methods.items():
        runs = [timed(call) for call in calls]
        axes.loglog([seconds for seconds, _ in runs], [distance(u, reference) for _, u in runs], "o-", label=label)
    axes.set(xlabel="seconds", ylabel="distance from the exact discrete answer", title=f"{V.dim():,} unknowns, s = {s}")
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/error_against_time.png", dpi=100)
    say("Wrote output/error_against_time.png")


if __name__ == "__main__":
    main()
