"""Right-hand sides of every kind, as load vectors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..compat.storage import agree_on_halos, arrays
from ..parallel.collective import anywhere, collectively, require_same
from ..quadrature.rule import Array
from .forms import Forms, as_constant
from .system import System
from .terminals import has_arguments, require_finite, require_on_mesh, terminals

Source: TypeAlias = fd.Function | ufl.BaseForm
"""Checked data: a Function on the space, a one-form or a Cofunction."""

AnySource: TypeAlias = Source | Expr | float


@dataclass(frozen=True)
class Data:
    """The right-hand side of a call, as a ``load`` on the free degrees of freedom.

    If it is a function in the space, ``vector`` holds its free values. It is ``exact`` if its fixed values are zero,
    so that ``load`` is ``M vector``. ``subtracted`` is the norm of a lifting that was taken from it.
    """

    load: Array
    vector: Array | None = None
    exact: bool = False
    subtracted: float = 0.0

    @classmethod
    def of_values(cls, free: Array, fixed: Array, system: System) -> Data:
        """Return the data of the finite element function with these free and fixed values."""
        load = system.matrices.pencil.M(free)
        if anywhere(system.V.comm, fixed.any()):
            return cls(load + system.matrices.mass_coupling(fixed), free)
        return cls(load, free, exact=True)


def check_source(name: str, f: AnySource, forms: Forms) -> Source:
    """Return ``f`` as a Function on the space, or else as a one-form or a Cofunction. Nothing is communicated."""
    V = forms.V
    if isinstance(f, fd.Function) and f.function_space() == V:
        return f
    if isinstance(f, ufl.BaseForm) and not stands_for_function(f):
        if isinstance(f, ufl.Form) and all(isinstance(each.integrand(), ufl.classes.Zero) for each in f.integrals()):
            return fd.Cofunction(V.dual())
        spaces = [argument.function_space() for argument in f.arguments()]
        if len(spaces) != 1 or spaces[0] != V:
            raise ValueError(f"{name} must be linear in TestFunction(V) alone, on the operator's own space and mesh")
        require_on_mesh(name, f, V.mesh())
        return fd.Cofunction(V.dual()) if isinstance(f, ufl.ZeroBaseForm) else f
    f = check_expression(name, f, V)
    if isinstance(f, ufl.classes.Zero):
        return fd.Cofunction(V.dual())
    return load_form(f, forms)


def stands_for_function(f: ufl.BaseForm) -> bool:
    """Return whether a base form is an expression too, as an interpolation without a test function is."""
    return isinstance(f, Expr) and not any(isinstance(each, ufl.Argument) for each in f.arguments())


def check_expression(name: str, f: Expr | float, V: WithGeometry) -> Expr:
    """Return ``f`` as a UFL expression with the shape and the mesh of ``V``, or raise an error that names it."""
    if not isinstance(f, Expr):
        if not np.isscalar(f) or isinstance(f, str):
            raise TypeError(
                f"{name} must be a Function, a UFL expression, a Constant or a number (or, outside forms, a one-form "
                f"or a Cofunction), not {type(f).__name__}"
            )
        f = fd.Constant(np.zeros(V.value_shape)) if V.value_shape and f == 0 else as_constant(name, f)
    if f.ufl_shape != V.value_shape or f.ufl_free_indices:
        raise ValueError(f"{name} has shape {f.ufl_shape}, but the values of V have shape {V.value_shape}")
    if has_arguments(f):
        raise ValueError(f"{name} contains a test or trial function; pass a whole one-form as data")
    require_on_mesh(name, f, V.mesh())
    return f


def load_form(f: Expr, forms: Forms) -> ufl.Form:
    """Return the one-form ``mass(f, v)`` of an expression."""
    if "mass" in forms.given and not extract_domains(f):
        # The form may take a gradient, which UFL cannot do of an expression that knows no mesh.
        f = f * (1 + fd.Constant(0) * fd.SpatialCoordinate(forms.V.mesh())[0])
    return ufl.replace(forms.mass, {forms.mass.arguments()[1]: f})


def check_values(name: str, source: Source, comm: MPI.Comm) -> None:
    """Raise unless a source is of one kind on all ranks, and has finite data."""
    if comm.size > 1:
        # Ranks that compiled different kernels would wait for each other for ever.
        require_same(comm, {name: source.signature()[:12] if isinstance(source, ufl.Form) else type(source).__name__})
    values = [array for each in terminals(source) for array in arrays(each)]
    with collectively(comm):
        require_finite(name, values)


def assemble_load(name: str, source: ufl.BaseForm, system: System) -> Array:
    """Return the load of a one-form or a Cofunction on the free degrees of freedom."""
    if not isinstance(source, fd.Cofunction):
        agree_on_halos(system.V.comm, terminals(source))
        source = fd.assemble(source)
    values = source.dat.data_ro
    with collectively(system.V.comm):
        require_finite(name, [values])
    return system.boundary.free_part(source)
