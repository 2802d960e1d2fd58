"""Kriging: the mean of a Matérn field given noisy values at scattered points, and samples that honour those."""

from typing import Any

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import MaternCovariance


def point_values(V: Any, points: np.ndarray) -> list[fd.Cofunction]:
    """For each point, the functional that takes a field's value there: a row of the observation operator H."""
    cloud = fd.VertexOnlyMesh(V.mesh(), points)
    weights, rows = fd.Cofunction(fd.FunctionSpace(cloud, "DG", 0).dual()), []
    for point in points:
        weights.dat.data[:] = np.isclose(cloud.coordinates.dat.data_ro, point, rtol=0, atol=1e-12).all(axis=1)
        rows.append(fd.assemble(fd.interpolate(fd.TestFunction(V), weights)))
    return rows


def main(argv: list[str] | None = None) -> dict[str, Any]:
    parser = common.parser(__doc__)
    parser.add_argument("--cells", type=int, default=64, help="along each side")
    parser.add_argument("--points", type=int, default=40, help="the number of observations")
    parser.add_argument("--noise", type=float, default=0.05, help="their standard error")
    parser.add_argument("--samples", type=int, default=2, help="the number of conditional samples")
    args = common.parse(parser, argv)

    mesh = fd.UnitSquareMesh(args.cells, args.cells)
    V, rng = fd.FunctionSpace(mesh, "CG", 1), np.random.default_rng(0)
    B = MaternCovariance(V, smoothness=1.5, length=0.25, seed=1)
    points = rng.uniform(0.02, 0.98, (args.points, 2))
    H = point_values(V, points)

    def observe(field: fd.Function) -> np.ndarray:
        return np.array([row.dat.inner(field.dat) for row in H])

    def measure(field: fd.Function) -> np.ndarray:
        return observe(field) + args.noise * rng.standard_normal(args.points)

    # One action for each point gives the columns of B Hᵀ, and with them the covariance of the data, H B Hᵀ + R.
    columns = [B.apply_action(row) for row in H]
    gram = np.array([observe(column) for column in columns]) + args.noise**2 * np.eye(args.points)

    def krige(values: np.ndarray) -> fd.Function:
        """B Hᵀ (H B Hᵀ + R)⁻¹ values."""
        result = fd.Function(V, name="mean")
        result.dat.data[:] = np.linalg.solve(gram, values) @ [column.dat.data_ro for column in columns]
        return result

    truth = B.sample(tensor=fd.Function(V, name="truth"))
    data = measure(truth)
    mean, samples = krige(data), []
    for _ in range(args.samples):
        # A free sample, corrected by kriging what its own measurements miss of the data, has the posterior's law.
        free = B.sample()
        samples.append(free.assign(free + krige(data - measure(free))))
    common.say(f"the mean is {fd.errornorm(truth, mean):.2f} from the truth, whose norm is {fd.norm(truth):.2f}")

    common.ParaView(args, "kriging").write(truth, mean)
    shown = [("truth", truth), ("posterior mean", mean), *(("a conditional sample", each) for each in samples[:2])]
    with common.picture(args, "kriging", len(shown)) as panels:
        for axes, (title, field) in zip(panels, shown, strict=True):
            common.draw(axes, field, mesh, title, cmap="viridis", vmin=-3, vmax=3)
            axes.plot(*points.T, "k.", markersize=4)
    return {"points": points, "data": data, "mean": mean, "samples": samples}


if __name__ == "__main__":
    main()
