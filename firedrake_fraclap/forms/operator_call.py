"""One ``A(·)`` in an equation: its operand, the Function for its result, and its part of a Jacobian product."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat
from ufl.core.expr import Expr

from ..adjoint.call import Call, Dependency
from ..adjoint.derivatives import Pullback, tangents
from ..adjoint.linearisation import Linearisation
from ..compat.storage import Terminal, copy_of, write
from ..discretisation.loads import Data, load_form
from ..discretisation.scalars import scalar
from ..discretisation.terminals import LIVE, Values, Watch, among, terminals
from ..operations.perform import evaluate, report
from ..operations.state import NOW, Snapshot
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from ..solvers.problem import Result
from .fields import Overlap, embedded, local_values, parts_that_are, same_space, set_values
from .operand import OperatorData, like


@dataclass(frozen=True)
class Setting:
    """A coefficient of the operator: made with ``live``, ``given`` in the equation, and read as ``replacement``.

    ``overlap`` is the data that ``given`` shares with the unknown.
    """

    live: Terminal
    given: Expr
    replacement: Terminal
    overlap: Overlap


@dataclass(frozen=True)
class Response:
    """The ``values`` of a call, the ``noise`` that ``tol`` allows in each, and the typical ``error`` by its bound."""

    values: Array
    noise: Array
    error: Array


class OperatorCall:
    """``result = A(operand)``, under the Dirichlet data in the Function ``boundary``.

    ``givens`` replace the operator's settings. They and ``unknown`` are read through ``values``. ``part`` is the part
    of the unknown that is itself the operand, if any. :meth:`update` sets ``snapshot``, ``power``, the ``evaluated``
    response, ``is_singular`` and the ``gains``, which are the least and the largest value of ``λᵖ``.
    """

    def __init__(
        self, data: OperatorData, operand: Expr, givens: list[Expr], unknown: fd.Function, values: Values
    ) -> None:
        self.state, self.operand, self._values, self._unknown = data.state, operand, values, values(unknown)
        system = self.state.system
        self.result, self.boundary = fd.Function(system.V), fd.Function(system.V)
        self.given = Values(zip(data.settings, givens, strict=True))
        self.read_operand = values(operand)
        self._call = Call(self.state, data.operation, None).with_boundary(self.boundary)
        self.settings = [
            _setting(live, self.given(live), unknown, values)
            for live in data.settings
            if among(live, self._call.settings)
        ]
        self.floats = [each for each in self._call.settings if isinstance(each, AdjFloat)]
        self.float_values = Values()
        replacements = Values((each.live, each.replacement) for each in self.settings)
        self._call = self._call.on(data.source(self.read_operand, replacements))
        self.load = load_form(self.read_operand, system.forms.at(replacements))
        self._in_unknown = [each for each in self.settings if each.overlap]  # those that share data with u
        self.is_nonlinear = bool(self._in_unknown)
        if any(among(each.live, terminals(system.forms.mass)) for each in self._in_unknown):
            raise ValueError("the operator's `mass` depends on u; give it a copy, such as the last time step's value")
        self.part = next((each for each in parts_that_are(unknown, operand) if same_space(each.space, system.V)), None)
        read = [self.load, *(each.replacement for each in self.settings), self.boundary]
        self._watch, self._floats_seen = Watch(*read, system.V.mesh().coordinates), [0.0]
        self.snapshot, self.power = NOW, scalar("power", replacements(data.operation.s))

    def update(self) -> None:
        """Evaluate the operator at the present values, unless that has been done."""
        for setting in self.settings:
            self._refresh(setting)
        floats = [(each, self.float_values(each)) for each in self.floats]
        numbers = [float(value) for _, value in floats]
        if anywhere(self.state.comms.world, self._watch.changed(LIVE) or numbers != self._floats_seen):
            self._watch.forget()
            self._evaluate(Values([*((each.live, each.replacement) for each in self.settings), *floats]))
            self._watch.accept(LIVE)
        self._floats_seen = numbers

    def _evaluate(self, values: Values) -> None:
        self.snapshot = Snapshot(values, self.state.system.boundary.fixed_part(self.boundary))
        with self.at() as point:
            calculus, self._operation = self.state.calculus, point.operation
            self._outcome, (row,) = evaluate(point.operation, self.state, self._call.source(values))
            spectrum, self.power = calculus.spectrum(), point.operation.power  # type: ignore[attr-defined]
            self.gains = np.sort(np.array([spectrum.lower, spectrum.upper]) ** self.power)
            self.is_singular = bool(calculus.engine.nullspace.dimension)
            self._masses = calculus.engine.pencil.M.diagonal
        self.state.system.function(row, self.result)
        self.evaluated = self._response(row, self._outcome)

    def report(self) -> None:
        """Warn if the last update may have missed ``tol``.

        An unknown operand counts with its own size, for it may be all lifting or null space, with a result of 0.
        """
        outcome, state = self._outcome, self.state
        if outcome.errors[0] <= state.settings.tol * outcome.norms[0]:
            return
        with self.at():
            state.calculus.spectrum()  # for the message
            if among(self._unknown, terminals(self.load)):
                load = state.read("u", self._call.source(LIVE)).load
                size = state.calculus.dot(load, load / self._masses) ** 0.5
                outcome = replace(outcome, norms=np.maximum(outcome.norms, self.gains[0] * size))
        report(state, outcome)

    @contextmanager
    def at(self) -> Iterator[Linearisation]:
        """Yield the operator in the state of the last update."""
        with self.state.call(self.snapshot):
            yield Linearisation(self._call, self.snapshot.values)

    def respond(self, load: Array, tol: float, vector: Array | None) -> Response:
        """Return ``Lˢ M⁻¹ load``, a symmetric map on all unknowns, to the operator's or to a looser ``tol``.

        If ``load`` is ``M vector`` for a known ``vector``, passing that saves a solve with ``M``.
        """
        state, boundary = self.state, self.state.system.boundary
        data = Data(load[boundary.free])
        if vector is not None:
            is_exact = not anywhere(boundary.comm, vector[boundary.fixed].any())
            data = Data(data.load, vector[boundary.free], exact=is_exact)
        with state.call(self.snapshot):
            outcome = self._operation.evaluate(state.calculus, data, max(tol, state.settings.tol))
        return self._response(boundary.join(outcome.vectors[0]), outcome)

    def amplify(self, sizes: Array, roughest: bool) -> Array:
        """Estimate the response to a load of these sizes, by the largest gain if ``roughest`` and else the least."""
        boundary = self.state.system.boundary
        return boundary.join(self.gains[int(roughest)] * sizes[boundary.free] / self._masses)

    def push_settings(self, x: Array) -> Array:
        """Return the change of the result that comes through the operator's own dependence on the unknown."""
        directions = []
        for setting in self._in_unknown:
            own, theirs = setting.overlap.places()
            change = embedded(len(local_values(setting.replacement)), own, x[theirs])
            directions.append((setting.live, set_values(copy_of(setting.replacement), change)))
        with self.at() as point:
            return local_values(tangents(point, directions)[0])

    def pull_settings(self, adjoint: Array) -> Array:
        """Apply the transpose of :meth:`push_settings`."""
        settings, result = self._in_unknown, np.zeros_like(local_values(self._unknown))
        with self.at() as point:
            pullback = Pullback(point, [set_values(fd.Cofunction(self.result.function_space().dual()), adjoint)])
            gradients = pullback.gradients([each.live for each in settings])
        for setting, gradient in zip(settings, gradients, strict=True):
            own, theirs = setting.overlap.places()
            result[theirs] += local_values(gradient)[own]
        return result

    def entries(self, dependency: Dependency) -> list[tuple[Dependency, Overlap | None]]:
        """Return the operator's inputs that a dependency stands for, each with what it shares with the unknown."""
        if dependency is self.boundary or among(dependency, self.floats):
            return [(dependency, None)]
        if any(each.given is not dependency and among(dependency, terminals(each.given)) for each in self.settings):
            raise NotImplementedError("A(u) has no gradient through an expression that replaces its data")
        return [(each.live, each.overlap) for each in self.settings if each.given is dependency]

    def _refresh(self, setting: Setting) -> None:
        if setting.replacement is not self._values(setting.given):
            given = like(setting.live, self._values(setting.given))
            setting.replacement.assign(given) if isinstance(given, fd.Constant) else write(setting.replacement, given)
        if setting.overlap:
            (own, theirs), values = setting.overlap.places(), local_values(setting.replacement)
            values[own] = local_values(self._unknown)[theirs]
            set_values(setting.replacement, values)

    def _response(self, values: Array, outcome: Result) -> Response:
        """Return values with their noise: ``tol`` refers to the L² norm, so each has its own share or the mean one.

        The components of a vector may have different units, so each has its own part of the noise.
        """
        boundary, count = self.state.system.boundary, self.state.system.V.block_size
        masses = boundary.join(self._masses, np.zeros(len(boundary.fixed)))
        peak = outcome.norms[0] or 1.0
        squares = total(self.state.comms.mesh, (masses * (values / peak) ** 2).reshape(-1, count).sum(axis=0))
        norms = outcome.norms[0] * np.resize(np.sqrt(squares / squares.sum()) if squares.any() else [1.0], len(values))
        root_volume = float(total(self.state.comms.mesh, self._masses.sum())) ** 0.5 or 1.0
        free = boundary.join(np.ones(len(boundary.free)))
        noise = self.state.settings.tol * np.maximum(np.abs(values), norms / root_volume) * free
        return Response(values, noise, outcome.errors[0] / root_volume * free)


def _setting(live: Terminal, given: Expr, unknown: fd.Function, values: Values) -> Setting:
    overlap, replacement = Overlap(given, unknown), like(live, values(given))
    return Setting(live, given, copy_of(replacement) if overlap else replacement, overlap)
