"""Where each degree of freedom is, in a way that does not depend on the partition."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

from ..quadrature.rule import Array
from .modes import bounding_box


def locations(V: WithGeometry) -> Array:
    """Return a row for each degree of freedom: its component, and moments of the square of its basis function.

    The centre of mass tells most apart, in any element. The spread and the size do so for the rest.
    """
    u, v, (lowest, highest) = fd.TrialFunction(V), fd.TestFunction(V), bounding_box(V.mesh())
    extents = np.maximum(highest - lowest, 1e-12 * (highest - lowest).max())
    x = fd.elem_div(fd.SpatialCoordinate(V.mesh()) - fd.Constant(lowest), fd.Constant(extents))
    skew = fd.dot(x, fd.Constant(np.sqrt([2.0, 3.0, 5.0])[: len(extents)] / 6))  # along no line of symmetry

    def moment(weight: ufl.core.expr.Expr | int) -> Array:
        return fd.assemble(weight * fd.inner(u, v) * fd.dx, diagonal=True).dat.data_ro.ravel()

    size = moment(1)
    centres = [moment(weight) / size for weight in (*x, skew**2)]
    return np.column_stack([np.arange(len(size)) % V.block_size, np.log(size) / 100, *centres])
