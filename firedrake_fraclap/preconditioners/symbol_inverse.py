"""An approximate inverse of a Jacobian: a fitted symbol on each operator's space, and a diagonal on the rest."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..compat.storage import vector_layout
from ..discretisation.scalars import is_real_space
from ..forms.fields import Indices, Mask, atoms_of, local_values, parts_of, same_space
from ..operations.state import State
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from .symbol_fit import Fit, Probes
from .views import MatrixView

_CANCELLED = 1e-6  # what is left of a sum below this share is noise, as in the response of a skew term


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

    def __call__(self, residual: Array, transposed: bool, tol: float = 0.0) -> Array:
        """It is linear to the operators' tolerance, or to a looser one."""
        view, whole = self._view, np.zeros(len(self._view.fixed))
        whole[view.kept] = residual
        return np.where(view.fixed, whole, self._apply(whole * ~view.fixed, transposed, tol))[view.kept]

    def _apply(self, load: Array, transposed: bool = False, tol: float = 0.0) -> Array:
        result = load / self._diagonal
        for fit in self.fits:
            result[np.concatenate(fit.places)] = fit(load, transposed, tol).ravel()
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


def _mass_diagonal(V: WithGeometry) -> Array:
    if is_real_space(V):
        return np.ones(vector_layout(V).getLocalSize())
    return local_values(fd.assemble(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)) * fd.dx(V.mesh()), diagonal=True))
