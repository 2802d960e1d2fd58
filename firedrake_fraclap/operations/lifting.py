"""Nonzero Dirichlet data, as the solution ``w`` of ``L w = 0`` under that data."""

from __future__ import annotations

from dataclasses import dataclass

from ..discretisation.loads import Data
from ..discretisation.system import System
from ..quadrature.functions import InversePower
from ..quadrature.rule import Array
from .calculus import EXACT, Calculus


@dataclass(frozen=True)
class Lifting:
    """The ``free`` and ``fixed`` values of ``w``, its load, its norm, and a bound on its error."""

    free: Array
    fixed: Array
    load: Array
    norm: float
    error: float

    @classmethod
    def of(cls, fixed: Array, system: System, calculus: Calculus, force: Array | float = 0.0) -> Lifting:
        """The one with these fixed values. A ``force`` on the free unknowns makes it solve ``K w = force``."""
        result = calculus.evaluate(InversePower(1.0), Data(force - system.matrices.stiffness_coupling(fixed)), EXACT)
        free = result.vectors[0]
        load = calculus.mass(free) + system.matrices.mass_coupling(fixed)
        return cls(free, fixed, load, calculus.norm(free), float(result.errors[0]))
