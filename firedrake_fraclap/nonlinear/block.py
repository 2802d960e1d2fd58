"""A solve of ``FractionalSolver`` on the tape, differentiated by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import get_working_tape

from ..adjoint.block import RefusingBlock, Relevant
from ..adjoint.call import Dependency, geometry, never_differentiable
from ..adjoint.derivatives import Gradient
from ..adjoint.inputs import Inputs, require_kept
from ..adjoint.sources import BoundaryDerivatives, zero_gradient
from ..compat.blocks import meshes_of
from ..compat.storage import Field, Terminal, copy_of, write
from ..compat.tape import checkpoint, tangent_of
from ..discretisation.terminals import Values, among, terminals, unique
from ..forms.chain import Chain
from ..forms.conditions import Conditions
from ..forms.fields import local_values, set_values
from ..forms.marker import NO_DERIVATIVE, Marker
from ..forms.operand import operands_in
from ..quadrature.rule import Array
from . import attempts
from .bounds import Bounds
from .equation import Dirichlet, Equation, impose
from .newton import Newton
from .nullspace import functions_of
from .options import Options

_NO_NULL_SPACE = 'FractionalSolver has no derivative with respect to a null vector; use a multiplier on "R" instead'
_STOPPED_SHORT = "a fixed number of Newton steps, as under ksponly, has no derivative; let the solve converge"
_INEXACT = (
    "the tape cannot follow the unknown into the weight of a Cofunction, or into what `replace` has put in the place "
    "of an operator's data; write that term as an integral, or give the operator the expression itself"
)


class ReplaySolver:
    """A solver for the same equation in copies of its Functions and Constants, which a replay may overwrite."""

    def __init__(self, equation: Equation, chain: Chain, conditions: Conditions, options: Options) -> None:
        self._equation, self._conditions, self._options = equation, conditions, options
        markers = [node.operator_data.marker for node in operands_in(equation.Jp)]
        in_Jp = [each for each in terminals(equation.Jp) if not among(each, markers)]
        self.inputs: list[Dependency] = unique([equation.u, *chain.dependencies, *in_Jp])

    @cached_property
    def newton(self) -> Newton:
        """The solver on the copies, which is made when the tape first needs it."""
        equation = self._equation
        # In their own order, the copies share the originals' kernels.
        originals = sorted((each for each in self.inputs if isinstance(each, Terminal)), key=lambda each: each.count())
        self._copies = Values((each, copy_of(each)) for each in originals)
        chain = Chain(equation.F, equation.u, equation.form_compiler_parameters, self._copies)
        return Newton(equation, chain, self._conditions, self._options.with_own_prefix(), self._copies)

    def take(self, values: Values) -> Newton:
        """Give the copies these values, and return their solver."""
        newton = self.newton
        for each in self.inputs:
            if isinstance(each, fd.Constant):
                self._copies(each).assign(values(each))
            elif isinstance(each, Field):
                write(self._copies(each), values(each))
        for call in newton.chain.calls:
            call.float_values = values
        return newton


class SolverBlock(RefusingBlock):
    """The tape's record of one solve. It is made before the solve, and :meth:`finish` adds it after a success.

    An input may have several roles: in the equation, in Dirichlet data, and as a bound. The unknown's own input is its
    value before the solve. That has no role in the equation, where it is only the first guess.
    """

    def __init__(
        self, equation: Equation, chain: Chain, data: list[Dirichlet], bounds: Bounds | None, replay: ReplaySolver
    ) -> None:
        super().__init__()
        self._u, self._data, self._bounds, self._replay = equation.u, data, bounds, replay
        self._in_equation = chain.dependencies
        self._in_boundary = terminals(*(expression for each in data for expression in each.expressions))
        self._meshes = unique([*meshes_of(chain.plain_form), *(call.state.system.V.mesh() for call in chain.calls)])
        self._null = [*functions_of(equation.nullspace), *functions_of(equation.transpose_nullspace)]
        self._inputs: list[Dependency] = unique(
            [*replay.inputs, *self._in_boundary, *(bounds or ()), *self._null, *map(geometry, self._meshes)]
        )
        self._chain = chain
        self._values = Inputs(self, self._inputs, followed=[*self._in_boundary, *self._null])

    def finish(self, newton: Newton) -> None:
        """Put the block on the tape, with the settings that the solve had."""
        snes, self._has_stopped_short = newton.snes, newton.has_stopped_short
        self._snes_tolerances, self._ksp_tolerances = snes.getTolerances(), snes.ksp.getTolerances()
        self._line_search = snes.getLineSearch().getType() or "basic"
        get_working_tape().add_block(self)
        self.add_output(self._u.create_block_variable())

    def __str__(self) -> str:
        return "FractionalSolver.solve"

    def recompute_component(self, inputs: list[Any], *others: Any) -> Any:
        if self._chain.has_unknown_weight:
            raise NotImplementedError(_INEXACT)
        with self._at(inputs) as (values, newton):
            attempts.solve(newton, self._limits(values), values)
        return checkpoint(newton.u.copy(deepcopy=True))

    def prepare_evaluate_adj(self, inputs: list[Any], adj_inputs: list[Any], relevant: Relevant) -> dict[int, Gradient]:
        """Solve ``Jᵀ λ = a`` on the free unknowns. The gradient is ``-λ·∂F``, and ``a - Jᵀ λ`` on the others."""
        wanted = {index: self._inputs[index] for index, _ in relevant if self._has_role(self._inputs[index])}
        if self._all_asked:
            wanted = {index: each for index, each in wanted.items() if not self._refusal(each)}
        if not wanted:
            return {}
        with self._linearised(inputs, list(wanted.values())) as (values, newton):
            adjoint = newton.krylov.null.dual(local_values(adj_inputs[0]))
            multiplier = newton.solve_linear(adjoint, transposed=True)
            by_constrained = adjoint - newton.jacobian(multiplier, transposed=True)
            data = [one for one in self._data if any(map(one.reads, wanted.values()))]
            in_equation = [each for each in wanted.values() if among(each, self._in_equation)]
            in_equation += [each.target(newton.chain) for each in data if each.call is not None]
            negative = set_values(fd.Function(self._u.function_space()), -multiplier)
            found = Values(zip(in_equation, newton.chain.gradients(in_equation, negative), strict=True))
            gradients = {}
            for index, each in wanted.items():
                gradient = found(each) if among(each, in_equation) else zero_gradient(each)
                for one in data:
                    if one.reads(each):
                        weights = by_constrained if one.call is None else local_values(found(one.target(newton.chain)))
                        gradient += _derivatives(one, values).gradient(values(each), weights[one.places])
                for bound, active in zip(self._bounds or (), newton.box.active, strict=False):
                    if bound is each:
                        gradient += set_values(zero_gradient(each), by_constrained * active)
                gradients[index] = gradient
        return gradients

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> fd.Function:
        """Solve ``J δu = -δF`` on the free unknowns, with the change of their data on the constrained ones."""
        pairs = zip(self._inputs, tlm_inputs, strict=True)
        directions = [(each, direction) for each, direction in pairs if direction is not None and self._has_role(each)]
        with self._linearised(inputs, [each for each, _ in directions]) as (values, newton):
            directions = [(each, tangent_of(each, direction)) for each, direction in directions]
            change: Array = np.zeros(len(newton.fixed))
            in_equation = [(each, direction) for each, direction in directions if among(each, self._in_equation)]
            for one in self._data:
                own = [(values(each), step) for each, step in directions if one.reads(each)]
                if own and one.call is None:
                    change[one.places] = _derivatives(one, values).tangent(own)
                elif own:
                    target = one.target(newton.chain)
                    vector = one.boundary.join(np.zeros(len(one.boundary.free)), _derivatives(one, values).tangent(own))
                    in_equation.append((target, set_values(fd.Function(target.function_space()), vector)))
            for bound, active in zip(self._bounds or (), newton.box.active, strict=False):
                change += sum(local_values(direction) * active for each, direction in directions if each is bound)
            load = local_values(newton.chain.tangent(in_equation)) + newton.jacobian(change)
            change = newton.krylov.null(change - newton.solve_linear(load, transposed=False))
        return set_values(fd.Function(self._u.function_space()), change)

    def evaluate_hessian_component(self, *others: Any) -> None:
        raise NotImplementedError(
            "FractionalSolver has no second derivatives; use a quasi-Newton method such as L-BFGS, or differences "
            "of gradients"
        )

    def _has_role(self, dependency: Dependency) -> bool:
        """Return whether the solution depends on an input, as it does not on the first guess or on ``Jp``."""
        roles = [*self._in_equation, *self._in_boundary, *self._null, *(self._bounds or ())]
        return among(dependency, roles) or not among(dependency, self._replay.inputs)

    def _refusal(self, dependency: Dependency) -> str | None:
        if isinstance(dependency, Marker):
            return NO_DERIVATIVE
        if among(dependency, self._null):
            return _NO_NULL_SPACE
        return never_differentiable(dependency, *self._meshes)

    def _limits(self, values: Values) -> tuple[Array, Array] | None:
        return self._bounds and (local_values(values(self._bounds[0])), local_values(values(self._bounds[1])))

    @contextmanager
    def _at(self, inputs: list[Any]) -> Iterator[tuple[Values, Newton]]:
        """Yield the tape's values, and the replay solver with those values."""
        values = self._values(inputs)
        with ExitStack() as stack:
            for mesh in self._meshes:
                stack.enter_context(values.on_mesh(mesh))
            newton = self._replay.take(values)
            data = [each.boundary.values_of(list(map(values, each.expressions))) for each in self._data]
            newton.snes.setTolerances(*self._snes_tolerances)
            newton.snes.ksp.setTolerances(*self._ksp_tolerances)
            newton.snes.getLineSearch().setType(self._line_search)
            impose(newton.chain, self._data, data)
            yield values, newton

    @contextmanager
    def _linearised(self, inputs: list[Any], moved: list[Dependency]) -> Iterator[tuple[Values, Newton]]:
        """Yield the tape's values, and the replay solver linearised at the taped solution."""
        if self._has_stopped_short or not self._chain.has_exact_jacobian:
            raise NotImplementedError(_STOPPED_SHORT if self._has_stopped_short else _INEXACT)
        for each in moved:
            if reason := self._refusal(each):
                raise NotImplementedError(reason)
        with self._at(inputs) as (values, newton):
            require_kept(self.get_outputs())
            newton.u.assign(self.get_outputs()[0].saved_output)
            newton.linearise_solution(self._limits(values), values)
            yield values, newton


def _derivatives(data: Dirichlet, values: Values) -> BoundaryDerivatives:
    return BoundaryDerivatives(data.boundary, list(map(values, data.expressions)))
