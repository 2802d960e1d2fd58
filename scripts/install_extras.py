"""Install what is missing of some extras of setup.cfg, without this package and without changing what is there."""

import configparser
import re
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path


def canonical(requirement: str) -> str:
    """The name in a requirement, spelt in one way."""
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def main(extras: list[str]) -> None:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parent.parent / "setup.cfg")
    installed = {canonical(each.name): each.version for each in metadata.distributions()}
    wanted = [line for extra in extras for line in setup["options.extras_require"][extra].split()]
    missing = sorted({line for line in wanted if canonical(line) not in installed})
    if not missing:
        return
    print(f"Installing {', '.join(missing)} into {sys.prefix}", flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        # Firedrake is compiled against these.
        compiled = ("firedrake", "mpi4py", "numpy", "petsc4py", "scipy")
        pins.writelines(f"{name}=={installed[name]}\n" for name in compiled if name in installed)
        pins.flush()
        if subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", "-c", pins.name, *missing]):
            sys.exit("If this Firedrake is read-only, put those packages on PYTHONPATH, or deactivate it")


if __name__ == "__main__":
    main([extra for extra in sys.argv[1].split(",") if extra])
