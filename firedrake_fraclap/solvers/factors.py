"""Direct shifted solves, with the factors kept for later calls while memory allows."""

from __future__ import annotations

import math

import numpy as np
from petsc4py import PETSc

from ..quadrature.rule import Array
from .collective import largest
from .errors import NOT_DEFINITE, SolveFailure, run
from .options import Options
from .pencil import Pencil, Views

MOST_KEPT = 160  # a step size that keeps changing fills this many places and no more


def factor_bytes(pencil: Pencil, dimension: int) -> float:
    """The expected memory of one matrix with its Cholesky factor under nested dissection."""
    nonzeros, size = pencil.nonzeros, max(pencil.size, 2)
    fill = {1: 0.0, 2: 2.2 * math.log2(size)}.get(dimension, 8 * size ** (1 / 3))
    return 12 * (1.5 * nonzeros + size * fill)


class DirectSolver:
    """A KSP with an exact preconditioner for each recent shift, within ``budget`` bytes on a rank."""

    quality = 1.0

    def __init__(self, pencil: Pencil, options: Options, budget: float) -> None:
        self._pencil, self._options, self._budget = pencil, options, budget
        self._views = Views(pencil.K.mat)
        self._kept: dict[float, PETSc.KSP] = {}  # least recently used first
        self._wanted: set[float] = set()
        self._capacity = 1
        self.setups = 0
        self.name = f"{options.given.get('pc_type', 'cholesky')} factors"

    def expect(self, shifts: Array) -> None:
        """Announce the shifts of a call, whose factors are the last to be given up."""
        self._wanted = set(shifts[:MOST_KEPT].tolist())

    def solve(self, shift: float, load: Array, out: Array) -> int:
        """Write the solution into ``out``, and return the iterations."""
        ksp = self._kept.pop(shift, None)
        if ksp is not None:
            iterations = run(ksp, self._views, shift, load, out)
        else:
            ksp = self._spare(shift)
            with self._options.completed(self._defaults()):
                self._options.configure(ksp)
                iterations = run(ksp, self._views, shift, load, out)
            if not self.setups:
                entries = ksp.pc.getFactorMatrix().getInfo()["nz_used"] + self._pencil.nonzeros
                size = largest(self._pencil.comm, np.array(12 * entries / self._pencil.comm.size))
                self._capacity = int(min(MOST_KEPT, max(1, self._budget // size)))
            self.setups += 1
        self._kept[shift] = ksp
        return iterations

    def precondition(self, shift: float, load: Array) -> Array:
        """The solution."""
        solution = np.zeros_like(load)
        self.solve(shift, load, solution)
        return solution

    def probe(self, shift: float, load: Array) -> Array:
        """The solution, after Sylvester's law of inertia has shown that the matrix is definite."""
        try:
            with self._options.completed(
                {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1}
            ):  # MUMPS's inertia needs both
                solution = self.precondition(shift, load)
        except SolveFailure as failure:
            raise ValueError(NOT_DEFINITE) from failure
        if self._kept[shift].pc.getFactorMatrix().getInertia()[0] > 0:
            raise ValueError(NOT_DEFINITE)
        return solution

    def close(self) -> None:
        """Free all factors."""
        while self._kept:
            self._kept.popitem()[1].destroy()

    def _spare(self, shift: float) -> PETSc.KSP:
        """A KSP on ``K + shift M``: a new one, or an old one whose symbolic factorisation still serves."""
        if len(self._kept) < self._capacity:
            ksp = PETSc.KSP().create(self._pencil.K.mat.comm)
            ksp.setOperators(self._pencil.shifted(shift))
            return ksp
        ksp = self._kept.pop(next((old for old in self._kept if old not in self._wanted), next(reversed(self._kept))))
        self._pencil.shifted(shift, ksp.getOperators()[0])
        return ksp

    def _defaults(self) -> dict[str, object]:
        defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "cholesky"}
        if not self._options.mentions("pc_factor_mat_solver_type"):
            serial = self._pencil.comm.size == 1
            defaults["pc_factor_mat_solver_type"] = "petsc" if serial else "mumps"
            if serial:
                defaults.update(pc_factor_mat_ordering_type="nd", pc_factor_zeropivot=0.0)
        return defaults
