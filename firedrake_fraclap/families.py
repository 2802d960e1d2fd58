"""Several results from one set of shifted solves: many powers, and the extension at many heights."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

from .accuracy import lifted
from .calculus import Calculus
from .parallel.collective import total
from .quadrature.functions import ExtensionProfile, InversePower, InversePowers, SpectralFunction
from .quadrature.rule import Array
from .solvers.engine import Result


def inverse_powers(calculus: Calculus, source: Any, powers: list[float]) -> list[Array]:
    """``L⁻ᵖ`` of the source for each power."""
    data, distinct = calculus.read("f", source), sorted(set(powers))
    if not distinct:
        return []
    function: SpectralFunction = InversePower(distinct[-1])
    if len(distinct) > 1:
        # A rough solve shows how small the results are, and so how much of the spectrum needs relative accuracy.
        rough = calculus.evaluate(function, data, 0.3)
        largest = rough.data_norm * calculus.stats.lambda_min ** -distinct[-1]
        share = (rough.norms[0] - rough.errors[0]) / (1.3 * largest) if largest > 0 else 0.0
        share = float(total(calculus.members.world, share, MPI.MIN))
        function = InversePowers(tuple(distinct), 4.0 ** math.floor(math.log(share, 4)) if share > 0 else 0.0)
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
