"""The Matérn covariance as a dense matrix. Of the package, it takes only the Robin coefficient."""

import firedrake as fd
import numpy as np
import scipy.linalg
from firedrake import dx, grad, inner
from oracle import dense, gather
from scipy.special import gamma

from firedrake_fraclap.quadrature.matern import robin_coefficient


def exact_covariance(V, nu, length, sigma=1.0, boundary="robin"):
    """τ (M⁻¹K)^-α M⁻¹ τ, for continuous fields."""
    u, v, d = fd.TrialFunction(V), fd.TestFunction(V), V.mesh().topological_dimension
    kappa = fd.Constant(np.sqrt(2 * nu)) / (fd.Constant(length) if np.isscalar(length) else length)
    beta = fd.Constant(robin_coefficient(nu) if boundary == "robin" else 0.0)
    K = dense((kappa**2 * u * v + inner(grad(u), grad(v))) * dx + beta * kappa * u * v * fd.ds)
    values, vectors = scipy.linalg.eigh(K, dense(u * v * dx))
    tau = gather(fd.Function(V).interpolate(kappa)) ** nu * gather(fd.Function(V).interpolate(sigma * fd.Constant(1)))
    root = tau[:, None] * vectors * values ** -(nu / 2 + d / 4)
    return root @ root.T * gamma(nu + d / 2) * (4 * np.pi) ** (d / 2) / gamma(nu)
