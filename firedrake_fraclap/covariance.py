"""Matérn random fields of any smoothness."""

from __future__ import annotations

import math
import numbers
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase, WhiteNoiseGenerator
from firedrake.functionspaceimpl import WithGeometry
from pyadjoint import AdjFloat, stop_annotating
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from .adjoint.floats import followed
from .adjoint.nodal import NodalMeans, Scaled
from .checks import NotCopyable, flag, positive_number, warn
from .compat.internals import gauss_point_noise
from .compat.storage import agree_on_halos
from .discretisation.forms import Coefficient, Forms, as_field, check_space, horizontal_element, is_conforming
from .discretisation.scalars import is_real_function
from .discretisation.terminals import LIVE, Watch
from .fields.narrows import Narrows
from .fields.smoothing import Roughening, Smoothing
from .fields.variance import Sampling, Variance
from .laplacian import FracLap
from .operations import arguments
from .operations.state import State
from .parallel.collective import anywhere, collectively, largest, require_same
from .quadrature.matern import robin_coefficient, variance

_BOUNDARIES = ("robin", "natural", "zero")
_OURS = ("s", "bcs", "coefficient", "reaction", "form", "mass", "nullspace", "quadrature")  # keywords of the operator
_COARSE = 0.5  # a spacing of the nodes, over `length`, above which a sample lacks too much of its variance

# apply_inverse amplifies the errors of apply_action by the condition number to the power α, so both are held tighter.
_TIGHTER = 1e-4

_ACCURACY = 0.05  # of a variance, by default
# The two streams differ, so that `variance` shows the error of a normalisation. No user is likely to pick either.
_NORMALISING_SEED, _VARIANCE_SEED = 0x6D617465726E01, 0x6D617465726E02


