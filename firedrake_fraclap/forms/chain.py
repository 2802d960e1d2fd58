"""A residual that contains ``A(·)``, as an ordinary form and a chain of calls of the operator.

A Function stands in the place of each ``A(·)``. UFL can then differentiate and transpose all that is left.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..adjoint.call import Dependency
from ..adjoint.gradients import Gradient, Pullback
from ..adjoint.sources import LoadDerivatives
from ..adjoint.tangents import Directions, tangents
from ..compat.storage import Field, Terminal, copy_of
from ..compat.weighted_sums import with_weights
from ..discretisation.scalars import scalar
from ..discretisation.terminals import LIVE, Values, among, terminals, unique
from .fields import Overlap, local_values, set_values
from .link import Link
from .operand import operands_in


class Chain:
    """The one-form ``residual``, split into ``plain_form`` and ``links``, each of which may use the results before it.

    It works on what ``values`` puts in the place of ``unknown`` and of the ``dependencies``, which is all else that it
    reads but for the mesh and the links' boundary data. What shares its data with the unknown counts as the unknown.
    """

    def __init__(
        self, residual: ufl.BaseForm, unknown: fd.Function, compiler: Mapping[str, Any] | None, values: Values = LIVE
    ) -> None:
        self.u, self._unknown, self._values, self.compiler = (
            values(unknown),
            unknown,
            values,
            dict(compiler) if compiler else None,
        )
        self.links: list[Link] = []
        self._results: dict[Expr, fd.Function] = {}
        form = self._ordinary(residual)
        self._weights: list[tuple[Expr, fd.Constant]] = []
        self.plain_form = with_weights(values(form), self._as_constant)
        """With a Constant for each weight that is an expression, which Firedrake would not assemble."""
        read = terminals(form, *(link.operand for link in self.links))
        for link in self.links:
            read += [*terminals(*(setting.given for setting in link.settings)), *link.floats]
        own = [unknown, *self._results.values()]
        self.dependencies: list[Dependency] = [each for each in unique(read) if not among(each, own)]
        self._derivatives = LoadDerivatives(values(form), self.compiler)
        weights = form.weights() if isinstance(form, ufl.FormSum) else []
        self.has_unknown_weight = any(Overlap(each, unknown) for each in terminals(*weights))
        replaced = [each.given for link in self.links for each in link.settings if not isinstance(each.given, Terminal)]
        self.has_exact_jacobian = not any(Overlap(each, unknown) for each in terminals(*weights, *replaced))

    def update(self) -> None:
        """Bring the results and the weights up to date."""
        for link in self.links:
            link.update()
        for weight, constant in self._weights:
            constant.assign(scalar("a weight in F", weight))

    def tangent(self, directions: Directions) -> fd.Cofunction:
        """The change of the residual along directions in the dependencies and in the links' boundary data."""
        in_forms = [(self._values(each), change) for each, change in directions if isinstance(each, Field)]
        for link in self.links:
            in_operator = [
                (name, _outside(change, overlap)) for each, change in directions for name, overlap in link.entries(each)
            ]
            in_operand = [(each, change) for each, change in in_forms if among(each, terminals(link.read_operand))]
            load = LoadDerivatives(link.load).tangent(in_operand)
            with link.at() as point:
                in_forms.append((link.result, tangents(point, in_operator, load)[0]))
        return self._derivatives.tangent(in_forms)

    def gradients(self, wanted: list[Dependency], multiplier: fd.Function) -> list[Gradient]:
        """The transpose: those of ``residual(multiplier)``."""
        everything = [*wanted, *(link.result for link in self.links)]
        fields = [each for each in everything if isinstance(each, Field)]
        gradients = {id(each): AdjFloat(0.0) for each in wanted}
        gradients |= {id(each): self._derivatives.gradient(self._values(each), multiplier) for each in fields}
        for link in reversed(self.links):
            entries = [(each, *entry) for each in wanted for entry in link.entries(each)]
            in_operand = [each for each in fields if among(each, terminals(link.operand))]
            with link.at() as point:
                pullback = Pullback(point, [gradients[id(link.result)]])
                terms = pullback.gradients([name for _, name, _ in entries])
                response = pullback.response if in_operand else None
            for (each, _, overlap), term in zip(entries, terms, strict=True):
                gradients[id(each)] += _outside(term, overlap)
            for each in in_operand:
                gradients[id(each)] += LoadDerivatives(link.load).gradient(self._values(each), response)
        return [gradients[id(each)] for each in wanted]

    def _as_constant(self, weight: Expr | float) -> Expr | float:
        if not terminals(weight):
            return weight
        self._weights.append((weight, fd.Constant(scalar("a weight in F", weight))))
        return self._weights[-1][1]

    def _ordinary(self, item: ufl.BaseForm | Expr) -> ufl.BaseForm | Expr:
        """With results for operands, and with the unknown for its other names."""
        if isinstance(item, ufl.FormSum):
            return ufl.FormSum(*zip(map(self._ordinary, item.components()), item.weights(), strict=True))
        if isinstance(item, ufl.Form) and item.base_form_operators():
            item = _differentiate_energies(item)
        nodes = operands_in(item)
        for node in nodes:
            if node not in self._results:
                operand, givens, _ = node.operator_data.unpack(node.ufl_operands[0])
                link = Link(node.operator_data, self._ordinary(operand), givens, self._unknown, self._values)
                self.links.append(link)
                self._results[node] = link.result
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
    """A change or a gradient of a setting, without what belongs to the unknown."""
    if not overlap:
        return change
    values = local_values(change)
    values[overlap.places()[0]] = 0.0
    return set_values(copy_of(change), values)
