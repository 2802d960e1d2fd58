"""White noise on any mesh, and in an ensemble."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint.covariance_operator import NoiseBackendBase, WhiteNoiseGenerator
from firedrake.functionspaceimpl import WithGeometry

from ..operations.state import State


def generator(V: WithGeometry, seed: int | None) -> WhiteNoiseGenerator:
    """Firedrake's, with a backend of our own where it has none."""
    backend = _AtGaussPoints(V, seed) if V.mesh().ufl_cell() == ufl.hexahedron else None
    return WhiteNoiseGenerator(V, backend=backend, seed=seed)


def of_first_member(noise: fd.Cofunction, state: State) -> fd.Cofunction:
    """The members of an ensemble share one solve, so all take the first one's noise, each in its own numbering."""
    if state.comms.across.size == 1:
        return noise
    boundary, shared = state.system.boundary, fd.Cofunction(noise.function_space())
    with state.aside():
        shared.dat.data_wo[:] = boundary.join(state.calculus.numbering.from_first(boundary.free_part(noise)))
    return shared


class _AtGaussPoints(NoiseBackendBase):
    """``bᵢ = Σ √w z φᵢ(x)`` over points ``x`` with weights ``w`` and normal ``z``. Its covariance is ``Σ w φᵢ φⱼ = M``.

    Firedrake's backends need a broken element, which it does not have on hexahedra.
    """

    def __init__(self, V: WithGeometry, seed: int | None) -> None:
        # The nodes of DQ are Gauss points. The determinant of a trilinear map has degree 2, so this rule is exact.
        degree = V.ufl_element().degree() + 1
        self._V, self._Vb = V, fd.FunctionSpace(V.mesh(), "DQ", degree, variant="spectral")
        self._rng = fd.RandomGenerator(fd.PCG64(seed=seed, comm=V.comm))
        self._density, measure = fd.Function(self._Vb), fd.dx(degree=2 * degree + 1)
        self._weights, self._load = fd.TestFunction(self._Vb) * measure, self._density * fd.TestFunction(V) * measure

    def sample(self, *, rng: Any = None, tensor: Any = None, apply_riesz: bool = False) -> Any:
        normal = (rng or self.rng).standard_normal(self._Vb).dat.data_ro
        self._density.dat.data_wo[:] = normal / np.sqrt(fd.assemble(self._weights).dat.data_ro)
        noise = fd.assemble(self._load)
        if apply_riesz:
            noise = noise.riesz_representation(self.riesz_map)
        return noise if tensor is None else tensor.assign(noise)
