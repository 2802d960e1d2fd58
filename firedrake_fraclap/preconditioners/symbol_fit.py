"""Measuring how a Jacobian behaves across the spectrum of ``L``, and inverting that."""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..discretisation.loads import Data
from ..discretisation.system import System
from ..forms.fields import Indices
from ..operations.calculus import Calculus
from ..operations.powers import Apply, Solve
from ..operations.state import State
from ..quadrature.functions import ShiftedInverses
from ..quadrature.rule import Array, log_grid
from ..quadrature.symbols import InverseEntries, Symbol, fit_symbol
from .views import Operator

_PROBES = 6  # vectors, each rich in another part of the spectrum
ROUGH = 1e-2  # the tolerance of an operator inside a preconditioner
_SINGULAR = 1e-6  # a symbol whose determinant falls by this from the lowest eigenvalue to zero is singular there


class Probes:
    """Unit ``vectors`` that range from smooth to rough: noise under the filter ``(shift + L)⁻²``, and noise itself.

    If the operator acts on each of so many ``components`` alike, they lie in the first.
    """

    def __init__(self, calculus: Calculus, components: int) -> None:
        self.engine, spectrum = weakref.ref(calculus.engine), calculus.spectrum()
        self.lam = log_grid(spectrum.lower, spectrum.upper, 200)
        self.vectors, self._moments = [], {0.0: np.ones(_PROBES)}
        for shift in np.geomspace(spectrum.lower, 10 * spectrum.upper, _PROBES):
            vector = calculus.noise(4)
            for _ in range(2):
                vector = calculus.evaluate(ShiftedInverses((shift,)), calculus.data(vector), ROUGH**2).vectors[0]
            vector.reshape(-1, components)[:, 1:] = 0.0
            self.vectors.append(vector / (calculus.norm(vector) or 1.0))

    def moments(self, calculus: Calculus, power: float) -> Array:
        """``z·M Lᵖ z`` for each vector ``z``."""
        if power not in self._moments:
            data, operation = (
                [calculus.data(vector) for vector in self.vectors],
                (Apply if power > 0 else Solve)(abs(power)),
            )
            results = [operation.evaluate(calculus, each, ROUGH).vectors[0] for each in data]
            self._moments[power] = np.array([calculus.dot(a.load, b) for a, b in zip(data, results, strict=True)])
        return self._moments[power]


class Fit:
    """The ``symbol`` of the parts at some ``places``, which are on the space of an ``operator``, and its inverse.

    It has a row for each part or, if the operator acts on all components alike, for each component of each.
    ``respond`` gives ``z·J z`` from some places to each of some others.
    """

    def __init__(
        self,
        operator: Operator,
        powers: list[float],
        places: list[Indices],
        respond: Callable[[Indices, Array, list[Indices]], Array],
        probes: dict[State, Probes],
    ) -> None:
        self._operator, self.places, state = operator, places, operator.state
        self._count = count = _like_components(state.system)
        with state.call(operator.snapshot):
            if state not in probes or probes[state].engine() is not state.calculus.engine:
                probes[state] = Probes(state.calculus, count)
        own, rows = probes[state], [each[c::count] for each in places for c in range(count)]
        responses = np.array([[respond(column, z[::count], rows) for z in own.vectors] for column in rows])
        with state.call(operator.snapshot):
            calculus = state.calculus
            symbol = fit_symbol(responses.transpose(2, 0, 1), lambda power: own.moments(calculus, power), powers)
        self.symbol = symbol if symbol.is_regular(own.lam) else symbol.uncoupled()
        # The null space counts as an eigenvalue of zero, unless the Jacobian is singular there.
        ends = np.array([0.0, own.lam[0]])
        at_zero, at_lowest = np.abs(np.linalg.det(self.symbol(ends)))
        self._lowest = ends[:1] if self.symbol.is_regular(ends) and at_zero > _SINGULAR * at_lowest else ends[1:]
        self._samples = own.lam[::20]

    def __call__(self, load: Array, transposed: bool, tol: float) -> Array:
        """``S(L)⁻¹ M⁻¹`` of a whole load, with a row for each part."""
        symbol, state, count = (
            self.symbol.transposed() if transposed else self.symbol,
            self._operator.state,
            self._count,
        )
        result = np.zeros((len(self.places), len(self.places[0]) // count, count))
        on_null_space = np.linalg.inv(symbol(self._lowest))[0]
        with state.call(self._operator.snapshot):
            calculus = state.calculus
            for part, places in enumerate(self.places):
                groups = self._equal_entries(symbol, range(part * count, (part + 1) * count))
                function = InverseEntries(symbol, *zip(*(group[0] for group in groups), strict=True))
                vectors = calculus.evaluate(function, Data(load[places]), max(tol, calculus.tol)).vectors
                null = calculus.null_part(load[places])
                for group, vector in zip(groups, vectors, strict=True):
                    for i, j in group:
                        result[i // count, :, i % count] += (vector + on_null_space[i, j] * null)[j % count :: count]
        return result.reshape(len(self.places), len(self.places[0]))

    def _equal_entries(self, symbol: Symbol, columns: range) -> list[list[tuple[int, int]]]:
        """The nonzero entries of these columns of the inverse. Those that are the same function share a list."""
        inverses, groups = np.linalg.inv(symbol(self._samples)), defaultdict(list)
        for j in columns:
            for i in np.flatnonzero(inverses[:, :, j].any(axis=0)):
                groups[inverses[:, i, j].tobytes()].append((int(i), j))
        return list(groups.values())


def _like_components(system: System) -> int:
    """How many the operator treats alike, with the same conditions and no coupling, or else 1."""
    count = system.V.block_size
    return count if not system.forms.given and system.boundary.block_size == count == system.V.value_size else 1
