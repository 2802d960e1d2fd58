"""Null spaces of a Jacobian, and projections that are orthogonal in L², as those of ``A.solve`` are."""

from __future__ import annotations

from functools import cache
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..compat.internals import basis_contents
from ..discretisation.scalars import is_real_space
from ..discretisation.terminals import Values, among, terminals
from ..forms.chain import Chain
from ..forms.fields import Mask, Part, atoms_of, fields_of, local_size, local_values, same_space, set_values
from ..forms.link import Link
from ..forms.packing import components, tensor
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis

_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of unit vectors below which one of them adds nothing
_SAME = 1e-6  # the relative distance at which an operator's null space holds the constants


def check_basis(name: str, basis: object, space: WithGeometry) -> None:
    """Raise unless it is absent or a basis in ``space``. Nothing is communicated."""
    if not isinstance(basis, Basis | None):
        raise TypeError(f"{name} must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not {type(basis).__name__}")
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        fits = len(basis) == len(space) and all(map(_lies_in, basis, space))
    else:
        fits = basis is None or all(each.function_space() == space for each in functions_of(basis))
    if not fits:
        raise ValueError(f"{name} holds a Function from another space or mesh; build it on the space of u")


def functions_of(basis: object) -> list[fd.Function]:
    """Those in a basis, or in the bases of a mixed one."""
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        return [function for each in basis for function in functions_of(each)]
    return basis_contents(basis)[0] if isinstance(basis, fd.VectorSpaceBasis) else []


def vectors_of(basis: Basis | None, space: WithGeometry, values: Values) -> list[Array]:
    """This rank's parts of its vectors, with these ``values``."""
    if not isinstance(basis, fd.MixedVectorSpaceBasis):
        given = [local_values(values(each)) for each in functions_of(basis)]
        return [*given, np.ones(local_size(space))] if basis is not None and basis_contents(basis)[1] else given
    vectors: list[Array] = []
    for field, own in zip(fields_of(space), basis, strict=True):
        for vector in vectors_of(own, field.space, values) if isinstance(own, fd.VectorSpaceBasis) else []:
            vectors.append(np.zeros(local_size(space)))
            vectors[-1][field.places] = vector
    return vectors


class Projection:
    """``Π = I - Z (ZᵀMZ)⁻¹ ZᵀM``, which takes the part in the span of some ``vectors`` away."""

    def __init__(self, space: WithGeometry, vectors: list[Array]) -> None:
        self.vectors, self._comm = np.reshape(vectors, (len(vectors), local_size(space))), space.comm
        self._duals = np.reshape([_load(space, vector) for vector in vectors], self.vectors.shape)
        if vectors:
            gram = total(self._comm, self.vectors @ self._duals.T)
            norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
            scales = np.outer(norms, norms)
            self._duals = (np.linalg.pinv(gram / scales, _DEPENDENT, hermitian=True) / scales) @ self._duals

    def __bool__(self) -> bool:
        return bool(len(self.vectors))

    def __call__(self, x: Array) -> Array:
        """``Π x``, for the values of a Function."""
        return x - total(self._comm, self._duals @ x) @ self.vectors if self else x

    def dual(self, load: Array) -> Array:
        """``Πᵀ load``."""
        return load - total(self._comm, self.vectors @ load) @ self._duals if self else load

    def touches(self, places: Mask) -> bool:
        """Whether a vector is more than rounding at one of these places."""
        sizes = np.abs(self.vectors)
        there, anywhere_else = total(
            self._comm, [each.max(axis=1, initial=0.0) for each in (sizes[:, places], sizes)], MPI.MAX
        )
        return bool((there > _DEPENDENT * anywhere_else).any())


class FloatingConstants:
    """Finds the atoms to which a constant can be added, because they enter only by gradients and singular operators."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._space = chain, chain.u.function_space()
        self._atoms = atoms_of(self._space)
        self._links_that_see = cache(lambda index: _links_that_see(chain, atoms_of(chain.u.function_space())[index]))

    def __call__(self, restrained: Mask) -> list[Array]:
        """Those constants, for an updated chain. An atom with a ``restrained`` unknown does not float."""
        vectors: list[Array] = []
        for index, atom in enumerate(self._atoms if any(link.is_singular for link in self._chain.links) else []):
            if anywhere(self._space.comm, restrained[atom.places].any()):
                continue
            if (links := self._links_that_see(index)) and all(map(_drops_constants, links)):
                vectors.append(np.zeros(len(restrained)))
                vectors[-1][atom.places] = 1.0
        return vectors


def _lies_in(basis: object, field: WithGeometry) -> bool:
    return all(same_space(each.function_space(), field) for each in functions_of(basis))


def _load(space: WithGeometry, vector: Array) -> Array:
    """``M vector``."""
    load = vector.copy()
    for field in fields_of(space):
        V = field.space.collapse()
        if not is_real_space(V) and anywhere(V.comm, vector[field.places].any()):
            function = set_values(fd.Function(V), vector[field.places])
            load[field.places] = local_values(fd.assemble(fd.inner(function, fd.TestFunction(V)) * fd.dx(V.mesh())))
    return load


def _links_that_see(chain: Chain, atom: Part) -> list[Link]:
    """The links whose operands a constant in the atom shifts by a constant. None, if it has any other effect."""
    element = atom.space.finat_element  # "R" has none
    if atom.space.value_shape or element is None or not element.has_pointwise_dual_basis:
        return []
    if any(link.is_nonlinear for link in chain.links):
        return []
    constant = fd.Constant(0.0)
    entries = [each + constant if i == atom.entries.start else each for i, each in enumerate(components(chain.u))]
    shifted = Values([(chain.u, tensor(entries, chain.u.ufl_shape))])
    if among(constant, terminals(expand_derivatives(shifted(chain.plain_form)))):
        return []
    shift = ufl.variable(constant)
    operands = [(link, ufl.replace(shifted(link.read_operand), {constant: shift})) for link in chain.links]
    slopes = [(link, expand_derivatives(ufl.diff(operand, shift))) for link, operand in operands]
    if any(extract_domains(slope) for _, slope in slopes):
        return []
    return [link for link, slope in slopes if not isinstance(slope, ufl.classes.Zero)]


def _drops_constants(link: Link) -> bool:
    with link.at():
        calculus, modes = link.state.calculus, link.state.system.matrices.modes
        if anywhere(link.state.comms.mesh, len(link.state.system.boundary.fixed)):
            return False
        rests = [(each - calculus.null_part(calculus.mass(each)), each) for each in modes.constants]
        return all(calculus.norm(rest) <= _SAME * calculus.norm(whole) for rest, whole in rests)
