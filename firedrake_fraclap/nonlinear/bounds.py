"""Bounds on the unknown: which of them are active, and the SNES type that keeps to them."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import petsctools
from petsc4py import PETSc

from ..compat.solver import restore_convergence_test
from ..forms.fields import Mask, local_values, set_values
from ..parallel.collective import collectively
from ..quadrature.rule import Array
from .options import NO_NLEQERR, Options, of_method

Bounds = tuple[fd.Function, fd.Function]


def check_bounds(bounds: object, u: fd.Function) -> None:
    """Raise on all ranks unless the bounds are absent, or a pair of Functions in the right order."""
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
        """Return the nearest point within the bounds."""
        return np.clip(x, self._lower, self._upper)

    def room(self, x: Array, step: Array) -> Array:
        """Return the share of a step that each unknown can take within the bounds."""
        end = self.clip(x + step)
        return np.divide(end - x, step, out=np.ones(len(x)), where=end != x + step)

    def functions(self, u: fd.Function) -> Bounds:
        """Return the bounds as Functions, for Firedrake's solver."""
        lower, upper = (set_values(fd.Function(u.function_space()), each) for each in (self._lower, self._upper))
        return lower, upper

    def activate(self, x: Array, residual: Array) -> Mask:
        """Return a mask of the active bounds, by PETSc's rule. ``active`` keeps that of the lower and of the upper."""
        is_pinned = (self._lower == self._upper) & (residual == 0)
        self.active: tuple[Mask, Mask] = (
            (x <= self._lower + self._tolerance) & (residual > 0) | is_pinned,
            (x >= self._upper - self._tolerance) & (residual < 0),
        )
        return self.active[0] | self.active[1]


class SnesTypeSwitch:
    """Switches a SNES to PETSc's active set method for a solve with bounds, and back."""

    def __init__(self, snes: PETSc.SNES, options: Options) -> None:
        self._snes, self._options = snes, options
        self._displaced: tuple[str, str] | None = None  # a type and its line search

    def allow_bounds(self, is_bounded: bool) -> None:
        """Set the type for the next solve. Without bounds the active set method is Newton's, so that one stays."""
        kind, search = self._snes.getType(), self._snes.getLineSearch().getType() or "basic"
        if is_bounded and search == "nleqerr":
            raise ValueError(NO_NLEQERR)
        if is_bounded and kind != "vinewtonrsls":
            self._displaced = None if kind == "newtonls" else (kind, search)
            self._become(self._options.replace("bounds", kind), search)
        elif not is_bounded and self._displaced is not None:
            self._become(*self._displaced)
            self._displaced = None
            del self._options.replaced["snes_type"]
        restore_convergence_test(self._snes)

    def _become(self, kind: str, search: str) -> None:
        """Change the type. PETSc then drops the method's options, so they are read again."""
        snes, pc = self._snes, self._snes.ksp.pc
        parameters = of_method(kind, self._options.parameters)
        options = petsctools.OptionsManager(parameters, None, default_prefix="fractional")
        snes.ksp.setPC(PETSc.PC().create(snes.comm))  # the user's must keep its prefix and its splits
        if kind != "vinewtonrsls":
            snes.reset()  # or it would keep the bounds
        snes.setType(kind)
        snes.getLineSearch().setType(search)
        options.set_from_options(snes)
        snes.setOptionsPrefix(self._options.prefix)
        snes.ksp.setPC(pc)
