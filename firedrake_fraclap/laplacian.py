"""The operator that users call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import petsctools
import ufl
from firedrake.functionspaceimpl import WithGeometry
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, stop_annotating

from .checks import NotCopyable, flag
from .compat.releases import upstream_names
from .discretisation.boundary import Boundary, GivenBCs, check_conditions
from .discretisation.forms import Coefficient, Forms, check_space
from .discretisation.loads import AnySource, check_source
from .discretisation.modes import check_nullspace
from .discretisation.scalars import Scalar, describe
from .discretisation.system import System
from .operations import arguments
from .operations.operation import Operation
from .operations.perform import perform
from .operations.powers import Apply, Extension, Power, Solve, SolveMany
from .operations.state import Settings, State
from .operations.steps import AnyFunction, InitialValueStep, Phi, Propagator, Resolvent, Step
from .parallel.collective import collectively, require_same
from .quadrature.custom import Formula
from .quadrature.functions import RuleSum
from .quadrature.rule import Array, Rule
from .solvers.recent import recall
from .solvers.shifted.options import Options
from .solvers.stats import Stats

if TYPE_CHECKING:  # what stands above the core is imported at first use
    from .estimate import Estimate, Estimator
    from .forms.operand import OperatorData

_OPERANDS_KEPT = 16

petsctools.add_citation(
    "SalgadoSawyer",
    """
