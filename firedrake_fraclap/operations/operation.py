"""What every call of the operator has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

from mpi4py import MPI

from ..discretisation.loads import Data
from ..discretisation.scalars import Scalar, describe
from ..discretisation.terminals import LIVE, Values
from ..parallel.collective import agree, collectively, require_same
from ..quadrature.functions import Sensitivity, SpectralFunction
from ..quadrature.rule import Array
from ..solvers.problem import Result
from .calculus import Calculus

Reader = Callable[[str, Scalar], float]
"""A function from an argument's name and the user's object to its checked value."""


def parameter(read: Reader) -> Any:
    """Declare a dataclass field for a number that the user may change between calls."""
    return field(metadata={"read": lambda name, given, values: read(name, values(given))})


def parameter_list(read: Reader) -> Any:
    """Declare a dataclass field for a tuple of numbers that the user may change between calls."""
    return field(metadata={"read": lambda name, given, values: tuple(read(name, values(each)) for each in given)})


@dataclass(frozen=True)
class Operation(ABC):
    """The map from data ``f`` to ``g(L) (f - w) + w``, where either use of the lifting ``w`` may be left out.

    Its parameters are at first the user's objects, such as Constants. :meth:`fixed` puts numbers in their place, and
    only then can it be evaluated.
    """

    name: ClassVar[str]
    """The name of the method of ``FracLap`` that performs the operation."""

    argument: ClassVar[str] = "f"
    """The name of the data in the signature of that method, for messages."""

    subtracts_lifting: ClassVar[bool] = False
    adds_lifting: ClassVar[bool] = False

    @abstractmethod
    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        """Return ``g(L)`` of the data, with a row for each result."""

    @abstractmethod
    def parts(self) -> list[SingleOperation]:
        """Return, for each result, the operation that gives it alone. Derivatives are taken of these."""

    def check(self) -> None:  # noqa: B027
        """Raise if the fixed parameters do not go together."""

    def parameters(self) -> dict[str, Any]:
        """Return the changeable parameters by name."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.metadata}

    def describe(self) -> str:
        """Return the text of the call, such as ``resolvent(tau=0.1)``."""
        given = [f"{name}={describe(value)}" for name, value in self.parameters().items() if name != "s"]
        return f"{self.name}({', '.join(given)})"

    def fixed(self, comm: MPI.Comm, values: Values = LIVE) -> Self:
        """Return a copy with numbers for parameters, checked to be valid and equal on all ranks."""
        with collectively(comm):
            readers = {each.name: each.metadata["read"] for each in fields(self) if each.metadata}
            numbers = {name: read(name, getattr(self, name), values) for name, read in readers.items()}
            replace(self, **numbers).check()
        require_same(comm, {"the call": self.name})
        return replace(self, **agree(comm, numbers))


@dataclass(frozen=True)
class SingleOperation(Operation):
    """An operation with one result, for ``g(λ) = function(λ) λ^products``. It is symmetric in loads and vectors."""

    @property
    @abstractmethod
    def function(self) -> SpectralFunction:
        """The function of the eigenvalue that the shifted solves evaluate."""

    @property
    def products(self) -> int:
        """The number of products with ``L`` that come before the shifted solves."""
        return 0

    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        if self.products:
            return calculus.evaluate_after_products(self.function, self.products, data, tol)
        return calculus.evaluate(self.function, data, tol)

    def parts(self) -> list[SingleOperation]:
        return [self]

    def refusal(self, name: str) -> str | None:
        """Return why there is no derivative with respect to this parameter, or ``None`` if there is one."""
        return None

    def sensitivity(self, name: str, calculus: Calculus, data: Data) -> Array:
        """Return the derivative of the result with respect to a parameter."""
        return calculus.evaluate(Sensitivity(self.function, name), data).vectors[0]
