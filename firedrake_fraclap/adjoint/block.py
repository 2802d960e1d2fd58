"""The block that puts any call on the tape of ``firedrake.adjoint``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from pyadjoint import Block, get_working_tape

from ..compat.tape import checkpoint, tangent_of
from ..discretisation.loads import Source
from ..discretisation.terminals import among
from ..operations.operation import Operation
from ..operations.state import State
from .call import Call
from .derivatives import Gradient, Pullback, tangents
from .inputs import Inputs
from .linearisation import Linearisation

Relevant = list[tuple[int, Any]]
"""The dependencies or outputs that pyadjoint asks for, each as its index and its block variable."""


class RefusingBlock(Block):
    """A block without derivatives in some dependencies. It passes over those if the tape asks for all at once.

    Its ``prepare_`` methods do the work for all components, and return the results by index.
    """

    _all_asked = False

    def evaluate_adj(self, markings: bool = False) -> None:
        # A tape that is run without controls asks for every dependency, the mesh included.
        self._all_asked = not markings
        super().evaluate_adj(markings=markings)

    def recompute_component(self, inputs: list[Any], variable: Any, idx: int, prepared: Any) -> Any:
        return checkpoint(prepared[idx])

    def evaluate_adj_component(self, inputs: Any, adjoints: Any, variable: Any, idx: int, prepared: Any = None) -> Any:
        return prepared.get(idx)

    def evaluate_tlm_component(self, inputs: Any, tangents: Any, variable: Any, idx: int, prepared: Any = None) -> Any:
        return prepared[idx]

    def evaluate_hessian_component(
        self, inputs: Any, hessians: Any, adjoints: Any, variable: Any, idx: int, relevant: Any, prepared: Any = None
    ) -> Any:
        return prepared[idx]


class FracLapBlock(RefusingBlock):
    """The block for one call. Make it before a result overwrites an input, and then add the results as outputs."""

    def __init__(self, state: State, operation: Operation, source: Source) -> None:
        super().__init__()
        self._call = call = Call(state, operation, source)
        self._values = Inputs(self, call.dependencies, followed=call.in_boundary)
        get_working_tape().add_block(self)

    def __str__(self) -> str:
        return f"FracLap.{self._call.operation.name}"

    def prepare_recompute_component(self, inputs: list[Any], relevant_outputs: Relevant) -> list[fd.Function]:
        values = self._values(inputs)
        with self._call.at(values):
            return self._call.results(values)

    def prepare_evaluate_adj(self, inputs: list[Any], adj_inputs: list[Any], relevant: Relevant) -> dict[int, Gradient]:
        dependencies = self._call.dependencies
        with self._linearised(inputs) as point:
            wanted = [index for index, _ in relevant if not (self._all_asked and point.refusal(dependencies[index]))]
            gradients = Pullback(point, adj_inputs).gradients([dependencies[index] for index in wanted])
        return dict(zip(wanted, gradients, strict=True))

    def prepare_evaluate_tlm(self, inputs: list[Any], tlm_inputs: list[Any], relevant: Relevant) -> list[fd.Function]:
        pairs = zip(self._call.dependencies, tlm_inputs, strict=True)
        directions = [(each, tangent_of(each, change)) for each, change in pairs if change is not None]
        with self._linearised(inputs) as point:
            return tangents(point, directions)

    def prepare_evaluate_hessian(
        self, inputs: list[Any], hessian_inputs: list[Any], adj_inputs: list[Any], relevant: Relevant
    ) -> dict[int, Gradient]:
        """Return the Hessian's action. The results are linear in the load, so only the load has a second derivative."""
        dependencies = [self._call.dependencies[index] for index, _ in relevant]
        if any(among(each, self._call.settings) for each in dependencies):
            raise NotImplementedError(
                "second derivatives of FracLap exist only with respect to its input; for other controls use a "
                "quasi-Newton method such as L-BFGS, or differences of gradients"
            )
        with self._linearised(inputs) as point:
            gradients = Pullback(point, hessian_inputs).gradients(dependencies)
            response = Pullback(point, adj_inputs).response
            fields = [point.values(each) for each in dependencies]
            for other, (_, variable) in zip(fields, relevant, strict=True):
                if variable.tlm_value is not None:
                    for gradient, field in zip(gradients, fields, strict=True):
                        gradient += point.load.gradient(field, response, along=(other, variable.tlm_value))
        return {index: gradient for (index, _), gradient in zip(relevant, gradients, strict=True)}

    @contextmanager
    def _linearised(self, inputs: list[Any]) -> Iterator[Linearisation]:
        values = self._values(inputs)
        with self._call.at(values):
            yield Linearisation(self._call, values)
