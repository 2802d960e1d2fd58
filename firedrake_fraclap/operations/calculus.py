"""Functions of ``L`` on the free degrees of freedom, under zero boundary data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..discretisation.loads import Data
from ..parallel.collective import anywhere
from ..parallel.ensemble import CommonNumbering
from ..quadrature.functions import Identity, Plan, SpectralFunction
from ..quadrature.rule import Array
from ..solvers.engine import Engine
from ..solvers.pencil import EPS
from ..solvers.problem import Result
from ..solvers.spectrum import Spectrum
from ..solvers.stats import Stats

EXACT = EPS
"""The tolerance of solves whose errors a power of ``L`` goes on to amplify."""

_HIGHEST_MODES = 3  # times the largest K_ii / M_ii: the eigenvalues that rounding errors mostly excite


@dataclass(frozen=True)
class Calculus:
    """The functional calculus of ``L`` during one call: it works to that call's ``tol`` and fills its ``stats``."""

    engine: Engine
    numbering: CommonNumbering
    tol: float
    stats: Stats

    def evaluate(self, function: SpectralFunction, data: Data, tol: float | None = None) -> Result:
        """Return ``function(L) f`` for the data ``f``, with bounds on its errors."""
        self.numbering.require_equal("their data", data.load)
        return self.engine.evaluate(function, data.load, tol or self.tol, self.stats, data.vector)

    def evaluate_after_products(self, function: SpectralFunction, count: int, data: Data, tol: float) -> Result:
        """Return ``function(L) Lᶜᵒᵘⁿᵗ f`` for the data ``f``, where ``function`` is an inverse power below 1."""
        vectors = self.whole_powers(count, data)
        result = self.evaluate(function, Data(self.stiffness(vectors[-1])), tol)
        if self.engine.trivial:
            return replace(result, dropped=0.0)
        # Rounding leaves noise of about 2 EPS times these norms, after so many products.
        noises = [(0, data.subtracted), (1, self.norm(self.engine.pencil.diagonal_ratios * vectors[0]) / 2)]
        for done, vector in enumerate(vectors):
            if done or not data.exact:  # it came from a solve
                noises.append((done, self.norm(vector)))
        highest = _HIGHEST_MODES * self.engine.pencil.stiffest
        growth = function(np.array([highest])).item()
        noise = 2 * EPS * sum(size * highest ** (count - done) * growth for done, size in noises)
        return replace(result, errors=result.errors + noise, dropped=0.0)

    def whole_powers(self, count: int, data: Data) -> list[Array]:
        """Return the ``count`` vectors ``u, L u, …`` for the data ``u``."""
        vectors = [self.vector(data)] if count else []
        while len(vectors) < count:
            vectors.append(self.vector(Data(self.stiffness(vectors[-1]))))
        return vectors

    def vector(self, data: Data) -> Array:
        """Return the L² projection ``M⁻¹ load`` of the data, exact to rounding."""
        if not anywhere(self.numbering.comms.across, not data.exact) and data.vector is not None:
            self.numbering.require_equal("their data", data.load)
            return data.vector
        return self.evaluate(Identity(), data, EXACT).vectors[0]

    def data(self, vector: Array) -> Data:
        """Return the data whose projection is this vector."""
        return Data(self.mass(vector), vector, exact=True)

    def plan(self, function: SpectralFunction) -> Plan:
        """Return the shifts and weights with which :meth:`evaluate` approximates a function."""
        return self.engine.plan(function, self.tol, self.stats)

    def spectrum(self) -> Spectrum:
        """Return the bounds on the nonzero eigenvalues of ``L``."""
        return self.engine.spectrum(self.stats)

    def stiffness(self, vector: Array) -> Array:
        """Return ``K vector``, made equal in all members of an ensemble, however much cancels."""
        return self.numbering.from_first(self.engine.pencil.K(vector))

    def mass(self, vector: Array) -> Array:
        """Return ``M vector``."""
        return self.engine.pencil.M(vector)

    def dot(self, load: Array, vector: Array) -> float:
        """Return the Euclidean product ``load · vector`` over all ranks."""
        return self.engine.pencil.dot(load, vector)

    def norm(self, vector: Array) -> float:
        """Return ``√(vector · M vector)``."""
        return self.engine.pencil.norm(vector)

    def noise(self, seed: int) -> Array:
        """Return a vector of normal random numbers, the same in all members of an ensemble."""
        return self.numbering.from_first(self.engine.pencil.noise(seed))

    def null_part(self, load: Array) -> Array:
        """Return the part of ``M⁻¹ load`` that lies in the null space."""
        return self.engine.nullspace.split_load(load)[1]
