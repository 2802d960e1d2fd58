"""What every shifted solver is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dsterf

from ...parallel.collective import total
from ...quadrature.rule import Array
from ..budget import Allowance
from ..pencil import EPS, Pencil
from ..spectrum import Spectrum
from ..subspace import Galerkin

PROBE_REDUCTION = 1e-4  # of the natural residual norm
QUALITY_MARGIN = 0.8  # between the least Ritz value of a preconditioned matrix and the bound that is taken from it
ONE_LEVEL = 1 / 20
"""Shifts above this share of the largest ``K_ii / M_ii`` need no coarse levels."""


@dataclass(frozen=True)
class Batch:
    """The systems ``(K + shift M) x = load`` for up to ``BATCH`` ascending shifts.

    ``observe`` takes a projection on approximate solutions, and updates the estimates of the lowest eigenvalue and of
    the results' norms, which can change the allowance.
    """

    shifts: Array
    load: Array
    allowance: Allowance  # the errors that the solutions may have, in the norm of M
    spectrum: Spectrum
    observe: Callable[[Galerkin], None] = lambda projection: None
    first: bool = False  # whether these are the first solves of an evaluation
    hint: Array | None = None  # a vector near M⁻¹ load

    def smallest_errors(self, pencil: Pencil) -> Array:
        """Return, for each shift, an error that is far below the rounding of the largest possible solution."""
        size = pencil.dot(self.load, self.load / pencil.M.diagonal) ** 0.5
        return EPS / 100 * size / (self.spectrum.lower + self.shifts)


@dataclass(frozen=True)
class Solutions:
    """A row of ``vectors`` for each shift, which the solver's next call may overwrite.

    ``errors`` bound their errors, and ``squares`` are their squared norms in ``diag(M)``.
    """

    vectors: Array
    errors: Array
    squares: Array
    iterations: int

    @classmethod
    def measured(cls, pencil: Pencil, vectors: Array, errors: list[float], iterations: int) -> Solutions:
        """Return these solutions, with their squared norms in ``diag(M)`` computed."""
        squares = total(pencil.comm, np.einsum("ji,ji,i->j", vectors, vectors, pencil.M.diagonal))
        return cls(vectors, np.array(errors), squares, iterations)


class ShiftedSolver(Protocol):
    """A solver of batches with a preconditioner ``B``. Every method is collective on one group."""

    name: str  # for stats.solver
    setups: int  # factorisations, or set-ups of a user's preconditioner, so far
    quality: float  # a lower bound q on the eigenvalues of B (K + shift M)

    def probe(self, shift: float, load: Array, out: Array) -> Iterator[float]:
        """Reduce ``√(r·B r)`` by ``PROBE_REDUCTION``, and yield the reduction after each iteration that falls short.

        Then set ``quality``, and write a vector that is rich in the lowest modes into ``out``. Raise ``ValueError`` on
        evidence that the matrix is not definite, and ``Unsuitable`` if the iteration breaks down or takes too long.
        """

    def precondition(self, shift: float, load: Array) -> Array:
        """Return ``B load``."""

    def solve(self, batch: Batch) -> Solutions:
        """Solve within the batch's allowance, or raise ``SolveFailure``."""

    def close(self) -> None:
        """Free the solver's PETSc objects."""


def least_ritz_value(alphas: Array, betas: Array) -> float:
    """Return the least eigenvalue of the Lanczos matrix ``T`` of CG, from its step lengths and its ratios of ``r·B r``.

    ``T[k, k] = 1/α[k] + β[k-1]/α[k-1]`` and ``T[k, k+1] = √β[k]/α[k]``.
    """
    diagonal, ratios = 1 / alphas, np.abs(betas[:-1])
    beside = np.sqrt(ratios) * diagonal[:-1]
    diagonal[1:] += ratios * diagonal[:-1]
    return float(dsterf(diagonal, beside)[0][0] if len(beside) else diagonal[0])


def sweep_quality(pencil: Pencil, spectrum: Spectrum, shifts: Array | float) -> Array:
    """Return a lower bound on the eigenvalues of ``B (K + shift M)``, for a sweep ``B`` without coarse levels.

    The bound is Jacobi's: ``K + shift M ≥ (λ_min + shift) mass_floor diag(M)``, whose diagonal is at most
    ``(stiffest + shift) diag(M)``.
    """
    return np.asarray(spectrum.mass_floor * (spectrum.lower + shifts) / (pencil.stiffest + shifts))
