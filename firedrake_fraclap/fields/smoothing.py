"""A power and its inverse, each so accurate that the other can take its result back."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mpi4py import MPI

from ..discretisation.loads import Data
from ..operations.calculus import EXACT, Calculus
from ..operations.powers import Apply, Solve
from ..parallel.collective import total
from ..quadrature.functions import InversePower, Plan
from ..solvers.problem import Result


@dataclass(frozen=True)
class Smoothing(Solve):
    """``u = L⁻ˢ f`` to ``tol``, and so that ``Lˢ u`` is still ``f``, as far as rounding lets it be.

    A relative error ``e`` of the shifted solves may lie in the highest modes, and then changes ``Lˢ u`` by
    ``e λ_maxˢ ‖u‖``. They are tightened until that worst case is about ``allowed ‖f‖``. The rule need not be, for its
    error is relative at each eigenvalue.

    Attributes
    ----------
    noise_dimension : int
        The mesh's dimension if ``f`` is white noise, and 0 if it may be smooth. It serves a first guess of ``‖u‖``.
    insists : bool
        Whether ``tol`` overrides a stopping rule of the user's, as a tighter tolerance always does.
    """

    noise_dimension: int = 0
    allowed: float = 0.1
    insists: bool = False

    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        def solve(tight: float) -> Result:
            function = _WithRuleFor(self.s, rule_tol=tol / 2, insists=self.insists or tight < tol)
            return calculus.evaluate(function, data, tight)

        spectrum = calculus.spectrum()
        condition = spectrum.upper / spectrum.lower
        # By Weyl's law, about this share of the norm of white noise lies in the lowest modes.
        share = max(condition ** (-self.noise_dimension / 4), max(calculus.engine.pencil.size, 1) ** -0.5)
        guess = _tolerance(self.allowed, self.s * math.log10(condition) + math.log10(share), tol)
        result, needed = solve(guess), guess
        if result.data_norm and result.norms[0]:
            gain = self.s * math.log10(spectrum.upper) + math.log10(result.norms[0] / result.data_norm)
            needed = _tolerance(self.allowed, gain, tol)
        needed = float(total(calculus.numbering.comms.world, needed, MPI.MIN))
        # Rounding to a power of ten alone can put the two a factor of ten apart.
        return solve(needed) if needed < guess / 20 else result


@dataclass(frozen=True)
class Roughening(Apply):
    """``f = Lˢ u`` to ``tol``, and so that ``L⁻ˢ f`` and ``f·u`` are right if ``u`` is ``L^(-s/2)`` of noise.

    Here the errors may lie in the lowest modes, which hold only ``(λ_min / λ_max)^(s/2)`` of ``f``.
    """

    allowed: float = 1e-3

    def evaluate(self, calculus: Calculus, data: Data, tol: float) -> Result:
        spectrum = calculus.spectrum()
        tight = _tolerance(self.allowed, self.s / 2 * math.log10(spectrum.upper / spectrum.lower), tol)
        function = _WithRuleFor(self.products - self.s, rule_tol=tol / 2, insists=True)
        return calculus.evaluate_after_products(function, self.products, data, tight)


def _tolerance(allowed: float, log_gain: float, tol: float) -> float:
    """Return the tolerance for solves whose errors grow by ``10^log_gain``: a power of ten, so calls share shifts."""
    return min(tol, max(10.0 ** min(math.floor(math.log10(allowed) - log_gain), 0), EXACT))


@dataclass(frozen=True)
class _WithRuleFor(InversePower):
    """``λ⁻ˢ`` by the rule for ``rule_tol``, however tight the solves are."""

    rule_tol: float = 0.0
    insists: bool = False

    def plan(self, lower: float, upper: float, tol: float) -> Plan:
        return super().plan(lower, upper, self.rule_tol)
