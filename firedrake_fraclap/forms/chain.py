"""A residual that contains ``A(·)``, as an ordinary form and a chain of calls of the operator.

A Function stands in the place of each ``A(·)``. UFL can then differentiate and transpose all that is left.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..adjoint.call import Dependency
from ..adjoint.derivatives import Directions, Gradient, Pullback, tangents
from ..adjoint.sources import LoadDerivatives
from ..compat.storage import Field, Terminal, copy_of
from ..compat.weighted_sums import with_weights
from ..discretisation.locations import locations
from ..discretisation.scalars import is_real_space, scalar
from ..discretisation.terminals import LIVE, Values, among, terminals, unique
from ..parallel.ensemble import CommonNumbering
from ..quadrature.rule import Array
from .fields import Overlap, field_slices, local_size, local_values, set_values
from .operand import operands_in
from .operator_call import OperatorCall


class Chain:
    """The one-form ``residual``, split into ``plain_form`` and ``calls``, each of which may use the results before it.

    The ``dependencies`` are all that it reads beside ``unknown``, the mesh and the calls' boundary data. They and the
    unknown are read through ``values``. A Function that shares its data with the unknown counts as the unknown.
    """

    def __init__(
        self, residual: ufl.BaseForm, unknown: fd.Function, compiler: Mapping[str, Any] | None, values: Values = LIVE
    ) -> None:
        self.u, self._unknown, self._values = values(unknown), unknown, values
        self.compiler = dict(compiler) if compiler else None
        self.calls: list[OperatorCall] = []
        self._results: dict[Expr, fd.Function] = {}
        form = self._ordinary(residual)
        self._weights: list[tuple[Expr, fd.Constant]] = []
        self.plain_form = with_weights(values(form), self._as_constant)
        read = terminals(form, *(call.operand for call in self.calls))
        for call in self.calls:
            read += [*terminals(*(setting.given for setting in call.settings)), *call.floats]
        own = [unknown, *self._results.values()]
        self.dependencies: list[Dependency] = [each for each in unique(read) if not among(each, own)]
        self._derivatives = LoadDerivatives(values(form), self.compiler)
        weights = form.weights() if isinstance(form, ufl.FormSum) else []
        self.has_unknown_weight = any(Overlap(each, unknown) for each in terminals(*weights))
        replaced = [each.given for call in self.calls for each in call.settings if not isinstance(each.given, Terminal)]
        self.has_exact_jacobian = not any(Overlap(each, unknown) for each in terminals(*weights, *replaced))

    def update(self) -> None:
        """Bring the results and the weights up to date."""
        for call in self.calls:
            call.update()
        for weight, constant in self._weights:
            constant.assign(scalar("a weight in F", weight))

    def from_first(self, vector: Array) -> Array:
        """Return the first ensemble member's vector. The members share solves, but their rounding may differ."""
        if not self._numberings:
            return vector
        pairs = zip(self._numberings, field_slices(self.u.function_space()), strict=True)
        return np.concatenate([numbering.from_first(vector[where]) for numbering, where in pairs])

    @cached_property
    def _numberings(self) -> list[CommonNumbering]:
        def places(V: Any) -> Array:
            return np.zeros((local_size(V), 1)) if is_real_space(V) else locations(V.collapse())

        shared = [call.state.comms for call in self.calls if call.state.comms.across.size > 1]
        return [CommonNumbering(shared[0], partial(places, V)) for V in self.u.function_space() if shared]

    def tangent(self, directions: Directions) -> fd.Cofunction:
        """Return the change of the residual along directions in the dependencies and in the calls' boundary data."""
        in_forms = [(self._values(each), change) for each, change in directions if isinstance(each, Field)]
        for call in self.calls:
            in_operator = [
                (name, _outside(change, overlap)) for each, change in directions for name, overlap in call.entries(each)
            ]
            in_operand = [(each, change) for each, change in in_forms if among(each, terminals(call.read_operand))]
            load = LoadDerivatives(call.load).tangent(in_operand)
            with call.at() as point:
                in_forms.append((call.result, tangents(point, in_operator, load)[0]))
        return self._derivatives.tangent(in_forms)

    def gradients(self, wanted: list[Dependency], multiplier: fd.Function) -> list[Gradient]:
        """Return the gradients of ``residual(multiplier)``: the transpose of :meth:`tangent`."""
        everything = [*wanted, *(call.result for call in self.calls)]
        fields = [each for each in everything if isinstance(each, Field)]
        gradients = {id(each): AdjFloat(0.0) for each in wanted}
        gradients |= {id(each): self._derivatives.gradient(self._values(each), multiplier) for each in fields}
        for call in reversed(self.calls):
            entries = [(each, *entry) for each in wanted for entry in call.entries(each)]
            in_operand = [each for each in fields if among(each, terminals(call.operand))]
            with call.at() as point:
                pullback = Pullback(point, [gradients[id(call.result)]])
                terms = pullback.gradients([name for _, name, _ in entries])
                response = pullback.response if in_operand else None
            for (each, _, overlap), term in zip(entries, terms, strict=True):
                gradients[id(each)] += _outside(term, overlap)
            for each in in_operand:
                gradients[id(each)] += LoadDerivatives(call.load).gradient(self._values(each), response)
        return [gradients[id(each)] for each in wanted]

    def _as_constant(self, weight: Expr | float) -> Expr | float:
        """Return a Constant for a weight that is an expression, which Firedrake would not assemble."""
        if not terminals(weight):
            return weight
        self._weights.append((weight, fd.Constant(scalar("a weight in F", weight))))
        return self._weights[-1][1]

    def _ordinary(self, item: ufl.BaseForm | Expr) -> ufl.BaseForm | Expr:
        """Return a form or expression with a Function for each ``A(·)``, and ``u[i]`` for each ``u.sub(i)``."""
        if isinstance(item, ufl.FormSum):
            return ufl.FormSum(*zip(map(self._ordinary, item.components()), item.weights(), strict=True))
        if isinstance(item, ufl.Form) and item.base_form_operators():
            item = _differentiate_energies(item)
        nodes = operands_in(item)
        for node in nodes:
            if node not in self._results:
                operand, givens, _ = node.operator_data.unpack(node.ufl_operands[0])
                call = OperatorCall(node.operator_data, self._ordinary(operand), givens, self._unknown, self._values)
                self.calls.append(call)
                self._results[node] = call.result
        item = ufl.replace(item, {node: self._results[node] for node in nodes}) if nodes else item
        overlaps = [(each, Overlap(each, self._unknown)) for each in terminals(item) if each is not self._unknown]
        return Values((each, overlap.expression()) for each, overlap in overlaps if overlap)(item)


def _differentiate_energies(form: ufl.Form) -> ufl.Form:
    """Expand ``derivative(E, u)``, which must leave no derivative of an operand."""
    if not ufl.algorithms.extract_type(form, ufl.classes.CoefficientDerivative):
        return form
    expanded = expand_derivatives(form)
    if not isinstance(expanded, ufl.Form) or any(sum(node.derivatives) for node in operands_in(expanded)):
        raise ValueError("F holds a derivative of A(u); write it out: that of A(u)*u/2*dx is A(u)*v*dx")
    return expanded


def _outside(change: Gradient | float, overlap: Overlap | None) -> Gradient | float:
    """Return a change or a gradient of a setting, without what belongs to the unknown."""
    if not overlap:
        return change
    values = local_values(change)
    values[overlap.places()[0]] = 0.0
    return set_values(copy_of(change), values)
