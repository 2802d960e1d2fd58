"""Run the named benchmarks, or all of them, each in a process of its own."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
NAMES = sorted(path.stem for path in HERE.glob("*.py") if path.stem not in ("hard", "harness", "run"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
    parser.add_argument("--shrink", type=int, default=1, help="divide the cells along each side by this, for a trial")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    environment = {**os.environ, "FRACLAP_BENCH_SHRINK": str(args.shrink)}
    for name in args.names or NAMES:
        print(f"\n== {name}", flush=True)
        launcher = ["mpiexec", "-n", "2"] if name in ("layouts", "two_ranks") else []
        subprocess.run([*launcher, sys.executable, HERE / f"{name}.py"], env=environment, check=True)


if __name__ == "__main__":
    main()
