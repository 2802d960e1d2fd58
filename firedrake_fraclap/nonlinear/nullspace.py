"""Null spaces: the Jacobian's, with projections that are orthogonal in L², and the operators', with a deflation."""

from __future__ import annotations

from functools import cache, partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from scipy.linalg import pinv
from ufl.algorithms import expand_derivatives
from ufl.domain import extract_domains

from ..compat.internals import basis_contents
from ..discretisation.scalars import is_real_space
from ..discretisation.terminals import Values, among, terminals
from ..forms import fields
from ..forms.chain import Chain
from ..forms.fields import Mask, Part, embedded, local_size, local_values, same_space, set_values
from ..forms.jacobian import Jacobian
from ..forms.operator_call import OperatorCall
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from .shells import Map
from .stopping import ROUNDING

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis

_DEPENDENT = 1e-12  # an eigenvalue of the Gram matrix of unit vectors below which one of them adds nothing
_MOST_VECTORS = 50  # of one operator's null space; each costs a product with the Jacobian
_SAME = 1e-6  # the relative distance at which an operator's null space holds the constants


def check_basis(name: str, basis: object, space: WithGeometry) -> None:
    """Raise unless ``basis`` is absent or lies in ``space``. Nothing is communicated."""
    if not isinstance(basis, Basis | None):
        raise TypeError(f"{name} must be a VectorSpaceBasis or a MixedVectorSpaceBasis, not {type(basis).__name__}")
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        fits = len(basis) == len(space) and all(map(_lies_in, basis, space))
    else:
        fits = basis is None or all(each.function_space() == space for each in functions_of(basis))
    if not fits:
        raise ValueError(f"{name} holds a Function from another space or mesh; build it on the space of u")


def functions_of(basis: object) -> list[fd.Function]:
    """Return the Functions in a basis, or in the bases of a mixed one."""
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        return [function for each in basis for function in functions_of(each)]
    return basis_contents(basis)[0] if isinstance(basis, fd.VectorSpaceBasis) else []


def vectors_of(basis: Basis | None, space: WithGeometry, values: Values) -> list[Array]:
    """Return this rank's part of each vector of a basis, read through ``values``."""
    if not isinstance(basis, fd.MixedVectorSpaceBasis):
        given = [local_values(values(each)) for each in functions_of(basis)]
        return [*given, np.ones(local_size(space))] if basis is not None and basis_contents(basis)[1] else given
    pairs = [pair for pair in zip(fields.fields_of(space), basis, strict=True) if isinstance(pair[1], Basis)]
    size = local_size(space)
    return [embedded(size, field.places, each) for field, own in pairs for each in vectors_of(own, field.space, values)]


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
        """Return ``Π x``, for the values of a Function."""
        return x - total(self._comm, self._duals @ x) @ self.vectors if self else x

    def dual(self, load: Array) -> Array:
        """Return ``Πᵀ load``."""
        return load - total(self._comm, self.vectors @ load) @ self._duals if self else load

    def touches(self, places: Mask) -> bool:
        """Return whether a null vector is more than rounding at one of these places."""
        sizes = np.abs(self.vectors)
        own = [each.max(axis=1, initial=0.0) for each in (sizes[:, places], sizes)]
        there, overall = total(self._comm, own, MPI.MAX)
        return bool((there > _DEPENDENT * overall).any())


class FloatingConstants:
    """Finds the components that enter only by gradients and singular operators, so that any constant can be added."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._components = chain, fields.components_of(chain.u.function_space())
        self._calls_that_see = cache(partial(_calls_that_see, chain))

    def __call__(self, restrained: Mask) -> list[Array]:
        """Return those constants, for an updated chain. A component with a ``restrained`` unknown does not float."""
        vectors = []
        for component in self._components if any(call.is_singular for call in self._chain.calls) else []:
            if anywhere(self._chain.u.comm, restrained[component.places].any()):
                continue
            if (calls := self._calls_that_see(component)) and all(map(_drops_constants, calls)):
                vectors.append(embedded(len(restrained), component.places, 1.0))
        return vectors


def operator_null_vectors(jacobian: Jacobian, free: Mask) -> list[Array]:
    """Return ``Z``: if an operator is singular, its null vectors and each component's constant, where they are free."""
    components, singular = jacobian.components, {call.state: call for call in jacobian.calls if call.is_singular}
    vectors = [embedded(len(free), part.places, 1.0) for part in components.parts if singular]
    for state, call in singular.items():
        with call.at():
            calculus, count = state.calculus, state.calculus.engine.nullspace.dimension
            seeds = range(count if state.system.V.block_size < count <= _MOST_VECTORS else 0)
            drawn = [state.system.boundary.join(calculus.null_part(calculus.noise(seed))) for seed in seeds]
        parts = [part for part in fields.parts_of(jacobian.space) if same_space(part.space, state.system.V)]
        vectors += [embedded(len(free), part.places, each) for part in parts for each in drawn]
    return [each for each in vectors if not anywhere(components.comm, each[~free].any())]


