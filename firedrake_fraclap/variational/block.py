"""A solve of ``FractionalSolver`` on the tape, differentiated by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from numpy.typing import NDArray
from pyadjoint import Block, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..adjoint.block import add_inputs
from ..adjoint.call import NO_CONSTANTS, NO_MESH, Dependency
from ..adjoint.marker import NO_DERIVATIVE, Marker
from ..adjoint.schedules import require_kept
from ..adjoint.sources import BoundaryDerivatives, zero_gradient
from ..adjoint.untracked import boundary_offset
from ..discretisation.boundary import Boundary
from ..discretisation.terminals import Field, Terminal, Values, among, terminals, unique
from ..quadrature.rule import Array
from .conditions import fixed_mask, join_fields, split_fields
from .jacobian import local_values, set_values
from .newton import Bounds, Equation, Newton

Relevant = list[tuple[int, BlockVariable]]

_AT_BOUND = 1e-8  # the distance within which PETSc counts a bound as active


class Twin:
    """A solver for the same equation in copies of its Functions and Constants, which a replay may overwrite."""

    def __init__(self, equation: Equation, parameters: Mapping[str, Any]) -> None:
        self.originals = unique([equation.u, *terminals(equation.F, equation.Jp)])
        self.copies = Values((each, _blank(each)) for each in self.originals)
        self.newton = Newton(equation.at(self.copies), parameters, None)

    def take(self, values: Values) -> None:
        """Give the copies these values."""
        for each in self.originals:
            self.copies(each).assign(values(each))


def _blank(terminal: Terminal) -> Terminal:
    if isinstance(terminal, fd.Constant):
        return fd.Constant(terminal.values().reshape(terminal.ufl_shape))
    return fd.Function(terminal.function_space()).assign(terminal)


class SolverBlock(Block):
    """Make it before the solve, and :meth:`finish` it after one that succeeded."""

    def __init__(
        self, equation: Equation, boundaries: list[Boundary], bounds: Bounds | None, twin: Callable[[], Twin]
    ) -> None:
        super().__init__()
        self._u, self._boundaries, self._bounds, self._twin = equation.u, boundaries, bounds or (), twin
        self._expressions = [boundary.expressions() for boundary in boundaries]
        self._offsets = [boundary_offset(boundary) for boundary in boundaries]
        self._in_form = [each for each in terminals(equation.F) if each is not equation.u]
        self._inputs: list[Dependency] = unique(
            [
                equation.u,
                *terminals(equation.F, equation.Jp, *self._bounds),
                *(terminal for each in self._expressions for terminal in terminals(*each)),
                *ufl.domain.extract_domains(equation.u),  # which the tape moves back if the mesh has moved since
            ]
        )
        self._all_asked = False
        add_inputs(self, self._inputs)

    def finish(self, u: fd.Function) -> None:
        """Put it on the tape."""
        get_working_tape().add_block(self)
        self.add_output(u.create_block_variable())

    def __str__(self) -> str:
        return "FractionalSolver.solve"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        values, twin = self._take(inputs)
        parts = zip(self._boundaries, self._expressions, self._offsets, strict=True)
        data = [boundary.values_of(list(map(values, each))) + offset for boundary, each, offset in parts]
        bounds = tuple(map(values, self._bounds)) or None
        twin.newton.solve(fixed_mask(self._boundaries), join_fields(self._boundaries, data), bounds)
        return maybe_disk_checkpoint(twin.newton.u.copy(deepcopy=True))

    def evaluate_adj(self, markings: bool = False) -> None:
        self._all_asked = not markings
        super().evaluate_adj(markings=markings)

    def prepare_evaluate_adj(self, inputs: list[Any], adj_inputs: list[Any], relevant: Relevant) -> dict[int, Field]:
        """With ``Jᵀ λ = adjoint`` on the free unknowns, the gradient is ``-λ·∂F``, and else ``adjoint - Jᵀλ``."""
        wanted = {index: self._inputs[index] for index, _ in relevant if index}  # the first guess does not count
        if self._all_asked:
            wanted = {index: each for index, each in wanted.items() if not _refusal(each)}
        values, twin, actives = self._linearise(inputs, list(wanted.values()))
        newton, adjoint = twin.newton, local_values(adj_inputs[0])
        multiplier = newton.solve_linear(adjoint * ~newton.jacobian.fixed, transposed=True)
        in_form = [each for each in wanted.values() if among(each, self._in_form)]
        negative = set_values(fd.Function(self._u.function_space()), -multiplier)
        gradients = newton.chain.gradients([twin.copies(each) for each in in_form], negative)
        by_fixed = adjoint - newton.jacobian.transposed_product(multiplier)
        result = {}
        for index, each in wanted.items():
            result[index] = gradients.pop(0) if among(each, in_form) else zero_gradient(each)
            for derivatives, weights in zip(
                self._on_boundary(values), split_fields(self._boundaries, by_fixed), strict=True
            ):
                if derivatives.depends_on(values(each)):
                    result[index] += derivatives.gradient(values(each), weights)
            for bound, active in zip(self._bounds, actives, strict=True):
                if bound is each:
                    result[index] += set_values(zero_gradient(each), by_fixed * active)
        return result

    def evaluate_adj_component(
        self, inputs: list[Any], adj_inputs: list[Any], variable: BlockVariable, idx: int, prepared: Any = None
    ) -> Field | None:
        return prepared.get(idx)

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> fd.Function:
        """``J δu = -δF`` on the free unknowns, with the change of their data on the rest."""
        pairs = zip(self._inputs[1:], tlm_inputs[1:], strict=True)
        directions = [(each, direction) for each, direction in pairs if direction is not None]
        values, twin, actives = self._linearise(inputs, [each for each, _ in directions])
        newton, saved = twin.newton, [(values(each), direction) for each, direction in directions]
        change = join_fields(self._boundaries, [each.tangent(saved) for each in self._on_boundary(values)])
        for bound, active in zip(self._bounds, actives, strict=True):
            change += sum(local_values(direction) * active for each, direction in directions if each is bound)
        in_form = [(twin.copies(each), direction) for each, direction in directions if among(each, self._in_form)]
        load = local_values(newton.chain.tangent(in_form)) + newton.jacobian.product(change)
        change -= newton.solve_linear(load * ~newton.jacobian.fixed, transposed=False)
        return set_values(fd.Function(self._u.function_space()), change)

    def evaluate_hessian_component(self, *others: Any) -> None:
        raise NotImplementedError(
            "FractionalSolver has no second derivatives; use a quasi-Newton method such as L-BFGS, or differences "
            "of gradients"
        )

    def _take(self, inputs: list[Any]) -> tuple[Values, Twin]:
        values, twin = Values(zip(self._inputs, map(require_kept, inputs), strict=True)), self._twin()
        twin.take(values)
        return values, twin

    def _linearise(self, inputs: list[Any], moved: list[Dependency]) -> tuple[Values, Twin, list[NDArray[np.bool_]]]:
        """At the solution. Where a bound is active, the unknown counts as fixed to it."""
        for each in moved:
            if reason := _refusal(each):
                raise NotImplementedError(reason)
        values, twin = self._take(inputs)
        solution: Array = local_values(twin.newton.u.assign(self.get_outputs()[0].saved_output))
        fixed, actives = fixed_mask(self._boundaries), []
        for bound in self._bounds:
            actives.append(~fixed & (np.abs(solution - local_values(values(bound))) <= _AT_BOUND))
            fixed = fixed | actives[-1]
        twin.newton.linearise(fixed)
        return values, twin, actives

    def _on_boundary(self, values: Values) -> list[BoundaryDerivatives]:
        pairs = zip(self._boundaries, self._expressions, strict=True)
        return [BoundaryDerivatives(boundary, list(map(values, each))) for boundary, each in pairs]


def _refusal(dependency: Dependency) -> str | None:
    if isinstance(dependency, Marker):
        return NO_DERIVATIVE
    if isinstance(dependency, fd.MeshGeometry):
        return NO_MESH
    return NO_CONSTANTS if isinstance(dependency, fd.Constant) else None
