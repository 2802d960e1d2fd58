"""The fractional Cahn-Hilliard equation u' + (-Δ)^s μ = 0, μ = u³ - u - ε²Δu, in mixed form with natural boundaries."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap, FractionalSolver


def main(argv: list[str] | None = None) -> dict[str, list[float]]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.5, help="the power")
    parser.add_argument("--cells", type=int, default=64, help="along each side; the interface is about three wide")
    parser.add_argument("--steps", type=int, default=40, help="of size 0.1")
    args = common.parse(parser, argv)
    dt, epsilon = 0.1, 1 / args.cells

    V = fd.FunctionSpace(fd.UnitSquareMesh(args.cells, args.cells), "CG", 1)
    old = fd.Function(V, name="u").interpolate(0.2 + common.random_waves(V.mesh(), 0.5 / epsilon, 0.08))
    start, w = old.copy(deepcopy=True), fd.Function(V * V)
    w.sub(0).assign(old)

    # The concave part of the energy is explicit, so the energy falls for any step size.
    A = FracLap(V, args.s, bcs=None, tol=1e-6)
    (u, mu), (q, v) = fd.split(w), fd.TestFunctions(V * V)
    F = (u - old + dt * A(mu)) * q + (mu - u**3 + old) * v - epsilon**2 * fd.inner(fd.grad(u), fd.grad(v))
    solver = FractionalSolver(F * fd.dx, w)

    energy = ((old**2 - 1) ** 2 / 4 + epsilon**2 / 2 * fd.inner(fd.grad(old), fd.grad(old))) * fd.dx
    history = {"energy": [fd.assemble(energy)], "mass": [fd.assemble(old * fd.dx)], "iterations": []}
    paraview = common.ParaView(args, "cahn_hilliard")
    for step in common.steps(args.steps):
        solver.solve()
        old.assign(w.sub(0))
        history["energy"].append(fd.assemble(energy))
        history["mass"].append(fd.assemble(old * fd.dx))
        history["iterations"].append(solver.snes.getLinearSolveIterations() / solver.snes.getIterationNumber())
        paraview.write(old, time=step * dt)
    common.say(
        f"energy from {history['energy'][0]:.4f} to {history['energy'][-1]:.4f}; the mass moved by "
        f"{np.ptp(history['mass']):.0e}; at most {max(history['iterations']):.0f} iterations a Newton step"
    )

    with common.picture(args, "cahn_hilliard", 3) as (left, middle, right):
        common.draw(left, start, V.mesh(), "t = 0", cmap="RdBu_r", vmin=-1, vmax=1)
        common.draw(middle, old, V.mesh(), f"t = {args.steps * dt:g}", cmap="RdBu_r", vmin=-1, vmax=1)
        right.plot(dt * np.arange(args.steps + 1), history["energy"])
        right.set(xlabel="t", ylabel="energy")
    return history


if __name__ == "__main__":
    main()
