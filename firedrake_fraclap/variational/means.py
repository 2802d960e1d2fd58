"""The mean of a field that only a weak term fixes, for the operators drop constants. No residual shows its error."""

from __future__ import annotations

import numpy as np

from ..quadrature.rule import Array
from ..solvers.pencil import EPS
from .fields import Mask
from .jacobian import Jacobian
from .stopping import Stopping

_ROUNDING = 10 * EPS
_WEAK = 1e-2  # of the equation's terms, for a change of the mean by the field's largest value
_WORTHWHILE = 1e-6  # of a field's largest value


def missing_means(
    jacobian: Jacobian, stopping: Stopping, free: Mask, x: Array, load: Array, transposed: bool
) -> Array | None:
    """The constants ``z`` that balance the sum of ``load - J z`` over each atom, at an ``x`` that has passed the test.

    Only those count that the test cannot see, from the left or from the right.
    """
    if not any(link.is_singular for link in jacobian.links):
        return None
    atoms, constants = jacobian.atoms, np.zeros(len(x))
    terms = atoms.sum(stopping.terms)
    sizes = terms + atoms.sum(jacobian.local(np.abs(x), transposed, magnitudes=True))
    sums, held, largest = atoms.sum(load), atoms.sum(~free), atoms.largest(x)
    for label in np.flatnonzero((held == 0) & (np.abs(sums) > _ROUNDING * sizes)):
        ones = 1.0 * (atoms.labels == label)
        gain, uncancelled = (atoms.sum(jacobian.local(ones, magnitudes=each))[label] for each in (False, True))
        if abs(gain) <= _ROUNDING * uncancelled or abs(gain) * largest[label] > _WEAK * terms[label]:
            continue
        shift = sums[label] / gain
        effects = (shift * jacobian(ones, side) for side in (False, True))
        if abs(shift) > _WORTHWHILE * largest[label] and all(stopping.is_negligible(each).all() for each in effects):
            constants += shift * ones
    return constants if atoms.largest(constants).any() else None
