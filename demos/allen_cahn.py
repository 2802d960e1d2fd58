"""The fractional Allen-Cahn equation u' + (-ε²Δ)^s u = u - u³ with natural boundaries, by Strang splitting."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap


def main(argv: list[str] | None = None) -> list[float]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.7, help="the power")
    parser.add_argument("--cells", type=int, default=96, help="along each side; the interface is about two wide")
    parser.add_argument("--steps", type=int, default=100, help="of size 0.25")
    args = common.parse(parser, argv)
    dt, epsilon = 0.25, 1 / args.cells

    V = fd.FunctionSpace(fd.UnitSquareMesh(args.cells, args.cells), "CG", 1)
    u = fd.Function(V, name="u").interpolate(common.random_waves(V.mesh(), 0.4 / epsilon, 0.03))
    start = u.copy(deepcopy=True)

    A = FracLap(V, args.s, coefficient=epsilon**2, bcs=None, tol=1e-6)
    diffuse = A.propagator(dt)
    # Half a step of u' = u - u³ has a closed form.
    reacted = u / fd.sqrt(u**2 + (1 - u**2) * np.exp(-dt))

    def energy() -> float:
        return fd.assemble((A.apply(u) * u / 2 + (u**2 - 1) ** 2 / 4) * fd.dx)

    energies, paraview = [energy()], common.ParaView(args, "allen_cahn")
    for step in common.steps(args.steps):
        u.interpolate(reacted)
        diffuse(u, out=u)
        u.interpolate(reacted)
        energies.append(energy())
        paraview.write(u, time=step * dt)
    common.say(
        f"energy from {energies[0]:.4f} to {energies[-1]:.4f}; largest change in a step {max(np.diff(energies)):+.1e}"
    )

    with common.picture(args, "allen_cahn", 3) as (left, middle, right):
        common.draw(left, start, V.mesh(), "t = 0", cmap="RdBu_r")
        common.draw(middle, u, V.mesh(), f"t = {args.steps * dt:g}", cmap="RdBu_r")
        right.plot(dt * np.arange(len(energies)), energies)
        right.set(xlabel="t", ylabel="energy")
    return energies


if __name__ == "__main__":
    main()
