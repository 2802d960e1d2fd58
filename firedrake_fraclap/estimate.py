"""The finite element error of a solve, from the same solve with elements of one degree more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl

from .checks import real_number
from .discretisation.boundary import BoundaryData
from .discretisation.loads import AnySource, stands_for_function
from .discretisation.system import System
from .parallel.collective import collectively, require_same, total
from .solvers.stats import Stats

if TYPE_CHECKING:
    from .laplacian import SpectralFractionalLaplacian

_LOOSEST = 1e-3  # tolerance of the richer solve


@dataclass(frozen=True)
class Estimate:
    """What ``A.estimate(f)`` returns.

    Attributes
    ----------
    solution : Function
        ``A.solve(f)``.
    error : float
        Its estimated :math:`L^2` distance from the solution of the continuous problem.
    indicators : Function
        That error on each cell, piecewise constant. The squares add up to the square of ``error``.
    """

    solution: fd.Function
    error: float
    indicators: fd.Function

    def mark(self, fraction: float = 0.6) -> fd.Function:
        """Return 1 on the fewest cells that hold ``fraction`` of the squared error, and 0 elsewhere.

        Pass it to ``mesh.refine_marked_elements``.
        """
        comm, squares = self.indicators.comm, self.indicators.dat.data_ro**2
        with collectively(comm):
            if not 0 <= real_number("fraction", fraction) <= 1:
                raise ValueError(f"fraction must lie between 0 and 1, not {fraction}")
        require_same(comm, {"fraction": fraction})
        spare = (1 - fraction) * total(comm, squares.sum())  # what the unmarked cells may hold
        # Bisect for the least value that must be marked. Positive floats are ordered as their bits are.
        low, high = 0, int(np.array(np.inf).view(np.int64))
        while high - low > 1:
            middle = (low + high) // 2
            fits = total(comm, squares[squares.view(np.int64) < middle].sum()) <= spare
            low, high = (middle, high) if fits else (low, middle)
        least = np.array(low).view(float)
        marked, tied = squares > least, np.flatnonzero(squares == least)
        if least > 0:
            left_out = int((spare - total(comm, squares[squares < least].sum())) // least)
            marked[tied[max(left_out - (comm.scan(len(tied)) - len(tied)), 0) :]] = True
        marks = fd.Function(self.indicators.function_space(), name="marks")
        marks.dat.data_wo[:] = marked
        return marks


def check_portable(f: AnySource) -> None:
    """Raise unless the data has a meaning on a richer space."""
    if not isinstance(f, ufl.BaseForm) or isinstance(f, ufl.Form | ufl.ZeroBaseForm) or stands_for_function(f):
        return
    raise TypeError(
        "estimate cannot carry a Cofunction or an interpolated load to a richer space; pass f as a Function, a UFL "
        "expression or a one-form"
    )


class Estimator:
    """The richer twin of a system. ``make`` takes a space and keywords, and returns an operator."""

    def __init__(self, system: System, tol: float, make: Callable[..., SpectralFractionalLaplacian]) -> None:
        self._system, self._tol, self._make = system, tol, make
        V = system.V
        self._degree = int(np.max(V.ufl_element().degree()))
        self._space = fd.FunctionSpace(V.mesh(), V.ufl_element().reconstruct(degree=self._degree + 1))
        self._bcs = None if system.boundary.conditions is None else list(map(self._carry, system.boundary.conditions))
        self._null_vectors = [fd.Function(self._space) for _ in system.nullspace.vectors]
        self._operator: tuple[float, SpectralFractionalLaplacian] | None = None

    def __call__(self, f: AnySource, solution: fd.Function, stats: Stats) -> Estimate:
        """That of a solution for ``f``, whose solve had these statistics."""
        system = self._system
        for bc, data in zip(self._bcs or [], system.boundary.expressions(), strict=False):
            bc.set_value(_as_expression(data))
        for rich, given in zip(self._null_vectors, system.nullspace.vectors, strict=True):
            rich.interpolate(given)
        if isinstance(f, ufl.BaseForm) and not stands_for_function(f):
            f = self._on_richer_space(f) if isinstance(f, ufl.Form) and f.arguments() else 0
        # Even the smoothest solution has a relative error of about 10 (λ_min / λ_max)^((p + 1)/2) at degree p.
        resolution = 3 * (stats.lambda_min / stats.lambda_max) ** ((self._degree + 1) / 2) if stats.shifts else 0.0
        difference = self._richer_operator(max(self._tol, min(resolution, _LOOSEST))).solve(f) - solution
        cells = fd.FunctionSpace(system.V.mesh(), "DG", 0)
        squares = fd.assemble(fd.inner(difference, difference) * fd.TestFunction(cells) * fd.dx).dat.data_ro
        indicators = fd.Function(cells, name="indicators")
        indicators.dat.data_wo[:] = np.sqrt(np.abs(squares))
        return Estimate(solution, float(np.sqrt(total(cells.comm, np.abs(squares).sum()))), indicators)

    def _richer_operator(self, tol: float) -> SpectralFractionalLaplacian:
        if self._operator is None or self._operator[0] > 2 * tol:
            forms = self._system.forms
            arguments: dict[str, object] = {
                "bcs": "on_boundary" if self._bcs is None else self._bcs,
                "tol": float(f"{tol:.1e}"),
            }
            if "stiffness" in forms.given:
                arguments["form"] = self._on_richer_space(forms.stiffness)
            else:
                arguments.update(
                    coefficient=forms.coefficient, reaction=0 if forms.reaction is None else forms.reaction
                )
            if "mass" in forms.given:
                arguments["mass"] = self._on_richer_space(forms.mass)
            if self._null_vectors:
                arguments["nullspace"] = fd.VectorSpaceBasis(self._null_vectors)
            self._operator = tol, self._make(self._space, **arguments)
        return self._operator[1]

    def _on_richer_space(self, form: ufl.Form) -> ufl.Form:
        return ufl.replace(form, {each: fd.Argument(self._space, each.number()) for each in form.arguments()})

    def _carry(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        component = bc.function_space().component
        return fd.DirichletBC(self._space if component is None else self._space.sub(component), 0, bc.sub_domain)


def _as_expression(data: BoundaryData) -> BoundaryData:
    """A condition takes a Function only from its own space, but interpolates any expression."""
    return ufl.variable(data) if isinstance(data, fd.Function) else data
