"""The finite element error of a solve, from the same solve with elements of one degree more."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from .checks import real_number, warn
from .compat.internals import plex_coordinates
from .compat.storage import agree_on_halos
from .discretisation.boundary import for_any_space
from .discretisation.forms import Forms, horizontal_element, scalar_element, with_scalar_element
from .discretisation.loads import AnySource, load_form, stands_for_function
from .laplacian import FracLap
from .operations.perform import TIGHTEST
from .operations.state import State
from .parallel.collective import collectively, largest, require_same, total
from .solvers.stats import Stats

_LOOSEST = 1e-3  # tolerance of the richer solve
_UNNOTICED = 0.05  # the share of the estimate that the richer solve's own error may be
_HIDING = 0.3  # above this share, the error of either solve gets a warning
_NOT_POLYNOMIAL = tuple(
    getattr(ufl.classes, name) for name in ("Conditional", "MathFunction", "Abs", "MinValue", "MaxValue")
)
_FINE = {1: 40, 2: 18, 3: 8}  # by dimension, the degrees that the richer solve adds to the rule for such data
_ROUNDING = 1e-13  # of the largest coordinate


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

        Pass it to ``mesh.refine_marked_elements``. That refines the mesh as it was made, so there is a warning if its
        coordinates have been changed since.
        """
        comm, squares = self.indicators.comm, self.indicators.dat.data_ro**2
        with collectively(comm):
            if not 0 <= real_number("fraction", fraction) <= 1:
                raise ValueError(f"fraction must lie between 0 and 1, not {fraction}")
        require_same(comm, {"fraction": fraction})
        if _has_moved(self.indicators.function_space().mesh()):
            warn(
                "the mesh's coordinates were changed after it was made, and refine_marked_elements will go back to the "
                "old geometry; copy them into mesh.topology_dm first, as the manual's page on the finite element error "
                "shows, or change the coordinates of each refined mesh in the same way",
                UserWarning,
            )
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


def _has_moved(mesh: fd.MeshGeometry) -> bool:
    """Return whether a mesh's coordinates differ from those of its DMPlex, which are the ones that get refined."""
    if mesh.extruded:  # it cannot be refined
        return False
    plex, cell = mesh.topology_dm, mesh.ufl_cell()
    if plex.getCoordinateDim() != mesh.geometric_dimension:
        return True
    family = "CG" if not plex.getCoordinatesLocalized() else "DG" if cell.is_simplex else "DQ"
    element = fd.VectorElement(family, cell, 1, dim=mesh.geometric_dimension, variant="equispaced")
    stored = plex_coordinates(mesh, element)
    # A Netgen mesh is curved again after refinement, so only its vertices count.
    space = (stored if hasattr(mesh, "netgen_mesh") else mesh.coordinates).function_space()
    agree_on_halos(mesh.comm, [mesh.coordinates])
    with stop_annotating():
        shifts = fd.Function(space).interpolate(mesh.coordinates - stored).dat.data_ro
    return largest(mesh.comm, np.abs(shifts)) > _ROUNDING * largest(mesh.comm, np.abs(stored.dat.data_ro))


def check_portable(f: AnySource) -> None:
    """Raise unless the data has a meaning on a richer space."""
    if not isinstance(f, ufl.BaseForm) or isinstance(f, ufl.Form | ufl.ZeroBaseForm) or stands_for_function(f):
        return
    raise TypeError(
        "estimate cannot carry a Cofunction or an interpolated load to a richer space; pass f as a Function, a UFL "
        "expression or a one-form"
    )


