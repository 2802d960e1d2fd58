"""Peak memory of a gradient through many steps, with and without Revolve. Each case runs in a process of its own."""

import subprocess
import sys


def run(steps: int, scheduled: bool) -> None:
    import firedrake as fd
    from checkpoint_schedules import Revolve
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, get_working_tape
    from harness import peak_mebibytes, space

    from firedrake_fraclap import FracLap

    V, tape = space(2, 256), get_working_tape()
    if scheduled:
        tape.enable_checkpointing(Revolve(steps, 10), gc_timestep_frequency=10)
    continue_annotation()
    s, u = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=0.5), fd.Function(V).assign(fd.Constant(1))
    # The default would change to factors after some steps, and so hide what the tape holds.
    step = FracLap(V, s, tol=1e-2, solver_parameters={"pc_type": "cholesky"}).resolvent(1e-3)
    for _ in tape.timestepper(iter(range(steps))):
        step(u, out=u)
    slope = ReducedFunctional(fd.assemble(u**2 * fd.dx), Control(s)).derivative().dat.data_ro[0]
    print(slope, peak_mebibytes())


def main() -> None:
    for scheduled, name in (0, "no schedule"), (1, "Revolve"):
        for steps in 50, 200:
            slope, peak = map(
                float, subprocess.check_output([sys.executable, __file__, str(steps), str(scheduled)]).split()
            )
            print(f"{name:<12} {steps:3} steps: {peak:4.0f} MiB, dJ/ds = {slope:.6f}", flush=True)


if __name__ == "__main__":
    run(int(sys.argv[1]), sys.argv[2] == "1") if sys.argv[1:] else main()
