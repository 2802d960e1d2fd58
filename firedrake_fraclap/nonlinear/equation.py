"""The equation that the user gave: its residual, its checked arguments, and its Dirichlet data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ..discretisation.boundary import Boundary, BoundaryData
from ..discretisation.terminals import among, require_finite, terminals
from ..forms.chain import Chain
from ..forms.conditions import Conditions
from ..forms.fields import Indices, Overlap, local_values, set_values
from ..parallel.collective import collectively
from ..quadrature.rule import Array
from .nullspace import Basis, check_basis


@dataclass(frozen=True)
class Equation:
    """``F(u) = 0``, and the other arguments that Firedrake's problem and solver take."""

    F: ufl.BaseForm
    u: fd.Function
    Jp: ufl.Form | None
    nullspace: Basis | None
    transpose_nullspace: Basis | None
    near_nullspace: Basis | None
    appctx: Mapping[str, Any] | None
    form_compiler_parameters: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        """Raise for a bad argument. Nothing is communicated."""
        space = self.u.function_space()
        if self.Jp is not None and not (isinstance(self.Jp, ufl.Form) and _spaces(self.Jp) == [space, space]):
            raise ValueError("Jp must be bilinear in the test and trial functions of the space of u")
        for name in "nullspace", "transpose_nullspace", "near_nullspace":
            check_basis(name, getattr(self, name), space)
        for name in "appctx", "form_compiler_parameters":
            if not isinstance(given := getattr(self, name), Mapping | None):
                raise TypeError(f"{name} must be a dictionary, not {type(given).__name__}")


def residual_of(F: object, u: fd.Function) -> ufl.BaseForm:
    """Return the one-form that must vanish."""
    left, right = (F.lhs, F.rhs) if isinstance(F, ufl.equation.Equation) else (F, 0)
    if not isinstance(left, ufl.BaseForm) or isinstance(left, ufl.core.expr.Expr):
        raise TypeError(f"F must be a form, F == 0 or a == L, not {type(F).__name__}")
    if len(left.arguments()) == 2:
        if isinstance(F, ufl.equation.Equation) and any(Overlap(each, u) for each in terminals(left, right)):
            raise ValueError(
                "a == L must not contain u itself or a part of it; copy that, or write the equation as F == 0"
            )
        left = ufl.replace(left, {fd.TrialFunction(u.function_space()): u})
    residual = left if right == 0 or (isinstance(right, ufl.Form) and right.empty()) else left - right
    if _spaces(residual) != [u.function_space()] or not among(u, terminals(residual)):
        raise ValueError("F must depend on u, or on its TrialFunction, and be linear in the TestFunction of its space")
    return residual


def _spaces(form: ufl.BaseForm) -> list[Any]:
    return [argument.function_space() for argument in form.arguments()]


@dataclass(frozen=True)
class Dirichlet:
    """The data of a ``boundary``, for some ``places`` of the unknown or of the operator ``call`` with this index."""

    boundary: Boundary
    expressions: list[BoundaryData]
    call: int | None
    places: Indices

    def target(self, chain: Chain) -> fd.Function:
        """Return the Function that takes the values."""
        return chain.u if self.call is None else chain.calls[self.call].boundary

    def reads(self, dependency: object) -> bool:
        """Return whether a Function or a Constant is in the ``expressions``."""
        return among(dependency, terminals(*self.expressions))

    def present(self) -> Array:
        """Return the values that the ``expressions`` have now."""
        own = all(a is b for a, b in zip(self.expressions, self.boundary.expressions(), strict=True))
        return self.boundary.values() if own else self.boundary.values_of(self.expressions)


def dirichlet_data(conditions: Conditions, chain: Chain) -> list[Dirichlet]:
    """Return the data of the unknown and of each operator call. In it, ``u`` stands for its values before the solve."""
    data = [Dirichlet(each.boundary, each.boundary.expressions(), None, each.places) for each in conditions.pieces()]
    for index, call in enumerate(chain.calls):
        boundary = call.state.system.boundary
        data.append(Dirichlet(boundary, list(map(call.given, boundary.expressions())), index, boundary.fixed))
    return data


def impose(chain: Chain, data: list[Dirichlet], values: list[Array]) -> None:
    """Write the boundary values into the unknown and the operator calls."""
    with collectively(chain.u.comm):
        require_finite("the data of `bcs`", values)
    for each, own in zip(data, values, strict=True):
        vector = local_values(each.target(chain))
        vector[each.places] = own
        set_values(each.target(chain), vector)
