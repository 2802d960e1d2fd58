"""Ways to pose and solve a row of ``problems.py``: with the package, with plain Firedrake, and with dense algebra.

A row is written in its own units. A kit may store each field in others, and scale each equation, length and time.
"""

import contextlib
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from oracle import HAS_MUMPS, PIVOTING, Dense, noise
from pyadjoint import stop_annotating

from firedrake_fraclap import FracLap, FractionalSolver


@dataclass
class Units:
    """Factors for each field and each equation, and an offset for the fields that allow one."""

    fields: tuple = (1.0, 1.0, 1.0)
    equations: tuple = (1.0, 1.0, 1.0)
    length: float = 1.0
    time: float = 1.0
    offset: float = 0.0


def is_real(V):
    return V.ufl_element().family() == "Real"


def vector_of(function):
    with function.dat.vec_ro as vector:
        return np.concatenate(function.comm.allgather(vector.array_r))


class Kit:
    """With the package. Kits that share ``meshes`` have the same numbering. ``changes`` are added to the controls."""

    def __init__(self, meshes, s=0.6, units=None, changes=None, steps=range, ensemble=None, parameters=None):
        self._parameters = parameters or {}
        self._meshes, self._s, self.units, self._changes = meshes, s, units or Units(), changes or {}
        self.steps, self._ensemble, self.controls, self.solvers = steps, ensemble, {}, []
        self.length, self.time = fd.Constant(self.units.length), fd.Constant(self.units.time)

    def mesh(self, make, *sizes, **keywords):
        if not self._meshes:
            keywords |= {"comm": self._ensemble.comm} if self._ensemble else {}
            with stop_annotating():
                mesh = make(*sizes, **keywords)
            self._meshes.extend([mesh, mesh.coordinates.dat.data_ro.copy()])
        mesh, coordinates = self._meshes
        mesh.coordinates.dat.data[:] = self.units.length * coordinates
        self.x, self.R = fd.SpatialCoordinate(mesh) / self.length, fd.FunctionSpace(mesh, "R", 0)
        self.s = self.control("s", self.R, self._s)
        return mesh

    def control(self, name, V, mean=0.0, spread=0.0):
        """A number on "R", or rough data."""
        with stop_annotating():
            function = fd.Function(V, val=float(mean)) if is_real(V) else noise(V, len(self.controls))
            if not is_real(V):
                function.dat.data[...] = mean + spread * function.dat.data_ro
            if name in self._changes:
                function.dat.data[...] += self._changes[name]
        self.controls[name] = function
        return function

    def unknown(self, W, offsets=()):
        """The fields and test functions in the row's units. Those in ``offsets`` may be stored with one."""
        self.W, self.w, count = W, fd.Function(W), len(W)
        self._scales, self.weights = (
            [fd.Constant(each) for each in given[:count]] for given in (self.units.fields, self.units.equations)
        )
        self._offsets = [
            fd.Constant(np.full(V.value_shape, self.units.offset * (i in offsets))) for i, V in enumerate(W)
        ]
        self._stored = fd.split(self.w) if count > 1 else [self.w]
        self._parts = self.w.subfunctions if count > 1 else [self.w]
        with stop_annotating():
            for i, part in enumerate(self._parts):
                part.dat.data[...] = self.units.fields[i] * self.units.offset * (i in offsets)
        self.fields = [self.read(i, each) for i, each in enumerate(self._stored)]
        tests = fd.TestFunctions(W) if count > 1 else [fd.TestFunction(W)]
        tests = [weight * test for weight, test in zip(self.weights, tests, strict=True)]
        return (self.fields, tests) if count > 1 else (self.fields[0], tests[0])

    def read(self, i, stored):
        return stored / self._scales[i] - self._offsets[i]

    def store(self, i, value):
        return (value + self._offsets[i]) * self._scales[i]

    def part(self, i):
        """The stored Function of a field."""
        return self._parts[i]

    def start(self, i, value):
        self.part(i).interpolate(self.store(i, value))

    def grad(self, u):
        return self.length * fd.grad(u)

    def operator(self, i, fixed=(), data=None, component=None, free=False, stiffness=None, nullspace=None, **keywords):
        """The weak form of ``A`` of field ``i``, as a function of the test function.

        ``fixed`` is a boundary with ``data``. By default it is all, and with ``free`` none.
        """
        V, operand = self.W[i].collapse(), self._stored[i]
        stored = self.store(i, ufl.zero(V.value_shape) if data is None else data)
        if data is self.part(i):
            stored = data
        if component is not None:
            V, operand, stored = V.sub(component).collapse(), operand[component], stored[component]
        bcs = [] if free else [fd.DirichletBC(V, stored, fixed or "on_boundary")]
        space = self.W.sub(i) if len(self.W) > 1 else self.W
        space = space if component is None else space.sub(component)
        self.inherited = [*getattr(self, "inherited", []), *((space, stored, bc.sub_domain) for bc in bcs)]
        kappa, density = keywords.get("coefficient", 1), keywords.pop("density", 1)
        trial, test = fd.TrialFunction(V), fd.TestFunction(V)
        if stiffness is not None:
            keywords["form"] = stiffness(trial, test) * fd.dx(V.mesh())
        if not isinstance(density, int):
            keywords["mass"] = density * fd.inner(trial, test) * fd.dx(V.mesh())
        stiffness = stiffness or (lambda u, v: kappa * fd.inner(fd.grad(u), fd.grad(v)))
        term = self._term(V, operand, bcs, stiffness, density, nullspace, keywords)
        factor = self._power_of_length() / self._scales[i]
        return lambda v: factor * term(v) * fd.dx(V.mesh())

    def inverse(self, i, copy, data, **keywords):
        """``A`` of field ``i`` to the power ``-s``, and an equation that makes the field ``copy`` the same."""
        V, factor = self.W[i].collapse(), self._scales[i] * self._power_of_length()
        A = FracLap(V, 0.5, bcs=fd.DirichletBC(V, factor * data, 1), tol=1e-10, ensemble=self._ensemble, **keywords)
        term = A(self._stored[i], power=-self.s) / factor
        return term, lambda q: (self.fields[copy] - term) * q * fd.dx

    def bc(self, i, data, where="on_boundary"):
        return fd.DirichletBC(self.W.sub(i) if len(self.W) > 1 else self.W, self.store(i, data), where)

    def constants(self, i):
        """The null space of the constants in one field."""
        basis = fd.VectorSpaceBasis(constant=True, comm=self.W.comm)
        others = [basis if j == i else self.W.sub(j) for j in range(len(self.W))]
        return fd.MixedVectorSpaceBasis(self.W, others) if len(self.W) > 1 else basis

    def bound(self, *values):
        """One for each field. An infinity stands for none."""
        bound = fd.Function(self.W)
        parts = bound.subfunctions if len(self.W) > 1 else [bound]
        for part, value in zip(parts, values, strict=True):
            part.dat.data[...] = np.sign(value) * fd.PETSc.INFINITY if isinstance(value, float) else 0.0
        for i, value in enumerate(values):
            if not isinstance(value, float):
                parts[i].interpolate(self.store(i, value))
        return bound

    def solver(self, F, bcs=None, floating=None, **keywords):
        """``floating`` names a field that is fixed only up to a constant, or gives its null vectors."""
        keywords["solver_parameters"] = {**self._parameters, **keywords.get("solver_parameters", {})}
        self.solvers.append(FractionalSolver(F, self.w, bcs, **keywords))
        return self.solvers[-1].solve

    def results(self):
        """The values of each field, in the row's units."""
        with stop_annotating():
            parts = [vector_of(part) for part in self._parts]
        return [each / self.units.fields[i] - self._offsets[i].values()[0] for i, each in enumerate(parts)]

    def functional(self):
        """A misfit, beside a term in each control, so that a lost gradient cannot pass for a zero."""
        terms = [
            (field - fd.Constant(np.full(field.ufl_shape, 0.3)), V)
            for field, V in zip(self.fields, self.W, strict=True)
        ]
        misfit = sum(fd.assemble(fd.inner(each, each) * fd.dx(V.mesh())) for each, V in terms)
        others = [fd.inner(m, m) * fd.dx(m.function_space().mesh()) for m in self.controls.values()]
        return misfit + 1e-3 * sum(map(fd.assemble, others))

    def _power_of_length(self):
        return self.length ** (2 * fd.Constant(self._s))

    def _term(self, V, operand, bcs, stiffness, density, nullspace, keywords):
        A = FracLap(V, self.s, bcs=bcs, nullspace=nullspace, tol=1e-10, ensemble=self._ensemble, **keywords)
        return lambda v: density * fd.inner(A(operand), v)


