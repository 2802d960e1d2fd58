"""A preconditioner for blocks that are equivalent to a fractional Sobolev inner product."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..discretisation.boundary import Boundary
from ..discretisation.forms import Forms, check_space, is_conforming
from ..discretisation.loads import Data
from ..discretisation.modes import GivenNullSpace
from ..discretisation.system import System
from ..operations import arguments
from ..operations.state import Settings, State
from ..parallel.collective import anywhere
from ..quadrature.symbols import RoughPower
from ..solvers.shifted.options import Options
from ..variational.fields import fields_of
from .context import Context
from .views import MatrixView, view_of_form

_TOL = 1e-10  # of the shifted solves, so that the map is linear and symmetric as far as MINRES can tell


class SobolevPC(Context, fd.PCBase):
    r"""Map a residual :math:`r` to :math:`(I - \Delta)^{-s} M^{-1} r`, for the option ``sobolev_s`` from -1 to 1.

    It preconditions a block that is equivalent to the :math:`H^s` inner product, such as the Schur complement of a
    multiplier on a boundary, for which :math:`s = -1/2`. It works on the block's own space, under its Dirichlet
    conditions, and never looks at its entries. The power is a fixed positive rule of a few shifts, within 0.5%. On a
    discontinuous space, :math:`-\Delta` takes differences across the facets.

    Options that start with ``sobolev_`` go to the shifted solves, as in ``"sobolev_pc_type": "cholesky"``.
    """

    def __init__(self) -> None:
        super().__init__()
        self._state: State | None = None
        self._s = 0.0

    def initialize(self, pc: PETSc.PC) -> None:
        """Assemble ``I - Δ``."""
        prefix = f"{pc.getOptionsPrefix() or ''}sobolev_"
        self._s = PETSc.Options(prefix).getReal("s", np.nan)
        if not -1 <= self._s <= 1:
            raise ValueError(f"SobolevPC needs the option {prefix}s, between -1 and 1, but it is {self._s}")
        V, fixed = _block(view_of_form(pc))
        check_space(V)
        form = None if is_conforming(V) else _broken_form(V)
        with stop_annotating():
            forms = Forms(V, coefficient=1, reaction=1 if form is None else 0, form=form, mass=None)
            system = System(forms, Boundary(V, [], also_fixed=fixed), GivenNullSpace([], constant=False))
        settings = Settings(_TOL, groups=None, shifts=None, options=Options(None, prefix), progress=False)
        self._state = State(system, arguments.communicators(V.comm, None), settings)

    def update(self, pc: PETSc.PC) -> None:
        """Nothing: the map does not depend on the block."""

    def apply(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """The identity on the fixed unknowns. A positive power is a product with ``I - Δ``, and an inverse power."""
        assert self._state is not None
        boundary = self._state.system.boundary
        data = Data(X.array_r[boundary.free])
        with self._state.call():
            calculus = self._state.calculus
            if self._s < 0:
                data = Data(calculus.stiffness(calculus.vector(data)))
            result = calculus.evaluate(RoughPower(self._s + 1 if self._s < 0 else self._s), data)
        Y.array[:] = boundary.join(result.vectors[0], X.array_r[boundary.fixed])

    def applyTranspose(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """The same: the map is symmetric."""
        self.apply(pc, X, Y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the power, and what the last application cost."""
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self._state is not None:
            stats = self._state.stats
            viewer.printfASCII(f"  (I - Laplacian)^{-self._s:g} M^-1, in {stats.shifts} solves by {stats.solver}\n")


def _block(view: MatrixView) -> tuple[WithGeometry, np.ndarray]:
    """The one field that the matrix is on, and which of its unknowns are fixed."""
    for field in fields_of(view.space):
        if not anywhere(view.space.comm, not np.array_equal(field.places, view.kept)):
            return field.space.collapse(), view.fixed[field.places]
    raise ValueError("SobolevPC works on one whole field; give it a block of a fieldsplit")


def _broken_form(V: WithGeometry) -> ufl.Form:
    """``I - Δ`` with jumps over the distance between the cells. For piecewise constants that is finite volumes."""
    mesh, u, v = V.mesh(), fd.TrialFunction(V), fd.TestFunction(V)
    facets = fd.dS_h(mesh) + fd.dS_v(mesh) if mesh.extruded else fd.dS(mesh)
    distance = fd.avg(fd.CellVolume(mesh)) / fd.FacetArea(mesh)
    cells = (fd.inner(u, v) + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx(mesh)
    return cells + fd.inner(fd.jump(u), fd.jump(v)) / distance * facets
