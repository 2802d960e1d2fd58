"""``A(u)``: the operator as an operand in UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import firedrake as fd
import ufl
from firedrake.external_operators import AbstractExternalOperator, assemble_method

from .calculus import Calculus
from .discretisation.loads import check_source
from .discretisation.terminals import is_real_function
from .evaluation import Evaluation
from .maps import Map
from .solvers.collective import collectively


class Binding:
    """What ties the UFL nodes of one operator to it."""

    def __init__(self, calculus: Calculus, make_map: Callable[..., Map], s: Any) -> None:
        self.calculus, self._make_map, self._s = calculus, make_map, s
        settings = Evaluation(calculus, make_map, {"s": s}, None).settings
        self.functions = [each for each in settings if isinstance(each, fd.Function)]

    def __repr__(self) -> str:
        return "FracLap"  # a form's text must be the same on all ranks

    def map(self) -> Map:
        """``apply``, with the present ``s``."""
        return self._make_map(s=self._s)

    def source(self, operand: Any) -> Any:
        """An operand as a checked source."""
        with collectively(self.calculus.members.world):
            return check_source("u", operand, self.calculus.system.forms)

    @contextmanager
    def at(self, operands: Sequence[Any]) -> Iterator[tuple[Evaluation, Map]]:
        """A call of ``apply`` in the state that a node's operands describe."""
        evaluation = Evaluation(self.calculus, self._make_map, {"s": self._s}, self.source(operands[0]))
        pairs = [(live, _like(live, operand)) for live, operand in zip(self.functions, operands[1:], strict=True)]
        with evaluation.at(pairs) as operation:
            yield evaluation, operation


class FractionalOperand(AbstractExternalOperator):
    """``Lˢ`` of the first operand.

    The other operands are the Functions that ``L`` and ``s`` depend on. UFL and the tape then see those dependencies,
    and can replace and differentiate them, or be refused.
    """

    operator_data: Binding

    @assemble_method(0, (0,))
    def _value(self, **kwargs: Any) -> fd.Function:
        with self.operator_data.at(self.ufl_operands) as (evaluation, operation):
            return evaluation.value(operation)

    @assemble_method(1, (0, None))
    def _jacobian_action(self, **kwargs: Any) -> fd.Function:
        binding, index, direction = self.operator_data, self.derivatives.index(1), self.argument_slots()[1]
        with binding.at(self.ufl_operands) as (evaluation, operation):
            if not index:
                return evaluation.response(operation, binding.source(direction))
            live = binding.functions[index - 1]
            return evaluation.operator_tangent(operation, live, _like(live, direction))

    @assemble_method(1, (None, 0))
    def _adjoint_action(self, **kwargs: Any) -> fd.Cofunction:
        binding, index, (adjoint, direction) = self.operator_data, self.derivatives.index(1), self.argument_slots()
        with binding.at(self.ufl_operands) as (evaluation, operation):
            if not index:
                mass = binding.calculus.system.forms.mass
                test, trial = mass.arguments()
                return fd.assemble(ufl.replace(mass, {test: evaluation.response(operation, adjoint), trial: direction}))
            if not isinstance(direction, ufl.Argument):
                raise NotImplementedError(
                    "A(u) cannot be differentiated through an expression put in place of its data"
                )
            return evaluation.operator_gradient(operation, binding.functions[index - 1], adjoint)

    @assemble_method(1, (0, 1))
    @assemble_method(1, (1, 0))
    def _matrix(self, **kwargs: Any) -> NoReturn:
        raise ValueError(
            "the Jacobian of a form with A(u) is dense and is not assembled; pass "
            'solver_parameters=firedrake_fraclap.MATFREE_PARAMETERS, or at least "mat_type": "matfree"'
        )


def _like(live: fd.Function, operand: Any) -> fd.Function:
    """What has been put in the place of ``live``, as a Function."""
    if isinstance(operand, fd.Function):
        return operand
    function = fd.Function(live.function_space())
    return function.assign(operand) if is_real_function(live) else function.interpolate(operand)
