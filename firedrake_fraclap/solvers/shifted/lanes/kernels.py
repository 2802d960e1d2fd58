"""The compiled loops of ``kernels.c``, and the structures that they take."""

import ctypes
from collections.abc import Callable
from importlib import resources

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from ....checks import warn
from ....compat.petsc import compile_c
from ....parallel.collective import everyone
from ....quadrature.scheme import BATCH

ENTRY = np.dtype([("column", np.int32), ("k", np.float32), ("m", np.float32)])

# PyOP2 asks for -ffast-math, with which some compilers make the loading of a library flush denormals in the whole
# process. A later flag wins.
_FLAGS = ("-fno-fast-math", "-ffp-contract=fast")
_ALIGNMENT = 64
_failure = ""  # why this process does without the loops


class _Structure(ctypes.Structure):
    """A C structure whose pointers are given as arrays, which it keeps alive."""

    def __init__(self, **fields: NDArray | int) -> None:
        self.arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        super().__init__(**{**fields, **{name: array.ctypes.data for name, array in self.arrays.items()}})


def _pointers(*names: str) -> list[tuple[str, type[ctypes.c_void_p]]]:
    return [(name, ctypes.c_void_p) for name in names]


class CompressedRows(_Structure):
    """``K`` and ``M`` in compressed rows."""

    _fields_ = [("rows", ctypes.c_int64), *_pointers("start", "column", "k", "m")]


class Level(_Structure):
    """A level of the cycle in floats: the parts of ``K`` and ``M`` that a sweep uses, and its vectors."""

    _fields_ = [
        ("rows", ctypes.c_int64),
        *_pointers("lower_start", "lower", "outer_start", "outer", "pivots", "shifts", "load", "x", "rest"),
    ]


class Interpolation(_Structure):
    """``P`` in compressed rows."""

    _fields_ = _pointers("start", "column", "weight")


class Update(_Structure):
    """``r -= alpha q``, after which the finest level's load is ``scale r``."""

    _fields_ = _pointers("r", "q", "alpha", "scale")


class _Vector:
    """The type of an argument that comes from :func:`lanes`."""

    @staticmethod
    def from_param(array: NDArray) -> ctypes.c_void_p:
        return ctypes.c_void_p(array.__array_interface__["data"][0])


class Kernels:
    """The functions of ``kernels.c``, with the same names and arguments."""

    def __init__(self, library: ctypes.CDLL) -> None:
        def declare(name: str, *arguments: type) -> Callable[..., None]:
            function = getattr(library, name)
            function.argtypes, function.restype = arguments, None
            return function

        matrices, level, interpolation, update = map(ctypes.POINTER, (CompressedRows, Level, Interpolation, Update))
        rows, number, vector = ctypes.c_int64, ctypes.c_double, _Vector
        self.split = declare("split", matrices, number, number, level)
        self.halve = declare("halve", matrices, matrices, matrices)
        self.sweep_down = declare("sweep_down", level, update, rows)
        self.subtract_outer = declare("subtract_outer", level)
        self.restrict_residual = declare("restrict_residual", level, interpolation, vector)
        self.add_correction = declare("add_correction", level, interpolation, vector)
        self.sweep_up = declare("sweep_up", level, vector)
        self.update_solution = declare("update_solution", rows, *[vector] * 3)
        self.advance = declare("advance", matrices, *[vector] * 8)
        self.add_outer = declare("add_outer", matrices, *[vector] * 4)
        self.project = declare("project", matrices, *[vector] * 3)
        self.weigh = declare("weigh", rows, *[vector] * 3)


def load_kernels(comm: MPI.Comm) -> Kernels:
    """Compile the loops, or find them in PyOP2's cache. Collective."""
    source = resources.files(__package__).joinpath("kernels.c").read_text(encoding="utf-8")
    return Kernels(compile_c(source, _FLAGS, comm))


def can_load_kernels(comm: MPI.Comm) -> bool:
    """Return whether all ranks can load the loops. If not, warn once and never retry: PyOP2's caches may disagree."""
    global _failure
    known = everyone(comm, bool(_failure))
    if not any(known):
        try:
            load_kernels(comm)
        except Exception as error:
            _failure = f"{type(error).__name__}: {' '.join(str(error).split())}"
    _failure = next(filter(None, everyone(comm, _failure)), "")
    if _failure and not all(known):  # on all ranks, since a warning may raise
        warn(f"the compiled solver cannot be built, so a slower KSP solves each shift. {_failure}", RuntimeWarning)
    return not _failure


def lanes(rows: int | None = None, dtype: DTypeLike = np.float64) -> NDArray:
    """Return zeros, aligned as the loops need: a number for each lane, or ``rows`` rows of those."""
    size = (1 if rows is None else rows) * BATCH * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    values = memory[start : start + size].view(dtype)
    return values if rows is None else values.reshape(rows, BATCH)
