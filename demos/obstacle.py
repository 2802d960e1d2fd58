"""The fractional obstacle problem: the least u above an obstacle with (-Δ)^s u ≥ 0, and u = 0 on the boundary."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap, FractionalSolver


def main(argv: list[str] | None = None) -> float:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.5, help="the power")
    parser.add_argument("--cells", type=int, default=96, help="along each side")
    args = common.parse(parser, argv)

    V = fd.FunctionSpace(fd.UnitSquareMesh(args.cells, args.cells), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    obstacle = fd.Function(V).interpolate(0.3 - 4 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))
    u = fd.Function(V, name="u").interpolate(fd.max_value(obstacle, 0))

    A = FracLap(V, args.s)
    solver = FractionalSolver(A(u) * fd.TestFunction(V) * fd.dx, u)
    solver.solve(bounds=(obstacle, fd.Function(V).assign(np.inf)))

    volume, snes = fd.assemble(u * fd.dx), solver.snes
    common.say(
        f"volume {volume:.7f}; {snes.getIterationNumber()} Newton steps, {snes.getLinearSolveIterations()} iterations"
    )
    common.ParaView(args, "obstacle").write(u)
    with common.picture(args, "obstacle", 3) as (left, middle, right):
        common.draw(left, u, V.mesh(), "u", cmap="viridis")
        common.draw(middle, A.apply(u), V.mesh(), "$(-\\Delta)^s u$: the obstacle's force", cmap="magma")
        line = np.linspace(0, 1, 201)
        points = np.column_stack([line, np.full_like(line, 0.5)])
        for field, style, label in (u, "C0", "u"), (obstacle, "k:", "obstacle"):
            right.plot(line, fd.PointEvaluator(V.mesh(), points).evaluate(field), style, label=label)
        right.set(xlabel="x, at y = 0.5", ylim=(-0.02, 0.36))
        right.legend(loc="upper right")
    return volume


if __name__ == "__main__":
    main()
