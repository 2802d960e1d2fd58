"""The spectral fractional Laplacian for Firedrake: ``u = FracLap(V, s).solve(f)``."""

from __future__ import annotations

import re
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

from .checks import AccuracyWarning
from .quadrature.bessel import BesselQuadrature

if TYPE_CHECKING:
    from .covariance import MaternCovariance
    from .laplacian import FracLap, SpectralFractionalLaplacian
    from .preconditioners.fractional import MATFREE_PARAMETERS, FractionalPC
    from .preconditioners.sobolev import SobolevPC
    from .solvers.shifted.options import AMG_PARAMETERS
    from .variational.solver import FractionalSolver

__version__ = "0.1.0"

__all__ = [
    "AMG_PARAMETERS",
    "MATFREE_PARAMETERS",
    "AccuracyWarning",
    "BesselQuadrature",
    "FracLap",
    "FractionalPC",
    "FractionalSolver",
    "MaternCovariance",
    "SobolevPC",
    "SpectralFractionalLaplacian",
]

_OLDEST_FIREDRAKE = (2026, 10)

# Imported at first use, so that the quadrature works without Firedrake and does not start MPI.
_NEEDS_FIREDRAKE = {
    "AMG_PARAMETERS": ".solvers.shifted.options",
    "MATFREE_PARAMETERS": ".preconditioners.fractional",
    "FracLap": ".laplacian",
    "FractionalPC": ".preconditioners.fractional",
    "FractionalSolver": ".variational.solver",
    "MaternCovariance": ".covariance",
    "SobolevPC": ".preconditioners.sobolev",
    "SpectralFractionalLaplacian": ".laplacian",
}


def __getattr__(name: str) -> Any:
    if name not in _NEEDS_FIREDRAKE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import_module("firedrake")  # first, for it passes the command line to PETSc
    except ImportError as error:
        raise ImportError(
            f"{name} needs Firedrake, which this Python cannot import ({error}). Activate your Firedrake environment, "
            "or install one: see https://www.firedrakeproject.org/install.html, or run `make env` in a clone of "
            "firedrake-fraclap"
        ) from error
    _check_version()
    return getattr(import_module(_NEEDS_FIREDRAKE[name], __name__), name)


def _check_version() -> None:
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return  # a source tree on the path says nothing of its version
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_FIREDRAKE:
        raise ImportError(
            f"firedrake-fraclap needs Firedrake {'.'.join(map(str, _OLDEST_FIREDRAKE))} or later, but this is "
            f"{version}; upgrade it, as https://www.firedrakeproject.org/install.html describes"
        )


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
