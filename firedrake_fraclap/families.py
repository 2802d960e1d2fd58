"""Several results from one set of shifted solves: many powers, and the extension at many heights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .calculus import Calculus
from .maps import report
from .quadrature.functions import ExtensionProfile, InversePower, InversePowers
from .quadrature.rule import Array


def inverse_powers(calculus: Calculus, source: Any, powers: list[float]) -> list[Array]:
    """``L⁻ᵖ`` of the source for each power."""
    data, distinct = calculus.read("f", source), sorted(set(powers))
    if not distinct:
        return []
    function = InversePowers(tuple(distinct)) if len(distinct) > 1 else InversePower(distinct[0])
    result = calculus.evaluate(function, data, calculus.tol)
    report(calculus, result)
    return [calculus.lift(result.vectors[distinct.index(power)]) for power in powers]


def extensions(calculus: Calculus, source: Any, s: float, heights: list[float]) -> list[Array]:
    """The Caffarelli–Silvestre extension of ``L⁻ˢ`` of the source at each height."""
    trace = calculus.evaluate(InversePower(s), calculus.read("f", source), calculus.tol / 2)
    slices = {0.0: trace.vectors[0]}
    above = sorted(set(heights) - {0.0})
    if above:
        result = calculus.evaluate(ExtensionProfile(s, tuple(above)), calculus.data(trace.vectors[0]), calculus.tol / 2)
        slices.update(zip(above, result.vectors, strict=True))
        trace = replace(trace, errors=trace.errors + np.max(result.errors))
    report(calculus, trace)
    return [calculus.lift(slices[height]) for height in heights]
