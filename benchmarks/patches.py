"""What the patches cost programs that call no operator: their taped steps with the patches, over those without."""

import os
import subprocess
import sys
import time

import numpy as np

STEPS, ROUNDS = 300, 5


def run() -> None:
    import firedrake as fd
    from checkpoint_schedules import Revolve
    from firedrake.adjoint import continue_annotation
    from pyadjoint import set_working_tape

    from firedrake_fraclap import FracLap  # noqa: F401  (this applies the patches)

    mesh = fd.UnitSquareMesh(16, 16)
    V, X = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)
    u, other = fd.Function(V).assign(1.0), fd.Function(V).assign(1.0)
    load = fd.inner(fd.Function(X).assign(1.0), fd.TestFunction(X)) * fd.dx
    loops = {
        "interpolate": lambda: other.interpolate(fd.sin(u)),
        "interpolate in place": lambda: u.interpolate(fd.sin(u)),
        "the same under Revolve": lambda: u.interpolate(fd.sin(u)),
        "zero a component of a new load": lambda: fd.assemble(load).sub(0).zero(),
    }
    continue_annotation()
    for name, step in loops.items():
        with set_working_tape():
            step()
        with set_working_tape() as tape:
            if "Revolve" in name:
                tape.enable_checkpointing(Revolve(STEPS, 10))
            start = time.perf_counter()
            for _ in tape.timestepper(iter(range(STEPS))):
                step()
            print(f"{name}: {(time.perf_counter() - start) / STEPS}")


def times(patches: str) -> dict[str, float]:
    environment = {**os.environ, "FRACLAP_PATCHES": patches}
    lines = subprocess.check_output([sys.executable, __file__, "run"], env=environment, text=True).splitlines()
    return {name: float(seconds) for name, seconds in (line.split(": ") for line in lines)}


def main() -> None:
    rounds = [(times("0"), times("1")) for _ in range(ROUNDS)]
    for name in rounds[0][0]:
        plain, patched = np.array([[each[name] for each in pair] for pair in rounds]).T
        print(f"{name:<32} {1e3 * np.median(plain):5.2f} ms a step, and {np.median(patched / plain):.2f} times that")


if __name__ == "__main__":
    run() if sys.argv[1:] else main()
