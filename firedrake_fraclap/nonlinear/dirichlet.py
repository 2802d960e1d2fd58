"""The Dirichlet data of one solve: that of the unknown, and that of each operator."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd

from ..discretisation.boundary import Boundary, BoundaryData
from ..discretisation.terminals import require_finite
from ..forms.chain import Chain
from ..forms.conditions import Conditions
from ..forms.fields import Indices, local_values, set_values
from ..parallel.collective import collectively
from ..quadrature.rule import Array


@dataclass(frozen=True)
class Dirichlet:
    """The values of a ``boundary`` under these ``expressions`` go to some ``places`` of a Function.

    That is the boundary data of the ``link`` with this index, or else the unknown.
    """

    boundary: Boundary
    expressions: list[BoundaryData]
    link: int | None
    places: Indices

    def target(self, chain: Chain) -> fd.Function:
        """That Function."""
        return chain.u if self.link is None else chain.links[self.link].boundary

    def present(self) -> Array:
        """The values now."""
        own = all(a is b for a, b in zip(self.expressions, self.boundary.expressions(), strict=True))
        return self.boundary.values() if own else self.boundary.values_of(self.expressions)


def dirichlet_data(conditions: Conditions, chain: Chain) -> list[Dirichlet]:
    """All of it. It is read before the solve, so the unknown in it stands for the values that it has then."""
    data = [Dirichlet(each.boundary, each.boundary.expressions(), None, each.places) for each in conditions.pieces()]
    for index, link in enumerate(chain.links):
        boundary = link.state.system.boundary
        data.append(Dirichlet(boundary, list(map(link.given, boundary.expressions())), index, boundary.fixed))
    return data


def impose(chain: Chain, data: list[Dirichlet], values: list[Array]) -> None:
    """Give the unknown and the links these values."""
    with collectively(chain.u.comm):
        require_finite("the data of `bcs`", values)
    for each, own in zip(data, values, strict=True):
        vector = local_values(each.target(chain))
        vector[each.places] = own
        set_values(each.target(chain), vector)
