"""Fractional Stokes flow (-Δ)^s u + ∇p = f, div u = 0, in a closed box with a jet, by a Schur complement split."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap, FractionalSolver


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.6, help="the power, at most 1")
    parser.add_argument("--cells", type=int, default=48, help="along each side")
    args = common.parse(parser, argv)

    mesh = fd.UnitSquareMesh(args.cells, args.cells)
    U, Q = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    W, (x, y) = U * Q, fd.SpatialCoordinate(mesh)
    w = fd.Function(W)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    jet = 100 * fd.exp(-100 * ((x - 0.35) ** 2 + (y - 0.6) ** 2))
    F = (fd.inner(FracLap(U, args.s, tol=1e-6)(u), v) - p * fd.div(v) + q * fd.div(u) - jet * v[0]) * fd.dx

    # The Schur complement -div (-Δ)^-s grad has the order of (-Δ)^(1-s). At s = 1 that is the usual mass matrix.
    python = {"ksp_type": "preonly", "pc_type": "python"}
    parameters = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "fieldsplit_0": {**python, "pc_python_type": "firedrake_fraclap.FractionalPC"},
        "fieldsplit_1": {**python, "pc_python_type": "firedrake_fraclap.SobolevPC", "sobolev_s": 1 - args.s},
    }
    pressures = fd.MixedVectorSpaceBasis(W, [W.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    solver = FractionalSolver(F, w, nullspace=pressures, solver_parameters=parameters)
    solver.solve()

    results = {"power": fd.assemble(jet * u[0] * fd.dx), "iterations": solver.snes.getLinearSolveIterations()}
    common.say(f"the jet puts in a power of {results['power']:.6f}; {results['iterations']} iterations")
    velocity, pressure = w.subfunctions
    velocity.rename("u"), pressure.rename("p")
    common.ParaView(args, "stokes").write(velocity, pressure)
    line = np.linspace(0, 1, 61)
    grid = fd.PointEvaluator(mesh, np.reshape(np.meshgrid(line, line), (2, -1)).T).evaluate(velocity)
    with common.picture(args, "stokes", 2) as (left, right):
        common.draw(left, fd.sqrt(fd.inner(u, u)), mesh, "speed and streamlines", cmap="viridis")
        left.streamplot(line, line, *grid.T.reshape(2, len(line), -1), color="w", linewidth=0.6, density=0.9)
        common.draw(right, p, mesh, "p", cmap="RdBu_r")
    return results


if __name__ == "__main__":
    main()
