"""``solve``, ``apply``, ``solve_many``, ``extension``, and a power in a form."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..discretisation.loads import Data
from ..discretisation.scalars import Scalar
from ..discretisation.terminals import LIVE, Values
from ..parallel.collective import total
from ..quadrature.extension import ExtendedPower, ExtensionProfile
from ..quadrature.functions import InversePower, InversePowers, RuleSum, Sensitivity, SpectralFunction
from ..quadrature.rule import Array
from ..solvers.problem import Result
from . import arguments
from .calculus import Calculus
from .operation import Operation, SingleOperation, parameter, parameter_list

_ROUGH = 0.3  # the tolerance of the solve that only sizes the results


@dataclass(frozen=True)
class Solve(SingleOperation):
    """``L⁻ˢ f + w``, by the default rule or a ``given`` one."""

    s: Scalar = parameter(arguments.power)
    compress: bool = True
    given: RuleSum | None = None

    name = "solve"
    adds_lifting = True

    @property
    def function(self) -> SpectralFunction:
        return self.given or InversePower(self.s, self.compress)

    def check(self) -> None:
        arguments.check_rule(self.given.rule if self.given else None, self.s)

    def refusal(self, name: str) -> str | None:
        if self.given is None:
            return None
        return "a given `quadrature` is tied to one s; leave it out to differentiate with respect to s"


@dataclass(frozen=True)
class Apply(SingleOperation):
    """``Lˢ (u - w)``: whole products with ``L``, and then an inverse power below 1."""

    s: Scalar = parameter(arguments.power)

    name = "apply"
    argument = "u"
    subtracts_lifting = True

    @property
    def power(self) -> float:
        """The exponent of ``L``, which is positive."""
        return self.s

    @property
    def products(self) -> int:
        return math.ceil(self.s)

    @property
    def function(self) -> SpectralFunction:
        return InversePower(self.products - self.s)

    def sensitivity(self, name: str, calculus: Calculus, data: Data) -> Array:
        result = self.evaluate(calculus, data, calculus.tol).vectors[0]
        minus_log = Sensitivity(InversePower(0.0), "s")
        return -calculus.evaluate(minus_log, calculus.data(result)).vectors[0]


@dataclass(frozen=True)
class Power(Apply):
    """``Lˢ`` in a form, for ``s`` of either sign. :meth:`fixed` turns it into an ``Apply`` or a ``NegativePower``."""

    s: Scalar = parameter(arguments.signed_power)
    solve: Solve = field(kw_only=True)

    def fixed(self, comm: MPI.Comm, values: Values = LIVE) -> Any:
        s, given = super().fixed(comm, values).s, self.solve.given
        is_for_it = given is not None and abs((given.rule.s or 0.0) + s) <= arguments.SAME_POWER
        return Apply(s) if s > 0 else NegativePower(-s, self.solve.compress, given if is_for_it else None)


@dataclass(frozen=True)
class NegativePower(Solve):
    """``solve`` as the power ``-s``. It drops the null space without a warning."""

    argument = "u"

    @property
    def power(self) -> float:
        """The exponent of ``L``, which is negative."""
        return -self.s

    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        return replace(super().evaluate(calculus, data, tol), dropped=0.0)

    def sensitivity(self, name: str, calculus: Calculus, data: Data) -> Array:
        return -super().sensitivity(name, calculus, data)


@dataclass(frozen=True)
class SolveMany(Operation):
    """``L⁻ᵖ f + w`` for each of some powers, from one set of shifted solves."""

    powers: tuple[Scalar, ...] = parameter_list(arguments.power)

    name = "solve_many"
    adds_lifting = True

    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        distinct = sorted(set(self.powers))
        if not distinct:
            return Result.zero(0, len(data.load))
        function: SpectralFunction = InversePower(distinct[0])
        if len(distinct) > 1:
            function = InversePowers(tuple(distinct), floor=_least_share(calculus, distinct[-1], data))
        return calculus.evaluate(function, data, tol).rows([distinct.index(power) for power in self.powers])

    def parts(self) -> list[SingleOperation]:
        return [Solve(power) for power in self.powers]


def _least_share(calculus: Calculus, power: float, data: Data) -> float:
    """Return a lower bound on ``‖L⁻ᵖ f‖ / (λ_min⁻ᵖ ‖f‖)``, for the largest power ``p``.

    It tells how much of the spectrum needs relative accuracy. It is rounded down to a power of 4,
    so that similar data shares its shifts.
    """
    rough = calculus.evaluate(InversePower(power), data, _ROUGH)
    largest = (1 + _ROUGH) * rough.data_norm * calculus.spectrum().lower ** -power
    own = (rough.norms[0] - rough.errors[0]) / largest if largest > 0 else 0.0
    share = float(total(calculus.numbering.comms.world, own, MPI.MIN))
    return 4.0 ** math.floor(math.log(share, 4)) if share > 0 else 0.0


@dataclass(frozen=True)
class Extension(Operation):
    """``ψ(y √L) L⁻ˢ f + w`` at each height ``y``, with the tolerance relative to the trace at ``y = 0``."""

    s: Scalar = parameter(arguments.power)
    y: tuple[Scalar, ...] = parameter_list(arguments.non_negative)

    name = "extension"
    adds_lifting = True

    def check(self) -> None:
        if self.s >= 1:
            raise ValueError(f"the extension exists for s below 1, but s is {self.s}")

    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        heights = sorted({0.0, *self.y})
        trace = result = calculus.evaluate(InversePower(self.s), data, tol / 2)
        if len(heights) > 1:
            profile = ExtensionProfile(self.s, tuple(heights[1:]))
            above = calculus.evaluate(profile, calculus.data(trace.vectors[0]), tol / 2)
            # The profile is at most 1, so it does not amplify the trace's error.
            result = replace(
                trace,
                vectors=np.vstack([trace.vectors, above.vectors]),
                errors=trace.errors + np.append(0.0, above.errors),
                norms=np.repeat(trace.norms, len(heights)),
                references=np.broadcast_to(trace.vectors, (len(heights), len(data.load))),
            )
        return result.rows([heights.index(y) for y in self.y])

    def parts(self) -> list[SingleOperation]:
        return [Slice(self.s, y) for y in self.y]


@dataclass(frozen=True)
class Slice(SingleOperation):
    """The extension at one height."""

    s: Scalar = parameter(arguments.power)
    y: Scalar = parameter(arguments.non_negative)

    name = "extension"
    adds_lifting = True

    @property
    def function(self) -> SpectralFunction:
        return ExtendedPower(self.s, self.y) if self.y else InversePower(self.s)

    def refusal(self, name: str) -> str | None:
        if name == "y" and not self.y:
            return "the extension has no derivative with respect to y at 0; start from a positive height"
        return None
