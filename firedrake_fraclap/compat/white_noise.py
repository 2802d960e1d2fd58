"""White noise on hexahedra, where Firedrake's backends fail for want of a broken element."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import WhiteNoiseGenerator
from firedrake.functionspaceimpl import WithGeometry

from .releases import upstream_names


def white_noise_generator(V: WithGeometry, seed: int | None) -> WhiteNoiseGenerator:
    """Return Firedrake's generator, with a backend that works on the mesh of ``V``."""
    backend = _gauss_point_backend(V, seed) if V.mesh().ufl_cell() == ufl.hexahedron else None
    return WhiteNoiseGenerator(V, backend=backend, seed=seed)


@upstream_names("white noise on hexahedra")
def _gauss_point_backend(V: WithGeometry, seed: int | None) -> Any:
    """Return a backend for ``bᵢ = Σ √w z φᵢ(x)``, over Gauss points ``x`` with weights ``w`` and normal ``z``.

    Its covariance is ``Σ w φᵢ φⱼ = M``. The determinant of a trilinear map has degree 2, so the rule is exact.
    """
    from firedrake.adjoint.covariance_operator import NoiseBackendBase

    degree = V.ufl_element().degree() + 1
    points = fd.FunctionSpace(V.mesh(), "DQ", degree, variant="spectral")  # its nodes are Gauss points
    density, measure = fd.Function(points), fd.dx(degree=2 * degree + 1)
    weights, load = fd.TestFunction(points) * measure, density * fd.TestFunction(V) * measure

    class AtGaussPoints(NoiseBackendBase):
        def __init__(self) -> None:
            self._V, self._Vb, self._rng = V, points, fd.RandomGenerator(fd.PCG64(seed=seed, comm=V.comm))

        def sample(self, *, rng: Any = None, tensor: Any = None, apply_riesz: bool = False) -> Any:
            normal = (rng or self.rng).standard_normal(points).dat.data_ro
            density.dat.data_wo[:] = normal / np.sqrt(fd.assemble(weights).dat.data_ro)
            noise = fd.assemble(load)
            if apply_riesz:
                noise = noise.riesz_representation(self.riesz_map)
            return noise if tensor is None else tensor.assign(noise)

    return AtGaussPoints()
