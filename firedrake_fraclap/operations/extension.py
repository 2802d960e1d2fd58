"""The Caffarelli–Silvestre extension."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..discretisation.loads import Data
from ..discretisation.scalars import Scalar
from ..quadrature.extension import ExtendedPower, ExtensionProfile
from ..quadrature.functions import InversePower, SpectralFunction
from ..solvers.problem import Result
from . import arguments
from .calculus import Calculus
from .operation import Operation, SingleOperation, parameter, parameter_list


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
