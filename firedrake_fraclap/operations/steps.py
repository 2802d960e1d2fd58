"""The time steps, and any function of the operator."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..discretisation.scalars import Scalar
from ..quadrature import functions
from ..quadrature.custom import Custom, Formula
from ..quadrature.functions import SpectralFunction
from . import arguments
from .operation import SingleOperation, parameter


@dataclass(frozen=True)
class Resolvent(SingleOperation):
    """``(I + tau Lˢ)⁻¹ (f - w) + w``."""

    s: Scalar = parameter(arguments.power)
    tau: Scalar = parameter(arguments.non_negative)

    name = "resolvent"
    subtracts_lifting = adds_lifting = True

    @property
    def function(self) -> SpectralFunction:
        return functions.Resolvent(self.s, self.tau)


@dataclass(frozen=True)
class Propagator(SingleOperation):
    """``exp(-t Lˢ) (u0 - w) + w``."""

    s: Scalar = parameter(arguments.power)
    t: Scalar = parameter(arguments.non_negative)

    name = "propagator"
    argument = "u0"
    subtracts_lifting = adds_lifting = True

    @property
    def function(self) -> SpectralFunction:
        return functions.Propagator(self.s, self.t)


@dataclass(frozen=True)
class Phi(SingleOperation):
    """``φ_k(-t Lˢ) f``."""

    s: Scalar = parameter(arguments.power)
    k: int = parameter(arguments.phi_index)
    t: Scalar = parameter(arguments.non_negative)

    name = "phi"

    @property
    def function(self) -> SpectralFunction:
        return functions.Phi(self.k, self.s, self.t)


@dataclass(frozen=True)
class AnyFunction(SingleOperation):
    """``g(Lˢ) f`` for the user's ``g``."""

    s: Scalar = parameter(arguments.power)
    formula: Formula = field(kw_only=True)

    name = "function"

    @property
    def function(self) -> SpectralFunction:
        return Custom(self.formula, self.s)

    def describe(self) -> str:
        return f"function({self.formula!r})"

    def refusal(self, name: str) -> str | None:
        return (
            "`function` has no derivative with respect to s, for that of g is not known; use solve, apply, resolvent, "
            "propagator or phi"
        )
