"""The quadrature of Salgado and Sawyer, with nodes and weights from the zeros of a Bessel function."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import jv

from ..checks import positive_integer, positive_number, real_number
from .rule import Array, Rule

MAX_NODES = 10**8

_EXACT = 200  # beyond this many zeros the asymptotic series below are exact to rounding
_BLOCK = 1 << 20


class BesselQuadrature(Rule):
    r"""The paper's rule, :math:`\lambda^{-s} \approx \sum_k w_k / (\mu_k + \lambda)`.

    With :math:`\eta_k` the positive zeros of :math:`J_{-s}` and :math:`Y` the height,

    .. math::

        \mu_k = (\eta_k / Y)^2, \qquad
        w_k = \frac{4 \sin \pi s}{\pi Y^2 \mu_k^s J_{1-s}(\eta_k)^2}.

    Parameters
    ----------
    s : float
        The power, between 0 and 1.
    height : float
        The height :math:`Y` at which the extended cylinder is cut off.
    nodes : int
        The number of terms, at most :math:`10^8`.

    Attributes
    ----------
    shifts, weights : numpy.ndarray
        :math:`\mu_k` and :math:`w_k`, read-only. ``rule(lam)`` is the sum and ``len(rule)`` its length.

    References
    ----------
    Salgado and Sawyer, *A Semi-Analytic Diagonalization FEM for the Spectral Fractional Laplacian*.

    Examples
    --------
    >>> from firedrake_fraclap import BesselQuadrature
    >>> rule = BesselQuadrature(0.5, height=5.0, nodes=100_000)
    >>> round(float(rule(4.0)), 4)
    0.5
    """

    def __init__(self, s: float, height: float, nodes: int) -> None:
        s = _fraction(s)
        self.height = positive_number("height", height)
        self.nodes = positive_integer("nodes", nodes)
        if self.nodes > MAX_NODES:
            raise ValueError(
                f"nodes = {self.nodes} is over the limit of 10^8; leave out `quadrature` "
                "to get the whole series, tail included, in a few shifts"
            )
        if not 1e-100 < self.height < 1e100:
            raise ValueError(f"height = {self.height} makes the shifts overflow; change the unit of length")
        shifts, weights = np.empty(self.nodes), np.empty(self.nodes)
        for start in range(0, self.nodes, _BLOCK):
            block = slice(start, min(start + _BLOCK, self.nodes))
            zeros, slopes = _zeros_and_squared_slopes(s, np.arange(block.start, block.stop) + 1.0)
            shifts[block] = (zeros / self.height) ** 2
            weights[block] = 4 * sin_pi(s) / (math.pi * self.height**2 * shifts[block] ** s * slopes)
        super().__init__(shifts, weights, s)

    @classmethod
    def for_mesh_size(cls, s: float, h: float) -> BesselQuadrature:
        r"""Return the rule of the paper's recipe: :math:`Y = 2s|\ln h|` and :math:`\lfloor Y/h \rfloor` nodes.

        Parameters
        ----------
        s : float
            The power, between 0 and 1.
        h : float
            The mesh size, below 1, on a domain of size about 1.
        """
        s, h = _fraction(s), positive_number("h", h)
        height = -2 * s * math.log(h)
        if height < h:
            raise ValueError(f"h = {h} is too large: the recipe has no node at s = {s}; give height and nodes instead")
        if height > h * (MAX_NODES + 1):
            raise ValueError(f"h = {h} is too small: the recipe asks for more than 10^8 nodes")
        return cls(s, height=height, nodes=math.floor(height / h))


def sin_pi(s: float) -> float:
    """Return ``sin(πs)``, to full relative accuracy at both ends of ``(0, 1)``."""
    return math.sin(math.pi * min(s, 1 - s))


def _fraction(s: object) -> float:
    value = real_number("s", s)
    if not 0 < value < 1:
        raise ValueError(f"s must lie strictly between 0 and 1 for a Bessel rule, not {value}")
    return value


def _zeros_and_squared_slopes(s: float, index: Array) -> tuple[Array, Array]:
    """Return the zeros ``η`` of ``J_{-s}`` with these ascending indices, and ``J_{1-s}(η)²``."""
    m = 4 * s * s
    beta = (index - s / 2 - 0.25) * math.pi
    e = 1 / (8 * beta)
    # McMahon's expansion (DLMF 10.21.19).
    zeros = beta - (m - 1) * e * (1 + e**2 * (4 * (7 * m - 31) / 3 + e**2 * 32 * (83 * m * m - 982 * m + 3779) / 15))
    # At a zero the Wronskian ties the slope to the modulus, whose expansion is DLMF 10.18.17.
    z = 1 / (2 * zeros) ** 2
    slopes = 2 / (math.pi * zeros * (1 + (m - 1) * z / 2 * (1 + 3 * (m - 9) * z / 4)))
    if index[0] == 1:
        near = zeros[:_EXACT]
        rest = 1 - s
        near[0] = math.sqrt(rest * (4 + 2 * rest))  # the first zero tends to 0 as s tends to 1
        for _ in range(8):
            # Newton's method on xˢ J_{-s}(x), in positive orders, which stay accurate as s tends to 1.
            near += 2 * rest / near - jv(1 + rest, near) / jv(rest, near)
        slopes[:_EXACT] = jv(rest, near) ** 2
    return zeros, slopes