class UsedKit(Kit):
    """Each solver has been used before: on other scales, with other data, under bounds, and in vain."""

    def solver(self, *arguments, **keywords):
        solve = super().solver(*arguments, **keywords)
        snes, functions = self.solvers[-1].snes, [self.w, *self.controls.values()]
        before = [each.copy(deepcopy=True) for each in functions]
        box = tuple(fd.Function(self.W).assign(each) for each in (-0.01, 0.01))
        for weights, bounds, steps in ((1e10, 1e-5, 1), None, 50), ((1, 1, 1), box, 50), ((1e-8, 1e9, 1), None, 1):
            for weight, value in zip(self.weights, weights, strict=False):
                weight.assign(value)
            for control in self.controls.values():
                control.assign(1.2 * control)
            snes.setTolerances(max_it=steps)
            with contextlib.suppress(fd.ConvergenceError, ValueError, UserWarning):
                solve(bounds)
        snes.setTolerances(max_it=50)
        for function, saved in zip([*functions, *self.weights], [*before, *[1.0] * len(self.W)], strict=True):
            function.assign(saved)
        return solve


class TwinKit(Kit):
    """At ``s = 1``, with the stiffness form and Firedrake's own solver. It uses nothing of the package."""

    def solver(self, F, bcs=None, floating=None, **keywords):
        conditions = [*((bc.function_space(), bc._original_arg, bc.sub_domain) for bc in bcs or []), *self.inherited]
        exact = {
            "snes_rtol": 1e-12,
            "snes_atol": 1e-13,
            "snes_stol": 1e-12,
            **(PIVOTING if floating is not None or (len(self.W) > 1 and not HAS_MUMPS) else {}),
        }
        if any(map(is_real, self.W)):
            exact = {
                "snes_rtol": 1e-12,
                "snes_atol": 1e-13,
                "mat_type": "matfree",
                "pc_type": "none",
                "ksp_rtol": 1e-12,
            }
            exact |= {"ksp_gmres_restart": 200, "ksp_atol": 1e-16}

        def solve(bounds=None):
            parameters = exact if bounds is None else {**exact, "snes_type": "vinewtonrsls"}
            limits = {} if bounds is None else {"bounds": tuple(each.copy(deepcopy=True) for each in bounds)}
            # Firedrake has no gradient in an expression as boundary data.
            data = [fd.Function(V.collapse()).interpolate(g) if V.component is None else g for V, g, _ in conditions]
            bcs = [fd.DirichletBC(V, g, where) for (V, _, where), g in zip(conditions, data, strict=True)]
            problem = fd.NonlinearVariationalProblem(F, self.w, bcs)
            fd.NonlinearVariationalSolver(problem, solver_parameters=parameters).solve(**limits)
            if floating is not None:
                self._remove(*floating)

        return solve

    def inverse(self, i, copy, data, coefficient):
        p, self.inherited = self.fields[copy], [(self.W.sub(copy), data, 1)]
        return p, lambda q: (coefficient * fd.inner(fd.grad(p), fd.grad(q)) - self.fields[i] * q) * fd.dx

    def _remove(self, i, vectors):
        """Take away the parts along vectors that are orthogonal in L², on the tape too."""
        for vector in vectors:
            share = fd.assemble(fd.inner(self._stored[i], vector) * fd.dx) / fd.assemble(
                fd.inner(vector, vector) * fd.dx(self.W[i].mesh())
            )
            self.part(i).interpolate(self.part(i).copy(deepcopy=True) - fd.Function(self.R).assign(share) * vector)

    def _term(self, V, operand, bcs, stiffness, density, nullspace, keywords):
        return lambda v: stiffness(operand, v)


