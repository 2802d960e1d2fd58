"""How a result answers to a change ``δK``: the scheme of shifted solves, differentiated step by step.

Each solve ``x = S b``, with ``S = (K + shift M)⁻¹``, changes by ``δx = S (δb - δK x)``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..discretisation.loads import Data
from ..operations.calculus import Calculus
from ..operations.operation import SingleOperation
from ..quadrature.functions import ShiftedInverses
from ..quadrature.rule import Array
from ..quadrature.scheme import Stage

TIGHTER = 100  # the solves are held to tol over this, for the stages amplify their errors

Pairs = Iterator[tuple[Array, Array]]


def tangent(calculus: Calculus, operation: SingleOperation, data: Data, change: Callable[[Array], Array]) -> Array:
    """Return the derivative of the result along ``δK``, with which ``change`` multiplies."""
    load, load_change = data.load, np.zeros_like(data.load)
    for vector in calculus.whole_powers(operation.products, data):
        load_change = change(vector) + calculus.stiffness(calculus.vector(Data(load_change)))
        load = calculus.stiffness(vector)
    result = np.zeros_like(load)
    for stage, solutions in _stages(calculus, operation, load):
        pairs = zip(stage.shifts[:, None], solutions, strict=True)
        changes = np.vstack([_solve(calculus, shift, load_change - change(solution)) for shift, solution in pairs])
        result += stage.weights[0] @ changes
        load_change = stage.carry * load_change + calculus.mass(stage.feeds @ changes)
    return result


def adjoint_pairs(calculus: Calculus, operation: SingleOperation, data: Data, adjoint: Array) -> Pairs:
    """Yield vectors ``x, y`` such that ``adjoint · result`` changes by ``-Σ y·δK x``."""
    vectors = calculus.whole_powers(operation.products, data)
    stages = list(_stages(calculus, operation, calculus.stiffness(vectors[-1]) if vectors else data.load))
    later = np.zeros_like(adjoint)  # the derivative of adjoint · result with respect to the next stage's load
    while stages:
        stage, solutions = stages.pop()
        partners = stage.weights[0][:, None] * _solve(calculus, stage.shifts, adjoint)
        partners += stage.feeds[:, None] * _solve(calculus, stage.shifts, calculus.mass(later))
        later = partners.sum(axis=0) + stage.carry * later
        yield from zip(solutions, partners, strict=True)
    if vectors:
        yield from zip(vectors[::-1], calculus.whole_powers(len(vectors), calculus.data(-later)), strict=True)


def _stages(calculus: Calculus, operation: SingleOperation, load: Array) -> Iterator[tuple[Stage, Array]]:
    """Yield each stage of the scheme, with its shifted solutions in rows."""
    for stage in calculus.plan(operation.function.with_fewest_shifts()).scheme.stages:
        solutions = _solve(calculus, stage.shifts, load)
        yield stage, solutions
        load = stage.carry * load + calculus.mass(stage.feeds @ solutions)


def _solve(calculus: Calculus, shifts: Array, load: Array) -> Array:
    return calculus.evaluate(ShiftedInverses(tuple(shifts)), Data(load), calculus.tol / TIGHTER).vectors
