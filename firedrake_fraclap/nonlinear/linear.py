"""Solves with the Jacobian outside the SNES: for derivatives, and for errors that a residual hides."""

from __future__ import annotations

import numpy as np

from ..forms.fields import local_values
from ..parallel.groups import collect_garbage
from ..quadrature.rule import Array
from .driver import Driver
from .fallback import with_fallback
from .krylov import Krylov
from .means import hides_error
from .solvability import require_balance
from .stopping import Stopping

_RTOL = 1e-8  # a gradient is at least this exact, however loosely the equation was solved
_MOST_REFINEMENTS = 20


class Linear:
    """At the present iterate, on the unknowns that are not held, and without the null spaces."""

    def __init__(self, driver: Driver, krylov: Krylov) -> None:
        self._driver, self._krylov, self._jacobian = driver, krylov, krylov.jacobian

    def solve(self, load: Array, transposed: bool) -> Array:
        """With the Jacobian or its transpose."""
        x, stopping = self._run(load, transposed)
        return x + self.hidden_error(stopping, stopping.residual, transposed)

    def hidden_error(self, stopping: Stopping, load: Array, transposed: bool) -> Array:
        """The solution for a load that ``stopping`` has passed as noise, if that may be large, and else zero.

        Each solve leaves far less of the load. Its own noise is harmless, for the operators can undo it.
        """
        step = np.zeros(len(load))
        for _ in range(_MOST_REFINEMENTS):
            if not hides_error(self._jacobian, stopping, load, self._krylov.free, transposed):
                break
            more, last = self._run(load, transposed)
            step, load = step + more, last.residual
        return step

    def _run(self, load: Array, transposed: bool) -> tuple[Array, Stopping]:
        driver = self._driver
        return with_fallback(driver.preconditioning, driver.snes.ksp, lambda: self._run_once(load, transposed))

    def _run_once(self, load: Array, transposed: bool) -> tuple[Array, Stopping]:
        driver, krylov, u = self._driver, self._krylov, self._jacobian.chain.u
        collect_garbage(u.comm)  # as each of Firedrake's solves does
        rtol, _, stol, _ = driver.snes.getTolerances()
        stopping = Stopping(self._jacobian, transposed, min(rtol, _RTOL), stol)
        with driver.outside_a_solve(), krylov.in_place(transposed):
            X = krylov.matrix.createVecRight()
            X.array[:] = local_values(u)
            driver.assemble(X)
            krylov.matrix.assemble()
            return krylov.solve(krylov.members(load), stopping, lambda *given: require_balance(krylov, *given))
