"""A Laplacian of a preconditioner's own, on a field that may have no operator."""

from __future__ import annotations

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from ..discretisation.boundary import Boundary
from ..discretisation.forms import Forms, check_space, is_conforming
from ..discretisation.modes import GivenNullSpace
from ..discretisation.system import System
from ..forms.fields import Mask
from ..operations.state import Settings, State
from ..parallel.ensemble import Communicators
from ..solvers.shifted.options import Options

_TOL = 1e-10  # of the shifted solves, so that a map is linear and symmetric as far as MINRES can tell


def laplacian_on(V: WithGeometry, fixed: Mask, reaction: Expr | float, comms: Communicators, prefix: str) -> State:
    """Return ``reaction - Δ`` without the ``fixed`` unknowns, with options under a ``prefix``."""
    check_space(V)
    with stop_annotating():
        form = None if is_conforming(V) else _broken_form(V, reaction)
        forms = Forms(V, coefficient=1, reaction=reaction if form is None else 0, form=form, mass=None)
        system = System(forms, Boundary(V, [], also_fixed=fixed), GivenNullSpace([], constant=False))
    return State(system, comms, Settings(_TOL, groups=None, shifts=None, options=Options(None, prefix), progress=False))


def _broken_form(V: WithGeometry, reaction: Expr | float) -> ufl.Form:
    """Return ``reaction - Δ`` with jumps over the distance between cells: finite volumes, for piecewise constants."""
    mesh, u, v = V.mesh(), fd.TrialFunction(V), fd.TestFunction(V)
    facets = fd.dS_h(mesh) + fd.dS_v(mesh) if mesh.extruded else fd.dS(mesh)
    distance = fd.avg(fd.CellVolume(mesh)) / fd.FacetArea(mesh)
    reaction = reaction if isinstance(reaction, Expr) else fd.Constant(reaction)
    cells = (reaction * fd.inner(u, v) + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx(mesh)
    return cells + fd.inner(fd.jump(u), fd.jump(v)) / distance * facets
