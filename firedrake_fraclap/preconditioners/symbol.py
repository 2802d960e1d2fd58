"""An approximate inverse of a Jacobian: a fitted symbol on each operator's space, and a diagonal on the rest."""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..discretisation.loads import Data
from ..discretisation.scalars import is_real_space
from ..forms import fields
from ..forms.fields import Indices, Mask, embedded
from ..forms.operand import OperatorData
from ..forms.operator_call import OperatorCall
from ..nonlinear.preconditioning import Preconditioning
from ..operations.calculus import Calculus
from ..operations.powers import Apply, Solve
from ..operations.state import State
from ..parallel.collective import anywhere, total
from ..quadrature.functions import ShiftedInverses
from ..quadrature.rule import Array, log_grid
from ..quadrature.symbols import InverseEntries, Symbol, fit_symbol

_CANCELLED = 1e-6  # what is left of a sum below this share is noise, as in the response of a skew term
_PROBES = 6  # vectors, each rich in another part of the spectrum
ROUGH = 1e-2  # the tolerance of an operator inside a preconditioner
_SINGULAR = 1e-6  # a symbol whose determinant falls by this from the lowest eigenvalue to zero is singular there


@dataclass(frozen=True)
class MatrixView:
    """The ``kept`` local rows and columns of a matrix on ``space``, with the whole of which ``product`` multiplies.

    ``operators`` are those in its form, ``fixed`` marks the Dirichlet unknowns, and ``noise`` is white noise.
    """

    product: Callable[[Array], Array]
    space: WithGeometry
    fixed: Mask
    operators: Sequence[OperatorCall | OperatorData]
    kept: Indices
    noise: Array

    @classmethod
    def of_jacobian(cls, solver: Preconditioning, kept: Indices) -> MatrixView:
        """Return the view of a block of the Jacobian of a ``FractionalSolver``."""
        J, first = solver.jacobian, solver.chain.from_first
        return cls(lambda x: J(first(x)), J.space, solver.fixed, J.calls, kept, first(fields.white_noise(J.space)))

    def respond(self, places: Indices, z: Array, targets: list[Indices]) -> tuple[Array, Array]:
        """Return ``z·J z`` from these places to each of the targets, and ``J z``."""
        y = self.product(embedded(len(self.fixed), places, z) * ~self.fixed) * ~self.fixed
        own, sizes = total(self.space.comm, [[y[each] @ z, np.abs(y[each]) @ np.abs(z)] for each in targets]).T
        return np.where(np.abs(own) > _CANCELLED * sizes, own, 0.0), y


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
        """Return ``z·M Lᵖ z`` for each vector ``z``."""
        if power not in self._moments:
            data = [calculus.data(vector) for vector in self.vectors]
            operation = (Apply if power > 0 else Solve)(abs(power))
            results = [operation.evaluate(calculus, each, ROUGH).vectors[0] for each in data]
            self._moments[power] = np.array([calculus.dot(a.load, b) for a, b in zip(data, results, strict=True)])
        return self._moments[power]


