"""A FitzHugh-Nagumo wave in tissue with fibres: u' + L^s u = u(1 - u)(u - 0.1) - w and w' = 0.01 (u/2 - w)."""

import math

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.9, help="the power")
    parser.add_argument("--cells", type=int, default=160, help="along each side; the tissue grows with them")
    parser.add_argument("--steps", type=int, default=320, help="of size 0.25")
    parser.add_argument("--angle", type=float, default=30.0, help="of the fibres, in degrees")
    args = common.parse(parser, argv)
    dt, half_side = 0.25, args.cells / 2

    mesh = fd.RectangleMesh(args.cells, args.cells, half_side, half_side, -half_side, -half_side, quadrilateral=True)
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    # The conductivity is four times as large along the fibres, so the wave should run twice as fast there.
    fibre = fd.Constant([math.cos(math.radians(args.angle)), math.sin(math.radians(args.angle))])
    conductivity = 0.75 * (fd.Identity(2) + 3 * fd.outer(fibre, fibre))
    diffuse = FracLap(V, args.s, coefficient=conductivity, bcs=None, tol=1e-5).resolvent(dt)

    stimulus = fd.dot(x, fd.inv(conductivity) * x) < 7**2
    u = fd.Function(V, name="potential").interpolate(fd.conditional(stimulus, 1.0, 0.0))
    w = fd.Function(V, name="recovery")
    reached = u.copy(deepcopy=True)  # the largest potential so far

    def ellipse() -> tuple[np.ndarray, np.ndarray]:
        """The half-axes and directions of the region that the wave has passed, from its second moments."""
        inside, dx = fd.conditional(reached > 0.5, 1.0, 0.0), fd.dx(degree=4)
        moments = np.array([[fd.assemble(x[i] * x[j] * inside * dx) for j in range(2)] for i in range(2)])
        squares, directions = np.linalg.eigh(moments / fd.assemble(inside * dx))
        return 2 * np.sqrt(squares), directions

    paraview = common.ParaView(args, "fitzhugh_nagumo")
    for step in common.steps(args.steps):
        # The reaction is explicit and the diffusion implicit. Any UFL expression can be the data of a step.
        diffuse(u + dt * (u * (1 - u) * (u - 0.1) - w), out=u)
        w.assign(w + dt * 0.01 * (u / 2 - w))
        reached.interpolate(fd.max_value(reached, u))
        paraview.write(u, w, time=step * dt)
        if step == (args.steps + 1) // 2:
            halfway, early = u.copy(deepcopy=True), ellipse()[0]

    late, directions = ellipse()
    across, along = late - early
    results = {"ratio": along / across, "angle": math.degrees(math.atan2(*directions[::-1, 1])) % 180}
    common.say(f"the front runs {results['ratio']:.2f} times as fast at {results['angle']:.1f} degrees as across that")

    with common.picture(args, "fitzhugh_nagumo", 2) as (left, right):
        common.draw(left, halfway, mesh, f"t = {(args.steps + 1) // 2 * dt:g}", cmap="inferno")
        common.draw(right, u, mesh, f"t = {args.steps * dt:g}", cmap="inferno")
    return results


if __name__ == "__main__":
    main()
