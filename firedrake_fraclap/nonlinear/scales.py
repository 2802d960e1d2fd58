"""The scales on which residuals are judged: the norm of each component, and the size of its equation's terms."""

from __future__ import annotations

import numpy as np

from ..forms.fields import Components, Mask
from ..forms.jacobian import Jacobian, Responses
from ..quadrature.rule import Array
from ..solvers.pencil import EPS

SLACK = 10  # a smaller scale, of a row or of one kind of term, counts only beyond this factor


class Norm:
    """``‖r‖ = rms(rᵢ / σᵢ)`` over the ``free`` rows of each component, for the rows' ``shares`` ``σ``."""

    def __init__(self, components: Components, free: Mask, shares: Array) -> None:
        self.components, self.free, self.shares = components, free, shares
        self.least_share = 1 / np.maximum(components.largest(free / shares), 1.0)

    def __call__(self, rows: Array) -> Array:
        return self.components.rms(rows / self.shares, self.free)

    def typical(self, rows: Array) -> Array:
        """Return ``min(σᵢ ‖r‖, rms(r))`` for each row. The cap keeps soft rows from raising the others."""
        labels = self.components.labels
        return np.minimum(self.shares * self(rows)[labels], self.components.rms(rows, self.free)[labels])


def row_shares(jacobian: Jacobian, transposed: bool, free: Mask) -> Array:
    """Return ``σ``: ten times each row's coefficients over their rms in the component, in its largest block, up to 1."""
    components, shares = jacobian.components, np.zeros(len(free))
    for label in range(len(components.parts)):
        rows = jacobian.row_sizes(1.0 * (components.labels == label), transposed)
        typical = components.rms(rows, free)[components.labels] / SLACK
        shares = np.maximum(shares, rows / np.where(typical > 0, typical, np.inf))
    return np.where((shares > 0) & (shares < 1), shares, 1.0)


def term_scales(
    jacobian: Jacobian, transposed: bool, norm: Norm, x: Array, responses: Responses
) -> tuple[Array, Array]:
    """Return ``T``, the size of the terms that each component's residual must be small beside, and all terms by row.

    A load that another field balances, as a pressure does a weight, must not hide the component's own terms. And large
    terms that cancel, as those of a fast reaction do, must not hide the operator. A residual ``r`` in the equation of
    component ``j`` shows in that of ``i`` as ``r Tᵢⱼ / Tⱼⱼ``, where ``Tᵢⱼ`` is the size of the terms in ``j`` there.
    """
    terms, uncancelled = jacobian.local_sizes(x, transposed)
    operators = jacobian.operator_sizes(responses, transposed)
    blocks, slow = np.transpose([norm(each) for each in terms + uncancelled]), norm(operators)
    own = blocks.diagonal() + slow
    scales = np.where(own > 0, own, blocks.sum(axis=1))
    if len(slow) > 1:  # plain sums miss an exchange of gradients
        weights = norm.free * 1.0, norm.free * norm.components.noise
        scales *= np.min([_independence(jacobian, transposed, norm, x, slow, each) for each in weights], axis=0)
    scales = np.where(slow > 0, np.minimum(scales, SLACK * slow), scales)
    with np.errstate(all="ignore"):
        for _ in scales[1:]:
            limits = np.where((blocks > 0) & (own > 0), SLACK * scales[:, None] * own / blocks, np.inf)
            scales = np.minimum(scales, limits.min(axis=0))
    return scales, terms.sum(axis=0) + operators


def _independence(jacobian: Jacobian, transposed: bool, norm: Norm, x: Array, slow: Array, weights: Array) -> Array:
    """Return ten times what is left of a weighted sum of each component's equations beside the others', up to 1.

    A small value shows a fast exchange between fields that no operator enters.
    """
    components, labels = norm.components, norm.components.labels
    sizes = components.largest(x)[labels] * norm.free
    slopes = [sizes * jacobian.local(weights * (labels == label), not transposed) for label in range(len(slow))]
    stacked = np.vstack([components.gathered(slopes), np.diag(slow * np.sqrt(components.sum(norm.free)))])
    if not np.isfinite(lengths := np.linalg.norm(stacked, axis=0)).all():
        return np.ones(len(slow))
    _, gains, directions = np.linalg.svd(stacked / np.where(lengths > 0, lengths, 1.0), False)
    shares = (np.abs(directions) * (lengths > 0) / np.maximum(gains, EPS)[:, None]).max(axis=0)
    return 1 / np.maximum(shares / SLACK, 1.0)
