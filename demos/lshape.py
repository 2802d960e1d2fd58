"""Solve (-Δ)^s u = f on the L-shape, or with f = 1 on the mesh in a Gmsh file, with u = 0 on the boundary."""

from pathlib import Path

import common
import firedrake as fd
from paper_problems import lshape_mesh, lshape_solution

from firedrake_fraclap import FracLap


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = common.parser(__doc__)
    parser.add_argument("mesh", nargs="?", type=Path, help="a Gmsh file to use in place of the L-shape")
    parser.add_argument("--s", type=float, default=0.25, help="the power")
    parser.add_argument("--level", type=int, default=7, help="the L-shape's mesh size is 2^-level")
    args = common.parse(parser, argv)
    if args.mesh and not args.mesh.is_file():
        parser.error(f"there is no file {args.mesh}")

    mesh = fd.Mesh(str(args.mesh)) if args.mesh else lshape_mesh(args.level)
    V = fd.FunctionSpace(mesh, "CG", 1)
    # On the L-shape the solution is a sum of eigenfunctions, so the data for it is known.
    exact, f = (None, fd.Constant(1)) if args.mesh else lshape_solution(mesh, args.s)

    # FracLap(V, s).solve(f) is all it takes. Here the PETSc options also get a prefix: try -fraclap_ksp_view.
    A = FracLap(V, args.s, options_prefix="fraclap", progress=True)
    u = A.solve(f, out=fd.Function(V, name="u"))

    results = (
        {"norm": fd.norm(u)} if exact is None else {"error": fd.assemble((u - exact) ** 2 * fd.dx(degree=6)) ** 0.5}
    )
    common.say(f"s = {args.s} on {V.dim():,} vertices")
    for name, value in results.items():
        common.say(f"{'L2 ' + name:<24}{value:.3e}")
    common.say(A.stats)

    common.ParaView(args, "lshape").write(u)
    with common.picture(args, "lshape", 1 if exact is None else 2) as axes:
        common.draw(axes[0], u, mesh, f"$(-\\Delta)^{{-{args.s}}} f$", cmap="RdBu_r")
        if exact is not None:
            common.draw(axes[1], u - exact, mesh, "error at the vertices", cmap="PuOr")
    return results


if __name__ == "__main__":
    main()
