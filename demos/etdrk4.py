"""Fourth-order exponential Runge-Kutta for Fisher's equation u' + (-εΔ)^s u = u(1 - u), with natural boundaries."""

import common
import firedrake as fd
import numpy as np

from firedrake_fraclap import FracLap

END = 3.0


def integrate(A: FracLap, start: fd.Function, steps: int) -> fd.Function:
    """The scheme ETDRK4 of Cox and Matthews, written in the functions φ_k(-h Lˢ)."""
    h, V = END / steps, start.function_space()
    half, half_phi, whole = A.propagator(h / 2), A.phi(1, h / 2), A.propagator(h)
    phi1, phi2, phi3 = (A.phi(k, h) for k in (1, 2, 3))

    def reaction(v: fd.Function) -> fd.Function:
        return fd.Function(V).interpolate(v * (1 - v))

    def stage(decayed: fd.Function, forcing: fd.Function) -> fd.Function:
        return fd.Function(V).assign(decayed + h / 2 * half_phi(forcing))

    u = start.copy(deepcopy=True)
    for _ in range(steps):
        decayed, n1 = half(u), reaction(u)
        a = stage(decayed, n1)
        n2 = reaction(a)
        n3 = reaction(stage(decayed, n2))
        n4 = reaction(stage(half(a), 2 * n3 - n1))
        u.assign(whole(u) + h * (phi1(n1) + phi2(2 * (n2 + n3) - 3 * n1 - n4) + 4 * phi3(n1 - n2 - n3 + n4)))
    return u


def main(argv: list[str] | None = None) -> list[float]:
    parser = common.parser(__doc__)
    parser.add_argument("--s", type=float, default=0.7, help="the power")
    parser.add_argument("--cells", type=int, default=48, help="along each side")
    args = common.parse(parser, argv)

    V = fd.FunctionSpace(fd.UnitSquareMesh(args.cells, args.cells), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    start = fd.Function(V).interpolate(0.5 * (fd.cos(fd.pi * x / 2) * fd.cos(fd.pi * y / 2)) ** 12)
    A = FracLap(V, args.s, coefficient=3e-3, bcs=None, tol=1e-10)

    # Each run is compared with the next finer one.
    counts = [3, 6, 12, 24, 48]
    runs = [integrate(A, start, steps) for steps in counts]
    errors = [fd.errornorm(coarse, fine) for coarse, fine in zip(runs, runs[1:], strict=False)]
    orders = ", ".join(f"{order:.2f}" for order in -np.diff(np.log2(errors)))
    common.say(f"errors from {errors[0]:.1e} to {errors[-1]:.1e}, with orders {orders}")

    common.ParaView(args, "etdrk4").write(runs[-1])
    with common.picture(args, "etdrk4", 2) as (left, right):
        common.draw(left, runs[-1], V.mesh(), f"t = {END:g}", cmap="viridis")
        sizes = END / np.array(counts[:-1])
        right.loglog(sizes, errors, "o-", label="ETDRK4")
        right.loglog(sizes, errors[-1] / 2 * (sizes / sizes[-1]) ** 4, "k:", label="order 4")
        right.set(xlabel="step size", ylabel="error")
        right.set_xticks(sizes, [f"{size:g}" for size in sizes])
        right.set_xticks([], minor=True)
        right.legend(loc="upper left")
    return errors


if __name__ == "__main__":
    main()
