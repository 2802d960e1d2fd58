"""The paper's strong and weak scaling tests. Run under mpiexec: 1, 2, 4, ... of the ranks are timed in turn."""

import time

import common
import firedrake as fd
import numpy as np
from mpi4py import MPI

from firedrake_fraclap import BesselQuadrature, FracLap

S, HEIGHT = 0.25, 10.0


def timed(comm: MPI.Intracomm, cells: int, nodes: int, compress: bool) -> tuple[float, fd.Function]:
    """Seconds for everything from the rule on, and the solution."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    f = (2 * fd.pi**2) ** S * fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    FracLap(V, S, tol=1e-2).solve(f)  # compiles the kernels
    comm.barrier()
    start = time.perf_counter()
    # One group for each rank is the paper's layout: every rank holds the whole problem and solves its own shifts.
    rule, groups = BesselQuadrature(S, HEIGHT, nodes), None if compress else comm.size
    u = FracLap(V, S, quadrature=rule, compress=compress, groups=groups, progress=not compress).solve(f)
    return comm.allreduce(time.perf_counter() - start, op=MPI.MAX), u


def wait_for_all() -> None:
    """A barrier in which idle ranks sleep, so that they take nothing from the timed ones."""
    request = MPI.COMM_WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.05)


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = common.parser(__doc__)
    parser.add_argument("--nodes", type=int, default=4000, help="the paper has 32000")
    parser.add_argument("--cells", type=int, default=256, help="along each side")
    parser.add_argument("--rounds", type=int, default=1, help="repeat the turns, and report medians")
    args = common.parse(parser, argv)
    if args.rounds < 1:
        parser.error("--rounds must be at least 1")

    world = MPI.COMM_WORLD
    counts = sorted({min(2**k, world.size) for k in range(world.size.bit_length() + 1)})
    strong, weak = [], []
    comms = {ranks: world.Split(0 if world.rank < ranks else MPI.UNDEFINED) for ranks in counts}
    for ranks, comm in list(comms.items()) * args.rounds:
        if world.rank < ranks:
            seconds, u = timed(comm, args.cells, args.nodes, compress=False)
            strong.append(seconds)
            weak.append(timed(comm, args.cells, args.nodes * ranks, compress=False)[0] if ranks > 1 else seconds)
        wait_for_all()
    times = np.reshape(world.bcast((strong, weak)), (2, args.rounds, len(counts)))
    strong, weak = np.median(times, axis=1)
    speed_ups, efficiencies = np.median(times[..., :1] / times, axis=1)

    common.say(f"{(args.cells + 1) ** 2:,} unknowns, {args.nodes:,} nodes (times the ranks for weak scaling)")
    common.say("ranks   strong: time  speed-up   weak: time  efficiency")
    for row in zip(counts, strong, speed_ups, weak, efficiencies, strict=True):
        common.say("{:5} {:12.2f} s {:9.2f} {:10.2f} s {:11.2f}".format(*row))

    # Compression gives the same sum from a few shifts, however many nodes it has.
    compressed = {nodes: timed(world, args.cells, nodes, compress=True) for nodes in (args.nodes, 32_000)}
    for nodes, (seconds, _) in compressed.items():
        common.say(f"{nodes:,} nodes with compression, {world.size} rank(s): {seconds:.2f} s")
    norm = fd.norm(u)
    difference = abs(fd.norm(compressed[args.nodes][1]) - norm) / norm
    common.say(f"relative difference in norm from the uncompressed answer: {difference:.1e}")

    common.ParaView(args, "scaling").write(u)
    with common.picture(args, "scaling", 2) as (left, right):
        left.plot(counts, counts, "k:", counts, speed_ups, "o-")
        left.set(title="strong scaling", xlabel="ranks", ylabel="speed-up", xticks=counts)
        right.plot(counts, [1] * len(counts), "k:", counts, efficiencies, "o-")
        right.set(title="weak scaling", xlabel="ranks", ylabel="efficiency", xticks=counts, ylim=(0, 1.3))
    return {"norm": norm, "difference": difference}


if __name__ == "__main__":
    main()
