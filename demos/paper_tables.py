"""Print the convergence tables of Salgado and Sawyer beside the published values, and beside the default rule."""

import math

import common
import firedrake as fd
from paper_problems import GAUSS, disc_mesh, disc_solution, error, lshape_mesh, lshape_solution

from firedrake_fraclap import BesselQuadrature, FracLap

PROBLEMS = {"L-shape": (lshape_mesh, lshape_solution), "disc": (disc_mesh, disc_solution)}
PUBLISHED = {
    ("L-shape", 0.25): [1.1847, 0.922409, 0.659965, 0.468283, 0.329807, 0.233219, 0.164819, 0.116468, 0.0823623],
    ("L-shape", 0.75): [
        0.862909,
        0.354492,
        0.115435,
        0.0369013,
        0.0119066,
        0.0039119,
        0.00130633,
        4.42652e-4,
        1.51727e-4,
    ],
    ("disc", 0.25): [0.395613, 0.249627, 0.174086, 0.123124, 0.08674, 0.0613695, 0.0433828, 0.03066],
    ("disc", 0.75): [0.0673748, 0.0209143, 0.00638904, 0.00204193, 6.70252e-4, 2.2448e-4, 7.62235e-5, 2.61759e-5],
}


def rate(errors: list[float], row: int) -> str:
    return f"{math.log2(errors[row - 1] / errors[row]):5.2f}" if row else "    -"


def main(argv: list[str] | None = None) -> dict[tuple[str, float], list[float]]:
    parser = common.parser(__doc__)
    parser.add_argument("--depth", type=int, default=5, choices=range(1, 10), help="rows of each table")
    parser.add_argument("--domain", choices=PROBLEMS, help="only this table")
    parser.add_argument("--no-compress", action="store_true", help="one solve for each node, as in the paper")
    args = common.parse(parser, argv)

    domains = [args.domain] if args.domain else list(PROBLEMS)
    recipe, default, sizes = {}, {}, {}
    for domain in domains:
        make_mesh, solution = PROBLEMS[domain]
        common.say(
            f"\n{domain}\n   s  vertices   height  nodes solves        error  rate    published  rate  default rule"
        )
        for row in range(min(args.depth, len(PUBLISHED[domain, 0.25]))):
            V = fd.FunctionSpace(make_mesh(row + 2), "CG", 1)
            sizes.setdefault(domain, []).append(V.dim())
            for s in 0.25, 0.75:
                exact, f = solution(V.mesh(), s)
                load = f * fd.TestFunction(V) * GAUSS
                # The paper's recipe ties the height and the number of nodes to the mesh size.
                rule = BesselQuadrature.for_mesh_size(s, 2.0 ** -(row + 2))
                with FracLap(V, s, quadrature=rule, compress=not args.no_compress) as A:
                    errors, published = recipe.setdefault((domain, s), []), PUBLISHED[domain, s]
                    errors.append(error(A.solve(load), exact))
                # The default sums the whole series, which leaves only the finite element error.
                with FracLap(V, s) as whole:
                    u = whole.solve(load)
                    # The 2 x 2 rule would understate an error that is this small, so it is integrated accurately.
                    default.setdefault((domain, s), []).append(fd.assemble((u - exact) ** 2 * fd.dx(degree=6)) ** 0.5)
                common.say(
                    f"{s:4} {V.dim():9} {rule.height:8.5f} {len(rule):6} {A.stats.shifts:6} {errors[row]:12.5e} "
                    f"{rate(errors, row)} {published[row]:12.5e} {rate(published, row)} {default[domain, s][row]:13.3e}"
                )
        common.ParaView(args, domain).write(u)

    with common.picture(args, "paper_tables", len(domains)) as panels:
        for axes, domain in zip(panels, domains, strict=True):
            for s, colour in (0.25, "C0"), (0.75, "C1"):
                axes.loglog(sizes[domain], recipe[domain, s], colour, label=f"recipe, s = {s}")
                axes.loglog(sizes[domain], default[domain, s], colour + "--", label=f"default, s = {s}")
                axes.loglog(sizes[domain], PUBLISHED[domain, s][: len(sizes[domain])], "k+")
            axes.set(title=f"{domain} (+ published)", xlabel="vertices", ylabel="$L^2$ error")
            axes.legend(fontsize="small")
    return recipe


if __name__ == "__main__":
    main()
