"""Several results from one set of shifted solves: many powers, and the extension at many heights."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from .accuracy import lifted
from .calculus import Calculus
from .quadrature.functions import ExtensionProfile, InversePower, InversePowers
from .quadrature.rule import Array
from .solvers.engine import Result


def inverse_powers(calculus: Calculus, source: Any, powers: list[float]) -> list[Array]:
    """``L⁻ᵖ`` of the source for each power."""
    data, distinct = calculus.read("f", source), sorted(set(powers))
    if not distinct:
        return []
    function = InversePowers(tuple(distinct)) if len(distinct) > 1 else InversePower(distinct[0])
    results = lifted(calculus, partial(calculus.evaluate, function, data))
    return [results[distinct.index(power)] for power in powers]


def extensions(calculus: Calculus, source: Any, s: float, heights: list[float]) -> list[Array]:
    """The Caffarelli–Silvestre extension of ``L⁻ˢ`` of the source at each height."""
    data, above = calculus.read("f", source), sorted(set(heights) - {0.0})
    slices: dict[float, Array] = {}

    def compute(tol: float) -> Result:
        """The trace, with the largest error at any height."""
        trace = calculus.evaluate(InversePower(s), data, tol / 2)
        slices[0.0] = trace.vectors[0]
        if not above:
            return trace
        result = calculus.evaluate(ExtensionProfile(s, tuple(above)), calculus.data(slices[0.0]), tol / 2)
        slices.update(zip(above, result.vectors, strict=True))
        return replace(trace, errors=trace.errors + result.errors.max())

    lifted(calculus, compute)
    return [calculus.lift(slices[height]) for height in heights]