class Fit:
    """The ``symbol`` of the parts at some ``places``, which are on the space of an ``operator``, and its inverse.

    The symbol has a row for each part or, if the operator acts on all components alike, for each component of each.
    """

    def __init__(
        self,
        view: MatrixView,
        operator: OperatorCall | OperatorData,
        places: list[Indices],
        probes: dict[State, Probes],
    ) -> None:
        self._operator, self.places, state = operator, places, operator.state
        V, is_uncoupled = state.system.V, not state.system.forms.given
        are_alike = is_uncoupled and state.system.boundary.block_size == V.block_size == V.value_size
        self._count = count = V.block_size if are_alike else 1
        with state.call(operator.snapshot):
            if state not in probes or probes[state].engine() is not state.calculus.engine:
                probes[state] = Probes(state.calculus, count)
        own, rows = probes[state], [each[c::count] for each in places for c in range(count)]
        responses = np.array([[view.respond(column, z[::count], rows)[0] for z in own.vectors] for column in rows])
        with state.call(operator.snapshot):
            powers = [each.power for each in view.operators]
            symbol = fit_symbol(responses.transpose(2, 0, 1), partial(own.moments, state.calculus), powers)
        self.symbol = symbol if symbol.is_regular(own.lam) else symbol.uncoupled()
        # The null space counts as an eigenvalue of zero, unless the Jacobian is singular there.
        ends = np.array([0.0, own.lam[0]])
        at_zero, at_lowest = np.abs(np.linalg.det(self.symbol(ends)))
        self._lowest = ends[:1] if self.symbol.is_regular(ends) and at_zero > _SINGULAR * at_lowest else ends[1:]
        self._samples = own.lam[::20]

    def __call__(self, load: Array, transposed: bool, tol: float) -> Array:
        """Return ``S(L)⁻¹ M⁻¹ load``, with a row for each part."""
        symbol = self.symbol.transposed() if transposed else self.symbol
        state, count = self._operator.state, self._count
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
        """Return the nonzero entries of these columns of the inverse. Equal functions share a list."""
        inverses, groups = np.linalg.inv(symbol(self._samples)), defaultdict(list)
        for j in columns:
            for i in np.flatnonzero(inverses[:, :, j].any(axis=0)):
                groups[inverses[:, i, j].tobytes()].append((int(i), j))
        return list(groups.values())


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
            parts = [part for part in fields.parts_of(view.space) if fields.same_space(part.space, system.V)]
            places = [part.places[system.boundary.free] for part in parts]
            if places := [each for each in places if self._is_mostly(left, each)]:
                self.fits.append(Fit(view, operator, places, probes))
                left[np.concatenate(places)] = False
        self._diagonal = np.full(len(left), np.inf)
        self._fit_diagonal(left)

    def __call__(self, residual: Array, transposed: bool, tol: float = 0.0) -> Array:
        """Apply the inverse. The map is linear to the operators' tolerance, or to a looser ``tol``."""
        view, whole = self._view, embedded(len(self._view.fixed), self._view.kept, residual)
        return np.where(view.fixed, whole, self._apply(whole * ~view.fixed, transposed, tol))[view.kept]

    def _apply(self, load: Array, transposed: bool = False, tol: float = 0.0) -> Array:
        result = load / self._diagonal
        for fit in self.fits:
            result[np.concatenate(fit.places)] = fit(load, transposed, tol).ravel()
        return result

    def _is_mostly(self, marked: Mask, places: Indices) -> bool:
        count, size = total(self._comm, [marked[places].sum(), len(places)])
        return bool(2 * count > size)

    def _fit_diagonal(self, left: Mask) -> None:
        """Scale ``diag(M)`` to the Jacobian's effect on noise, for the unknowns that no symbol covers.

        A multiplier has no such effect on its own equations. It gets that of its Schur complement.
        """
        multipliers = []
        for component in fields.components_of(self._view.space):
            places = component.places[left[component.places]]
            if anywhere(self._comm, len(places)):
                masses = _mass_diagonal(component.space.collapse())[left[component.places]]
                noise = self._view.noise[places] / masses**0.5
                size = total(self._comm, masses @ noise**2)
                (energy,), response = self._view.respond(places, noise, [places])
                if scale := energy / size:
                    self._diagonal[places] = scale * masses
                else:
                    multipliers.append((places, masses, noise / size, response))
        for places, masses, weights, response in multipliers:
            back = self._view.product(self._apply(response) * ~self._view.fixed)
            self._diagonal[places] = (-total(self._comm, weights @ back[places]) or 1.0) * masses


def _mass_diagonal(V: WithGeometry) -> Array:
    if is_real_space(V):
        return np.ones(fields.local_size(V))
    mass = fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx(V.mesh())
    return fields.local_values(fd.assemble(mass, diagonal=True))
