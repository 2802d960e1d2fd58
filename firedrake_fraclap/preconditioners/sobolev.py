"""A preconditioner for blocks that are equivalent to a fractional Sobolev inner product."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..compat.petsc import options_database
from ..compat.solver import LongLivedPC, preconditioned_form, preconditioned_rows
from ..discretisation.loads import Data
from ..discretisation.modes import bounding_box
from ..forms.conditions import fixed_mask
from ..forms.fields import fields_of
from ..operations import arguments
from ..operations.calculus import Calculus
from ..operations.state import State
from ..parallel.collective import agree, anywhere, collectively
from ..quadrature.rule import Array
from ..quadrature.symbols import RoughInverseSum, RoughPower
from ..solvers.errors import NOT_DEFINITE
from .auxiliary import laplacian_on

_SHORTEST, _LONGEST = 1e-50, 1e50  # lengths between which the squares of the eigenvalues of H are far from overflow


class SobolevPC(LongLivedPC):
    r"""Map a residual :math:`r` to :math:`(\sum_k w_k H^{s_k})^{-1} M^{-1} r`, where :math:`H = \ell^{-2} - \Delta`.

    This preconditions a block that is equivalent to the :math:`H^s` inner product, such as the Schur complement of a
    multiplier on a boundary, for which :math:`s = -1/2`, or to a weighted sum of them. It works on the block's own
    space, under its Dirichlet conditions, and never looks at its entries. The map is a fixed symmetric positive one of
    a few shifts, within 0.5%. On a discontinuous space, :math:`-\Delta` takes differences across the facets.

    ``sobolev_s``
        One power from -1 to 1, or a list of them such as ``"-0.5,0"``.
    ``sobolev_weights``
        A number of at least 0 for each power, not all zero. By default all are 1.
    ``sobolev_length``
        :math:`\ell`, in the units of the mesh: about the size of the domain. By default it is 1.

    Other options that start with ``sobolev_`` go to the shifted solves, as in ``"sobolev_pc_type": "cholesky"``.
    """

    def __init__(self) -> None:
        super().__init__()
        self._state: State | None = None

    def initialize(self, pc: PETSc.PC) -> None:
        """Read the options, and assemble ``H``."""
        prefix = f"{pc.getOptionsPrefix() or ''}sobolev_"
        V, fixed = _block(pc)
        self._norm = _Norm.from_options(prefix, V.comm)
        self._state = laplacian_on(V, fixed, self._norm.length**-2, arguments.communicators(V.comm, None), prefix)

    def update(self, pc: PETSc.PC) -> None:
        """Do nothing: the map does not depend on the block."""

    def apply(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """Apply the identity on the fixed unknowns, and the inverse of the sum on the others."""
        assert self._state is not None
        boundary = self._state.system.boundary
        with self._state.call(), _definite(self._state, self._norm.length):
            free = self._norm.inverse(self._state.calculus, Data(X.array_r[boundary.free]))
        Y.array[:] = boundary.join(free, X.array_r[boundary.fixed])

    def applyTranspose(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """Apply the map, which is symmetric."""
        self.apply(pc, X, Y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Print the map, and what the last application cost."""
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self._state is not None:
            stats = self._state.stats
            viewer.printfASCII(f"  {self._norm.formula()}, in {stats.shifts} solves by {stats.solver}\n")


@dataclass(frozen=True)
class _Norm:
    """``Σ weights[k] H^powers[k]`` for ``H = length⁻² - Δ``, with distinct powers and positive weights."""

    powers: tuple[float, ...]
    weights: tuple[float, ...]
    length: float

    @classmethod
    def from_options(cls, prefix: str, comm: MPI.Comm) -> _Norm:
        """Return the norm that the options ask for. A bad option raises on all ranks."""
        with collectively(comm):
            # Firedrake numbers its prefixes on each rank by itself.
            given = {f"sobolev_{key.removeprefix(prefix)}": value for key, value in _checked_options(prefix).items()}
        powers, weights, (length,) = agree(comm, given).values()
        terms: dict[float, float] = {}
        for power, weight in zip(powers, weights, strict=True):
            if weight:
                terms[power] = terms.get(power, 0.0) + weight
        return cls(tuple(terms), tuple(terms.values()), length)

    def inverse(self, calculus: Calculus, data: Data) -> Array:
        """Apply the inverse. A single power has a positive rule: for ``s < 0``, that of ``H⁻ˢ = H^-(s+1) H``."""
        if len(self.powers) > 1:
            return calculus.evaluate(RoughInverseSum(self.powers, self.weights), data).vectors[0]
        (s,), (weight,) = self.powers, self.weights
        if s < 0:
            s, data = s + 1, Data(calculus.stiffness(calculus.vector(data)))
        return calculus.evaluate(RoughPower(s), data).vectors[0] / weight

    def formula(self) -> str:
        """Return the map as text, for a viewer."""
        if self.weights == (1,) and self.length == 1:
            return f"(I - Laplacian)^{-self.powers[0]:g} M^-1"
        terms = " + ".join(f"{weight:g} H^{power:g}" for power, weight in zip(self.powers, self.weights, strict=True))
        return f"({terms})^-1 M^-1 with H = ({self.length:g})^-2 - Laplacian"