class Estimator:
    """Repeats an operator's solves at one degree more. ``make`` builds an operator from a space and keywords."""

    def __init__(self, state: State, make: Callable[..., FracLap]) -> None:
        system = state.system
        self._system, self._tol, self._world, self._make = system, state.settings.tol, state.comms.world, make
        V = system.V
        self._degree = int(np.max(V.ufl_element().degree()))
        self._space = fd.FunctionSpace(V.mesh(), _richer_element(V, self._degree + 1))
        self._bcs = None if system.boundary.conditions is None else list(map(self._carry, system.boundary.conditions))
        self._null_vectors = [fd.Function(self._space) for _ in system.nullspace.vectors]

    def __call__(self, f: AnySource, solution: fd.Function, stats: Stats) -> Estimate:
        """Return the estimate for the ``solution`` of ``f``, whose solve had these statistics."""
        system = self._system
        for bc, data in zip(self._bcs or [], system.boundary.expressions(), strict=False):
            bc.set_value(for_any_space(data))
        for rich, given in zip(self._null_vectors, system.nullspace.vectors, strict=True):
            rich.interpolate(given)
        if isinstance(f, ufl.BaseForm) and not stands_for_function(f):
            f = self._on_richer_space(f) if isinstance(f, ufl.Form) and f.arguments() else 0
        f = _finely_integrated(f, self._operator._state.system.forms)
        tol, size = self._first_tolerance(solution, stats), largest(self._world, fd.norm(solution))
        while True:
            rich, bound = self._solve_richer(f, tol)
            estimate = _distance(solution, rich)
            # The members of an ensemble round differently, and must decide alike.
            error, slack = largest(self._world, estimate.error), largest(self._world, bound * fd.norm(rich))
            if slack <= _UNNOTICED * error or tol <= TIGHTEST or bound > tol:  # in the last case, rounding limits it
                break
            tol = _rounded(min(tol / 10, _UNNOTICED * error * bound / slack))
        if (unsure := max(slack, stats.error_bound * size)) > _HIDING * error:
            warn(
                f"tol = {self._tol:g} hides the error of the elements: the estimate is {error:.1e}, but the solves "
                f"alone may be off by {unsure:.1e}, for the solution has a norm of {size:.1e}; lower tol, or subtract "
                "any large offset from the data"
            )
        return estimate

    def _first_tolerance(self, solution: fd.Function, stats: Stats) -> float:
        """Guess the tolerance that the richer solve needs, so that it is rarely repeated."""
        values = solution.dat.data_ro
        size = largest(self._world, np.abs(values))
        spread = largest(self._world, values) + largest(self._world, -values)
        if not (stats.shifts and size > 0):
            return _LOOSEST
        # At degree p, a solution with ‖L u‖ = λ ‖u‖ has an error of over about (λ / λ_max)^((p + 1)/2) of its spread.
        matrices, boundary, share = self._system.matrices, self._system.boundary, min(spread / size, 1.0)
        pencil, free = matrices.pencil, boundary.free_part(solution)
        force = pencil.K(free) + matrices.stiffness_coupling(boundary.fixed_part(solution))
        typical = pencil.norm(force / pencil.M.diagonal) / (share * pencil.norm(free) or np.inf)
        error = (max(typical, stats.lambda_min) / stats.lambda_max) ** ((self._degree + 1) / 2)
        return _rounded(largest(self._world, min(_UNNOTICED * error, _LOOSEST) * share))

    def _solve_richer(self, f: AnySource, tol: float) -> tuple[fd.Function, float]:
        """Return the richer solution and the bound on its relative error, without a warning about that bound."""
        operator = self._operator
        operator._state.answer_to(lambda bound: None, tol)
        return operator.solve(f), largest(self._world, operator._state.stats.error_bound)

    @cached_property
    def _operator(self) -> FracLap:
        forms = self._system.forms
        arguments: dict[str, object] = {"bcs": "on_boundary" if self._bcs is None else self._bcs, "tol": _LOOSEST}
        if "stiffness" in forms.given:
            arguments["form"] = self._on_richer_space(forms.stiffness)
        else:
            arguments.update(coefficient=forms.coefficient, reaction=0 if forms.reaction is None else forms.reaction)
        if "mass" in forms.given:
            arguments["mass"] = self._on_richer_space(forms.mass)
        if self._null_vectors:
            arguments["nullspace"] = fd.VectorSpaceBasis(self._null_vectors)
        return self._make(self._space, **arguments)

    def _on_richer_space(self, form: ufl.Form) -> ufl.Form:
        return ufl.replace(form, {each: fd.Argument(self._space, each.number()) for each in form.arguments()})

    def _carry(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        component = bc.function_space().component
        return fd.DirichletBC(self._space if component is None else self._space.sub(component), 0, bc.sub_domain)


def _finely_integrated(f: AnySource, forms: Forms) -> AnySource:
    """Return the load of ``f`` under a far finer rule, so that the error shows where a jump cuts through cells."""
    if not isinstance(f, Expr | ufl.Form) or not any(has_type(f, kind) for kind in _NOT_POLYNOMIAL):
        return f
    form, degree = f if isinstance(f, ufl.Form) else load_form(f, forms), _FINE[forms.V.mesh().topological_dimension]
    if form.base_form_operators() or any(each.ufl_element().family() == "Quadrature" for each in form.coefficients()):
        return f
    integrals = [
        each if each.metadata() else each.reconstruct(metadata={"quadrature_degree": degree + _degree(each)})
        for each in form.integrals()
    ]
    return ufl.Form(integrals)


def _degree(integral: ufl.Integral) -> int:
    return int(np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))))


def _richer_element(V: WithGeometry, degree: int) -> Any:
    """Return the element of ``V`` at this degree. One that is constant in the vertical stays so."""
    if (horizontal := horizontal_element(V)) is None:
        return V.ufl_element().reconstruct(degree=degree)
    vertical = scalar_element(V).factor_elements[1]
    return with_scalar_element(V, fd.TensorProductElement(horizontal.reconstruct(degree=degree), vertical))


def _distance(solution: fd.Function, rich: fd.Function) -> Estimate:
    cells, difference = fd.FunctionSpace(solution.function_space().mesh(), "DG", 0), rich - solution
    squares = np.abs(fd.assemble(fd.inner(difference, difference) * fd.TestFunction(cells) * fd.dx).dat.data_ro)
    indicators = fd.Function(cells, name="indicators")
    indicators.dat.data_wo[:] = np.sqrt(squares)
    return Estimate(solution, float(np.sqrt(total(cells.comm, squares.sum()))), indicators)


def _rounded(tol: float) -> float:
    """Round a tolerance down to a power of 2, so that similar data shares its shifts, but not below the tightest."""
    return max(2.0 ** math.floor(math.log2(max(tol, TIGHTEST))), TIGHTEST)
