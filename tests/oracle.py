"""Exact discrete answers that use nothing of the package."""

import sys

import firedrake as fd
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

AMG = {"ksp_type": "cg", "pc_type": "gamg"}
HAS_MUMPS = fd.PETSc.Sys.hasExternalPackage("mumps")
PIVOTING = {"mat_mumps_icntl_24": 1} if HAS_MUMPS else {"pc_type": "svd"}
"""For a direct solve by Firedrake of a saddle point or a singular problem."""

MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024
CAN_FACTOR = HAS_MUMPS or fd.COMM_WORLD.size == 1
LU, CHOLESKY = ("lu", "cholesky") if CAN_FACTOR else ("redundant", "redundant")

if not CAN_FACTOR:  # Firedrake's default LU is then serial
    for kind in fd.NonlinearVariationalSolver, fd.LinearVariationalSolver:
        kind.DEFAULT_KSP_PARAMETERS = {**kind.DEFAULT_KSP_PARAMETERS, "pc_type": LU}


def gather(function):
    """All degrees of freedom, on every rank."""
    return np.concatenate(function.comm.allgather(function.dat.data_ro.ravel()))


def scatter(V, values):
    function = fd.Function(V)
    first, end = V.dof_dset.layout_vec.getOwnershipRange()
    function.dat.data[...] = values[first:end].reshape(function.dat.data_ro.shape)
    return function


def dense(form):
    matrix = fd.assemble(form, mat_type="aij").petscmat
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=shape).toarray()
    return np.vstack(matrix.comm.tompi4py().allgather(rows))


def square(n=10, degree=1, **options):
    return fd.FunctionSpace(fd.UnitSquareMesh(n, n, **options), "CG", degree)


def noise(V, seed=0):
    return scatter(V, np.random.default_rng(seed).standard_normal(V.dim()))


def distance(u, exact, reference=None):
    """The relative L² distance."""
    return fd.errornorm(exact, u) / fd.norm(exact if reference is None else reference)


class Dense:
    """Functions of M⁻¹K from a dense eigendecomposition. ``null`` is the dimension of the null space."""

    def __init__(self, V, form=None, mass=None, bcs="on_boundary", null=0):
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        self.V, self.null = V, null
        self.K = dense(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx if form is None else form)
        self.M = dense(fd.inner(u, v) * fd.dx if mass is None else mass)
        bcs = [fd.DirichletBC(V, 0, bcs)] if isinstance(bcs, str) else bcs or []
        marker, data = fd.Function(V), fd.Function(V)
        for bc in bcs:
            bc.set(marker, 1.0)
            bc.apply(data)
        self.free = gather(marker) == 0
        K, M = (matrix[np.ix_(self.free, self.free)] for matrix in (self.K, self.M))
        # Singular values of the Cholesky factors: eigh would lose the condition number in the small eigenvalues.
        shift = 1e-3 * np.trace(K) / np.trace(M) if null else 0.0
        mass_factor = np.linalg.cholesky(M)
        vectors, singular, _ = np.linalg.svd(np.linalg.solve(mass_factor, np.linalg.cholesky(K + shift * M)))
        self.values = singular[::-1] ** 2 - shift
        self.vectors = np.zeros((V.dim(), len(K)))
        self.vectors[self.free] = scipy.linalg.solve_triangular(mass_factor.T, vectors[:, ::-1])
        self.lifting = gather(data)
        if self.lifting.any():
            self.lifting -= self._combine(lambda lam: 1 / lam, self.K @ self.lifting, 0.0)

    def samples(self, seed=0):
        """Smooth, random and highest-frequency data outside the null space."""
        modes = self.vectors[:, self.null :]
        rng = np.random.default_rng(seed)
        smooth = modes @ (
            rng.standard_normal(modes.shape[1]) * (self.values[self.null] / self.values[self.null :]) ** 2
        )
        return [scatter(self.V, x) for x in (smooth, modes @ rng.standard_normal(modes.shape[1]), modes[:, -1])]

    def load(self, f):
        if isinstance(f, fd.Function) and f.function_space() == self.V:
            return self.M @ gather(f)
        return gather(f if isinstance(f, fd.Cofunction) else fd.assemble(f))

    def function(self, g, f, at_zero=0.0):
        return self._combine(g, self.load(f), at_zero)

    def solve(self, s, f):
        return self.lifting + self.function(lambda lam: lam**-s, f)

    def apply(self, s, u):
        return self._combine(lambda lam: lam**s, self.load(u) - self.M @ self.lifting, 0.0)

    def resolvent(self, s, tau, f):
        return self._step(lambda lam: 1 / (1 + tau * lam**s), f)

    def propagator(self, s, t, f):
        return self._step(lambda lam: np.exp(-t * lam**s), f)

    def norm(self, values):
        size = np.abs(values).max()
        return size * np.sqrt((values / size) @ self.M @ (values / size)) if size else 0.0

    def error(self, u, exact, reference=None):
        return self.norm(gather(u) - exact) / self.norm(exact if reference is None else reference)

    def check(self, A, s, tol=1e-8, samples=None):
        """Assert that solve, apply and the two steps meet tol."""
        time = (self.values[self.null] * self.values[-1]) ** (-s / 2)
        for f in samples or self.samples():
            assert self.error(A.solve(f), self.solve(s, f)) <= tol
            assert self.error(A.apply(f), self.apply(s, f)) <= tol
        assert self.error(A.resolvent(time)(f), self.resolvent(s, time, f)) <= tol
        assert self.error(A.propagator(time)(f), self.propagator(s, time, f), gather(f)) <= tol

    def _step(self, g, f):
        return self.lifting + self._combine(g, self.load(f) - self.M @ self.lifting, 1.0)

    def _combine(self, g, load, at_zero):
        factors = np.concatenate([np.full(self.null, at_zero), g(self.values[self.null :])])
        return self.vectors @ (factors * (self.vectors.T @ load))


class Sines:
    """Q1 on a uniform grid of the unit cube, whose eigenvectors are the interpolated sines."""

    def __init__(self, V, n):
        self.V = V
        x = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(fd.SpatialCoordinate(V.mesh()))
        index = np.rint(x.dat.data_ro.reshape(len(x.dat.data_ro), -1) * n).astype(int)
        self.index, dimension = tuple(index.T), index.shape[1]
        angle = np.arange(1, n) * np.pi / n
        line = 12 * n**2 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle))
        self.values = sum(np.meshgrid(*[line] * dimension, indexing="ij"))

    def function(self, coefficients):
        function = fd.Function(self.V)
        function.dat.data[:] = np.pad(scipy.fft.dstn(coefficients, type=1), 1)[self.index]
        return function

    def samples(self):
        """Coefficients of smooth, random and highest-frequency data."""
        random = np.random.default_rng(0).standard_normal(self.values.shape)
        return [random * (self.values.min() / self.values) ** 2, random, 1.0 * (self.values == self.values.max())]
