"""Taped floats inside UFL, which would keep only their values."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat, Block

from ..compat.tape import make_floating


def followed(number: Any, mesh: fd.MeshGeometry) -> Any:
    """Return a taped float as a Function on ``"R"`` that any tape ties to the float. Anything else stays as it is."""
    if not isinstance(number, AdjFloat):
        return number
    function = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=float(number))
    return make_floating(function, FloatBlock, number, function)


def link_constant(dependency: object) -> None:
    """Tell the tape of the taped float that a Constant was made from, which may have been before annotation."""
    if isinstance(dependency, fd.Constant) and hasattr(dependency, "fraclap_float"):
        dependency.assign(dependency.fraclap_float)


class FloatBlock(Block):
    """The block that turns a taped float into a Function on ``"R"``."""

    def __init__(self, number: AdjFloat, function: fd.Function) -> None:
        super().__init__()
        self._space = function.function_space()
        self.add_dependency(number)

    def __str__(self) -> str:
        return "FracLap float"

    def recompute_component(self, inputs: list[Any], *others: Any) -> fd.Function:
        return fd.Function(self._space, val=float(inputs[0]))

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *others: Any) -> fd.Function:
        return fd.Function(self._space, val=float(tlm_inputs[0]))

    def evaluate_adj_component(self, inputs: list[Any], adj_inputs: list[Any], *others: Any) -> AdjFloat:
        return AdjFloat(adj_inputs[0].dat.data_ro.item())

    evaluate_hessian_component = evaluate_adj_component
