"""The blocks that put calls on the tape of ``firedrake.adjoint``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Block, get_working_tape

from .evaluation import Evaluation
from .maps import Map


class FracLapBlock(Block):
    """One call of ``solve``, ``apply`` or a time step. Make it before the result overwrites the input."""

    def __init__(self, evaluation: Evaluation, kind: str) -> None:
        super().__init__()
        self._evaluation, self._kind = evaluation, kind
        self._boundary_values = evaluation.calculus.boundary_values
        for dependency in evaluation.dependencies:
            self.add_dependency(dependency)
        get_working_tape().add_block(self)

    def __str__(self) -> str:
        return f"FracLap.{self._kind}"

    def recompute_component(self, inputs: list[Any], block_variable: Any, idx: int, prepared: Any) -> Any:
        with self._replay(inputs) as operation:
            return maybe_disk_checkpoint(self._evaluation.value(operation))

    def evaluate_adj_component(
        self, inputs: list[Any], adj_inputs: list[Any], block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        try:
            with self._replay(inputs) as operation:
                return self._evaluation.gradient(operation, self._evaluation.dependencies[idx], adj_inputs[0])
        except NotImplementedError:
            # A tape that is run without controls asks for every dependency, the mesh included.
            if block_variable.is_control_dependent:
                raise
            return None

    def evaluate_tlm_component(
        self, inputs: list[Any], tlm_inputs: list[Any], block_variable: Any, idx: int, prepared: Any = None
    ) -> fd.Function:
        result = fd.Function(self._evaluation.calculus.system.V)
        with self._replay(inputs) as operation:
            for dependency, direction in zip(self._evaluation.dependencies, tlm_inputs, strict=True):
                if direction is not None:
                    result += self._evaluation.tangent(operation, dependency, direction)
        return result

    def evaluate_hessian_component(
        self,
        inputs: list[Any],
        hessian_inputs: list[Any],
        adj_inputs: list[Any],
        block_variable: Any,
        idx: int,
        relevant_dependencies: list[tuple[int, Any]],
        prepared: Any = None,
    ) -> Any:
        evaluation = self._evaluation
        dependencies = evaluation.dependencies
        if not all(evaluation.only_in_source(dependencies[index]) for index, _ in relevant_dependencies):
            raise NotImplementedError("second derivatives of FracLap exist only with respect to its input")
        with self._replay(inputs) as operation:
            result = evaluation.gradient(operation, dependencies[idx], hessian_inputs[0])
            response = evaluation.response(operation, adj_inputs[0])
            for index, variable in relevant_dependencies:
                if variable.tlm_value is not None:
                    result += evaluation.source_gradient(
                        dependencies[idx], response, (dependencies[index], variable.tlm_value)
                    )
        return result

    @contextmanager
    def _replay(self, inputs: list[Any]) -> Iterator[Map]:
        evaluation = self._evaluation
        variables = dict(zip(map(id, evaluation.dependencies), self.get_dependencies(), strict=True))
        # Boundary data can change without the tape's knowledge, so it is kept unless a control moves it.
        moved = any(variables[id(each)].is_control_dependent for each in evaluation.in_boundary)
        pairs = list(zip(evaluation.dependencies, inputs, strict=True))
        with evaluation.at(pairs, None if moved else self._boundary_values) as operation:
            yield operation


class UntapedBlock(Block):
    """Stands for a call that has no derivative, so that a control which reaches it raises instead of getting zero."""

    def __init__(self, name: str, dependencies: list[Any], results: list[fd.Function]) -> None:
        super().__init__()
        self._name = name
        for dependency in dependencies:
            self.add_dependency(dependency)
        get_working_tape().add_block(self)
        for result in results:
            self.add_output(result.create_block_variable())

    def __str__(self) -> str:
        return f"FracLap.{self._name}"

    def recompute_component(self, inputs: list[Any], block_variable: Any, *args: Any) -> Any:
        self._refuse()
        return block_variable.checkpoint

    def _refuse(self, *args: Any) -> None:
        if any(variable.is_control_dependent for variable in self.get_dependencies()):
            raise NotImplementedError(f"{self} cannot be replayed or differentiated; use solve, which can")

    evaluate_adj_component = evaluate_tlm_component = evaluate_hessian_component = _refuse
