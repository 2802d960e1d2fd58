"""Finding where a domain is too narrow for the Robin condition, which is made for a half-space."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..checks import warn
from ..discretisation.loads import Data
from ..discretisation.terminals import LIVE, Watch
from ..operations.state import State
from ..parallel.collective import anywhere, everyone
from ..quadrature.functions import InversePower
from ..quadrature.matern import corner_value
from ..quadrature.rule import Array

_ROUGHEST = 0.5  # below this smoothness, the width hardly changes the variance
_SHARE = 0.88  # of a right-angled corner's value, at ν ≥ 1: about what is left in a square of side 1.7 lengths
_TOL = 1e-4


class Narrows:
    """Warns where a domain is narrow beside the correlation length.

    A constant, smoothed by the covariance's own operator, stays 1 far from the boundary and decays towards it. Where
    less is left than in a right-angled corner, the domain is narrow. Each solve reaches a distance ``1/κ``, so about
    ``ν`` of them reach one length. ``state`` has ``L = reaction - div H grad``, with the Robin coefficient ``beta``.
    """

    def __init__(self, state: State, reaction: Expr, smoothness: float, beta: float) -> None:
        self._state, self._reaction, self._smoothness, self._beta = state, reaction, smoothness, beta
        self._watch = Watch(state.system.forms.stiffness, state.system.V.mesh().coordinates)

    def check(self) -> None:
        """Warn of the narrowest place, once for each change of the operator."""
        state, V, nu = self._state, self._state.system.V, self._smoothness
        if nu < _ROUGHEST or not anywhere(state.comms.world, self._watch.changed(LIVE)):
            return
        solves = math.ceil(nu)
        least = _SHARE * math.sqrt(min(nu, 1)) * corner_value(self._beta, solves, V.mesh().topological_dimension)
        with state.aside():
            left = self._smoothed(solves)
            self._watch.accept(LIVE)
            if not anywhere(state.comms.world, (left < least).any()):
                return
            points = [fd.Function(V).interpolate(x).dat.data_ro for x in fd.SpatialCoordinate(V.mesh())]
        own = (left.min(), [float(x[left.argmin()]) for x in points]) if len(left) else (math.inf, [])
        place = ", ".join(f"{x:.4g}" for x in min(everyone(state.comms.world, own))[1])
        warn(
            f"the domain is too narrow for `length`, or has too sharp a corner, most of all near ({place}), so the "
            "variance there may be far from sigma². Pass normalise=True, or look at it with variance()",
            UserWarning,
        )

    def _smoothed(self, solves: int) -> Array:
        """Return ``(L⁻¹ reaction)^solves 1`` at this rank's nodes, all of which are free."""
        V, calculus = self._state.system.V, self._state.calculus
        u = fd.Function(V).assign(1.0)
        form = self._reaction * u * fd.TestFunction(V) * fd.dx
        for _ in range(solves):
            load = np.array(fd.assemble(form).dat.data_ro)
            u.dat.data_wo[:] = calculus.evaluate(InversePower(1.0), Data(load), _TOL).vectors[0]
        return u.dat.data_ro
