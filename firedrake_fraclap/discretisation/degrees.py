"""The continuous spaces of lower degree that lie in a Lagrange space, on the same mesh."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
from firedrake import FiniteElement, FiniteElementBase, TensorElement, TensorProductElement, VectorElement
from firedrake.functionspaceimpl import WithGeometry

CONTINUOUS = ("Lagrange", "Q")
_DISCONTINUOUS = ("Discontinuous Lagrange", "DQ")


def lower_degrees(V: WithGeometry) -> Iterator[WithGeometry]:
    """Yield the continuous part of a discontinuous ``V``, and then spaces of half the degree, rounded up."""
    element = _scalar_element(V)
    while (lower := _lower(element)) is not None:
        element = lower
        yield fd.FunctionSpace(V.mesh(), V.ufl_element().reconstruct(sub_element=lower) if _is_blocked(V) else lower)


def one_component(V: WithGeometry) -> WithGeometry:
    """Return the scalar space of each component of ``V``, which numbers its nodes as ``V`` does."""
    return fd.FunctionSpace(V.mesh(), _scalar_element(V))


def _is_blocked(V: WithGeometry) -> bool:
    return isinstance(V.ufl_element(), (VectorElement, TensorElement))


def _scalar_element(V: WithGeometry) -> FiniteElementBase:
    return V.ufl_element().sub_elements[0] if _is_blocked(V) else V.ufl_element()


def _lower(element: FiniteElementBase) -> FiniteElementBase | None:
    """Return the next coarser element, if there is one. On an extruded mesh each direction has its own degree."""
    factors = element.factor_elements if isinstance(element, TensorProductElement) else [element]
    if not all(type(each) is FiniteElement and each.family() in CONTINUOUS + _DISCONTINUOUS for each in factors):
        return None
    degrees, continuous = [each.degree() for each in factors], all(each.family() in CONTINUOUS for each in factors)
    if min(degrees) == 0 or (continuous and max(degrees) == 1):
        return None
    lower = [
        FiniteElement("Lagrange", each.cell, (degree + 1) // 2 if continuous else degree)
        for each, degree in zip(factors, degrees, strict=True)
    ]
    return TensorProductElement(*lower) if isinstance(element, TensorProductElement) else lower[0]
