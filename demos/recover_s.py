"""Recover the power s from a noisy picture of fractional diffusion, by gradient descent with firedrake.adjoint."""

import common
import firedrake as fd
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape

from firedrake_fraclap import FracLap


def main(argv: list[str] | None = None) -> list[float]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.63, help="the power that makes the data")
    parser.add_argument("--guess", type=float, default=0.3, help="where the descent starts")
    parser.add_argument("--noise", type=float, default=0.01, help="its standard deviation")
    parser.add_argument("--cells", type=int, default=48, help="along each side")
    args = common.parse(parser, argv)

    mesh = fd.UnitSquareMesh(args.cells, args.cells)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    x, y = fd.SpatialCoordinate(mesh)
    start = fd.conditional(fd.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25, 1.0, 0.0)

    # A power that is to be differentiated is a Function on the real space.
    s = fd.Function(R, val=args.s)
    step = FracLap(V, s).propagator(0.02)

    def model() -> fd.Function:
        return step(step(step(start)))

    data = fd.Function(V, name="data").assign(model() + fd.RandomGenerator(fd.PCG64(seed=1)).normal(V, 0, args.noise))

    # Tape one run. The reduced functional replays it for any s, and runs it backwards for the gradient.
    s.assign(args.guess)
    with set_working_tape():
        continue_annotation()
        misfit = ReducedFunctional(fd.assemble((model() - data) ** 2 * fd.dx), Control(s))
        pause_annotation()

    path, slopes = [args.guess], []
    for _ in common.steps(25, "iteration"):
        value = misfit(fd.Function(R, val=path[-1]))
        slopes.append(misfit.derivative().dat.data_ro.item())
        common.say(f"s = {path[-1]:.6f}   misfit {value:.4e}   gradient {slopes[-1]:+.2e}")
        # The step length is Barzilai and Borwein's, from the last two gradients. No step is longer than 0.1.
        length = abs((path[-1] - path[-2]) / (slopes[-1] - slopes[-2])) if len(path) > 1 else 1e6
        path.append(max(path[-1] - max(-0.1, min(length * slopes[-1], 0.1)), 0.01))
        if abs(path[-1] - path[-2]) < 1e-5:
            break
    common.say(f"recovered s = {path[-1]:.4f}; the data came from s = {args.s}")

    common.ParaView(args, "recover_s").write(data)
    with common.picture(args, "recover_s", 2) as (left, right):
        common.draw(left, data, mesh, "data", cmap="magma")
        right.plot(path, "o-", [args.s] * len(path), "k:")
        right.set(xlabel="iteration", ylabel="s")
    return path


if __name__ == "__main__":
    main()
