"""What the operator and the covariance need of Firedrake, and Firedrake does not export or lacks on hexahedra."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake import functionspaceimpl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import NDArray
from petsc4py import PETSc

from .releases import upstream_names

_SAME_NODES = {None: "gll", "spectral": "gll"}  # the variant of DQ that has the nodes of a variant of Q


def is_restricted(V: WithGeometry) -> bool:
    """Return whether ``V`` is a ``RestrictedFunctionSpace``."""
    return isinstance(V.topological, getattr(functionspaceimpl, "RestrictedFunctionSpace", ()))


@upstream_names("boundary data on the tape, in an equation or on several ranks")
def given_data(bc: fd.DirichletBC) -> Any:
    """Return the expression or the taped float that a condition was given. ``bc.function_arg`` has only its values."""
    given, update = bc._original_arg, getattr(bc, "_function_arg_update", None)
    if update is not None:
        interpolator = getattr(getattr(update, "func", None), "__self__", None)
        return getattr(interpolator, "operand", given)
    is_taped_float = isinstance(given, float) and hasattr(given, "block_variable") and float(given) == bc.function_arg
    return given if is_taped_float else bc.function_arg


@upstream_names("`nullspace`")
def basis_contents(basis: fd.VectorSpaceBasis) -> tuple[list[fd.Function], bool]:
    """Return a basis's Functions, and whether it also holds the constant. Its public method wants them orthonormal."""
    return list(basis._vecs), bool(basis._constant)


@upstream_names("marking cells for refinement")
def plex_coordinates(mesh: fd.MeshGeometry, element: Any) -> fd.Function:
    """Return the coordinates that the mesh's DMPlex holds, which are the ones that Firedrake refines."""
    from firedrake.mesh import coordinates_from_topology

    return fd.Function(fd.FunctionSpace(mesh, element), val=coordinates_from_topology(mesh.topology, element))


@upstream_names("geometric multigrid")
def coarser_meshes(mesh: fd.MeshGeometry) -> list[tuple[fd.MeshGeometry, NDArray[np.integer]]]:
    """Return the meshes below this one in a nested hierarchy, from fine to coarse, each with its children's parents."""
    from firedrake.mg.utils import get_level

    hierarchy, level = get_level(mesh)
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return []
    return [(hierarchy[index - 1], hierarchy.fine_to_coarse_cells[index]) for index in range(int(level), 0, -1)]


def prolongation_matrix(coarse: WithGeometry, fine: WithGeometry) -> PETSc.Mat:
    """Return Firedrake's prolongation, made without its cache of node locations, which does not follow a moved mesh."""
    with upstream_names("geometric multigrid"):
        from firedrake.mg.interface import assemble_prolongation_aij

        caches, name = fine.mesh().geometric_shared_data_cache, "hierarchy_physical_node_locations"
    cached = caches.pop(name, {})
    try:
        return assemble_prolongation_aij(coarse, fine).petscmat
    finally:
        caches[name] = cached


def broken_space(V: WithGeometry) -> WithGeometry:
    """Return the discontinuous space with the nodes of ``V``. Firedrake has no broken elements on hexahedra."""
    if V.mesh().ufl_cell() != ufl.hexahedron:
        return V.broken_space()
    variant = V.ufl_element().variant()
    return fd.FunctionSpace(V.mesh(), "DQ", V.ufl_element().degree(), variant=_SAME_NODES.get(variant, variant))


@upstream_names("white noise on hexahedra")
def gauss_point_noise(V: WithGeometry, seed: int | None) -> Any:
    """Return a noise backend for ``bᵢ = Σ √w z φᵢ(x)``, over Gauss points ``x`` with weights ``w`` and normal ``z``.

    Firedrake's backends need a broken element. This one's covariance is ``Σ w φᵢ φⱼ = M``. The determinant of a
    trilinear map has degree 2, so the rule is exact.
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
