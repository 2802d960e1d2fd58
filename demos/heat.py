"""The fractional heat equation u' + (-Δ)^s u = 0 by backward Euler, Crank-Nicolson and the exact propagator."""

import math

import common
import firedrake as fd

from firedrake_fraclap import FracLap


def main(argv: list[str] | None = None) -> dict[str, list[float]]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.6, help="the power")
    parser.add_argument("--cells", type=int, default=48, help="along each side")
    args = common.parse(parser, argv)
    n, end = args.cells, 0.1

    V = fd.FunctionSpace(fd.UnitSquareMesh(n, n, quadrilateral=True), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())

    # On this grid the interpolated sines are exact eigenvectors, so the only error is that of the time steps.
    def solution(t: float) -> fd.Function:
        total = 0
        for j, k in (1, 1), (3, 2):
            value = sum(6 * n**2 * (1 - math.cos(i * math.pi / n)) / (2 + math.cos(i * math.pi / n)) for i in (j, k))
            total += fd.Constant(math.exp(-t * value**args.s)) * fd.sin(j * fd.pi * x) * fd.sin(k * fd.pi * y)
        return fd.Function(V, name="u").interpolate(total)

    # One operator serves all methods and step sizes. The steps read their Constants at every call.
    A, dt, half = FracLap(V, args.s), fd.Constant(0), fd.Constant(0)
    implicit, half_implicit, exact = A.resolvent(dt), A.resolvent(half), A.propagator(dt)
    methods = {
        "backward Euler": lambda u: implicit(u, out=u),
        # (1 - z/2)/(1 + z/2) = 2/(1 + z/2) - 1, so Crank-Nicolson needs no apply.
        "Crank-Nicolson": lambda u: u.assign(2 * half_implicit(u) - u),
        "propagator": lambda u: exact(u, out=u),
    }

    counts, errors = [4, 8, 16, 32], {}
    for name, step in methods.items():
        for count in counts:
            dt.assign(end / count)
            half.assign(end / count / 2)
            u = solution(0)
            for _ in common.steps(count):
                step(u)
            errors.setdefault(name, []).append(fd.errornorm(solution(end), u))
        order = "exact" if name == "propagator" else f"order {math.log2(errors[name][-2] / errors[name][-1]):.2f}"
        common.say(f"{name:<16}" + "".join(f"{each:10.2e}" for each in errors[name]) + f"   {order}")

    common.ParaView(args, "heat").write(u, time=end)
    with common.picture(args, "heat", 2) as (left, right):
        common.draw(left, u, V.mesh(), f"u at t = {end}", cmap="magma")
        for name, values in errors.items():
            right.loglog([end / count for count in counts], values, "o-", label=name)
        right.set(xlabel="time step", ylabel="$L^2$ error")
        right.tick_params(axis="x", which="minor", labelbottom=False)
        right.legend(fontsize="small")
    return errors


if __name__ == "__main__":
    main()