@unpublished{SalgadoSawyer,
  author = {Abner J. Salgado and Shane E. Sawyer},
  title = {A Semi-Analytic Diagonalization {FEM} for the Spectral Fractional {L}aplacian},
  note = {Preprint}
}
""",
)


class SpectralFractionalLaplacian(NotCopyable):
    r"""Powers of :math:`L = -\nabla\cdot(\kappa\nabla) + c` on a finite element space. ``FracLap`` is its short name.

    A function of :math:`L` is that function of :math:`M^{-1}K` on the degrees of freedom that no boundary condition
    fixes. The inverse power is a sum of independent solves,

    .. math:: L^{-s} f = \sum_k w_k (K + \mu_k M)^{-1} b,

    with shifts and weights from the zeros of a Bessel function. Changes to ``s``, the coefficients, the boundary data
    and the mesh coordinates are noticed at the next call. Every call is collective.

    Parameters
    ----------
    V : FunctionSpace
        A scalar, vector or tensor space. It must be continuous unless ``form`` is given.
    s : float, Constant or Function on ``"R"``
        The power, above 0 and at most 20.
    bcs : "on_boundary", DirichletBC, list of DirichletBC, or None
        By default zero on the whole boundary. Where no condition is given, the boundary is natural.
    coefficient, reaction : float, Constant, Function or UFL expression
        :math:`\kappa`, which may be a symmetric tensor, and :math:`c`.
    form, mass : ufl.Form, optional
        Symmetric bilinear forms in place of :math:`K` (semidefinite) and :math:`M` (definite).
    nullspace : VectorSpaceBasis, optional
        The null space of a singular ``form``. Constants are found without it.
    tol : float
        Bound on the relative :math:`L^2` distance from the exact discrete answer, from 1e-2 to 1e-10.
    quadrature : BesselQuadrature, optional
        Makes :meth:`solve` return this rule's sum. By default the whole series is used.
    compress : bool
        Reduce the rule to the fewest shifts that meet ``tol``. If false, :meth:`solve` solves once for each node,
        of which the whole series has a few hundred.
    groups : int, optional
        The number of groups of ranks that solve shifts at the same time. By default it is chosen from the size.
    ensemble : Ensemble, optional
        Its members, which must hold the same problem, share the shifts.
    solver_parameters : dict, optional
        PETSc options for the shifted solves.
    options_prefix : str, optional
        Their prefix on the command line, which takes precedence.
    progress : bool
        Show a progress bar on rank 0.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, on every rank. An indefinite operator is refused here or at the first call.

    References
    ----------
    Salgado and Sawyer, *A Semi-Analytic Diagonalization FEM for the Spectral Fractional Laplacian*.

    Examples
    --------
    >>> from firedrake import FunctionSpace, SpatialCoordinate, UnitIntervalMesh, errornorm, pi, sin
    >>> from firedrake_fraclap import FracLap
    >>> V = FunctionSpace(UnitIntervalMesh(50), "CG", 2)
    >>> x, = SpatialCoordinate(V.mesh())
    >>> u = FracLap(V, 0.5).solve(sin(pi * x))
    >>> bool(errornorm(sin(pi * x) / pi, u) < 1e-6)
    True
    """

    def __init__(
        self,
        V: WithGeometry,
        s: Scalar,
        *,
        bcs: GivenBCs = "on_boundary",
        coefficient: Coefficient = 1,
        reaction: Coefficient = 0,
        form: ufl.Form | None = None,
        mass: ufl.Form | None = None,
        nullspace: fd.VectorSpaceBasis | None = None,
        tol: float = 1e-8,
        quadrature: Rule | None = None,
        compress: bool = True,
        groups: int | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        progress: bool = False,
    ) -> None:
        check_space(V)
        comms = arguments.communicators(V.comm, ensemble)
        with collectively(comms.world):
            arguments.check_ensemble(ensemble, V.comm)
            power = arguments.power("s", s)
            arguments.check_rule(quadrature, power)
            arguments.check_options(solver_parameters, options_prefix)
            tol, groups = arguments.tolerance(tol), arguments.group_count(groups, V.comm.size)
            compress, progress = flag("compress", compress), flag("progress", progress)
            conditions, null = check_conditions(V, bcs), check_nullspace(V, nullspace)
            forms = Forms(V, coefficient=coefficient, reaction=reaction, form=form, mass=mass)
            options = Options(solver_parameters, options_prefix)
            arguments.check_preconditioners(options.everything)
        if comms.world.size > 1:
            shared: dict[str, object] = {"s": power, "tol": tol, "groups": groups, "compress": compress}
            shared["quadrature"] = None if quadrature is None else (len(quadrature), f"{quadrature.shifts[-1]:.10e}")
            shared["bcs"] = None if conditions is None else [bc.sub_domain for bc in conditions]
            shared["nullspace"] = len(null.vectors), null.constant
            require_same(comms.world, shared)
            require_same(comms.mesh, {**forms.summary(), "solver_parameters": options.summary()})
        with stop_annotating(), collectively(comms.across):
            system = System(forms, Boundary(V, conditions), null)
        shifts = 1 if power.is_integer() else None
        if quadrature is not None and not compress:
            shifts = len(quadrature)
        self._state = State(system, comms, Settings(tol, groups, shifts, options, progress))
        self._s, self._solve = s, Solve(s, compress, None if quadrature is None else RuleSum(quadrature, compress))
        self._layout: dict[str, Any] = {"groups": groups, "ensemble": ensemble}
        self._layout.update(solver_parameters=solver_parameters, options_prefix=options_prefix)
        self._operands: dict[object, OperatorData] = {}  # by power
        petsctools.cite("SalgadoSawyer")

    def solve(self, f: AnySource, out: fd.Function | None = None) -> fd.Function:
        """Return :math:`L^{-s} f`, plus the lifting of any nonzero boundary data.

        Parameters
        ----------
        f : Function, UFL expression, Constant, float, one-form or Cofunction
            It enters through its load vector, so it is projected, and need not vanish on the boundary. If :math:`L`
            is singular, the part of ``f`` in the null space is dropped, with a warning.
        out : Function, optional
            Where to put the result. It may be ``f``.

        Raises
        ------
        firedrake.ConvergenceError
            If a shifted solve fails. ``out`` is then untouched.
        """
        return self._run(self._solve, f, out)[0]

    def apply(self, u: AnySource, out: fd.Function | None = None) -> fd.Function:
        """Return :math:`L^s (u - w)`, with :math:`w` the lifting. It inverts :meth:`solve`, and takes the same data."""
        return self._run(Apply(self._s), u, out)[0]

    def resolvent(self, tau: Scalar) -> Step:
        r"""Return ``step(f, out=None)``, the implicit Euler step :math:`(I + \tau L^s)^{-1} f`.

        Parameters
        ----------
        tau : float, Constant or Function on ``"R"``
            The step size, at least 0. It is read at every step.
        """
        return self._step(Step, Resolvent(self._s, tau))

    def propagator(self, t: Scalar) -> Step:
        r"""Return ``step(u0, out=None)``, the exact step :math:`e^{-t L^s} u_0`, to ``tol`` times the norm of ``u0``.

        Parameters
        ----------
        t : float, Constant or Function on ``"R"``
            The step size, at least 0. It is read at every step.
        """
        return self._step(InitialValueStep, Propagator(self._s, t))

    def phi(self, k: int, t: Scalar) -> Step:
        r"""Return ``step(f, out=None)``, which gives :math:`\varphi_k(-t L^s) f` for an exponential integrator.

        .. math:: \varphi_k(z) = \sum_{j \ge 0} \frac{z^j}{(j + k)!}

        ``f`` is a forcing: the result has zero boundary data. The error is at most ``tol`` times the norm of ``f``
        over :math:`k!`.

        Parameters
        ----------
        k : int
            From 1 to 100.
        t : float, Constant or Function on ``"R"``
            As for :meth:`propagator`.
        """
        return self._step(Step, Phi(self._s, k, t))

    def function(self, g: Callable[[Array], ArrayLike], relative: bool = False) -> Step:
        """Return ``step(f, out=None)``, which gives :math:`g(L^s) f` with zero boundary data.

        Parameters
        ----------
        g : callable
            Maps a NumPy array of eigenvalues of :math:`L^s` to real values, the same at every call. The null space is
            multiplied by ``g(0)`` if that is finite, and else dropped with a warning.
        relative : bool
            Whether ``tol`` is relative to the result, for which ``g`` must not change sign. By default it is relative
            to the norm of ``f`` times the largest ``abs(g)``, between the bounds on the spectrum or at 0.

        Raises
        ------
        ValueError
            From the step, before any shifted solve, if ``g`` is not finite and real between those bounds, or if no
            fit can follow it, as at a jump.
        TypeError
            If ``g`` does not take an array.
        """
        with collectively(self._state.comms.world):
            if not callable(g):
                raise TypeError(f"g must be a function of a NumPy array, such as numpy.exp, not {type(g).__name__}")
            formula = Formula(g, flag("relative", relative))
            samples = [f"{formula.value_at(eigenvalue):.9e}" for eigenvalue in (0.0, 0.7, 30.0, 2e3)]
        require_same(self._state.comms.world, {"g": samples, "relative": formula.relative})
        return self._step(Step, AnyFunction(self._s, formula=formula))

    def solve_many(self, f: AnySource, powers: Iterable[Scalar]) -> list[fd.Function]:
        """Return :math:`L^{-p} f` for each ``p`` in ``powers``, from one shared set of shifted solves."""
        with collectively(self._state.comms.world):
            if not arguments.is_sequence(powers):
                raise TypeError("powers must be a list of numbers; for one power, use solve")
        return self._run(SolveMany(tuple(powers)), f)

    def extension(self, f: AnySource, y: Scalar | Iterable[Scalar]) -> fd.Function | list[fd.Function]:
        r"""Return the Caffarelli–Silvestre extension of :math:`u = L^{-s} f` at the height ``y``, for ``s < 1``.

        .. math:: U(y) = \frac{2}{\Gamma(s)} \Big(\frac{y\sqrt{L}}{2}\Big)^s K_s(y\sqrt{L})\, u

        Parameters
        ----------
        f
            As for :meth:`solve`.
        y : float or list of float
            At least 0. A list gives a list. The error is at most ``tol`` times the norm of :math:`u`.
        """
        if arguments.is_sequence(y):
            return self._run(Extension(self._s, tuple(y)), f)  # type: ignore[arg-type]
        return self._run(Extension(self._s, (y,)), f)[0]

    def estimate(self, f: AnySource) -> Estimate:
        """Solve, and estimate the finite element error, which ``tol`` does not cover.

        The estimate is the distance from the same solve with elements of one degree more. An ``AccuracyWarning`` says
        if ``tol`` is too loose for the error of the elements to show.

        Parameters
        ----------
        f : Function, UFL expression, Constant, float or one-form
            Not a Cofunction, which has no meaning on another space.
        """
        with upstream_names("`estimate`"):
            from .estimate import check_portable
        with collectively(self._state.comms.world):
            check_portable(f)
        solution = self.solve(f)
        with stop_annotating():
            return self._estimator(f, solution, self.stats)

    def __call__(self, u: ufl.core.expr.Expr, power: Scalar | None = None) -> ufl.core.expr.Expr:
        """Return :math:`L^p u` as a UFL operand, for a :class:`FractionalSolver`.

        Parameters
        ----------
        u : Function, UFL expression or trial function
        power : float, Constant or Function on ``"R"``, optional
            :math:`p`, by default ``s``, with :math:`0 < |p| \\le 20`. A negative one gives what :meth:`solve` does at
            ``s = -p``, with the lifting, but drops the null space without a warning. All share the same matrices.
        """
        with upstream_names("A(u)"):
            from .forms.operand import OperatorData, check_operand
        world = self._state.comms.world
        with collectively(world):
            operand = check_operand(u, self._state.system.forms)
        operation = Apply(self._s) if power is None else Power(power, solve=self._solve)
        operation.fixed(world)  # so that a bad power is refused at once
        key = power if type(power) in (int, float) else (id(power),)  # the data keeps that object alive
        with stop_annotating():
            data = recall(self._operands, key, partial(OperatorData, self._state, operation), _OPERANDS_KEPT)
        return data.node(operand)

    def __repr__(self) -> str:
        V, tol = self._state.system.V, self._state.settings.tol
        space = f"{V.ufl_element().family()} of degree {V.ufl_element().degree()}, {V.dim():,} degrees of freedom"
        return f"FracLap(<{space}>, s={describe(self._s)}, tol={tol:g})"

    @property
    def quadrature(self) -> Rule:
        """The rule that :meth:`solve` uses, after compression, with ``shifts``, ``weights``, a length and a call.

        For ``s > 1`` it is the rule for the part of ``s`` in ``(0, 1]``; whole inversions follow it.
        """
        function = self._solve.fixed(self._state.comms.world).function
        with self._state.aside():
            rule = self._state.calculus.plan(function).rule
        assert rule is not None
        return rule

    @property
    def groups(self) -> int:
        """The number of groups that the mesh's communicator is split into."""
        assert self._state.groups is not None
        return self._state.groups

    @property
    def stats(self) -> Stats:
        """What the last call cost. It prints as a table."""
        return self._state.stats

    def destroy(self) -> None:
        """Free the matrices and solvers now, on all ranks together. A later call builds them again."""
        self._state.release()
        vars(self).pop("_estimator", None)

    def __enter__(self) -> SpectralFractionalLaplacian:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    @cached_property
    def _estimator(self) -> Estimator:
        from .estimate import Estimator

        return Estimator(self._state, partial(type(self), s=self._s, **self._layout))

    def _step(self, kind: type[Step], operation: Operation) -> Step:
        operation.fixed(self._state.comms.world)  # so that a bad step size is refused at once
        return kind(lambda f, out: self._run(operation, f, out)[0], lambda: f"{self!r}.{operation.describe()}")

    def _run(self, operation: Operation, f: AnySource, out: fd.Function | None = None) -> list[fd.Function]:
        """Check the arguments, evaluate the operation, and tape it. Every public call goes through here."""
        state = self._state
        fixed = operation.fixed(state.comms.world)
        with collectively(state.comms.world):
            arguments.check_out(out, state.system.V)
            source = check_source(operation.argument, f, state.system.forms)
        with state.call():
            rows = perform(fixed, state, source)
        block = None
        if annotate_tape():
            with upstream_names("taping the operator"):
                from .adjoint.block import FracLapBlock
            block = FracLapBlock(state, operation, source)
        results = [state.system.function(row, out) for row in rows]
        if block is not None:
            for result in results:
                block.add_output(result.create_block_variable())
        return results


FracLap = SpectralFractionalLaplacian
