"""Keeping the members of an ensemble in step while each of them solves the same equation."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..discretisation.locations import locations
from ..discretisation.scalars import is_real_space
from ..forms.chain import Chain
from ..forms.fields import field_slices
from ..parallel.ensemble import CommonNumbering
from ..quadrature.rule import Array


class Members:
    """Calling it gives the first member's vector. Without an ensemble it does nothing.

    The members share the operators' solves, so they must agree on each iterate. Their partitions may differ, and then
    so does their rounding, which is all that a converged residual consists of.
    """

    def __init__(self, chain: Chain) -> None:
        space = chain.u.function_space()
        self._comms = next((link.state.comms for link in chain.links if link.state.comms.across.size > 1), None)
        self._fields: list[tuple[slice, CommonNumbering]] = []
        if self._comms is None:
            return
        for field, where in zip(space, field_slices(space), strict=True):
            is_real = is_real_space(field)
            places = (
                partial(np.zeros, (where.stop - where.start, 1)) if is_real else partial(locations, field.collapse())
            )
            self._fields.append((where, CommonNumbering(self._comms, places)))

    def __call__(self, vector: Array) -> Array:
        if self._comms is None:
            return vector
        return np.concatenate([numbering.from_first(vector[where]) for where, numbering in self._fields])
