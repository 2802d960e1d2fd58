"""Bounds on the unknown, and which of them are active."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from ..forms.fields import Mask, local_values, set_values
from ..parallel.collective import collectively
from ..quadrature.rule import Array

Bounds = tuple[fd.Function, fd.Function]


def check_bounds(bounds: object, u: fd.Function) -> None:
    """Raise on all ranks unless they are absent, or a pair of Functions in the right order."""
    if bounds is None:
        return
    pair = bounds if isinstance(bounds, list | tuple) and len(bounds) == 2 else [None]
    with collectively(u.comm):
        if not all(isinstance(each, fd.Function) and each.function_space() == u.function_space() for each in pair):
            raise ValueError("bounds must be a pair of Functions on the space of u")
    lower, upper = map(local_values, pair)
    with collectively(u.comm):
        if not np.all(lower <= upper):
            raise ValueError("bounds must have the lower below the upper everywhere, and no NaN")


class Box:
    """The values of a lower and an upper bound, if ``given``. A ``fixed`` unknown has none."""

    def __init__(self, given: tuple[Array, Array] | None, fixed: Mask, tolerance: float) -> None:
        self.is_given, self._tolerance = given is not None, tolerance
        limits = PETSc.NINFINITY, PETSc.INFINITY
        self._lower, self._upper = (
            np.where(fixed, limit, np.clip(values, *limits))
            for limit, values in zip(limits, given or limits, strict=True)
        )
        self.is_finite: Mask = (self._lower > limits[0]) | (self._upper < limits[1])

    def clip(self, x: Array) -> Array:
        """The nearest point within them."""
        return np.clip(x, self._lower, self._upper)

    def room(self, x: Array, step: Array) -> Array:
        """The share of a step that each unknown can take within them."""
        end = self.clip(x + step)
        return np.divide(end - x, step, out=np.ones(len(x)), where=end != x + step)

    def functions(self, u: fd.Function) -> Bounds:
        """As Firedrake takes them."""
        lower, upper = (set_values(fd.Function(u.function_space()), each) for each in (self._lower, self._upper))
        return lower, upper

    def activate(self, x: Array, residual: Array) -> Mask:
        """Where the residual presses ``x`` against a bound, by PETSc's rule, or the two leave it no room.

        ``active`` has that for each of them.
        """
        is_pinned = (self._lower == self._upper) & (residual == 0)
        self.active: tuple[Mask, Mask] = (
            (x <= self._lower + self._tolerance) & (residual > 0) | is_pinned,
            (x >= self._upper - self._tolerance) & (residual < 0),
        )
        return self.active[0] | self.active[1]
