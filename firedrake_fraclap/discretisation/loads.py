"""Right-hand sides of every kind, as load vectors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from ..parallel.collective import anywhere, collectively, require_same
from ..quadrature.rule import Array
from .forms import Forms, as_constant
from .system import System
from .terminals import agree_on_halos, arrays, has_arguments, require_finite, require_on_mesh, terminals


@dataclass(frozen=True)
class Data:
    """A load on the free degrees of freedom.

    ``vector`` holds the data's own values there if it came from the space. It is ``exact`` if the data is zero on
    the fixed ones, so that ``load`` is ``M vector``.
    """

    load: Array
    vector: Array | None = None
    exact: bool = False


@dataclass(frozen=True)
class Lifting:
    """A function with nonzero Dirichlet data: its free and fixed values, its load, and a bound on its error."""

    vector: Array
    boundary_values: Array
    load: Array
    error: float


def check_source(name: str, f: Any, forms: Forms) -> Any:
    """``f`` as a Function on the space, or else as a one-form or a Cofunction. Nothing is communicated."""
    V = forms.V
    if isinstance(f, fd.Function) and f.function_space() == V:
        return f
    if _is_form(f):
        if isinstance(f, ufl.Form) and all(isinstance(each.integrand(), ufl.classes.Zero) for each in f.integrals()):
            return fd.Cofunction(V.dual())
        spaces = [argument.function_space() for argument in f.arguments()]
        if len(spaces) != 1 or spaces[0] != V:
            raise ValueError(f"{name} must be linear in TestFunction(V) alone, on the operator's own space and mesh")
        require_on_mesh(name, f, V.mesh())
        return fd.Cofunction(V.dual()) if isinstance(f, ufl.ZeroBaseForm) else f
    f = _expression(name, f, V)
    if isinstance(f, ufl.classes.Zero):
        return fd.Cofunction(V.dual())
    return load_form(f, forms)


def _is_form(f: object) -> bool:
    """An interpolation is an expression and a form at once. It counts as the first if it stands for a Function."""
    if not isinstance(f, ufl.BaseForm):
        return False
    return not isinstance(f, ufl.core.expr.Expr) or any(isinstance(each, ufl.Argument) for each in f.arguments())


def check_operand(u: Any, forms: Forms) -> Any:
    """``u`` as the operand of ``A(u)``."""
    return _expression("u", u, forms.V)


def _expression(name: str, f: Any, V: Any) -> Any:
    if not isinstance(f, ufl.core.expr.Expr):
        if not np.isscalar(f) or isinstance(f, str):
            raise TypeError(
                f"{name} must be a Function, a UFL expression, a Constant or a number (or, outside forms, a one-form "
                f"or a Cofunction), not {type(f).__name__}"
            )
        f = fd.Constant(np.zeros(V.value_shape)) if V.value_shape and f == 0 else as_constant(name, f)
    if f.ufl_shape != V.value_shape or f.ufl_free_indices:
        raise ValueError(f"{name} has shape {f.ufl_shape}, but the values of V have shape {V.value_shape}")
    if has_arguments(f):
        raise ValueError(
            f"{name} contains a test or trial function; pass a whole one-form as data, and in A(u) use a Function "
            "and solve F == 0"
        )
    require_on_mesh(name, f, V.mesh())
    return f


def load_form(f: Any, forms: Forms) -> ufl.Form:
    """The mass form applied to an expression."""
    if forms.given["mass"] and not extract_domains(f):
        # The form may take a gradient, which UFL cannot do of an expression that knows no mesh.
        f = f * (1 + fd.Constant(0) * fd.SpatialCoordinate(forms.V.mesh())[0])
    return ufl.replace(forms.mass, {forms.mass.arguments()[1]: f})


def read(name: str, source: Any, system: System, less: Lifting | None = None) -> Data:
    """The data of a checked source, minus a lifting if one is given."""
    comm, boundary = system.V.comm, system.boundary
    parts = terminals(source)
    if comm.size > 1:
        # Ranks that compiled different kernels would wait for each other for ever.
        require_same(comm, {name: source.signature()[:12] if isinstance(source, ufl.Form) else type(source).__name__})
    values = [each for part in parts for each in arrays(part)]
    with collectively(comm):
        require_finite(name, values)
    if isinstance(source, fd.Function):
        vector, edge = values[0].ravel()[boundary.free], values[0].ravel()[boundary.fixed]
        if less is not None:
            vector, edge = vector - less.vector, edge - less.boundary_values
        load = system.pencil.M(vector)
        if not anywhere(comm, edge.any()):
            return Data(load, vector, exact=True)
        return Data(load + system.couplings["mass"](edge), vector)
    if not isinstance(source, fd.Cofunction):
        agree_on_halos(comm, parts)
        source = fd.assemble(source)
    assembled = source.dat.data_ro.ravel()
    with collectively(comm):
        require_finite(name, [assembled])
    return Data(assembled[boundary.free] - (0.0 if less is None else less.load))
