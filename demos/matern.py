"""Matérn random fields of several smoothnesses on a disc, and their variance up to its edge and in a narrow inlet."""

import argparse

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import MaternCovariance


def variance_at(B: MaternCovariance, point: tuple[float, float]) -> float:
    """Exactly, as δ·B δ for the functional δ that takes the value at a point."""
    V = B.function_space()
    here = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [point]), "DG", 0)
    delta = fd.assemble(fd.interpolate(fd.TestFunction(V), fd.Cofunction(here.dual()).assign(1.0)))
    return fd.assemble(fd.action(delta, B.apply_action(delta)))


def inlet(args: argparse.Namespace) -> dict[tuple[float, str], list[float]]:
    """A bay that narrows to 1/40 of a length. The Robin condition is made for an open coast, so it drains the inlet."""
    mesh = fd.RectangleMesh(args.cells, args.cells // 4, 2, 1)
    x, y = mesh.coordinates.dat.data.T
    y[:] = (y - 0.5) * (0.01 + 0.99 / (1 + np.exp(10 * (x - 0.8))))
    V, nu, length = fd.FunctionSpace(mesh, "CG", 1), 2.5, 0.4
    plain = MaternCovariance(V, nu, length, tol=1e-3)  # it warns of the inlet
    normalised = MaternCovariance(V, nu, length, normalise=True, seed=1, tol=1e-3)
    variance, field, along = plain.variance(), normalised.sample(), np.linspace(0.01, 1.99, args.points)
    covariances = {"inlet": plain, "normalised inlet": normalised}
    variances = {(nu, name): [variance_at(B, (at, 0)) for at in along] for name, B in covariances.items()}
    for (_, name), values in variances.items():
        common.say(f"{name}: variance from {min(values):.3f} to {max(values):.3f} along the axis")

    with common.picture(args, "matern_inlet", 3) as (left, middle, right):
        common.draw(left, variance, mesh, "variance, not normalised", cmap="viridis", vmin=0)
        common.draw(middle, field, mesh, "a normalised sample", cmap="viridis", vmin=-3, vmax=3)
        for axes in left, middle:
            axes.set_yticks([])
        for (_, name), values in variances.items():
            right.plot(along, values, label=name)
        right.set(xlabel="x", ylabel="variance on the axis", ylim=(0, None))
        right.legend(loc="lower left")
    return variances


def main(argv: list[str] | None = None) -> dict[tuple[float, str], list[float]]:
    parser = common.parser(__doc__)
    parser.add_argument("--nu", type=float, nargs="+", default=[0.7, 1.3, 2.4], help="the smoothnesses")
    parser.add_argument("--kappa", type=float, default=8.0, help="the inverse length scale, √(2ν) / length")
    parser.add_argument("--cells", type=int, default=128, help="along a diameter, rounded down to a power of 2")
    parser.add_argument("--samples", type=int, default=20, help="for the mean of u²")
    parser.add_argument("--points", type=int, default=25, help="along the inlet, at which the variance is drawn")
    parser.add_argument("--no-inlet", action="store_true", help="show only the disc")
    args = common.parse(parser, argv)

    mesh = fd.UnitDiskMesh(int(np.log2(args.cells)) - 1)
    V, area = fd.FunctionSpace(mesh, "CG", 1), fd.assemble(1 * fd.dx(mesh))
    radii = 1 - np.linspace(0, 1, 9) ** 2
    fields, variances = {}, {}
    for nu in args.nu:
        B = MaternCovariance(V, nu, length=np.sqrt(2 * nu) / args.kappa, seed=1, tol=1e-4)
        fields[nu] = B.sample(tensor=fd.Function(V, name=f"nu_{nu}"))
        mean = np.mean([fd.norm(B.sample()) ** 2 / area for _ in common.steps(args.samples, "sample")])
        variances[nu, "robin"] = [variance_at(B, (radius, 0)) for radius in radii]
        edge, centre = variances[nu, "robin"][0], variances[nu, "robin"][-1]
        common.say(f"nu = {nu}: variance {centre:.3f} at the centre and {edge:.3f} on the edge; mean of u² {mean:.2f}")

    # A natural boundary reflects the field, which doubles its variance there.
    B = MaternCovariance(V, nu, length=np.sqrt(2 * nu) / args.kappa, boundary="natural", tol=1e-4)
    variances[nu, "natural"] = [variance_at(B, (radius, 0)) for radius in radii]

    common.ParaView(args, "matern").write(*fields.values())
    with common.picture(args, "matern", len(fields) + 1) as (*panels, last):
        for axes, (nu, field) in zip(panels, fields.items(), strict=True):
            common.draw(axes, field, mesh, f"$\\nu$ = {nu}", cmap="viridis", vmin=-3, vmax=3)
        for (nu, boundary), values in variances.items():
            last.plot(radii, values, label=f"$\\nu$ = {nu}, {boundary}")
        last.set(xlabel="radius", ylabel="variance")
        last.legend(loc="upper left")
    return variances if args.no_inlet else variances | inlet(args)


if __name__ == "__main__":
    main()
