"""The four maps from data to a function: solve, apply and the two time steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from . import arguments
from .accuracy import lifted, report
from .calculus import Calculus
from .discretisation.loads import Data
from .members import Members
from .parallel.collective import collectively, require_same
from .quadrature.functions import InversePower, Propagator, Resolvent, RuleSum, SpectralFunction
from .quadrature.rule import Array, Rule
from .solvers.engine import Result


@dataclass(frozen=True)
class Map:
    """One map with its parameters fixed. ``kind`` is the name of the operator's method.

    ``override`` is the function of ``L`` for ``"solve"``, which depends on the operator's rule.
    """

    kind: str
    s: float
    time: float = 0.0
    override: SpectralFunction | None = None

    @property
    def argument(self) -> str:
        """The name of the data in the public call."""
        return {"apply": "u", "propagator": "u0"}.get(self.kind, "f")

    @property
    def subtracts_lifting(self) -> bool:
        """Whether the lifting is taken from the data first."""
        return self.kind != "solve"

    @property
    def adds_lifting(self) -> bool:
        """Whether the lifting is added to the result."""
        return self.kind != "apply"

    @property
    def function(self) -> SpectralFunction:
        """The function of ``L``, for every kind but ``"apply"``."""
        return self.override or {"resolvent": Resolvent, "propagator": Propagator}[self.kind](self.s, self.time)

    def linear(self, calculus: Calculus, data: Data, tol: float | None = None) -> Result:
        """The map without boundary data. It is symmetric as a map from loads to vectors."""
        tol = tol or calculus.tol
        return (
            calculus.power(self.s, data, tol) if self.kind == "apply" else calculus.evaluate(self.function, data, tol)
        )

    def __call__(self, calculus: Calculus, source: Any) -> Array:
        """All degrees of freedom of the result for a checked source, with a warning if it may miss ``tol``."""
        data = calculus.read(self.argument, source, lifted=self.subtracts_lifting)
        if self.adds_lifting:
            compute = partial(self.linear, calculus, data)
            return lifted(calculus, compute, relative=self.function.relative)[0]
        result = self.linear(calculus, data)
        report(calculus, result)
        return calculus.system.boundary.join(result.vectors[0])


class MapMaker:
    """Turns the user's objects for ``s`` and a step size into a map with their present values, checked on all ranks."""

    def __init__(self, members: Members, rule: Rule | None, compress: bool) -> None:
        self._world, self._rule, self._compress = members.world, rule, compress
        self._given = None if rule is None else RuleSum(rule, compress)

    def __call__(self, kind: str, s: Any, time: Any = 0.0) -> Map:
        name = "tau" if kind == "resolvent" else "t"
        with collectively(self._world):
            values = {"s": arguments.power("s", s), name: arguments.non_negative(name, time)}
            arguments.check_rule(self._rule, values["s"])
        require_same(self._world, values)
        override = (self._given or InversePower(values["s"], self._compress)) if kind == "solve" else None
        return Map(kind, values["s"], values[name], override)
