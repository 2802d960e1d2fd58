"""Derivatives of a map with respect to ``s``, the step size and the coefficients. All work on arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from .calculus import Calculus
from .discretisation.loads import Data
from .maps import Map
from .parallel.collective import largest
from .quadrature.functions import InversePower, RuleSum, Sensitivity, ShiftedInverses, SpectralFunction
from .quadrature.rule import Array

Pairs = Iterator[tuple[Array, Array]]


def parameter_derivative(calculus: Calculus, operation: Map, parameter: str, data: Data) -> Array:
    """The derivative of the result's free values with respect to ``"s"`` or ``"time"``."""
    if isinstance(operation.override, RuleSum):
        raise NotImplementedError(
            "a given `quadrature` is tied to one s; leave it out to differentiate with respect to s"
        )
    if operation.kind == "apply":
        result = calculus.data(operation.linear(calculus, data).vectors[0])
        return -calculus.evaluate(Sensitivity(InversePower(0.0), "s"), result, calculus.tol).vectors[0]
    return calculus.evaluate(Sensitivity(operation.function, parameter), data, calculus.tol).vectors[0]


def stiffness_gradient(calculus: Calculus, operation: Map, data: Data, adjoint: Array, control: fd.Function) -> Any:
    """The gradient of ``adjoint · result`` with respect to a Function in the stiffness form, as a Cofunction."""
    system = calculus.system
    x, y = fd.Function(system.V), fd.Function(system.V)
    form = fd.derivative(fd.action(fd.action(system.forms.stiffness, x), y), control)

    def contribution(first: Array, second: Array) -> Any:
        system.function(first, x)
        system.function(second, y)
        return fd.assemble(form)

    join, noise = system.boundary.join, system.pencil.noise(3)
    gradient = fd.Cofunction(control.function_space().dual())
    if calculus.engine.nullspace.dimension:
        null = calculus.engine.nullspace.split_load(system.pencil.M(noise))[1]
        null = null / largest(system.V.comm, np.abs(null))
        moved, scale = (_size(contribution(join(vector), join(noise))) for vector in (null, noise))
        if moved > 1e-9 * scale:
            raise NotImplementedError(
                f"a change of {control.name()} changes the null space of the operator, so there is no gradient; "
                "start from a positive reaction, or add boundary conditions"
            )
    for first, second in _pairs(calculus, operation, data, adjoint):
        gradient -= contribution(join(first), join(second))
    if calculus.lifting() is not None:
        source = adjoint * operation.adds_lifting
        if operation.subtracts_lifting:
            source = source - system.pencil.M(operation.linear(calculus, Data(adjoint)).vectors[0])
        second = calculus.evaluate(InversePower(1.0), Data(source), calculus.tol).vectors[0]
        gradient -= contribution(calculus.lift(np.zeros_like(second)), join(second))
    return gradient


def _size(cofunction: fd.Cofunction) -> float:
    return largest(cofunction.comm, np.hstack([np.abs(dat.data_ro).ravel() for dat in cofunction.dat]))


def _pairs(calculus: Calculus, operation: Map, data: Data, adjoint: Array) -> Pairs:
    """Vectors ``x, y`` such that a change ``δK`` changes ``adjoint · result`` by ``-Σ y·δK x``."""
    if operation.kind != "apply":
        function = operation.function
        if isinstance(function, (RuleSum, InversePower)):
            function = replace(function, compressed=True)
        yield from _scheme_pairs(calculus, function, data.load, adjoint)
        return
    whole = math.ceil(operation.s)
    fraction, vectors = InversePower(whole - operation.s), calculus.whole_powers(whole, data)
    if fraction.s:
        yield from _scheme_pairs(calculus, fraction, calculus.system.pencil.K(vectors[-1]), adjoint)
    first = calculus.evaluate(fraction, Data(adjoint), calculus.tol / 100).vectors[0]
    yield from zip(vectors[::-1], calculus.whole_powers(whole, calculus.data(-first)), strict=True)


def _scheme_pairs(calculus: Calculus, function: SpectralFunction, load: Array, adjoint: Array) -> Pairs:
    """Reverse-mode differentiation of the scheme for ``function``."""
    M, tol = calculus.system.pencil.M, calculus.tol / 100
    stages = calculus.engine.plan(function, calculus.tol, calculus.stats).scheme.stages

    def solve_all(shifts: Array, data: Array) -> Array:
        return calculus.evaluate(ShiftedInverses(tuple(shifts)), Data(data), tol).vectors

    solutions = []
    for stage in stages:
        solutions.append(solve_all(stage.shifts, load))
        load = stage.carry * load + M(stage.feeds @ solutions[-1])
    later = np.zeros_like(load)
    for stage in reversed(stages):
        seconds = stage.weights[0][:, None] * solve_all(stage.shifts, adjoint)
        seconds += stage.feeds[:, None] * solve_all(stage.shifts, M(later))
        later = seconds.sum(axis=0) + stage.carry * later
        yield from zip(solutions.pop(), seconds, strict=True)
