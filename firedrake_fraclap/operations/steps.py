"""The time steps, any function of the operator, and the callables that users get for them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import firedrake as fd

from ..discretisation.loads import AnySource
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


class Step:
    """A function of the operator, to be called with data."""

    def __init__(
        self, run: Callable[[AnySource, fd.Function | None], fd.Function], describe: Callable[[], str]
    ) -> None:
        self._run, self._describe = run, describe

    def __call__(self, f: AnySource, out: fd.Function | None = None) -> fd.Function:
        """Return the result for ``f``, in ``out`` if that is given. It may be ``f``."""
        return self._run(f, out)

    def __repr__(self) -> str:
        return self._describe()


class InitialValueStep(Step):
    """A function of the operator whose data is an initial value, with the keyword ``u0``."""

    def __call__(self, u0: AnySource, out: fd.Function | None = None) -> fd.Function:
        """Return the result for ``u0``, in ``out`` if that is given. It may be ``u0``."""
        return self._run(u0, out)
