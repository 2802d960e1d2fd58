"""A residual that contains ``A(·)``, as an ordinary form and a chain of calls of ``apply``.

A Function stands in the place of each ``A(·)``. UFL can then differentiate and transpose all that is left.
"""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..adjoint.gradients import Pullback
from ..adjoint.linearisation import Linearisation
from ..adjoint.sources import Direction, LoadDerivatives
from ..adjoint.tangents import tangents
from ..discretisation.terminals import Field, Terminal, among, terminals
from .operand import OperatorData, operands_in


@dataclass(frozen=True)
class Link:
    """``result = A(u)``, where ``u`` and the operator's settings are packed in ``operand``."""

    data: OperatorData
    operand: Expr
    result: fd.Function

    @property
    def u(self) -> Expr:
        """What the operator acts on."""
        return self.data.unpack(self.operand)[0]

    def settings_among(self, fields: list[Field]) -> list[tuple[Terminal, Field]]:
        """Those of the fields that the operator itself depends on, each after the setting that it stands for."""
        pairs = zip(self.data.settings, self.data.unpack(self.operand)[1], strict=True)
        return [(setting, given) for setting, given in pairs if among(given, fields)]


class Chain:
    """The one-form ``residual``, split into ``form`` and ``links``, each of which may use the results before it."""

    def __init__(self, residual: ufl.BaseForm) -> None:
        self.links: list[Link] = []
        self._results: dict[Expr, fd.Function] = {}
        self.form = self._without_operands(residual)
        self._derivatives = LoadDerivatives(self.form)

    def update(self) -> None:
        """Bring the results up to date."""
        for link in self.links:
            with link.data.at(link.operand) as point:
                link.result.assign(point.result())

    def tangent(self, directions: list[Direction]) -> fd.Cofunction:
        """The change of the residual."""
        for link in self.links:
            with link.data.at(link.operand) as point:
                change = _link_tangent(link, point, directions)
            directions = [*directions, (link.result, change)]
        return self._derivatives.tangent(directions)

    def gradients(self, fields: list[Field], multiplier: fd.Function) -> list[Field]:
        """Those of ``residual(multiplier)``."""
        everything = [*fields, *(link.result for link in self.links)]
        gradients = {id(field): self._derivatives.gradient(field, multiplier) for field in everything}
        for link in reversed(self.links):
            with link.data.at(link.operand) as point:
                pullback, settings = Pullback(point, [gradients[id(link.result)]]), link.settings_among(everything)
                terms = pullback.gradients([setting for setting, _ in settings])
                for (_, field), term in zip(settings, terms, strict=True):
                    gradients[id(field)] += term
                for field in everything:
                    if among(field, terminals(link.u)):
                        gradients[id(field)] += point.load.gradient(field, pullback.response)
        return [gradients[id(field)] for field in fields]

    def _without_operands(self, item: ufl.BaseForm | Expr) -> ufl.BaseForm | Expr:
        if isinstance(item, ufl.FormSum):
            return ufl.FormSum(*zip(map(self._without_operands, item.components()), item.weights(), strict=True))
        if isinstance(item, ufl.Form) and item.base_form_operators():
            item = _differentiate_energies(item)
        nodes = operands_in(item)
        for node in nodes:
            if node not in self._results:
                operand = self._without_operands(node.ufl_operands[0])
                self._results[node] = fd.Function(node.function_space())
                self.links.append(Link(node.operator_data, operand, self._results[node]))
        return ufl.replace(item, {node: self._results[node] for node in nodes}) if nodes else item


def _differentiate_energies(form: ufl.Form) -> ufl.Form:
    """Expand ``derivative(E, u)``, which must leave no derivative of an operand."""
    if not ufl.algorithms.extract_type(form, ufl.classes.CoefficientDerivative):
        return form
    expanded = expand_derivatives(form)
    if not isinstance(expanded, ufl.Form) or any(sum(node.derivatives) for node in operands_in(expanded)):
        raise ValueError("F holds a derivative of A(u); write it out: that of A(u)*u/2*dx is A(u)*v*dx")
    return expanded


def _link_tangent(link: Link, point: Linearisation, directions: list[Direction]) -> fd.Function:
    change_of = {id(field): direction for field, direction in directions}
    settings = link.settings_among([field for field, _ in directions])
    changes = [(setting, change_of[id(field)]) for setting, field in settings]
    return tangents(point, changes, point.load.tangent(directions))[0]
