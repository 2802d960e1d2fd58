"""What every shifted solver is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...parallel.collective import total
from ...quadrature.rule import Array
from ..budget import Allowance
from ..pencil import EPS, Pencil
from ..spectrum import Inverse, Spectrum
from ..subspace import Galerkin

ONE_LEVEL = 1 / 20
"""Shifts above this share of the largest ``K_ii / M_ii`` need no coarse levels."""


@dataclass(frozen=True)
class Batch:
    """The systems ``(K + shift M) x = load`` for up to ``BATCH`` ascending shifts.

    Attributes
    ----------
    allowance : Allowance
        For their errors in the norm of ``M``.
    observe : callable
        Takes a projection on approximate solutions, to learn of the spectrum and the results. That can change the
        allowance.
    first : bool
        Whether these are the first solves of an evaluation.
    hint : numpy.ndarray or None
        A vector near ``M⁻¹ load``.
    """

    shifts: Array
    load: Array
    allowance: Allowance
    spectrum: Spectrum
    observe: Callable[[Galerkin], None] = lambda projection: None
    first: bool = False
    hint: Array | None = None

    def smallest_errors(self, pencil: Pencil) -> Array:
        """For each shift, an error that is far below the rounding of the largest possible solution."""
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
        """With the squares worked out."""
        squares = total(pencil.comm, np.einsum("ji,ji,i->j", vectors, vectors, pencil.M.diagonal))
        return cls(vectors, np.array(errors), squares, iterations)


class ShiftedSolver(Inverse, Protocol):
    """A way to solve batches, on all ranks of one group together."""

    name: str
    """For ``stats.solver``."""

    setups: int
    """Factorisations, or set-ups of a user's preconditioner, so far."""

    def solve(self, batch: Batch) -> Solutions:
        """Solve within the batch's allowance, or raise ``SolveFailure``."""

    def close(self) -> None:
        """Free what PETSc holds."""


def sweep_quality(pencil: Pencil, spectrum: Spectrum, shifts: Array | float) -> Array:
    """A bound below the spectrum of ``K + shift M`` when it is preconditioned without coarse levels.

    It is Jacobi's: ``K + shift M ≥ (λ_min + shift) mass_floor diag(M)``, whose diagonal is at most
    ``(stiffest + shift) diag(M)``.
    """
    return np.asarray(spectrum.mass_floor * (spectrum.lower + shifts) / (pencil.stiffest + shifts))