def _checked_options(prefix: str) -> dict[str, tuple[float, ...]]:
    """Return the powers, the weights and the length, in this order, by the full names of their options."""
    s_name, weights_name, length_name = (prefix + name for name in ("s", "weights", "length"))
    powers = _numbers(s_name, default=())
    if not powers or not all(-1 <= power <= 1 for power in powers):
        raise _refusal(s_name, "to be a power between -1 and 1, or a list of them", powers)
    weights = _numbers(weights_name, default=(1.0,) * len(powers))
    if len(weights) != len(powers):
        raise _refusal(weights_name, f"to have as many numbers as {s_name}, which has {len(powers)}", weights)
    if not all(0 <= weight < math.inf for weight in weights) or not any(weights):
        raise _refusal(weights_name, "to be finite numbers of at least 0, not all zero", weights)
    length = _numbers(length_name, default=(1.0,))
    if len(length) != 1 or not _SHORTEST <= length[0] <= _LONGEST:
        raise _refusal(length_name, f"to be one positive number, from {_SHORTEST:g} to {_LONGEST:g}", length)
    return {s_name: powers, weights_name: weights, length_name: length}


def _numbers(name: str, default: tuple[float, ...]) -> tuple[float, ...]:
    """Read an option that is a number, numbers between commas, or a list, a tuple or an array of numbers."""
    options = options_database()
    if name not in options:
        return default
    value = options[name]
    entries = value.split(",") if isinstance(value, str) else np.atleast_1d(np.array(value, dtype=object))
    if all(isinstance(entry, (str, numbers.Real)) for entry in entries):  # a Constant would not be followed
        with suppress(ValueError):
            return tuple(float(entry) for entry in entries)
    raise ValueError(f'SobolevPC needs the option {name} to be plain numbers, as in 0.5 or "0.5,1", not {value!r:.60}')


def _refusal(name: str, need: str, values: tuple[float, ...]) -> ValueError:
    given = ",".join(map(str, values)) or "not given"
    return ValueError(f"SobolevPC needs the option {name} {need}, but it is {given}")


@contextmanager
def _definite(state: State, length: float) -> Iterator[None]:
    """Blame the length if ``H`` is singular. Only rounding can make it so, by losing ``length⁻²`` beside ``-Δ``."""
    try:
        if state.system.matrices.modes.null:  # the engine would leave these out, and so give a singular map
            raise ValueError(NOT_DEFINITE)
        yield
    except ValueError as error:
        if NOT_DEFINITE not in str(error):
            raise
        size = np.ptp(bounding_box(state.system.V.mesh()), axis=0).max()
        raise ValueError(
            f"SobolevPC finds length^-2 - Laplacian singular to rounding, for the length {length:g} is too long for "
            f"this mesh; set the option {state.settings.options.prefix}length to about the mesh's size, {size:.3g}"
        ) from error


def _block(pc: PETSc.PC) -> tuple[WithGeometry, np.ndarray]:
    """Return the one field that the preconditioner's matrix is on, and a mask of its fixed unknowns."""
    matrix, form, bcs = preconditioned_form(pc)
    space = form.arguments()[0].function_space()
    fixed = fixed_mask(space, bcs)
    rows = preconditioned_rows(pc, matrix, fixed)
    for field in fields_of(space):
        if not anywhere(space.comm, not np.array_equal(field.places, rows)):
            return field.space.collapse(), fixed[field.places]
    raise ValueError("SobolevPC works on one whole field; give it a block of a fieldsplit")
