"""A preconditioner for the Jacobian of a form that contains ``A(u)``."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from ..discretisation.loads import Data
from ..operations.powers import Apply
from ..quadrature.functions import InversePower, RoughResolvent
from .operand import FractionalOperand, OperatorData

MATFREE_PARAMETERS: dict[str, Any] = {
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-7,
    "pc_type": "python",
    "pc_python_type": "firedrake_fraclap.FractionalPC",
}
"""``solver_parameters`` for a linear or nonlinear problem whose form contains ``A(u)``."""


class FractionalPC(fd.PCBase):
    r"""Precondition a Jacobian :math:`J` by the inverse of :math:`M(\alpha L^s + c)`.

    The two numbers are fitted to :math:`J` at every Newton step, from its products with a smooth and a rough vector.
    That suits :math:`L^s u + g(u)` and implicit time steps, and the iteration count does not depend on the mesh.
    For several unknowns on the operator's space, such as Runge–Kutta stages, each gets its own pair.

    Select it with ``"pc_type": "python", "pc_python_type": "firedrake_fraclap.FractionalPC"`` and
    ``"mat_type": "matfree"``, or use :data:`MATFREE_PARAMETERS`.
    """

    needs_python_pmat = True

    def initialize(self, pc: PETSc.PC) -> None:
        """Find the operator in the form."""
        context = pc.getOperators()[1].getPythonContext()
        bindings = {id(binding): binding for binding in _bindings(context.a)}
        if not bindings:
            raise ValueError("FractionalPC needs a form that contains A(u), with A a FracLap")
        # Of several operators, the highest power decides how the condition number grows.
        self._binding = max(bindings.values(), key=lambda binding: binding.operation.fixed(binding.state.comms.world).s)
        space, V = context.a.arguments()[0].function_space(), self._binding.state.system.V
        if any(part.mesh() is not V.mesh() or part.ufl_element() != V.ufl_element() for part in space):
            raise ValueError(
                "FractionalPC needs every unknown to be on the operator's space, but another space is among them"
            )
        marker = fd.Function(space)
        for bc in context.row_bcs:
            bc.set(marker, 1.0)
        self._fixed = np.array([dat.data_ro.ravel() != 0 for dat in marker.dat])
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Fit the two numbers of each unknown."""
        state, self._s = self._binding.state, self._binding.operation.fixed(self._binding.state.comms.world).s
        jacobian = pc.getOperators()[1]
        x, y = jacobian.createVecs()
        with state.call():
            calculus = state.calculus
            pencil, boundary = state.system.matrices.pencil, state.system.boundary
            rough = pencil.noise(4)
            smooth = calculus.evaluate(InversePower(1.0), calculus.data(1 + rough), 1e-2).vectors[0]
            probes = [vector / (pencil.norm(vector) or 1.0) for vector in (smooth, rough)]
            low, high = (
                pencil.dot(Apply(self._s).evaluate(calculus, data, 1e-2).vectors[0], data.load)
                for data in map(calculus.data, probes)
            )
        self._fits = []
        for field in range(len(self._fixed)):
            responses = []
            for vector in probes:
                values = np.zeros(self._fixed.shape)
                values[field] = boundary.join(vector) * ~self._fixed[field]
                x.array[:] = values.ravel()
                jacobian.mult(x, y)
                responses.append(x.dot(y))
            self._fits.append(_fit(low, high, *responses))

    def apply(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """One rough resolvent for each unknown, and the identity on the boundary."""
        state = self._binding.state
        residuals = X.array_r.reshape(self._fixed.shape)
        results = residuals.copy()
        with state.call():
            calculus = state.calculus
            free = state.system.boundary.free
            for residual, result, fixed, (time, scale) in zip(residuals, results, self._fixed, self._fits, strict=True):
                data = Data((residual * ~fixed)[free])
                result[free] = calculus.evaluate(RoughResolvent(self._s, time), data, calculus.tol).vectors[0] / scale
        Y.array[:] = np.where(self._fixed, residuals, results).ravel()

    def applyTranspose(self, pc: PETSc.PC, X: PETSc.Vec, Y: PETSc.Vec) -> None:
        """The same: the preconditioner is symmetric."""
        self.apply(pc, X, Y)


def _fit(low: float, high: float, smooth: float, rough: float) -> tuple[float, float]:
    """``τ ≥ 0`` and ``c`` such that ``c (1 + τ x)`` is near ``smooth`` at ``x = low`` and ``rough`` at ``x = high``."""
    sign = -1.0 if rough < 0 else 1.0
    slope = max(sign * (rough - smooth), 0.0) / (high - low) if high > 1.01 * low else 0.0
    # A reaction that is absent or negative still gets a definite preconditioner.
    offset = max(abs(sign * smooth - slope * low), 0.05 * slope * low) or 1.0
    # Rounded to a power of two, so that successive Newton and time steps share their shifts.
    return (2.0 ** round(np.log2(slope / offset)) if slope else 0.0), sign * offset


def _bindings(form: Any) -> list[OperatorData]:
    """The operators in a form, which differentiation may have turned into a tree of actions and sums."""
    if isinstance(form, (ufl.Form, FractionalOperand)):
        nodes = ufl.algorithms.analysis.extract_base_form_operators(form)
        return [node.operator_data for node in nodes if isinstance(node, FractionalOperand)]
    return [binding for operand in getattr(form, "ufl_operands", ()) for binding in _bindings(operand)]
