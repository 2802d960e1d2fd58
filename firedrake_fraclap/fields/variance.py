"""The variance of ``R w = L⁻ˢ M⁻¹ w`` at each node, for white noise ``w``."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import ConvergenceError
from firedrake.adjoint.covariance_operator import WhiteNoiseGenerator
from numpy.typing import NDArray

from ..adjoint.call import NO_MESH, Dependency, geometry
from ..adjoint.nodal import NodalMap
from ..discretisation.loads import Data
from ..discretisation.terminals import Values, Watch, among, terminals, unique
from ..operations.arguments import LEAST_TOL
from ..operations.calculus import Calculus
from ..operations.state import Snapshot, State
from ..parallel.collective import anywhere, largest, total
from ..quadrature.functions import InversePower
from ..quadrature.rule import Array
from ..solvers.problem import Result
from ..solvers.progress import progress_bar
from .smoothing import Smoothing

_SOLVES_SHARE = 0.02  # of the accuracy is the tolerance of the solves
_MOST_MODES = 100  # vectors that are kept in memory
_ROUND = 40  # samples between two looks at whether there are enough
_CAUTION = 3  # standard errors by which the sampled part is allowed to have come out too small
_DEPENDENT = 1e-12  # a vector of which orthogonalisation leaves less adds nothing to a basis
_NO_GRADIENT = (
    "a variance, and so a covariance with normalise=True, has no derivative with respect to length or anisotropy; "
    "use finite differences, or the four methods of a covariance that is not normalised"
)


@dataclass(frozen=True)
class Sampling:
    """The settings of a variance estimate. Only the backend of ``noise`` is used, with a stream from ``seed``."""

    s: float
    accuracy: float
    noise: WhiteNoiseGenerator
    seed: int
    progress: bool


class Variance(NodalMap):
    """The nodal variance raised to a ``power``. It is estimated anew when the operator changes, in a replay too.

    ``state`` belongs to an operator that serves nothing else, and is released after each use.
    """

    def __init__(self, state: State, sampling: Sampling, power: float) -> None:
        self.space, fields = state.system.V, terminals(state.system.forms.stiffness)
        self.dependencies = unique([*fields, geometry(self.space.mesh())])
        self._state, self._sampling, self._power = state, sampling, power
        self._watch = Watch(*fields, self.space.mesh().coordinates)
        self._nodal: Array = np.empty(0)

    def refusal(self, dependency: Dependency) -> str:
        mesh = self.space.mesh()
        return NO_MESH if among(dependency, [mesh, mesh.coordinates]) else _NO_GRADIENT

    def value(self, values: Values) -> Array:
        state = self._state
        if anywhere(state.comms.world, self._watch.changed(values)):
            with state.call(Snapshot(values)):
                self._nodal = state.system.boundary.join(_Estimator(state, self._sampling)() ** self._power)
            state.release()
            self._watch.accept(values)
        return self._nodal


class _Estimator:
    """For any ``M``-orthonormal modes ``q``, the variance is ``Σ (R M q)² + E (R (w - Σ M q q·w))²``.

    Modes that span a few samples put most of it into the first term, which is exact. If the second has the share
    ``r`` at a node, ``n`` samples of it leave a relative standard error of ``r √(2/n)`` there. And one solve gives the
    variance of node ``i`` alone, as ``‖R eᵢ‖²``. So sampling stops when the nodes that are left are cheaper one by one.

    Every load and decision is that of the first member of an ensemble.
    """

    def __init__(self, state: State, sampling: Sampling) -> None:
        self._system, self._sampling, self._comms = state.system, sampling, state.comms
        self._calculus: Calculus = state.calculus
        self._limit = state.settings.options.limit_on_accuracy
        self._from_first = self._calculus.numbering.from_first
        self._tol = max(_SOLVES_SHARE * min(sampling.accuracy, 0.1), LEAST_TOL)
        self._rng = fd.RandomGenerator(fd.PCG64(seed=sampling.seed, comm=state.system.V.comm))
        self._negligible = 0.0
        """The norm of a field that is nowhere above the deviation. A smaller result needs no relative accuracy."""
        self._advance: Callable[[int], None] = lambda solves: None

    def __call__(self) -> Array:
        """Return the variance on the free degrees of freedom."""
        pencil, sampling = self._calculus.engine.pencil, self._sampling
        variance, unsure = np.zeros(pencil.local_size), np.ones(pencil.local_size, dtype=bool)
        most = math.ceil(2 / max(sampling.accuracy, LEAST_TOL) ** 2)  # the samples that r = 1 needs
        modes = min(most // 10, _MOST_MODES)
        count, shown = pencil.size if pencil.size <= most else most + 2 * modes, self._comms.world.rank == 0
        with progress_bar(count, sampling.progress and shown, "solves at most") as self._advance:
            if pencil.size > most:
                variance, unsure = self._sampled(self._modes(modes), most)
            return self._from_first(np.where(unsure, self._one_by_one(unsure), variance))

    def _modes(self, count: int) -> Array:
        """Return rows that are orthonormal in ``M``, and span ``count`` samples of the field."""
        calculus, modes, found = self._calculus, np.empty((count, self._calculus.engine.pencil.local_size)), 0
        for _ in range(count):
            mode = self._smooth(self._noise(), is_noise=True)
            mode = mode / calculus.norm(mode)
            for _ in range(2):  # the second pass removes what rounding left of the first
                mode -= self._projection(modes[:found], calculus.mass(mode))
            if not anywhere(self._comms.world, (size := calculus.norm(mode)) < _DEPENDENT):
                modes[found], found = self._from_first(mode / size), found + 1
        return modes[:found]

    def _sampled(self, modes: Array, most: int) -> tuple[Array, NDArray[np.bool_]]:
        """Return the sampled variance, and a mask of the nodes where it is still short of the accuracy."""
        mass, (exact, squares) = self._calculus.mass, np.zeros((2, modes.shape[1]))
        for mode in modes:
            exact += self._smooth(mass(mode), is_noise=False) ** 2
            self._negligible = self._calculus.norm(np.full(len(exact), (-largest(self._comms.mesh, -exact)) ** 0.5))
        done = 0
        while True:
            for _ in range(min(_ROUND, most - done)):
                noise = self._noise()
                squares += self._smooth(noise - mass(self._projection(modes, noise)), is_noise=True) ** 2
                done += 1
            variance = exact + squares / done
            # From above, or the nodes whose samples happen to be small would be the ones that pass.
            rest = squares / done / max(1 - _CAUTION * math.sqrt(2 / done), 0.1)
            needed = np.ceil(most * self._from_first(rest / (exact + rest)) ** 2).astype(int)
            counts = total(self._comms.mesh, np.bincount(needed, minlength=most + 1))
            costs = np.arange(most + 1) + counts.sum() - counts.cumsum()  # of so many samples, and the nodes then left
            if costs[done] <= min(costs[done:].min() + _ROUND, most):
                return variance, needed > done

    def _one_by_one(self, chosen: NDArray[np.bool_]) -> Array:
        """Return the variance ``‖R eᵢ‖²`` at the chosen nodes, and zero elsewhere."""
        comm, variance = self._comms.mesh, np.zeros(len(chosen))
        numbers = np.where(chosen, comm.scan(int(chosen.sum())) - np.cumsum(chosen), -1)
        for number in range(int(total(comm, chosen.sum()))):
            unit = self._from_first(1.0 * (numbers == number))
            column = self._checked(self._calculus.evaluate(InversePower(self._sampling.s), Data(unit), self._tol))
            variance += self._calculus.norm(column) ** 2 * unit
        return variance

    def _projection(self, modes: Array, load: Array) -> Array:
        """Return ``Σ q q·load`` over the modes ``q``."""
        return total(self._comms.mesh, modes @ load) @ modes

    def _noise(self) -> Array:
        return self._from_first(self._system.boundary.free_part(self._sampling.noise.sample(rng=self._rng)))

    def _smooth(self, load: Array, is_noise: bool) -> Array:
        """Return ``R load``, with an error at each node that is small beside the standard deviation there."""
        dimension = self._system.V.mesh().topological_dimension if is_noise else 0
        smoothing = Smoothing(self._sampling.s, noise_dimension=dimension, allowed=self._sampling.accuracy)
        result = smoothing.evaluate(self._calculus, Data(self._from_first(load)), self._tol)
        return self._checked(result, self._negligible)

    def _checked(self, result: Result, negligible: float = 0.0) -> Array:
        """Return the vector of a solve after checking its error bound, and advance the progress bar."""
        allowed = self._sampling.accuracy / 2 * max(result.norms[0], negligible / _MOST_MODES)
        if anywhere(self._comms.world, not result.errors[0] <= allowed):
            raise ConvergenceError(
                f"the variance cannot be found to {self._sampling.accuracy:g}, for {self._limit} limits the accuracy "
                "of the solves; tighten that, or ask for less"
            )
        self._advance(1)
        return result.vectors[0]
