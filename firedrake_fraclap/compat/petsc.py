"""What differs between releases of PETSc, petsctools and PyOP2's compiler. Nothing here imports Firedrake."""

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import petsctools
from mpi4py import MPI
from petsc4py import PETSc

from .releases import upstream_names


@upstream_names("the compiled solver")
def compile_c(source: str, flags: Sequence[str], comm: MPI.Comm) -> ctypes.CDLL:
    """Compile C source, or find it in PyOP2's cache. ``flags`` come after PyOP2's own. Collective."""
    from pyop2.compilation import load

    return load(source, "c", cppargs=tuple(flags), comm=comm)


def is_object_reference(value: object) -> bool:
    """Return whether an option's value is petsctools' key for a Python object, which differs between ranks."""
    return isinstance(value, getattr(petsctools.options, "AppContextKey", ()))


def options_database() -> Any:
    """Return PETSc's options. From petsctools 2026.1 on, they give Python objects back; before, only their text."""
    return getattr(petsctools, "Options", PETSc.Options)()


def not_yet_set(parameters: Mapping[str, Any] | None, prefix: str | None) -> dict[str, Any]:
    """Return the flattened parameters, less those that PETSc's database already has, and so overrides.

    An ``OptionsManager`` of petsctools 2026.0 would delete those from the database.
    """
    flat = petsctools.flatten_parameters(dict(parameters or {}))
    if prefix is None:
        return flat
    database = PETSc.Options(prefix if not prefix or str(prefix).endswith("_") else f"{prefix}_")
    return {key: value for key, value in flat.items() if key not in database}


def is_missing_factor(error: BaseException) -> bool:
    """Return whether an error is ``PETSC_ERR_MISSING_FACTOR``, which petsc4py does not name."""
    return isinstance(error, PETSc.Error) and error.ierr == 92


def never_free(solver: PETSc.KSP | PETSc.PC) -> None:
    """Leak a solver that has failed inside PETSc.

    A multigrid cycle that an error cut short, or Chebyshev after a NaN, holds a vector that it does not own, and
    freeing that again would end the process.
    """
    solver.incRef()


@contextmanager
def never_free_if_broken(ksp: PETSc.KSP) -> Iterator[None]:
    """Apply :func:`never_free` to a KSP if the block raises, or leaves it with a NaN or a failed preconditioner."""
    try:
        yield
    except Exception:
        never_free(ksp)
        raise
    reasons = PETSc.KSP.ConvergedReason
    if ksp.getConvergedReason() in (reasons.DIVERGED_NANORINF, reasons.DIVERGED_PCSETUP_FAILED):
        never_free(ksp)


def keep_an_object_on(comm: MPI.Comm) -> None:
    """Leak one vector on each rank. PETSc hangs at exit if only some ranks still have an object on its world."""
    if comm.size > 1 and comm == PETSc.COMM_WORLD.tompi4py():
        PETSc.Vec().create(comm).incRef()
