"""The spectral fractional Laplacian for Firedrake: ``u = FracLap(V, s).solve(f)``."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .checks import AccuracyWarning
from .compat.patches import install as _install_patches
from .compat.releases import require_recent_firedrake, upstream_names
from .quadrature.bessel import BesselQuadrature

if TYPE_CHECKING:
    from .covariance import MaternCovariance
    from .laplacian import FracLap, SpectralFractionalLaplacian
    from .nonlinear.solver import FractionalSolver
    from .preconditioners.fractional import MATFREE_PARAMETERS, FractionalPC
    from .preconditioners.sobolev import SobolevPC
    from .solvers.shifted.options import AMG_PARAMETERS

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

# Imported at first use, so that the quadrature works without Firedrake and does not start MPI.
_NEEDS_FIREDRAKE = {
    "AMG_PARAMETERS": ".solvers.shifted.options",
    "MATFREE_PARAMETERS": ".preconditioners.fractional",
    "FracLap": ".laplacian",
    "FractionalPC": ".preconditioners.fractional",
    "FractionalSolver": ".nonlinear.solver",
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
    require_recent_firedrake()
    _install_patches()
    with upstream_names(name):  # Python would hide an AttributeError behind "cannot import name"
        return getattr(import_module(_NEEDS_FIREDRAKE[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
