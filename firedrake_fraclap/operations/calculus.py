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
    """The engine as one call sees it: with that call's ``tol``, and counting into its ``stats``."""

    engine: Engine
    numbering: CommonNumbering
    tol: float
    stats: Stats

    def evaluate(self, function: SpectralFunction, data: Data, tol: float | None = None) -> Result:
        """``function(L)`` of the data."""
        self.numbering.require_equal("their data", data.load)
        return self.engine.evaluate(function, data.load, tol or self.tol, self.stats, data.vector)

    def evaluate_after_products(self, function: SpectralFunction, count: int, data: Data, tol: float) -> Result:
        """``function(L) Lᶜᵒᵘⁿᵗ`` of the data, for a ``function`` that is an inverse power below 1."""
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
        """The vectors ``u, L u, …`` of the data ``u``, ``count`` in all."""
        vectors = [self.vector(data)]
        while len(vectors) < count:
            vectors.append(self.vector(Data(self.stiffness(vectors[-1]))))
        return vectors

    def vector(self, data: Data) -> Array:
        """The projection of the data, to rounding."""
        if not anywhere(self.numbering.comms.across, not data.exact) and data.vector is not None:
            self.numbering.require_equal("their data", data.load)
            return data.vector
        return self.evaluate(Identity(), data, EXACT).vectors[0]

    def data(self, vector: Array) -> Data:
        """A vector as data."""
        return Data(self.mass(vector), vector, exact=True)

    def plan(self, function: SpectralFunction) -> Plan:
        """The plan that :meth:`evaluate` follows."""
        return self.engine.plan(function, self.tol, self.stats)

    def spectrum(self) -> Spectrum:
        """The bounds on the nonzero eigenvalues."""
        return self.engine.spectrum(self.stats)

    def stiffness(self, vector: Array) -> Array:
        """``K vector``, the same in all members of an ensemble, however much cancels."""
        return self.numbering.from_first(self.engine.pencil.K(vector))

    def mass(self, vector: Array) -> Array:
        """``M vector``."""
        return self.engine.pencil.M(vector)

    def dot(self, load: Array, vector: Array) -> float:
        """Their Euclidean product."""
        return self.engine.pencil.dot(load, vector)

    def norm(self, vector: Array) -> float:
        """The norm that ``M`` defines."""
        return self.engine.pencil.norm(vector)

    def noise(self, seed: int) -> Array:
        """Normal random numbers, the same in all members of an ensemble."""
        return self.numbering.from_first(self.engine.pencil.noise(seed))

    def null_vector(self) -> Array | None:
        """A random vector in the null space, if there is one."""
        if not self.engine.nullspace.dimension:
            return None
        return self.null_part(self.mass(self.noise(3)))

    def null_part(self, load: Array) -> Array:
        """The part of ``M⁻¹ load`` in the null space."""
        return self.engine.nullspace.split_load(load)[1]
