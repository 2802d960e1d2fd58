"""The sums of the equations over the null space of the operators, which hold none of their noise.

Where only a weak term fixes a mean, a residual that passes as noise can still stand for a large error in it.
"""

from __future__ import annotations

import numpy as np

from ..forms.fields import Mask, parts_of, same_space
from ..forms.jacobian import Jacobian
from ..parallel.collective import anywhere, total
from ..quadrature.rule import Array
from .stopping import ROUNDING, Stopping

_MOST_VECTORS = 50  # of one operator's null space; each costs a product with the local matrix


def hides_error(jacobian: Jacobian, stopping: Stopping, residual: Array, free: Mask, transposed: bool) -> bool:
    """Whether those sums of a ``residual`` suggest an error above the accuracy, in the iterate that ``stopping`` saw.

    With the null vectors ``Z``, an error ``e`` has ``Zᵀ J₀ e = Zᵀ r``. The least such ``e`` is a lower bound, unless a
    coefficient stands before an operator and so lets its noise in.
    """
    atoms, x = jacobian.atoms, stopping.x
    vectors = _null_vectors(jacobian, free)
    if not vectors:
        return False
    sizes = stopping.terms + jacobian.local(np.abs(x), transposed, magnitudes=True)
    sums, rounding = total(atoms.comm, [np.array(vectors) @ residual, ROUNDING * np.abs(vectors) @ sizes])
    rounding = np.where(rounding > 0, rounding, np.inf)
    # In these units rounding is 1 in each sum, and a vector of length 1 is as large as the iterate.
    scales = (atoms.largest(x) * np.sqrt(atoms.sum(free)))[atoms.labels] * free
    slopes = atoms.gathered([scales * jacobian.local(each, not transposed) for each in vectors])
    _, gains, directions = np.linalg.svd(slopes / rounding, False)
    visible = np.abs(directions @ (sums / rounding))
    return anywhere(atoms.comm, ((gains > 1) & (visible > 1 + stopping.accuracy * gains)).any())


def _null_vectors(jacobian: Jacobian, free: Mask) -> list[Array]:
    """If an operator is singular, the constants of each atom and its other null vectors, where nothing is held."""
    atoms, singular = jacobian.atoms, {link.state: link for link in jacobian.links if link.is_singular}
    vectors = [1.0 * (atoms.labels == label) for label in range(len(atoms.parts)) if singular]
    for state, link in singular.items():
        with link.at():
            calculus, count = state.calculus, state.calculus.engine.nullspace.dimension
            seeds = range(count if state.system.V.block_size < count <= _MOST_VECTORS else 0)
            drawn = [state.system.boundary.join(calculus.null_part(calculus.noise(seed))) for seed in seeds]
        for part in (each for each in parts_of(jacobian.space) if same_space(each.space, state.system.V)):
            for own in drawn:
                vectors.append(np.zeros(len(free)))
                vectors[-1][part.places] = own
    return [each for each in vectors if not anywhere(atoms.comm, each[~free].any())]
