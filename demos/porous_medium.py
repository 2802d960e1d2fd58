"""Flow in a porous medium under a nonlocal pressure, u' = div(u grad (-Δ)^-s u), with natural boundaries."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap, FractionalSolver


def main(argv: list[str] | None = None) -> dict[str, list[float]]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.5, help="the power, below 1")
    parser.add_argument("--cells", type=int, default=64, help="along each side")
    parser.add_argument("--steps", type=int, default=25, help="of size 0.01")
    args = common.parse(parser, argv)
    dt = 0.01

    V = fd.FunctionSpace(fd.UnitSquareMesh(args.cells, args.cells), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    drops = sum(fd.exp(-150 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(0.35, 0.4), (0.62, 0.6)])
    u, v = fd.Function(V, name="u").interpolate(0.02 + drops), fd.TestFunction(V)
    start, old = u.copy(deepcopy=True), u.copy(deepcopy=True)

    pressure = FracLap(V, args.s, bcs=None, tol=1e-6)(u, power=-args.s)
    solver = FractionalSolver(((u - old) / dt * v + u * fd.inner(fd.grad(pressure), fd.grad(v))) * fd.dx, u)

    history = {"mass": [fd.assemble(u * fd.dx)], "energy": [fd.assemble(pressure * u / 2 * fd.dx)]}
    paraview = common.ParaView(args, "porous_medium")
    for step in common.steps(args.steps):
        solver.solve()
        old.assign(u)
        history["mass"].append(fd.assemble(u * fd.dx))
        history["energy"].append(fd.assemble(pressure * u / 2 * fd.dx))
        paraview.write(u, time=step * dt)
    moved = np.ptp(history["mass"]) / history["mass"][0]
    common.say(f"energy from {history['energy'][0]:.3e} to {history['energy'][-1]:.3e}; the mass moved by {moved:.0e}")

    with common.picture(args, "porous_medium", 3) as (left, middle, right):
        common.draw(left, start, V.mesh(), "t = 0", cmap="viridis")
        common.draw(middle, u, V.mesh(), f"t = {args.steps * dt:g}", cmap="viridis")
        right.plot(dt * np.arange(args.steps + 1), history["energy"])
        right.set(xlabel="t", ylabel="energy")
    return history


if __name__ == "__main__":
    main()
