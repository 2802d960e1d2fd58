"""Which approximate inverse a ``FractionalSolver`` uses, and for how long."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..checks import warn
from ..nonlinear.preconditioning import Preconditioning, Progress
from ..parallel.collective import anywhere
from ..parallel.groups import collect_garbage
from ..quadrature.rule import Array
from .factors import Factors, NoFactors
from .symbol import SymbolInverse

METHODS = ("auto", "symbol", "stand_in")

_PATIENCE = 5  # iterations with one inverse before its rate counts
_SLOW = 2.5  # iterations for each digit
_FEW = 12  # iterations in all that are never slow
_LONG = 100  # iterations of one solve after which the user hears why there is no better inverse
_COSTLY_3D = 20_000  # unknowns beyond which factors are worth more iterations, in proportion
_CHANGED = 2.0  # a block of the Jacobian that grows or shrinks by this needs a new inverse at once
_ERRORS = (0.2, 0.05, 0.01)  # of the approximated powers: the next is tried when new factors are slow


class Choice:
    """The symbol for as long as it converges well, and from then on the factors of the sparse approximation.

    Either is kept over Newton steps and solves until it is slow or the Jacobian has changed much. Only a flexible
    Krylov method lets it change within a solve. ``fit`` makes a symbol. A block of a split keeps to those.
    """

    def __init__(self, solver: Preconditioning, fit: Callable[[], SymbolInverse], method: str, prefix: str) -> None:
        self._solver, self._fit, self._prefix = solver, fit, prefix
        self._wants_factors = method == "stand_in"
        self._level = 0 if self._wants_factors else -1  # an index into _ERRORS, or -1 for the symbol
        self._last_level = -1 if method == "symbol" else len(_ERRORS) - 1
        self.inverse: SymbolInverse | Factors | None = None
        self._was_slow, self._comm = False, solver.jacobian.space.comm
        self._signature: Array = np.empty(0)
        self._start: Progress | None = None

    def update(self) -> None:
        """Follow a new Jacobian, or a new active set."""
        self._start = None
        if self._was_slow:
            self._improve()
        elif self.inverse is None or self._has_changed():
            self._renew()

    def watch(self, progress: Progress) -> None:
        """Note the Krylov method's progress before an application, and improve the inverse if that is slow."""
        if progress.iteration == _LONG and self._solver.advice:
            warn(f"a linear solve has taken {_LONG} iterations so far. {self._solver.advice.strip()}", RuntimeWarning)
        if self._start is None or progress.iteration < self._start.iteration:
            self._start = progress
        elif progress.iteration - self._start.iteration >= _PATIENCE and self._is_slow(self._start, progress):
            self._was_slow = True
            if self._solver.is_flexible:
                self._start = progress
                self._improve()

    def _is_slow(self, start: Progress, now: Progress) -> bool:
        """Return whether this inverse needs too many iterations in all, at its rate so far."""
        if not 0 < now.norm < start.norm:
            return now.norm > 0
        wanted, done = (math.log10(start.norm / max(each, 1e-300)) for each in (now.goal, now.norm))
        limit, space = max(_SLOW * wanted, _FEW), self._solver.jacobian.space
        if max(field.mesh().topological_dimension for field in space) == 3:
            limit *= max(1.0, space.dim() / _COSTLY_3D)
        return (now.iteration - start.iteration) * wanted / done > limit

    def _has_changed(self) -> bool:
        """Return whether the inverse cannot serve any more. Factors know nothing of an unknown that was at a bound."""
        solver, then, now = self._solver, self._signature, self._solver.jacobian.signature()
        is_freed = isinstance(self.inverse, Factors) and (self.inverse.constrained & ~solver.constrained).any()
        return anywhere(self._comm, is_freed or ((now > _CHANGED * then) | (then > _CHANGED * now)).any())

    def _is_fresh(self) -> bool:
        """Return whether the inverse was made for this very Jacobian."""
        solver = self._solver
        same_set = not isinstance(self.inverse, Factors) or np.array_equal(self.inverse.constrained, solver.constrained)
        return not anywhere(self._comm, not (same_set and np.array_equal(solver.jacobian.signature(), self._signature)))

    def _improve(self) -> None:
        """Make the inverse anew for the present Jacobian or, if it was slow though fresh, make a better one."""
        self._was_slow, is_fresh = False, self._is_fresh() or not self._solver.is_flexible
        if is_fresh and self._level < self._last_level:
            self._level += 1
            self._solver.improvements += 1
        elif self._is_fresh():
            return
        self._renew()

    def _renew(self) -> None:
        solver = self._solver
        self.inverse, self._signature = None, solver.jacobian.signature()
        collect_garbage(self._comm)
        while self._level >= 0:
            try:
                self.inverse = Factors(solver.jacobian, solver.constrained, _ERRORS[self._level], self._prefix)
                return
            except NoFactors as reason:
                self._level = self._last_level = self._level - 1
                solver.advice = f"The sparse approximation of FractionalPC might converge, but {reason}. "
                if self._wants_factors and self._level < 0:
                    warn(
                        f"FractionalPC uses the symbol in place of the sparse approximation, because {reason}",
                        RuntimeWarning,
                    )
        self.inverse = self._fit()
