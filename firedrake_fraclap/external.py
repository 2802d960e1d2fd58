"""``A(u)``: the operator as an operand in UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import ufl
from firedrake.external_operators import AbstractExternalOperator, assemble_method
from ufl.algorithms import extract_arguments

from .calculus import Calculus
from .discretisation.loads import check_source
from .discretisation.matrices import full_matrix
from .discretisation.terminals import is_real_function, unique
from .evaluation import Evaluation
from .maps import Map
from .parallel.collective import collectively


class Binding:
    """What ties the UFL nodes of one operator to it."""

    def __init__(self, calculus: Calculus, make_map: Callable[..., Map], s: Any) -> None:
        self.calculus, self._make_map, self._s = calculus, make_map, s
        settings = Evaluation(calculus, make_map, {"s": s}, None).settings
        self.functions = unique(
            [*(each for each in settings if isinstance(each, fd.Function)), calculus.system.V.mesh().coordinates]
        )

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

    # Firedrake files a slot that holds an expression under None, even if a test or trial function is in it.
    @assemble_method(1, (0, None))
    @assemble_method(1, (1, None))
    @assemble_method(1, (None, None))
    @assemble_method(1, (None, 0))
    @assemble_method(1, (0, 1))
    @assemble_method(1, (1, 0))
    def _derivative(self, **kwargs: Any) -> Any:
        dual, direction = self.argument_slots()
        if len(self.arguments()) == 1:
            return self._gradient(dual, direction) if isinstance(dual, fd.Cofunction) else self._tangent(direction)
        (argument,) = extract_arguments(direction)
        if argument.number() == 0:
            return full_matrix(self.arguments(), lambda adjoint: self._gradient(adjoint, direction))
        return full_matrix(self.arguments(), lambda step: self._tangent(ufl.replace(direction, {argument: step})))

    def _tangent(self, direction: Any) -> fd.Function:
        binding, index = self.operator_data, self.derivatives.index(1)
        with binding.at(self.ufl_operands) as (evaluation, operation):
            if not index:
                return evaluation.response(operation, binding.source(direction))
            live = binding.functions[index - 1]
            return evaluation.operator_tangent(operation, live, _like(live, direction))

    def _gradient(self, adjoint: fd.Cofunction, direction: Any) -> fd.Cofunction:
        binding, index = self.operator_data, self.derivatives.index(1)
        with binding.at(self.ufl_operands) as (evaluation, operation):
            if not index:
                mass = binding.calculus.system.forms.mass
                test, trial = mass.arguments()
                return fd.assemble(ufl.replace(mass, {test: evaluation.response(operation, adjoint), trial: direction}))
            if not isinstance(direction, ufl.Argument):
                raise NotImplementedError("A(u) has no derivative through an expression that replaces its data")
            return evaluation.operator_gradient(operation, binding.functions[index - 1], adjoint)


def _like(live: fd.Function, operand: Any) -> fd.Function:
    """What has been put in the place of ``live``, as a Function."""
    if isinstance(operand, fd.Function):
        return operand
    function = fd.Function(live.function_space())
    return function.assign(operand) if is_real_function(live) else function.interpolate(operand)
