"""Whittle-Matérn random fields of any smoothness ν, from (κ² - Δ)^((ν + 1)/2) u = white noise on a torus."""

import math

import common
import firedrake as fd
from firedrake.adjoint import WhiteNoiseGenerator

from firedrake_fraclap import FracLap


def main(argv: list[str] | None = None) -> dict[float, float]:
    parser = common.parser(__doc__)
    parser.add_argument("--nu", type=float, nargs="+", default=[0.7, 1.3, 2.4], help="the smoothnesses")
    parser.add_argument("--kappa", type=float, default=20.0, help="the inverse length scale")
    parser.add_argument("--cells", type=int, default=96, help="along each side")
    parser.add_argument("--samples", type=int, default=60, help="for the variance")
    args = common.parse(parser, argv)

    V = fd.FunctionSpace(fd.PeriodicUnitSquareMesh(args.cells, args.cells), "CG", 1)
    white_noise = WhiteNoiseGenerator(V, seed=1)
    powers = [(nu + 1) / 2 for nu in args.nu]
    A = FracLap(V, powers[0], reaction=args.kappa**2, tol=1e-4)

    # White noise is no function, but it has a load vector, and a Cofunction is a valid right-hand side.
    # solve_many turns each sample into a field of every smoothness with one set of solves.
    variances = dict.fromkeys(args.nu, 0.0)
    for _ in common.steps(args.samples, "sample"):
        fields = dict(zip(args.nu, A.solve_many(white_noise.sample(), powers), strict=True))
        for nu, field in fields.items():
            variances[nu] += fd.norm(field) ** 2 / args.samples

    # In the plane the variance is 1 / (4π ν κ^2ν). The mesh lacks the shortest waves, which rough fields miss most.
    ratios = {}
    for nu, field in fields.items():
        known = 1 / (4 * math.pi * nu * args.kappa ** (2 * nu))
        ratios[nu] = variances[nu] / known
        common.say(f"nu = {nu}: variance {variances[nu]:.3e}, known {known:.3e}, ratio {ratios[nu]:.3f}")
        field.assign(field / math.sqrt(known))
        field.rename(f"nu_{nu}")

    common.ParaView(args, "matern").write(*fields.values())
    with common.picture(args, "matern", len(fields)) as panels:
        for axes, (nu, field) in zip(panels, fields.items(), strict=True):
            common.draw(axes, field, V.mesh(), f"$\\nu$ = {nu}", cmap="viridis", vmin=-3, vmax=3)
    return ratios


if __name__ == "__main__":
    main()