class DenseKit(TwinKit):
    """With eigenvectors for the operator, and Newton's method on differences. It runs on one rank."""

    def solver(self, F, bcs=None, floating=None, **keywords):
        bcs = [*(bcs or []), *(fd.DirichletBC(*each) for each in self.inherited)]

        def solve(bounds=None):
            marker, oracles = fd.Function(self.W), [make() for make, _, _ in self._terms]
            lower, upper = (-np.inf, np.inf) if bounds is None else map(vector_of, bounds)
            for bc in bcs:
                bc.set(marker, 1.0)
                bc.apply(self.w)

            def residual(x):
                with self.w.dat.vec_wo as vector:
                    vector.array[:] = x
                for oracle, (_, load, result) in zip(oracles, self._terms, strict=True):
                    result.dat.data[...] = oracle.apply(self._s, load).reshape(result.dat.data_ro.shape)
                return vector_of(fd.assemble(F))

            x, free, jacobian = vector_of(self.w), vector_of(marker) == 0, None
            for step in range(60):
                x = np.where(free, np.clip(x, lower, upper), x)
                r = residual(x)
                if step % 10 == 0:
                    jacobian = np.column_stack([(residual(x + 1e-6 * e) - r) / 1e-6 for e in np.eye(len(x))])
                rows = free & ~((x <= lower) & (r > 0)) & ~((x >= upper) & (r < 0))
                if np.abs(r[rows]).max() < 1e-13:
                    break
                x[rows] -= np.linalg.lstsq(jacobian[np.ix_(rows, rows)], r[rows], rcond=1e-8)[0]
            assert np.abs(residual(x)[rows]).max() < 1e-11
            if floating is not None:
                self._remove(*floating)

        return solve

    def _term(self, V, operand, bcs, stiffness, density, nullspace, keywords):
        trial, test, result = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V)
        null = len(nullspace._vecs) if nullspace else 0 if bcs else V.value_size
        mass, dx = density * fd.inner(trial, test), fd.dx(V.mesh())
        make = lambda: Dense(V, stiffness(trial, test) * dx, mass * dx, bcs, null)  # noqa: E731
        self._terms = [*getattr(self, "_terms", []), (make, density * fd.inner(operand, test) * dx, result)]
        return lambda v: density * fd.inner(result, v)
