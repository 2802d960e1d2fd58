"""Peak memory at a million unknowns. Each case runs in a process of its own."""

import subprocess
import sys

CASES = (
    "Poisson",
    "default rule",
    "32,000 nodes, compressed",
    "100 nodes, one solve each",
    "400 nodes, one solve each",
)


def run(case: str) -> None:
    from harness import first_solve, peak_mebibytes, poisson, space

    from firedrake_fraclap import BesselQuadrature

    V = space(2, 1024)
    if case == "Poisson":
        poisson(V)
    elif case == "default rule":
        first_solve(V, 0.5)
    else:
        rule = BesselQuadrature(0.5, 10.0, int(case.split()[0].replace(",", "")))
        first_solve(V, 0.5, quadrature=rule, compress="compressed" in case)
    print(peak_mebibytes())


def main() -> None:
    peaks = []
    for case in CASES:
        peaks.append(float(subprocess.check_output([sys.executable, __file__, case]).split()[-1]))
        print(f"{case:<28}{peaks[-1]:6.0f} MiB, {peaks[-1] / peaks[0]:.2f} of Poisson's", flush=True)


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else main()
