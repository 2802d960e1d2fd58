"""Measuring how a Jacobian behaves across the spectrum of ``L``, and inverting that."""

from __future__ import annotations

import weakref
from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..discretisation.loads import Data
from ..operations.calculus import Calculus
from ..operations.powers import Apply
from ..operations.state import State
from ..parallel.collective import anywhere, total
from ..quadrature.functions import ShiftedInverses
from ..quadrature.rule import Array, log_grid
from ..quadrature.symbols import InverseColumn, fit_symbol
from ..variational.fields import Indices, Mask, atoms_of, local_values, parts_of, same_space
from .views import MatrixView, Operator

_PROBES = 6
_ROUGH = 1e-2
_CANCELLED = 1e-6  # what is left of a sum below this share is noise, as in the response of a skew term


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
    """The map of :class:`FractionalPC` for one Jacobian, fitted to the ``fitted`` unknowns.

    Each space that an operator is on gets a symbol. ``probes`` keeps theirs for as long as the operators stay the same.
    """

    def __init__(self, view: MatrixView, fitted: Mask, probes: dict[State, Probes]) -> None:
        self._view, self._comm = view, view.space.comm
        self.fits: list[Fit] = []
        left = fitted & ~view.fixed
        # Of several operators, the highest power decides how the condition number grows.
        for operator in sorted(view.operators, key=lambda each: -each.power):
            system = operator.state.system
            parts = [part for part in parts_of(view.space) if same_space(part.space, system.V)]
            places = [part.places[system.boundary.free] for part in parts]
            if places := [each for each in places if self._is_mostly(left, each)]:
                self.fits.append(Fit(operator, [each.power for each in view.operators], places, self._respond, probes))
                left[np.concatenate(places)] = False
        self._diagonal = np.full(len(left), np.inf)
        self._fit_diagonal(left)

    def __call__(self, residual: Array, transposed: bool) -> Array:
        view, whole = self._view, np.zeros(len(self._view.fixed))
        whole[view.kept] = residual
        return np.where(view.held, whole, self._apply(whole * ~view.held, transposed))[view.kept]

    def _apply(self, load: Array, transposed: bool = False) -> Array:
        result = load / self._diagonal
        for fit in self.fits:
            result[np.concatenate(fit.places)] = np.concatenate(fit(load, transposed))
        return result

    def _is_mostly(self, marked: Mask, places: Indices) -> bool:
        count, size = total(self._comm, [marked[places].sum(), len(places)])
        return bool(2 * count > size)

    def _product(self, places: Indices, vector: Array) -> Array:
        x, free = np.zeros(len(self._view.fixed)), ~self._view.fixed
        x[places] = vector
        return self._view.product(x * free) * free

    def _respond(self, places: Indices, vector: Array, targets: list[Indices]) -> Array:
        """``vector·J vector``, from these places to each of the targets."""
        return self._paired(self._product(places, vector), vector, targets)

    def _paired(self, y: Array, vector: Array, targets: list[Indices]) -> Array:
        own, sizes = total(self._comm, [[y[each] @ vector, np.abs(y[each]) @ np.abs(vector)] for each in targets]).T
        return np.where(np.abs(own) > _CANCELLED * sizes, own, 0.0)

    def _fit_diagonal(self, left: Mask) -> None:
        """For the unknowns that no symbol covers: ``diag(M)``, scaled to the Jacobian's effect on noise.

        A multiplier has no such effect on its own equations. It gets that of its Schur complement.
        """
        multipliers = []
        for atom in atoms_of(self._view.space):
            places = atom.places[left[atom.places]]
            if anywhere(self._comm, len(places)):
                masses = _mass_diagonal(atom.space.collapse())[left[atom.places]]
                noise = self._view.noise[places] / masses**0.5
                size, response = total(self._comm, masses @ noise**2), self._product(places, noise)
                if scale := self._paired(response, noise, [places])[0] / size:
                    self._diagonal[places] = scale * masses
                else:
                    multipliers.append((places, masses, noise / size, response))
        for places, masses, weights, response in multipliers:
            back = self._view.product(self._apply(response) * ~self._view.fixed)
            self._diagonal[places] = (-total(self._comm, weights @ back[places]) or 1.0) * masses


class Fit:
    """The ``symbol`` of the parts at some ``places``, which are on the space of an ``operator``, and its inverse."""

    def __init__(
        self,
        operator: Operator,
        powers: list[float],
        places: list[Indices],
        respond: Callable[[Indices, Array, list[Indices]], Array],
        probes: dict[State, Probes],
    ) -> None:
        self._state, self._moment, self.places = operator.state, operator.moment, places
        with self._state.call(self._moment):
            if self._state not in probes or probes[self._state].engine() is not self._state.calculus.engine:
                probes[self._state] = Probes(self._state.calculus)
        own = probes[self._state]
        responses = np.zeros((len(places), len(places), _PROBES))
        for column, each in enumerate(places):
            for index, vector in enumerate(own.vectors):
                responses[:, column, index] = respond(each, vector, places)
        with self._state.call(self._moment):
            calculus = self._state.calculus
            self.symbol = fit_symbol(responses, lambda power: own.moments(calculus, power), powers)
        if not self.symbol.is_regular(own.lam):
            self.symbol = self.symbol.uncoupled()
        # The null space counts as an eigenvalue of zero, unless the Jacobian is singular there.
        ends = np.array([0.0, own.lam[0]])
        at_zero, at_lowest = np.abs(np.linalg.det(self.symbol(ends)))
        self._lowest = ends[:1] if self.symbol.is_regular(ends) and at_zero > _CANCELLED * at_lowest else ends[1:]

    def __call__(self, load: Array, transposed: bool) -> Array:
        """``S(L)⁻¹ M⁻¹`` of a whole load, with a row for each part."""
        symbol = self.symbol.transposed() if transposed else self.symbol
        on_null_space, rows = np.linalg.inv(symbol(self._lowest))[0], np.zeros((len(self.places), len(self.places[0])))
        with self._state.call(self._moment):
            calculus = self._state.calculus
            for column, places in enumerate(self.places):
                rows += calculus.evaluate(InverseColumn(symbol, column), Data(load[places])).vectors
                rows += np.outer(on_null_space[:, column], calculus.null_part(load[places]))
        return rows


def _mass_diagonal(V: WithGeometry) -> Array:
    if V.ufl_element().family() == "Real":
        return np.ones(V.dof_dset.layout_vec.getLocalSize())
    return local_values(fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx(V.mesh()), diagonal=True))
