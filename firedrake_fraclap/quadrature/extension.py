"""How the Caffarelli–Silvestre extension of a mode decays with the height."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, kv

from .functions import SpectralFunction
from .rule import Array

_STEP = 5e-4  # in the order of K_s, for which SciPy has no derivative. Central differences of fourth order leave 1e-11.


@dataclass(frozen=True)
class ExtensionProfile(SpectralFunction):
    """``ψ(y √λ)`` for several heights ``y > 0``, with ``ψ(z) = 2 (z/2)ˢ K_s(z) / Γ(s)``."""

    s: float
    heights: tuple[float, ...]
    relative = False

    def __call__(self, lam: Array) -> Array:
        return _profile(self.s, np.array(self.heights)[:, None] * np.sqrt(lam))


@dataclass(frozen=True)
class ExtendedPower(SpectralFunction):
    """``ψ(y √λ) λ⁻ˢ`` at one height ``y > 0``."""

    s: float
    y: float
    relative = False

    def __call__(self, lam: Array) -> Array:
        return _profile(self.s, self.y * np.sqrt(lam[None])) * lam**-self.s

    def sizes(self, lower: float, upper: float) -> Array:
        return np.array([lower**-self.s])

    def derivatives(self, lam: Array) -> dict[str, Array]:
        s, z = self.s, np.clip(self.y * np.sqrt(lam[None]), 1e-300, 700.0)
        near, far = (_profile(s + k * _STEP, z) - _profile(s - k * _STEP, z) for k in (1, 2))
        by_order = (8 * near - far) / (12 * _STEP)
        by_height = -2 / gamma(s) * (z / 2) ** s * kv(s - 1, z) * np.sqrt(lam)
        return {"s": by_order * lam**-s - np.log(lam) * self(lam), "y": by_height * lam**-s}


def _profile(s: float, z: Array) -> Array:
    z = np.clip(z, 1e-300, 700.0)  # beyond these it is 1 and 0 to rounding
    return 2 / gamma(s) * (z / 2) ** s * kv(s, z)
