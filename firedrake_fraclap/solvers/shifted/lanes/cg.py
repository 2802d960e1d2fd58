"""The recurrences of preconditioned CG, with a system in each lane."""

import numpy as np
from numpy.typing import NDArray

from ....parallel.collective import total
from ....quadrature.rule import Array
from ....quadrature.scheme import BATCH
from ...pencil import Pencil
from ...subspace import Galerkin
from ..interface import least_ritz_value
from .cycle import Cycle
from .kernels import Kernels, Update, lanes

Flags = NDArray[np.bool_]


class ConjugateGradients:
    """CG for ``(K + shift M) x = load`` from zero: :meth:`start`, then :meth:`step` as often as needed.

    Floats would not hold every residual, so the cycle gets ``scale r``, of about unit energy. Its answer ``z`` is then
    a multiple of ``B r``, for the preconditioner ``B``. CG's iterates do not depend on that multiple.

    Attributes
    ----------
    energy : numpy.ndarray
        ``r·B r`` in each lane.
    curvature : numpy.ndarray
        ``p·(K + shift M) p`` for the last direction of each lane.
    """

    def __init__(self, kernels: Kernels, pencil: Pencil, cycle: Cycle) -> None:
        self._kernels, self._pencil, self._cycle = kernels, pencil, cycle
        self._halo, self._rows = cycle.finest.halo, pencil.local_size
        self._x, self._p = lanes(self._halo.size), lanes(self._halo.size, np.float32)
        self._r, self._q = lanes(self._rows), lanes(self._rows)
        self._shifts, self._alpha, self._beta, self._scale, self._sums = lanes(5)  # x lags by alpha p
        self._update = Update(r=self._r, q=self._q, alpha=self._alpha, scale=self._scale)
        self._pairing: Array = np.ones(BATCH)  # r·z
        self._multiple: Array = np.ones(BATCH)  # B r over z
        self.energy: Array = np.ones(BATCH)
        self.curvature: Array = np.ones(BATCH)
        self._load: Array = np.empty(0)
        self._history: list[tuple[Array, Array]] = []  # the textbook's alpha and beta at each step
        self._steps = np.zeros(BATCH, dtype=int)  # that each lane took

    @property
    def solutions(self) -> Array:
        """The present iterates, a row for each lane."""
        if self._alpha.any():
            self._kernels.update_solution(self._rows, self._x, self._alpha, self._p)
            self._alpha[:] = 0.0
        return self._x[: self._rows].T

    def precondition(self, shifts: Array, load: Array, coarse_levels: bool) -> Array:
        """Return ``B load`` for the first lane's shift."""
        self._begin(shifts, load, coarse_levels)
        return self._cycle.finest.x[: self._rows, 0].astype(float) * self._multiple[0]

    def start(self, shifts: Array, load: Array, coarse_levels: bool) -> None:
        """Start the systems with these shifts from zero."""
        self._begin(shifts, load, coarse_levels)
        self._load, self._history, self._steps = load, [], np.zeros(BATCH, dtype=int)
        self._x.fill(0)
        self._p.fill(0)

    def step(self, active: Flags) -> None:
        """Take one iteration. A lane that is not ``active`` stays as it is, and must not become active again."""
        kernels, pairing, energy, multiple = self._kernels, self._pairing, self.energy, self._multiple
        half, outer, z = self._cycle.half, self._cycle.outer, self._cycle.finest.x
        kernels.advance(half, self._shifts, self._x, self._alpha, self._p, z, self._beta, self._q, self._sums)
        self._halo.update(self._p)
        if self._halo.size > self._rows:
            kernels.add_outer(outer, self._shifts, self._p, self._q, self._sums)
        self.curvature = total(self._pencil.comm, self._sums)
        self._alpha[:] = _ratio(pairing, self.curvature, active)
        self._reduce_residual(expected_energy=energy)
        self._beta[:] = _ratio(self._pairing, pairing, active)
        self._history.append((self._alpha / multiple, _ratio(self.energy, energy, active)))
        self._steps += self._alpha > 0

    def smallest_ritz_values(self) -> Array:
        """Return the least Ritz value of ``B (K + shift M)`` in each lane, or 1 for a lane that took no step."""
        smallest, history = np.ones(BATCH), np.array(self._history)
        for lane in np.flatnonzero(self._steps):
            smallest[lane] = least_ritz_value(*history[: self._steps[lane], :, lane].T)
        return smallest

    def projection(self) -> Galerkin:
        """Return the Galerkin projection of the pencil and the load on the present solutions."""
        solutions = self.solutions
        half, outer = lanes(4 * BATCH).reshape(2, 2, BATCH, BATCH)  # each with the stiffness and the mass
        self._halo.update(self._x)
        self._kernels.project(self._cycle.half, self._x, *half)
        if self._halo.size > self._rows:
            self._kernels.project(self._cycle.outer, self._x, *outer)
        sums = total(self._pencil.comm, half + outer / 2)
        stiffness, mass = sums + sums.transpose(0, 2, 1)
        return Galerkin(solutions, stiffness, mass, total(self._pencil.comm, solutions @ self._load))

    def squares(self) -> Array:
        """Return the squared norms of the solutions in ``diag(M)``."""
        self._kernels.weigh(self._rows, self.solutions, self._pencil.M.diagonal, self._sums)
        return total(self._pencil.comm, self._sums)

    def _begin(self, shifts: Array, load: Array, coarse_levels: bool) -> None:
        pencil = self._pencil
        self._shifts[:], self._alpha[:], self._beta[:] = shifts, 0.0, 0.0
        self._cycle.set_shifts(shifts, coarse_levels)
        self._r[:] = load[:, None]
        self._reduce_residual(expected_energy=pencil.dot(load, load / pencil.M.diagonal) / (pencil.stiffest + shifts))

    def _reduce_residual(self, expected_energy: Array) -> None:
        """Update ``r -= alpha q``, and then ``z``, ``r·z`` and the energy."""
        cycle = self._cycle
        self._scale[:] = np.sqrt(cycle.gains / np.where(expected_energy > 0, expected_energy, 1.0))
        self._pairing = total(self._pencil.comm, cycle.run(self._update)) / self._scale
        self._multiple = cycle.gains / self._scale
        self.energy = self._multiple * self._pairing


def _ratio(top: Array, bottom: Array, active: Flags) -> Array:
    """Return ``top / bottom`` in the active lanes where ``bottom`` is positive, and zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(BATCH), where=active & (bottom > 0))
