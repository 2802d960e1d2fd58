"""The operator that users call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast

import firedrake as fd
import petsctools
from pyadjoint import annotate_tape, stop_annotating

from . import arguments
from .calculus import Calculus
from .checks import flag
from .discretisation.boundary import Boundary, check_conditions
from .discretisation.forms import Forms, check_space
from .discretisation.loads import check_operand, check_source
from .discretisation.modes import check_nullspace
from .discretisation.system import System
from .evaluation import Evaluation
from .external import Binding, FractionalOperand
from .families import extensions, inverse_powers
from .maps import MapMaker
from .members import Members
from .parallel.collective import collectively, require_same
from .quadrature.rule import Array, Rule
from .solvers.shifted.options import Options
from .solvers.stats import Stats
from .taping import FracLapBlock, UntapedBlock

Step = Callable[..., fd.Function]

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


class SpectralFractionalLaplacian:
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
        Reduce the rule to the fewest shifts that meet ``tol``. If false, :meth:`solve` solves once for each node.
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
        V: Any,
        s: Any,
        *,
        bcs: Any = "on_boundary",
        coefficient: Any = 1,
        reaction: Any = 0,
        form: Any = None,
        mass: Any = None,
        nullspace: Any = None,
        tol: float = 1e-8,
        quadrature: Rule | None = None,
        compress: bool = True,
        groups: int | None = None,
        ensemble: Any = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        progress: bool = False,
    ) -> None:
        check_space(V)
        members = Members(V.comm, ensemble)
        with collectively(members.world):
            members.check(ensemble)
            power = arguments.power("s", s)
            arguments.check_rule(quadrature, power)
            arguments.check_options(solver_parameters, options_prefix)
            tol, groups = arguments.tolerance(tol), arguments.group_count(groups, V.comm.size)
            compress, progress = flag("compress", compress), flag("progress", progress)
            conditions, null_vectors = check_conditions(V, bcs), check_nullspace(V, nullspace)
            forms = Forms(V, coefficient, reaction, form, mass)
            options = Options(solver_parameters, options_prefix)
            arguments.check_preconditioners(options)
        if members.world.size > 1:
            plain = {"s": power, "tol": tol, "groups": groups, "compress": compress}
            rule = None if quadrature is None else (len(quadrature), f"{quadrature.shifts[-1]:.10e}")
            places = None if conditions is None else [bc.sub_domain for bc in conditions]
            require_same(
                members.world,
                {
                    **plain,
                    "quadrature": rule,
                    "bcs": places,
                    "nullspace": (len(null_vectors.vectors), null_vectors.constant),
                },
            )
            require_same(V.comm, {**forms.summary(), "solver_parameters": options.summary()})
        with stop_annotating(), collectively(members.across):
            system = System(forms, Boundary(V, conditions), null_vectors)
        shifts = 1 if power.is_integer() else len(quadrature) if quadrature is not None and not compress else None
        self._calculus = Calculus(system, members, tol, groups, shifts, options, progress)
        self._s, self._make_map = s, MapMaker(members, quadrature, compress)
        self._binding = Binding(self._calculus, partial(self._make_map, "apply"), s)
        petsctools.cite("SalgadoSawyer")

    def solve(self, f: Any, out: fd.Function | None = None) -> fd.Function:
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
        return self._run("solve", {}, f, out)

    def apply(self, u: Any, out: fd.Function | None = None) -> fd.Function:
        """Return :math:`L^s (u - w)`, with :math:`w` the lifting. It inverts :meth:`solve`, and takes the same data."""
        return self._run("apply", {}, u, out)

    def resolvent(self, tau: Any) -> Step:
        r"""Return ``step(f, out=None)``, the implicit Euler step :math:`(I + \tau L^s)^{-1} f`.

        Parameters
        ----------
        tau : float, Constant or Function on ``"R"``
            The step size, at least 0. It is read at every step.
        """
        self._make_map("resolvent", self._s, tau)

        def step(f: Any, out: fd.Function | None = None) -> fd.Function:
            return self._run("resolvent", {"time": tau}, f, out)

        return step

    def propagator(self, t: Any) -> Step:
        r"""Return ``step(u0, out=None)``, the exact step :math:`e^{-t L^s} u_0`, to ``tol`` times the norm of ``u0``.

        Parameters
        ----------
        t : float, Constant or Function on ``"R"``
            The step size, at least 0. It is read at every step.
        """
        self._make_map("propagator", self._s, t)

        def step(u0: Any, out: fd.Function | None = None) -> fd.Function:
            return self._run("propagator", {"time": t}, u0, out)

        return step

    def solve_many(self, f: Any, powers: Iterable[Any]) -> list[fd.Function]:
        """Return :math:`L^{-p} f` for each ``p`` in ``powers``, from one shared set of shifted solves."""
        with self._checks():
            if not arguments.is_sequence(powers):
                raise TypeError("powers must be a list of numbers; for one power, use solve")
            given = list(powers)
            values = [arguments.power("powers", each) for each in given]
        require_same(self._calculus.members.world, {"powers": values})
        return self._run_many("solve_many", f, given, lambda source: inverse_powers(self._calculus, source, values))

    def extension(self, f: Any, y: Any) -> fd.Function | list[fd.Function]:
        r"""Return the Caffarelli–Silvestre extension of :math:`u = L^{-s} f` at the height ``y``, for ``s < 1``.

        .. math:: U(y) = \frac{2}{\Gamma(s)} \Big(\frac{y\sqrt{L}}{2}\Big)^s K_s(y\sqrt{L})\, u

        Parameters
        ----------
        f
            As for :meth:`solve`.
        y : float or list of float
            At least 0. A list gives a list. The error is at most ``tol`` times the norm of :math:`u`.
        """
        s, several = self._make_map("apply", self._s).s, arguments.is_sequence(y)
        with self._checks():
            if s >= 1:
                raise ValueError(f"the extension exists for s below 1, but s is {s}")
            given = list(y) if several else [y]
            heights = [arguments.non_negative("y", each) for each in given]
        require_same(self._calculus.members.world, {"y": heights})
        results = self._run_many(
            "extension", f, [self._s, *given], lambda source: extensions(self._calculus, source, s, heights)
        )
        return results if several else results[0]

    def __call__(self, u: Any) -> Any:
        """Return :math:`L^s u` as a UFL operand. Solve with :data:`MATFREE_PARAMETERS`."""
        with self._checks():
            operand = check_operand(u, self._calculus.system.forms)
        binding = self._binding
        return FractionalOperand(
            operand, *binding.functions, function_space=binding.calculus.system.V, operator_data=binding
        )

    @property
    def quadrature(self) -> Rule:
        """The rule that :meth:`solve` uses, after compression, with ``shifts``, ``weights``, a length and a call.

        For ``s > 1`` it is the rule for the part of ``s`` in ``(0, 1]``; whole inversions follow it.
        """
        function, calculus = self._make_map("solve", self._s).function, self._calculus
        with calculus.aside():
            return cast(Rule, calculus.engine.plan(function, calculus.tol, calculus.stats).rule)

    @property
    def groups(self) -> int:
        """The number of groups that the mesh's communicator is split into."""
        return cast(int, self._calculus.groups)

    @property
    def stats(self) -> Stats:
        """What the last call cost. It prints as a table."""
        return self._calculus.stats

    def destroy(self) -> None:
        """Free the matrices and solvers now, on all ranks together. A later call builds them again."""
        self._calculus.release()

    def __enter__(self) -> SpectralFractionalLaplacian:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()

    def _checks(self) -> AbstractContextManager[None]:
        return collectively(self._calculus.members.world)

    def _run(self, kind: str, step_size: dict[str, Any], f: Any, out: fd.Function | None) -> fd.Function:
        calculus, parameters = self._calculus, {"s": self._s, **step_size}
        operation = self._make_map(kind, **parameters)
        with self._checks():
            arguments.check_out(out, calculus.system.V)
            source = check_source(operation.argument, f, calculus.system.forms)
        with calculus.call():
            values = operation(calculus, source)
        if not annotate_tape():
            return calculus.system.function(values, out)
        block = FracLapBlock(Evaluation(calculus, partial(self._make_map, kind), parameters, source), kind)
        result = calculus.system.function(values, out)
        block.add_output(result.create_block_variable())
        return result

    def _run_many(
        self, name: str, f: Any, numbers: list[Any], compute: Callable[[Any], list[Array]]
    ) -> list[fd.Function]:
        calculus = self._calculus
        with self._checks():
            source = check_source("f", f, calculus.system.forms)
        with calculus.call():
            results = [calculus.system.function(values) for values in compute(source)]
        if annotate_tape():
            parameters = {str(index): number for index, number in enumerate(numbers)}
            UntapedBlock(name, Evaluation(calculus, self._make_map, parameters, source).dependencies, results)
        return results


FracLap = SpectralFractionalLaplacian