def _lies_in(basis: object, field: WithGeometry) -> bool:
    return all(same_space(each.function_space(), field) for each in functions_of(basis))


def _load(space: WithGeometry, vector: Array) -> Array:
    """Return ``M vector``."""
    load = vector.copy()
    for field in fields.fields_of(space):
        V = field.space.collapse()
        if not is_real_space(V) and anywhere(V.comm, vector[field.places].any()):
            function = set_values(fd.Function(V), vector[field.places])
            load[field.places] = local_values(fd.assemble(fd.inner(function, fd.TestFunction(V)) * fd.dx(V.mesh())))
    return load


def _calls_that_see(chain: Chain, component: Part) -> list[OperatorCall]:
    """Return the calls whose operands shift when a constant is added to the component; none if more changes."""
    element = component.space.finat_element  # "R" has none
    if component.space.value_shape or element is None or not element.has_pointwise_dual_basis:
        return []
    if any(call.is_nonlinear for call in chain.calls):
        return []
    constant = fd.Constant(0.0)
    entries, index = fields.entries_of(chain.u), component.entries.start
    entries[index] = entries[index] + constant
    shifted = Values([(chain.u, fields.tensor(entries, chain.u.ufl_shape))])
    if among(constant, terminals(expand_derivatives(shifted(chain.plain_form)))):
        return []
    shift = ufl.variable(constant)
    operands = [(call, ufl.replace(shifted(call.read_operand), {constant: shift})) for call in chain.calls]
    slopes = [(call, expand_derivatives(ufl.diff(operand, shift))) for call, operand in operands]
    if any(extract_domains(slope) for _, slope in slopes):
        return []
    return [call for call, slope in slopes if not isinstance(slope, ufl.classes.Zero)]


def _drops_constants(call: OperatorCall) -> bool:
    """Return whether the constants lie in the null space of the call's operator."""
    with call.at():
        calculus, modes = call.state.calculus, call.state.system.matrices.modes
        if anywhere(call.state.comms.mesh, len(call.state.system.boundary.fixed)):
            return False
        rests = [(each - calculus.null_part(calculus.mass(each)), each) for each in modes.constants]
        return all(calculus.norm(rest) <= _SAME * calculus.norm(whole) for rest, whole in rests)


class Deflation:
    """``x + Z (ZᵀJZ)⁺ Zᵀ(r - J x)`` after a preconditioner ``x = P r``, where ``product`` multiplies by ``J``.

    A Krylov method then reduces the sums ``Zᵀ r`` as fast as the rest, however small they are beside it.
    """

    def __init__(self, jacobian: Jacobian, transposed: bool, vectors: list[Array], product: Map) -> None:
        self._comm, self._Z = jacobian.space.comm, np.array(vectors)
        self._ZJ = np.array([product(z, not transposed) for z in vectors])
        magnitudes = np.array([jacobian.row_sizes(np.abs(z), not transposed) for z in vectors])
        coarse, sizes = total(self._comm, [self._ZJ @ self._Z.T, magnitudes @ np.abs(self._Z.T)])
        # Equilibrated by the sizes of its terms, the coarse matrix has the same rounding in all units.
        rows = _reciprocal(sizes.max(axis=1))[:, None]
        scales = rows * _reciprocal((rows * sizes).max(axis=0))
        self._inverse = scales.T * pinv(scales * coarse, atol=len(vectors) * ROUNDING)

    def __call__(self, x: Array, load: Array) -> Array:
        return x + self._inverse @ total(self._comm, self._Z @ load - self._ZJ @ x) @ self._Z


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)
