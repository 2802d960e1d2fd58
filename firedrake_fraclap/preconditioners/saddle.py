"""An approximate inverse of a saddle point that needs no factors: a symbol for the Schur complement too."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..discretisation.loads import Data
from ..forms.fields import Mask, Part, embedded, fields_of, same_space, set_values, vector_components
from ..forms.jacobian import Jacobian
from ..nonlinear.preconditioning import Preconditioning
from ..operations.state import State
from ..parallel.collective import total
from ..quadrature.rule import Array
from ..quadrature.symbols import Entries, fit_reciprocal
from .auxiliary import laplacian_on
from .symbol import ROUGH, MatrixView, Probes, SymbolInverse

_FAMILIES = ("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "DPC")
_CANCELLED = 1e-8  # of the terms of a row: a smaller sum is rounding
_FEW = 10  # unknowns, for which a diagonal serves as well
_MOST = 0.8  # of a multiplier's unknowns


class Multiplier:
    """A scalar ``field`` without terms of its own, and a Laplacian on it.

    A constant pressure exerts a force only at an outflow, and there a reaction holds it near zero. Any other multiplier
    is coupled by a mass matrix or a trace. ``orders`` has the powers of ``L`` that two couplings may make together.
    """

    def __init__(self, field: Part, solver: Preconditioning, prefix: str) -> None:
        V, edge = field.space.collapse(), _where_a_constant_acts(field, solver)
        count, reaction = total(V.comm, edge.sum()), 0.0
        self.orders = [1.0] if count < _MOST * V.dim() else [0.0, 0.5]
        if 0 < count < _MOST * V.dim():
            size = fd.CellVolume(V.mesh()) ** (1 / V.mesh().topological_dimension)
            reaction = abs(set_values(fd.Function(V), 1.0 * edge)) / size**2
        self.state = laplacian_on(V, solver.fixed[field.places], reaction, solver.jacobian.calls[0].state.comms, prefix)
        self.places = field.places[self.state.system.boundary.free]
        with self.state.call():
            self.probes = Probes(self.state.calculus, 1)


def _where_a_constant_acts(field: Part, solver: Preconditioning) -> Mask:
    jacobian, ones = solver.jacobian, embedded(len(solver.fixed), field.places, 1.0)
    uncancelled = jacobian.components.largest(jacobian.local(ones, magnitudes=True))[jacobian.components.labels]
    felt = ~solver.fixed & (np.abs(jacobian.local(ones)) > _CANCELLED * uncancelled)
    return jacobian.local(1.0 * felt, transposed=True, magnitudes=True)[field.places] > 0


def multiplier_fields(jacobian: Jacobian) -> list[Part]:
    """Return the scalar fields that meet no operator, no symbol, and neither themselves nor another of their kind."""
    fields, blocks = fields_of(jacobian.space), jacobian.local.blocks
    everything, spaces = set(range(len(fields))), [call.state.system.V for call in jacobian.calls]
    bare = [i for i in everything if jacobian.is_local({i}, everything) and jacobian.is_local(everything, {i})]
    bare = sorted(i for i in bare if (i, i) not in blocks)
    return [
        fields[i]
        for i in bare
        if fields[i].space.ufl_element().family() in _FAMILIES
        and fields[i].space.dim() > _FEW
        and not vector_components(fields[i])
        and not any(same_space(fields[i].space, V) for V in spaces)
        and not any((i, j) in blocks or (j, i) in blocks for j in bare)
    ]


class SaddleInverse(SymbolInverse):
    """For ``J = [A C; B 0]``, the inverse of ``[A C; 0 S]`` with ``S = -B A⁻¹ C``.

    If ``A`` is a sum of powers of ``L``, then ``S⁻¹`` is nearly such a sum over the power that ``B C`` has (Cahouet
    and Chabard, 1988). Its coefficients are fitted, on the multiplier's own Laplacian.
    """

    def __init__(self, solver: Preconditioning, multipliers: list[Multiplier], probes: dict[State, Probes]) -> None:
        self._solver, self._multipliers, others = solver, multipliers, np.ones(len(solver.fixed), dtype=bool)
        others[np.concatenate([each.places for each in multipliers])] = False
        super().__init__(MatrixView.of_jacobian(solver, np.arange(len(others))), others, probes)
        self._inverses = [self._fit_complement(each) for each in multipliers]
        self.complements = [each.symbol for each in self._inverses]

    def __call__(self, residual: Array, transposed: bool, tol: float = 0.0) -> Array:
        result = np.zeros(len(residual))
        for multiplier, inverse in zip(self._multipliers, self._inverses, strict=True):
            with multiplier.state.call():
                calculus, load = multiplier.state.calculus, residual[multiplier.places]
                (vector,) = calculus.evaluate(inverse, Data(load), max(tol, calculus.tol)).vectors
                at_lowest = inverse(multiplier.probes.lam[:1]).item()
                result[multiplier.places] = vector + at_lowest * calculus.null_part(load)
        return result + super().__call__(residual - self._coupling(result, transposed), transposed, tol)

    def _coupling(self, x: Array, transposed: bool) -> Array:
        solver = self._solver
        return solver.chain.from_first(solver.jacobian.local(x, transposed) * ~solver.fixed)

    def _fit_complement(self, multiplier: Multiplier) -> Entries:
        """Fit the inverse of the Schur complement ``S`` to ``z·S z``, for each probe ``z``."""
        responses = []
        for vector in multiplier.probes.vectors:
            x = embedded(len(self._solver.fixed), multiplier.places, vector)
            flow = self._apply(self._coupling(x, False), False, ROUGH)
            responses.append(-total(self._comm, self._coupling(flow, False)[multiplier.places] @ vector))
        own = {0.0, *(call.power for call in self._solver.jacobian.calls)}
        powers = sorted({0.0, *(power - order for power in own for order in multiplier.orders)})
        with multiplier.state.call():
            moments = np.array([multiplier.probes.moments(multiplier.state.calculus, -power) for power in powers])
        return Entries(fit_reciprocal(np.array(responses), moments, powers), (0,), (0,))