class MaternCovariance(NotCopyable, CovarianceOperatorBase):
    r"""The covariance of a Matérn field, for Firedrake's ``CovarianceMat``, ``CovariancePC`` and their kin.

    With :math:`\kappa = \sqrt{2\nu}/\ell` and :math:`z = \kappa r`, far from the boundary it is

    .. math:: \sigma^2 \, \frac{2^{1-\nu}}{\Gamma(\nu)} \, z^\nu K_\nu(z).

    A sample is :math:`\tau (\kappa^2 - \nabla\cdot H\nabla)^{-\alpha/2}` of white noise, where
    :math:`\alpha = \nu + d/2`, and :math:`\tau` is what gives the variance :math:`\sigma^2` at each node.
    :meth:`sample`, :meth:`apply_action`, :meth:`apply_inverse` and :meth:`norm` are taped, with derivatives in their
    argument and in ``length``, ``sigma`` and ``anisotropy``.

    Parameters
    ----------
    V : FunctionSpace
        Scalar Lagrange elements, on a mesh or a surface of one to three dimensions.
    smoothness : float
        :math:`\nu`, above 0 and up to :math:`20 - d/2`.
    length, sigma : float, Constant, Function or UFL expression
        :math:`\ell` and the standard deviation. A ``length`` should change little over its own distance.
    anisotropy : tensor, optional
        :math:`H`, symmetric and positive. It stretches :math:`\ell` by the root of each eigenvalue.
    boundary : "robin", "natural" or "zero"
        The first keeps the variance near :math:`\sigma^2` up to the boundary, and warns where the domain is too narrow
        for that. The second doubles it along an edge.
    normalise : bool
        Rescale the field node by node, so that its variance is :math:`\sigma^2` everywhere, to the default accuracy of
        :meth:`variance`. That is done at first use, and again after ``length``, ``anisotropy`` or the mesh has changed.
        There are then no derivatives in those. It does not go with ``boundary="zero"``.
    seed : int, optional
        Repeats the samples, on the same mesh and number of ranks.
    tol, **keywords
        For the :class:`SpectralFractionalLaplacian`: ``groups``, ``ensemble``, ``compress``, ``solver_parameters``,
        ``options_prefix`` and ``progress``.

    References
    ----------
    Lindgren, Rue and Lindström, *J. R. Stat. Soc. B* 73 (2011), 423–498.

    Examples
    --------
    >>> from firedrake import FunctionSpace, UnitSquareMesh
    >>> from firedrake_fraclap import MaternCovariance
    >>> V = FunctionSpace(UnitSquareMesh(32, 32), "CG", 1)
    >>> B = MaternCovariance(V, smoothness=1.3, length=0.2, seed=1)
    >>> bool(abs(B.norm(B.sample()) / V.dim() - 1) < 0.2)
    True
    """

    def __init__(
        self,
        V: WithGeometry,
        smoothness: float,
        length: Coefficient,
        sigma: Coefficient = 1,
        *,
        anisotropy: Coefficient | None = None,
        boundary: str = "robin",
        normalise: bool = False,
        seed: int | None = None,
        tol: float = 1e-6,
        **keywords: Any,
    ) -> None:
        check_space(V)
        mesh, dimension = V.mesh(), V.mesh().topological_dimension
        world = arguments.communicators(V.comm, keywords.get("ensemble")).world
        with stop_annotating(), collectively(world):
            nu, self._tol = positive_number("smoothness", smoothness), arguments.tolerance(tol)
            _check_choices(V, nu + dimension / 2, boundary, seed, keywords)
            if (normalise := flag("normalise", normalise)) and boundary == "zero":
                raise ValueError('normalise cannot rescale a variance of zero; use boundary="robin" or "natural"')
            given = {"length": length, "sigma": sigma}
            fields = {name: as_field(name, value, mesh, [()]) for name, value in given.items()}
            square = (mesh.geometric_dimension,) * 2
            H = None if anisotropy is None else as_field("anisotropy", anisotropy, mesh, [square])
        require_same(world, {"smoothness": nu, "boundary": boundary, "normalise": normalise, "seed": seed})
        self._fields = {name: _following(given[name], field, mesh) for name, field in fields.items()}
        self._H = None if H is None else _following(anisotropy, H, mesh)
        self._V, self._power = V, nu + dimension / 2
        self._watch = Watch(*self._fields.values(), self._H, mesh.coordinates)
        self._check_fields()
        kappa = math.sqrt(2 * nu) / self._fields["length"]
        with stop_annotating():
            # The operator is divided by a typical κ², so that its powers stay near 1 in any unit of length.
            unit = fd.Constant(largest(V.comm, fd.Function(V).interpolate(kappa).dat.data_ro))
        sigma = self._fields["sigma"]
        size = fd.Constant(variance(nu, dimension) ** -0.5) * sigma * _determinant(self._H, mesh) ** 0.25
        tau = size * (kappa / unit) ** fd.Constant(nu) * unit ** (-dimension / 2)
        name, amplitude = ("sigma", sigma) if normalise else ("sigma, length and anisotropy", tau)
        self._amplitude = NodalMeans(name, amplitude, V, fixed={"smoothness": smoothness})
        beta = robin_coefficient(nu) if boundary == "robin" else None
        bcs = "on_boundary" if boundary == "zero" else None
        form = _with_fixed_quadrature(_stiffness(V, kappa, self._H, beta, unit))
        self._make = partial(FracLap, V, form=form, bcs=bcs, **keywords)
        self._root = self._make(s=self._power / 2, tol=self._tol)
        backend = gauss_point_noise(V, seed) if mesh.ufl_cell() == ufl.hexahedron else None
        self._rng = WhiteNoiseGenerator(V, backend=backend, seed=seed)
        self._narrows: Narrows | None = None
        self._deviation = self._variance_map(_ACCURACY, _NORMALISING_SEED, power=0.5) if normalise else None
        if beta is not None and not normalise:
            self._narrows = Narrows(self._root._state, (kappa / unit) ** 2, nu, beta)
            self._narrows.check()

    def function_space(self) -> WithGeometry:
        """Return ``V``."""
        return self._V

    def rng(self) -> WhiteNoiseGenerator:
        """Return the default source of white noise."""
        return self._rng

    def sample(self, *, rng: WhiteNoiseGenerator | None = None, tensor: fd.Function | None = None) -> fd.Function:
        """Return a random field, in ``tensor`` if that is given."""
        self._check_arguments(fd.Function, tensor=tensor)
        with stop_annotating():
            noise = (rng or self._rng).sample()
        scale = self._scale()
        noise = _of_first_member(noise, self._root._state)
        smoothing = Smoothing(self._power / 2, noise_dimension=self._V.mesh().topological_dimension)
        return Scaled(self._root._run(smoothing, noise)[0], scale, 1)(tensor)

    def apply_action(self, x: fd.Cofunction, *, tensor: fd.Function | None = None) -> fd.Function:
        """Return :math:`B x`: at each point, the covariance of the field there with the functional ``x`` of it."""
        self._check_arguments(fd.Cofunction, x=x)
        self._check_arguments(fd.Function, tensor=tensor)
        scale = self._scale()
        (smooth,) = self._whole._run(Smoothing(self._power, insists=True), Scaled(x, scale, 1)())
        return Scaled(smooth, scale, 1)(tensor)

    def apply_inverse(self, x: fd.Function, *, tensor: fd.Cofunction | None = None) -> fd.Cofunction:
        """Return :math:`B^{-1} x`."""
        self._check_arguments(fd.Function, x=x)
        self._check_arguments(fd.Cofunction, tensor=tensor)
        scale = self._scale()
        (rough,) = self._whole._run(Roughening(self._power), Scaled(x, scale, -1)())
        # Firedrake may tape this form and that of `norm`: they hold no Constant, and only a Function made just now.
        load = fd.assemble(rough * fd.TestFunction(self._V) * fd.dx)
        return Scaled(load, scale, -1)(tensor)

    def norm(self, x: fd.Function) -> float:
        """Return :math:`x \\cdot B^{-1} x`, a squared norm, as Firedrake's covariances do."""
        self._check_arguments(fd.Function, x=x)
        return fd.assemble(self._root.apply(Scaled(x, self._scale(), -1)()) ** 2 * fd.dx)

    def variance(self, accuracy: float = _ACCURACY) -> fd.Function:
        """Return the variance at each node.

        It repeats itself on the same mesh and number of ranks, and does not draw from the stream of :meth:`sample`.
        It is taped, with a derivative in ``sigma`` only.

        Parameters
        ----------
        accuracy : float
            The relative standard error of each value, between 0 and 1. It costs at most ``2.4 / accuracy²`` loose
            solves, which ``progress=True`` shows.
        """
        world = self._root._state.comms.world
        with collectively(world):
            if not (accuracy := positive_number("accuracy", accuracy)) < 1:
                raise ValueError(f"accuracy is relative, and must lie between 0 and 1, not {accuracy}")
        require_same(world, {"accuracy": accuracy})
        scale = self._scale()
        return Scaled(self._variance_map(accuracy, _VARIANCE_SEED, power=1)(), scale, 2)()

    def _variance_map(self, accuracy: float, seed: int, power: float) -> Variance:
        """Return the nodal variance of the unscaled field, raised to a power."""
        sampling = Sampling(self._power / 2, accuracy, self._rng, seed, self._root._state.settings.progress)
        return Variance(self._sampler._state, sampling, power)

    @cached_property
    def _sampler(self) -> FracLap:
        """The operator for variances. It is separate, since their many solves would sway the choice of solver."""
        with stop_annotating():
            return self._make(s=self._power / 2, progress=False)

    @cached_property
    def _whole(self) -> FracLap:
        """The operator for ``B`` and ``B⁻¹``. It solves more tightly than ``tol``, but warns only above ``tol``."""
        with stop_annotating():
            operator = self._make(s=self._power, tol=self._tol)
        judge = partial(_warn_above, self._tol, operator._state.settings.options.limit_on_accuracy)
        operator._state.answer_to(judge, tol=max(_TIGHTER * self._tol, arguments.LEAST_TOL))
        return operator

    def _scale(self) -> fd.Function:
        """Return ``τ`` at the nodes, for the present values of the fields."""
        self._check_fields()
        if self._narrows is not None:
            self._narrows.check()
        amplitude = self._amplitude()
        return amplitude if self._deviation is None else Scaled(amplitude, self._deviation(), -1)()

    def _check_arguments(self, kind: type, **given: object) -> None:
        space = self._V if kind is fd.Function else self._V.dual()
        with collectively(self._V.comm):
            for name, value in given.items():
                if not (isinstance(value, kind) or (name == "tensor" and value is None)):
                    raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
                if value is not None and value.function_space() != space:  # type: ignore[attr-defined]
                    raise ValueError(f"{name} lives on another space or mesh than the covariance")

    def _check_fields(self) -> None:
        """Refuse bad values, and warn of a coarse mesh, whenever the data has changed."""
        V, mesh = self._V, self._V.mesh()
        if not anywhere(V.comm, self._watch.changed(LIVE)):
            return
        agree_on_halos(V.comm, self._watch.watched, self._watch.written(LIVE))
        with stop_annotating():
            for name, field in self._fields.items():
                values = fd.Function(V).interpolate(field).dat.data_ro
                if anywhere(V.comm, not ((values > 0) & (values < math.inf)).all()):
                    raise ValueError(f"{name} must be positive and finite everywhere")
            if self._H is not None:
                faulty = Forms(V, coefficient=self._H, reaction=0, form=None, mass=None).coefficient_fault()
                determinants = fd.Function(V).interpolate(fd.det(self._H)).dat.data_ro
                if faulty or anywhere(V.comm, not (determinants > 0).all()):
                    raise ValueError("anisotropy must be a symmetric, positive definite tensor everywhere")
            edges = fd.Jacobian(mesh)
            squares = fd.tr(edges.T * edges if self._H is None else edges.T * fd.inv(self._H) * edges)
            ratio = fd.sqrt(squares / mesh.topological_dimension) / self._fields["length"]
            coarsest = largest(V.comm, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(ratio).dat.data_ro)
        self._watch.accept(LIVE)
        if (spacing := coarsest / V.ufl_element().embedded_subdegree) > _COARSE:
            warn(
                f"the mesh is too coarse for `length`: its nodes are up to {spacing:.2g} lengths apart, so the "
                f"variance will be wrong. Refine it to {_COARSE:g} or less, or raise the degree",
                UserWarning,
            )


