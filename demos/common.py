"""What all demos share: the command line, printing, and pictures that work on any number of ranks."""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

ROOT = fd.COMM_WORLD.rank == 0


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every demo has."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter, allow_abbrev=False
    )
    result.add_argument("--output", type=Path, default=Path("output"), help="the only folder that is written to")
    result.add_argument("--paraview", action="store_true", help="also write a .pvd file (needs the vtk package)")
    return result


def parse(demo: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the demo's options. Options with one dash, such as -log_view, are left to PETSc with their values."""
    ours, petsc_value = [], False
    for word in sys.argv[1:] if argv is None else argv:
        petsc_option = word[:1] == "-" and word[1:2].isalpha() and word != "-h"
        if not petsc_option and not (petsc_value and not word.startswith("--")):
            ours.append(word)
        petsc_value = petsc_option
    # PETSc has read the command line too, and would report our options as unused.
    for word in ours:
        if word.startswith("--"):
            fd.PETSc.Options().delValue(word)
    return demo.parse_args(ours)


def say(text: object = "") -> None:
    """Print once."""
    if ROOT:
        print(text, flush=True)


def steps(count: int, label: str = "step") -> Iterator[int]:
    """Count from 1 to ``count``, with a line of progress every few seconds."""
    last = time.monotonic()
    for step in range(1, count + 1):
        yield step
        if time.monotonic() - last > 3:
            last = time.monotonic()
            say(f"  {label} {step} of {count}")


class ParaView:
    """A .pvd file if --paraview was given, and else nothing."""

    def __init__(self, args: argparse.Namespace, name: str) -> None:
        self._file = fd.VTKFile(str(args.output / f"{name}.pvd")) if args.paraview else None

    def write(self, *functions: fd.Function, time: float = 0.0) -> None:
        """Add one time level."""
        if self._file is not None:
            self._file.write(*functions, time=time)


@contextmanager
def picture(args: argparse.Namespace, name: str, panels: int) -> Iterator[list[Any]]:
    """A row of axes, which rank 0 saves as ``name.png``."""
    figure = Figure(figsize=(4.2 * panels, 3.5), layout="constrained")
    yield list(figure.subplots(1, panels, squeeze=False)[0])
    if ROOT:
        args.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(args.output / f"{name}.png", dpi=90)
    say(f"Wrote {args.output / name}.png")


def random_waves(mesh: fd.MeshGeometry, wavenumber: float, amplitude: float) -> Any:
    """A sum of plane waves. Unlike random values, it is the same on any number of ranks."""
    x, y = fd.SpatialCoordinate(mesh)
    waves = np.random.default_rng(1).uniform(-1, 1, (12, 3)) * [wavenumber, wavenumber, np.pi]
    return sum(amplitude * fd.sin(a * x + b * y + c) for a, b, c in map(fd.Constant, waves))


def at_corners(mesh: fd.MeshGeometry, *fields: Any) -> np.ndarray | None:
    """On rank 0, the values of the fields and then of the coordinates, by cell and corner."""
    corners = fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", 1, variant="equispaced")
    cells = corners.cell_node_map().values
    everything = (*fields, *fd.SpatialCoordinate(mesh))
    parts = mesh.comm.gather([fd.Function(corners).interpolate(each).dat.data_ro[cells] for each in everything])
    return np.concatenate(parts, axis=1) if ROOT else None


def draw_cells(axes: Any, mesh: fd.MeshGeometry, title: str) -> None:
    """Draw the edges of a mesh of triangles."""
    if (corners := at_corners(mesh)) is not None:
        x, y = corners
        axes.triplot(x.ravel(), y.ravel(), np.arange(x.size).reshape(-1, 3), color="k", linewidth=0.3)
        axes.set(title=title, aspect="equal")


def draw(axes: Any, field: Any, mesh: fd.MeshGeometry, title: str, **style: Any) -> None:
    """Draw a scalar field from all ranks. Of a 3D mesh, the cells that the plane of middle z cuts are shown."""
    if (corners := at_corners(mesh, field)) is None:
        return
    values, x, *rest = corners
    axes.set_title(title)
    if not rest:
        axes.plot(x.T, values.T, "C0")
        return
    if len(rest) == 2:
        middle = (rest[1].min() + rest[1].max()) / 2
        cut = (rest[1].min(axis=1) <= middle) & (middle <= rest[1].max(axis=1))
        values, x, rest = values[cut], x[cut], [rest[0][cut]]
    count = x.shape[1]
    triangles = (count * np.arange(len(x))[:, None, None] + [[i, i + 1, i + 2] for i in range(count - 2)]).reshape(
        -1, 3
    )
    image = axes.tripcolor(x.ravel(), rest[0].ravel(), triangles, values.ravel(), shading="gouraud", **style)
    axes.set_aspect("equal")
    axes.figure.colorbar(image, shrink=0.85)
