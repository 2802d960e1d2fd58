"""PETSc's SNES on a chain."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.exceptions import ConvergenceError
from numpy.typing import NDArray
from petsc4py import PETSc

from ..discretisation.terminals import Values
from ..operations import arguments
from ..parallel.collective import anywhere
from ..quadrature.rule import Array
from ..solvers.errors import reason_name
from .chain import Chain
from .jacobian import Jacobian, local_values, set_values
from .operand import operands_in

Bounds = tuple[fd.Function, fd.Function]

_SNES_REASONS = {number: name for name, number in vars(PETSc.SNES.ConvergedReason).items() if isinstance(number, int)}


@dataclass(frozen=True)
class Equation:
    """``F(u) = 0``, with an optional bilinear form ``Jp`` to precondition with."""

    F: ufl.BaseForm
    u: fd.Function
    Jp: ufl.Form | None
    nullspace: PETSc.NullSpace | None

    def at(self, values: Values) -> Equation:
        """With stand-ins for its Functions and Constants."""
        return Equation(values(self.F), values(self.u), values(self.Jp), self.nullspace)


class Newton:
    """Solves an equation with some unknowns fixed, and then linear systems with its Jacobian at the solution."""

    def __init__(self, equation: Equation, parameters: Mapping[str, Any], prefix: str | None) -> None:
        self.u, self.chain = equation.u, Chain(equation.F)
        self._equation, self._preconditioning = equation, _preconditioning_chain(equation)
        self.jacobian = Jacobian(self.chain, self.u)
        self._jacobians = [self.jacobian, *(Jacobian(*each) for each in self._preconditioning)]
        self._matrices = [jacobian.create_matrix() for jacobian in self._jacobians]
        self._assembled: fd.MatrixBase | None = None  # Jp, if it is an ordinary form
        if equation.Jp is not None and not self._preconditioning:
            self._assembled = fd.assemble(equation.Jp, mat_type="aij")
            self._matrices.append(self._assembled.petscmat)
        if equation.nullspace is not None:
            self._matrices[0].setNullSpace(equation.nullspace)
        self.options = petsctools.OptionsManager(dict(parameters), prefix, default_prefix="fractional")
        arguments.check_preconditioners(self.options.parameters, allowed="firedrake_fraclap.")
        self.snes = PETSc.SNES().create(self.u.comm)
        self.snes.setFunction(self._residual, self._matrices[0].createVecLeft())
        self.snes.setJacobian(self._linearise, self._matrices[0], self._matrices[-1])
        self.options.set_from_options(self.snes)
        if self.snes.ksp.pc.getType() == "fieldsplit":
            fields = self.u.function_space().dof_dset.field_ises
            self.snes.ksp.pc.setFieldSplitIS(*((str(index), each) for index, each in enumerate(fields)))

    def solve(self, fixed: NDArray[np.bool_], values: Array, bounds: Bounds | None) -> None:
        """From the present ``u``, with ``values`` on the ``fixed`` unknowns. A failure leaves ``u`` as it was."""
        before, x = local_values(self.u), self._matrices[0].createVecRight()
        x.array[:] = np.where(fixed, values, before)
        self._fix(fixed)
        try:
            with self._in_petsc():
                self._set_bounds(x, bounds)
                self.snes.solve(None, x)
            if (reason := self.snes.getConvergedReason()) < 0:
                inner = self.snes.ksp.getConvergedReason()
                raise ConvergenceError(
                    f"the solve failed after {self.snes.getIterationNumber()} Newton steps with {_SNES_REASONS[reason]}"
                    + (f", for the linear solver stopped with {reason_name(inner)}" if inner < 0 else "")
                )
        except BaseException:
            set_values(self.u, before)
            raise
        set_values(self.u, x.array_r)

    def linearise(self, fixed: NDArray[np.bool_]) -> None:
        """Make the Jacobian that of the present ``u``."""
        self._fix(fixed)
        self.chain.update()
        self._update_matrices()

    def solve_linear(self, load: Array, transposed: bool) -> Array:
        """With that Jacobian or its transpose. The load must vanish on the fixed unknowns."""
        ksp, (solution, right) = self.snes.ksp, self._matrices[0].createVecs()
        right.array[:] = load
        if self.snes.getType().startswith("vi"):
            ksp.reset()  # it was last used on an inactive set
        ksp.setOperators(self._matrices[0], self._matrices[-1])
        ksp.setTolerances(atol=0.0)  # this load has another scale than the residual
        with self._in_petsc():
            (ksp.solveTranspose if transposed else ksp.solve)(right, solution)
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError(f"the linearised solve stopped with {reason_name(ksp.getConvergedReason())}")
        return solution.array_r.copy()

    def _fix(self, fixed: NDArray[np.bool_]) -> None:
        for jacobian in self._jacobians:
            jacobian.fixed = fixed

    def _set_bounds(self, x: PETSc.Vec, bounds: Bounds | None) -> None:
        """A fixed unknown gets no bounds. Once bounds have been used, infinite ones stand for none."""
        if bounds is None and not self.snes.getType().startswith("vi"):
            return
        if not self.snes.getType().startswith("vi"):
            self.snes.setType("vinewtonrsls")
        lower, upper = x.duplicate(), x.duplicate()
        for index, (vector, none) in enumerate([(lower, PETSc.NINFINITY), (upper, PETSc.INFINITY)]):
            given = none if bounds is None else np.clip(local_values(bounds[index]), PETSc.NINFINITY, PETSc.INFINITY)
            vector.array[:] = np.where(self.jacobian.fixed, none, given)
        self.snes.setVariableBounds(lower, upper)

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        set_values(self.u, x.array_r)
        self.chain.update()
        residual.array[:] = local_values(fd.assemble(self.chain.form)) * ~self.jacobian.fixed
        self._stop_at_noise()

    def _linearise(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if anywhere(self.u.comm, not np.array_equal(local_values(self.u), x.array_r)):
            set_values(self.u, x.array_r)
            self.chain.update()
        self._update_matrices()
        self._stop_at_noise()

    def _stop_at_noise(self) -> None:
        """No step can make the residual smaller than the operators' own errors."""
        floor = self.jacobian.noise_floor()
        if "snes_atol" not in self.options.parameters:
            self.snes.setTolerances(atol=floor)
        if "ksp_atol" not in self.options.parameters:
            self.snes.ksp.setTolerances(atol=floor / 10)

    def _update_matrices(self) -> None:
        for chain, _ in self._preconditioning:
            chain.update()
        for jacobian, matrix in zip(self._jacobians, self._matrices, strict=False):
            jacobian.update()
            matrix.assemble()
        if self._assembled is not None:
            matrix = fd.assemble(self._equation.Jp, tensor=self._assembled).petscmat
            fixed = np.flatnonzero(self.jacobian.fixed) + matrix.getOwnershipRange()[0]
            matrix.zeroRowsColumns(fixed.astype(PETSc.IntType))

    @contextmanager
    def _in_petsc(self) -> Iterator[None]:
        """With the options in place, and with an error in one of our callbacks raised as it was."""
        try:
            with self.options.inserted_options():
                yield
        except PETSc.Error as error:
            if isinstance(error.__cause__, Exception):
                raise error.__cause__ from None
            raise


def _preconditioning_chain(equation: Equation) -> list[tuple[Chain, fd.Function]]:
    """If ``Jp`` contains an operator: a chain and the Function in which its Jacobian is ``Jp``."""
    if equation.Jp is None or not operands_in(equation.Jp):
        return []
    argument = fd.Function(equation.u.function_space())
    return [(Chain(ufl.replace(equation.Jp, {fd.TrialFunction(argument.function_space()): argument})), argument)]