def _check_choices(V: WithGeometry, power: float, boundary: object, seed: object, keywords: dict[str, Any]) -> None:
    if V.value_shape or not is_conforming(V) or not V.finat_element.has_pointwise_dual_basis:
        raise ValueError("V must be a scalar Lagrange space; for several fields, use MixedCovarianceOperator")
    if horizontal_element(V) is not None:
        raise ValueError("V is constant in the vertical; make the covariance on the base mesh, and copy its values")
    if power > arguments.LARGEST_POWER:
        raise ValueError(f"smoothness plus half the dimension must be at most {arguments.LARGEST_POWER:g}")
    if not isinstance(boundary, str) or boundary not in _BOUNDARIES:
        raise ValueError(f"boundary must be one of {_BOUNDARIES}, not {boundary!r}")
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0):
        raise ValueError(f"seed must be an integer of at least 0, not {seed!r}")
    for name in set(keywords) & set(_OURS):
        raise TypeError(f"{name} follows from the covariance's own arguments, and cannot be given")


def _following(given: Coefficient | None, field: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Return the checked ``field``, with each taped float among the ``given`` numbers still tied to the tape."""
    if isinstance(given, Expr):
        return field
    entries = np.array(given, dtype=object)
    if not any(isinstance(number, AdjFloat) for number in entries.flat):
        return field
    for index, number in np.ndenumerate(entries):
        entries[index] = followed(number, mesh) if isinstance(number, AdjFloat) else fd.Constant(number)
    return ufl.as_tensor(entries.tolist())


def _of_first_member(noise: fd.Cofunction, state: State) -> fd.Cofunction:
    """Return the first ensemble member's noise in this member's numbering, for all members share one solve."""
    if state.comms.across.size == 1:
        return noise
    boundary, shared = state.system.boundary, fd.Cofunction(noise.function_space())
    with state.aside():
        shared.dat.data_wo[:] = boundary.join(state.calculus.numbering.from_first(boundary.free_part(noise)))
    return shared


def _warn_above(tol: float, limit: str, bound: float) -> None:
    if bound > tol:
        warn(
            f"tol = {tol:g} may not be met: {limit} limits the accuracy to about {bound:.0e}, and the "
            "covariance of so smooth a field is nearly singular on this mesh; pass a larger tol to accept that"
        )


def _stiffness(V: WithGeometry, kappa: Expr, H: Expr | None, beta: float | None, unit: fd.Constant) -> ufl.Form:
    """Return the form of ``(κ² - div H grad) / unit²``, with ``n·H grad u + β κ √(n·H n) u = 0`` if ``β`` is given."""
    mesh, u, v = V.mesh(), fd.TrialFunction(V), fd.TestFunction(V)
    flux = fd.grad(u) if H is None else H * fd.grad(u)
    form = (kappa**2 * u * v + fd.inner(flux, fd.grad(v))) / unit**2 * fd.dx
    if beta is None:
        return form
    normal = fd.FacetNormal(mesh)
    across = 1 if H is None else fd.sqrt(fd.dot(normal, H * normal))
    measures = [fd.ds]
    if mesh.extruded:
        measures = [fd.ds_v] if mesh.extruded_periodic else [fd.ds_v, fd.ds_t, fd.ds_b]
    return form + sum(fd.Constant(beta) * kappa * across * u * v / unit**2 * measure for measure in measures)


def _with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Fix the quadrature degrees, or a derivative in a field would get another rule than the assembled matrix."""
    if all(map(is_real_function, form.coefficients())):
        return form
    degrees = [estimate_total_polynomial_degree(expand_derivatives(each.integrand())) for each in form.integrals()]
    pairs = zip(form.integrals(), degrees, strict=True)
    return ufl.Form([each.reconstruct(metadata={"quadrature_degree": degree}) for each, degree in pairs])


def _determinant(H: Expr | None, mesh: fd.MeshGeometry) -> Expr | float:
    """Return the determinant of ``H`` on the tangent space of the mesh."""
    if H is None or mesh.topological_dimension == mesh.geometric_dimension:
        return 1.0 if H is None else fd.det(H)
    edges = fd.Jacobian(mesh)
    return fd.det(edges.T * H * edges) / fd.det(edges.T * edges)
