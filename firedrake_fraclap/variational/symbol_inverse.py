"""Measuring how a Jacobian behaves across the spectrum of ``L``, and inverting that."""

from __future__ import annotations

import weakref

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..discretisation.loads import Data
from ..operations.calculus import Calculus
from ..operations.powers import Apply
from ..parallel.collective import anywhere, total
from ..quadrature.functions import ShiftedInverses
from ..quadrature.rule import Array, log_grid
from ..quadrature.symbols import InverseColumn, fit_symbol
from ..solvers.pencil import Product
from .conditions import same_space
from .jacobian import local_values
from .views import MatrixView

_PROBES = 6
_ROUGH = 1e-2


class Probes:
    """Unit ``vectors`` that range from smooth to rough: noise under the filter ``(shift + L)⁻²``, and noise itself."""

    def __init__(self, calculus: Calculus) -> None:
        self.engine, spectrum = weakref.ref(calculus.engine), calculus.spectrum()
        self.lam = log_grid(spectrum.lower, spectrum.upper, 200)
        self.vectors, self._moments = [], {0.0: np.ones(_PROBES)}
        for shift in np.geomspace(spectrum.lower, 10 * spectrum.upper, _PROBES):
            vector = calculus.noise(4)
            for _ in range(2):
                vector = calculus.evaluate(ShiftedInverses((shift,)), calculus.data(vector), _ROUGH**2).vectors[0]
            self.vectors.append(vector / (calculus.norm(vector) or 1.0))

    def moments(self, calculus: Calculus, power: float) -> Array:
        """``z·M Lᵖ z`` for each vector ``z``."""
        if power not in self._moments:
            data = [calculus.data(vector) for vector in self.vectors]
            results = [Apply(power).evaluate(calculus, each, _ROUGH).vectors[0] for each in data]
            self._moments[power] = np.array([calculus.dot(a.load, b) for a, b in zip(data, results, strict=True)])
        return self._moments[power]


class SymbolInverse:
    """The map of :class:`FractionalPC` for one Jacobian. ``probes`` are kept unless the operator has changed."""

    def __init__(self, view: MatrixView, probes: Probes | None) -> None:
        self._view, self._jacobian = view, Product(view.whole)
        # Of several operators, the highest power decides how the condition number grows.
        powers = [data.last_power for data in view.operators]
        data = view.operators[int(np.argmax(powers))]
        self._state, self._moment = data.state, data.last_moment
        ends = np.cumsum([0, *(field.dof_dset.layout_vec.getLocalSize() for field in view.space)])
        self._slices = [np.arange(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        system = self._state.system
        covered = [index for index, field in enumerate(view.space) if same_space(field, system.V)]
        self._places = [self._slices[index][system.boundary.free] for index in covered]
        with self._state.call(self._moment):
            current = probes is not None and probes.engine() is self._state.calculus.engine
            self.probes = probes if probes is not None and current else Probes(self._state.calculus)
        responses = np.zeros((len(covered), len(covered), _PROBES))
        for column, places in enumerate(self._places):
            for index, vector in enumerate(self.probes.vectors):
                responses[:, column, index] = self._respond(places, vector, self._places)
        with self._state.call(self._moment):
            calculus = self._state.calculus
            self.symbol = fit_symbol(responses, lambda power: self.probes.moments(calculus, power), powers)
        if not self.symbol.is_regular(self.probes.lam):
            self.symbol = self.symbol.uncoupled()
        self._diagonal = self._fit_diagonal()

    def __call__(self, residual: Array, transposed: bool) -> Array:
        view, symbol = self._view, self.symbol.transposed() if transposed else self.symbol
        kept = slice(None) if view.kept is None else view.kept
        whole = np.zeros(len(view.fixed))
        whole[kept] = residual
        result = whole / self._diagonal
        # The null space counts as an eigenvalue of zero, unless the Jacobian is singular there.
        lowest = np.array([0.0 if symbol.is_regular(np.array([0.0, self.probes.lam[0]])) else self.probes.lam[0]])
        on_null_space = np.linalg.inv(symbol(lowest))[0]
        fields = np.zeros((len(self._places), len(self._state.system.boundary.free)))
        with self._state.call(self._moment):
            calculus = self._state.calculus
            for column, places in enumerate(self._places):
                load = (whole * ~view.fixed)[places]
                fields += calculus.evaluate(InverseColumn(symbol, column), Data(load)).vectors
                fields += np.outer(on_null_space[:, column], calculus.null_part(load))
        for places, values in zip(self._places, fields, strict=True):
            result[places] = values
        return np.where(view.fixed, whole, result)[kept]

    def _respond(self, places: NDArray[np.intp], vector: Array, targets: list[NDArray[np.intp]]) -> Array:
        """``vector·J vector``, from these places to each of the targets."""
        x, free = np.zeros(len(self._view.fixed)), ~self._view.fixed
        x[places] = vector
        y = self._jacobian(x * free) * free
        return total(self._view.space.comm, [y[each] @ vector for each in targets])

    def _fit_diagonal(self) -> Array:
        """For the unknowns that the symbol does not cover: ``diag(M)``, scaled to the Jacobian's effect on noise."""
        view, diagonal = self._view, np.ones(len(self._view.fixed))
        left = ~view.fixed
        for places in self._places:
            left[places] = False
        for field, indices in zip(view.space, self._slices, strict=True):
            places = indices[left[indices]]
            if anywhere(view.space.comm, len(places)):
                masses = _mass_diagonal(field.collapse())[left[indices]]
                noise = np.random.default_rng(view.space.comm.rank).standard_normal(len(places)) / masses**0.5
                scale = self._respond(places, noise, [places])[0] / total(view.space.comm, masses @ noise**2)
                diagonal[places] = (scale or 1.0) * masses
        return diagonal


def _mass_diagonal(V: fd.functionspaceimpl.WithGeometry) -> Array:
    if V.ufl_element().family() == "Real":
        return np.ones(V.dof_dset.layout_vec.getLocalSize())
    return local_values(fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx(V.mesh()), diagonal=True))
