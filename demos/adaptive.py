"""Adaptive refinement for (-Δ)^s u = 1 on the square, whose error sits in a layer along the boundary."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap


def unknowns_for(goal: float, history: list[tuple[int, float]]) -> float:
    """Where the line through the last two points of a history reaches an error, on logarithmic axes."""
    sizes, errors = np.log(history[-2:]).T
    return float(np.exp(np.polyval(np.polyfit(errors, sizes, 1), np.log(goal))))


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.25, help="the power")
    parser.add_argument("--goal", type=float, default=1e-3, help="the error to reach")
    parser.add_argument("--finest", type=int, default=256, help="cells along each side of the last uniform mesh")
    args = common.parse(parser, argv)

    mesh, adaptive = fd.UnitSquareMesh(4, 4), []
    while True:
        V = fd.FunctionSpace(mesh, "CG", 1)
        estimate = FracLap(V, args.s, tol=1e-5).estimate(1.0)
        adaptive.append((V.dim(), estimate.error))
        common.say(f"{V.dim():7,} unknowns: error {estimate.error:.2e}")
        if V.dim() < 1000:
            shown = mesh  # a finer one would be drawn as a black frame
        if estimate.error <= args.goal:
            break
        mesh = mesh.refine_marked_elements(estimate.mark(fraction=0.6))

    uniform = []
    for cells in 4 * 2 ** np.arange(int(np.log2(args.finest / 4)) + 1):
        W = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
        uniform.append((W.dim(), FracLap(W, args.s, tol=1e-5).estimate(1.0).error))
    gain = unknowns_for(args.goal, uniform) / V.dim()
    common.say(f"uniform meshes would need {gain:.0f} times as many unknowns for an error of {args.goal:g}")

    common.ParaView(args, "adaptive").write(estimate.solution)
    with common.picture(args, "adaptive", 3) as (left, middle, right):
        common.draw(left, estimate.solution, mesh, "u", cmap="viridis")
        common.draw_cells(middle, shown, f"the mesh at {shown.coordinates.function_space().dim() // 2} vertices")
        for history, label in (uniform, "uniform"), (adaptive, "adaptive"):
            right.loglog(*np.transpose(history), "o-", markersize=4, label=label)
        right.set(xlabel="unknowns", ylabel="estimated error")
        right.legend(loc="upper right")
    return {"error": estimate.error, "unknowns": V.dim(), "gain": gain}


if __name__ == "__main__":
    main()
