"""Bounds that enclose the nonzero eigenvalues of a pencil."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigh_tridiagonal

from ..parallel.collective import total
from ..quadrature.rule import Array
from .errors import MASS_NOT_DEFINITE, NOT_DEFINITE, TRY_FACTORS, SolveFailure
from .nullspace import NullSpace
from .pencil import EPS, Pencil
from .subspace import Subspace

MARGIN = 0.7  # between a converged Ritz value and the bound that is taken from it

_TINY = 1e-13  # of a typical K_ii / M_ii: some hundred times what rounding K does to an eigenvalue
_INVARIANT = 1e-10  # a Lanczos vector of this length is rounding, beside a matrix with a unit diagonal
_SINGULAR = 1e-12  # an eigenvalue of that matrix
_SETTLED = 0.1  # a Ritz value whose residual is this share of it lies well within MARGIN of an eigenvalue
_CHEBYSHEV = 80  # steps² times the Ritz value: a mode below MARGIN times that has then grown by e^(2√(0.3·80/λ_max))
_CONVERGED = 1e-4  # the squared relative residual of the lowest mode, and so about the error of its eigenvalue
_RESOLVED = 20 * EPS  # of a mode's stiffness: an eigenvalue below that may be a zero that rounding has moved


@dataclass(frozen=True)
class Spectrum:
    """What is known of the eigenvalues of ``M⁻¹K`` outside the null space.

    Attributes
    ----------
    lower, upper : float
        They enclose the eigenvalues.
    mass_floor : float
        ``M ≥ mass_floor diag(M)``.
    stiffness : float
        ``v·diag(K) v`` for the lowest mode ``v`` of unit norm. Rounding ``K`` moves the lowest eigenvalue by up to
        about the machine precision times this.
    """

    lower: float
    upper: float
    mass_floor: float
    stiffness: float


def tiny_shift(pencil: Pencil, nullspace: NullSpace) -> float:
    """Return a shift that is just large enough to make a semidefinite ``K`` safe to invert."""
    stiffness, mass = total(pencil.comm, [pencil.K.diagonal.sum(), pencil.M.diagonal.sum()])
    return max(_TINY * stiffness / mass, nullspace.resolution)


def white_noise(pencil: Pencil, nullspace: NullSpace) -> Array:
    """Return a load with about the same share in every mode outside the null space."""
    return nullspace.split_load(pencil.noise(2) * pencil.M.diagonal**0.5)[0]


def bound_above(pencil: Pencil) -> tuple[float, float]:
    """Return Gershgorin's upper bound on the eigenvalues of ``M⁻¹K``, and an ``m`` with ``M ≥ m diag(M)``.

    This copies ``K``, so call it before a solver takes its memory.
    """
    floor, scaled = _mass_floor(pencil), pencil.K.mat.duplicate(copy=True)
    scale = scaled.createVecLeft()
    scale.array[:] = pencil.M.diagonal**-0.5
    scaled.diagonalScale(scale, scale)
    upper = scaled.norm(PETSc.NormType.INFINITY) / floor
    scaled.destroy()
    return upper, floor


def _mass_floor(pencil: Pencil) -> float:
    """Return a lower bound on the eigenvalues of ``diag(M)⁻¹ M``, by Lanczos' method.

    For a finite element mass matrix they depend on the element alone, so a few steps do on any mesh.
    """
    scale = pencil.M.diagonal**-0.5
    previous, vector = np.zeros(pencil.local_size), pencil.noise(1)
    vector /= pencil.length(vector)
    alphas, betas = [], [0.0]
    for step in range(1, 20_001):
        following = scale * pencil.M(scale * vector) - betas[-1] * previous
        alphas.append(pencil.dot(following, vector))
        following -= alphas[-1] * vector
        betas.append(pencil.length(following))
        (lowest,), mode = eigh_tridiagonal(alphas, betas[1:-1], select="i", select_range=(0, 0))
        if lowest < _SINGULAR:
            break
        is_settled = betas[-1] * abs(mode[-1, 0]) < _SETTLED * lowest
        if betas[-1] < _INVARIANT or (is_settled and step**2 * lowest > _CHEBYSHEV):
            return MARGIN * float(lowest)
        previous, vector = vector, following / betas[-1]
    raise ValueError(MASS_NOT_DEFINITE)


def lowest_eigenvalue(
    pencil: Pencil, nullspace: NullSpace, precondition: Callable[[float, Array], Array], quality: float, start: Array
) -> tuple[float, float]:
    """Return the lowest eigenvalue outside the null space, and its mode's ``v·diag(K) v``, by Davidson's method.

    ``precondition(shift, r)`` is ``B r``, with ``B (K + shift M) ≥ quality``. ``start`` should be a solution for white
    noise, which favours no mode, however local.
    """
    shift = tiny_shift(pencil, nullspace)
    subspace = Subspace(pencil)
    direction = previous = start
    for _ in range(5000):
        nullspace.remove(direction)
        subspace.add(direction)
        del direction  # the peak of memory is in this loop
        projection = subspace.projection
        values, coefficients = projection.ritz(shift)
        if (projection.stiffness.diagonal() < 0).any():
            raise ValueError(NOT_DEFINITE)
        if not len(values):
            raise SolveFailure("the search for the lowest eigenvalue left the range of floating point; change units")
        mode = coefficients[0] @ projection.vectors
        value, stiffness, residual = _rayleigh(pencil, mode)
        if value < _RESOLVED * stiffness:
            raise ValueError(NOT_DEFINITE)
        residual = nullspace.split_load(residual)[0]
        direction = precondition(shift, residual)
        # The residual's norm in K⁻¹, against the mode's in K. Rounding leaves it no smaller than the second term.
        relative = pencil.dot(residual, direction) * (value + shift) / (quality * value**2)
        if relative < _CONVERGED + (10 * EPS * stiffness / value) ** 2:
            return value, stiffness
        del residual
        if subspace.full:
            subspace.clear()
            subspace.add(mode)
            subspace.add(mode - previous)
        previous = mode
    raise SolveFailure(f"the search for the lowest eigenvalue did not converge. {TRY_FACTORS}")


def _rayleigh(pencil: Pencil, mode: Array) -> tuple[float, float, Array]:
    """Return ``θ = v·K v / v·M v``, the quotient ``v·diag(K) v / v·M v``, and the residual ``K v - θ M v``."""
    diagonal = mode**2 @ pencil.K.diagonal
    force, inertia = pencil.K(mode), pencil.M(mode)
    energy, norm, diagonal = total(pencil.comm, [mode @ force, mode @ inertia, diagonal])
    inertia *= energy / norm
    force -= inertia
    return float(energy / norm), float(diagonal / norm), force
