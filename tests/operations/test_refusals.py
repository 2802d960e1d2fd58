import copy
import math
import pickle

import cases
import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, FunctionSpace, as_matrix, dx, grad, inner
from oracle import AMG, Dense, gather, noise, square

from firedrake_fraclap import BesselQuadrature, FracLap


class Things:
    def __init__(self):
        self.V, self.other = square(12), square(12)
        self.mesh, (self.u, self.v, self.x) = self.V.mesh(), cases.symbols(self.V)
        self.laplace = inner(grad(self.u), grad(self.v)) * dx
        self.vectors = fd.VectorFunctionSpace(self.mesh, "CG", 1)

    def holding(self, value):
        function = Function(self.V).assign(1)
        function.dat.data[5] = value
        return function


@pytest.fixture(scope="module")
def things():
    return Things()


ARGUMENTS = [
    *((lambda t, s=s: {"s": s}, ValueError, "^s ") for s in (0, -0.5, math.nan, math.inf, 20.5)),
    *((lambda t, s=s: {"s": s}, TypeError, "^s ") for s in ("0.5", None, 0.5j, True, [0.5])),
    (lambda t: {"s": Constant([0.5, 0.5])}, ValueError, "scalar"),
    (lambda t: {"s": t.holding(1)}, TypeError, '"R"'),
    (lambda t: {"s": 0.5 + t.x[0] / 4}, TypeError, "not a field"),
    *((lambda t, tol=tol: {"tol": tol}, ValueError, "^tol ") for tol in (0, 0.1, 1e-11, math.nan)),
    (lambda t: {"V": t.mesh}, TypeError, "function space"),
    (lambda t: {"V": t.V.dual()}, TypeError, "function space"),
    (lambda t: {"V": t.V * t.V}, ValueError, "mixed"),
    (lambda t: {"V": t.vectors.sub(0)}, ValueError, "collapse"),
    (lambda t: {"V": FunctionSpace(t.mesh, "R", 0)}, ValueError, '"R"'),
    (lambda t: {"V": fd.RestrictedFunctionSpace(t.V, boundary_set=[1])}, ValueError, "restricted"),
    *(
        (lambda t, element=element: {"V": FunctionSpace(t.mesh, *element)}, ValueError, "conforming.*form")
        for element in (("DG", 1), ("CR", 1), ("RT", 1), ("N1curl", 1), ("Morley", 2))
    ),
    (
        lambda t: {"V": FunctionSpace(fd.ExtrudedMesh(t.mesh, 2), "CG", 1, vfamily="DG", vdegree=1)},
        ValueError,
        "conforming",
    ),
    (lambda t: {"coefficient": -1}, ValueError, "negative"),
    (lambda t: {"coefficient": 0}, ValueError, "singular"),
    (lambda t: {"coefficient": math.nan}, ValueError, "coefficient"),
    (lambda t: {"coefficient": "1"}, TypeError, "coefficient"),
    (lambda t: {"coefficient": t.holding(-0.9) ** 3 - 0.5}, ValueError, "negative"),
    (lambda t: {"coefficient": t.holding(math.inf)}, ValueError, "coefficient.*NaN"),
    (lambda t: {"coefficient": fd.sqrt(t.x[0] - 2)}, ValueError, "coefficient.*NaN"),
    (lambda t: {"coefficient": [[1, 0.5], [0, 1]]}, ValueError, "unsymmetric"),
    (lambda t: {"coefficient": as_matrix([[1, t.x[0]], [0, 1]])}, ValueError, "unsymmetric"),
    (lambda t: {"coefficient": as_matrix([[1, 1.1 * t.x[0]], [1.1 * t.x[0], 1]])}, ValueError, "indefinite"),
    (lambda t: {"coefficient": t.x}, ValueError, "shape"),
    (lambda t: {"coefficient": Function(t.other)}, ValueError, "another mesh"),
    (lambda t: {"reaction": Constant(math.nan)}, ValueError, "reaction.*NaN"),
    (lambda t: {"reaction": t.v}, ValueError, "test or trial"),
    (lambda t: {"form": t.laplace + t.u.dx(0) * t.v * dx}, ValueError, "`form` is unsymmetric"),
    (lambda t: {"form": -t.laplace}, ValueError, "indefinite"),
    (lambda t: {"form": t.v * dx}, ValueError, "bilinear"),
    (lambda t: {"form": t.u}, TypeError, "bilinear"),
    (lambda t: {"form": t.laplace, "reaction": 1}, ValueError, "replaces"),
    (lambda t: {"mass": -t.u * t.v * dx}, ValueError, "mass"),
    (lambda t: {"mass": t.u * t.v * dx - 1e-3 * t.laplace}, ValueError, "mass"),
    (lambda t: {"mass": t.laplace, "bcs": None}, ValueError, "mass"),
    (lambda t: {"mass": (t.u + t.u.dx(0) / 100) * t.v * dx}, ValueError, "`mass` is unsymmetric"),
    (lambda t: {"bcs": "left"}, ValueError, "bcs"),
    (lambda t: {"bcs": [1, 2]}, TypeError, "DirichletBC"),
    (lambda t: {"bcs": DirichletBC(t.V, 0, 9)}, ValueError, "9"),
    (lambda t: {"bcs": DirichletBC(t.V, 0, (1, 9))}, ValueError, "9"),
    (lambda t: {"bcs": DirichletBC(t.V, 0, "top")}, ValueError, "top"),
    (lambda t: {"bcs": DirichletBC(t.other, 0, 1)}, ValueError, "another space"),
    (lambda t: {"bcs": DirichletBC(t.V, Constant(math.nan), 1)}, ValueError, "bcs.*NaN"),
    (lambda t: {"nullspace": [t.holding(1)]}, TypeError, "VectorSpaceBasis"),
    (lambda t: {"nullspace": fd.VectorSpaceBasis([t.holding(2)]), "bcs": None}, ValueError, "nullspace"),
    (lambda t: {"quadrature": BesselQuadrature(0.25, 1, 5)}, ValueError, "made for s = 0.25"),
    (lambda t: {"quadrature": 5}, TypeError, "quadrature"),
    (lambda t: {"compress": "no"}, TypeError, "compress"),
    (lambda t: {"groups": 2}, ValueError, "groups"),
    (lambda t: {"groups": 0}, ValueError, "groups"),
    (lambda t: {"groups": 1.0}, TypeError, "groups"),
    (lambda t: {"ensemble": fd.COMM_WORLD}, TypeError, "Ensemble"),
    (lambda t: {"solver_parameters": "lu"}, TypeError, "solver_parameters"),
    (lambda t: {"solver_parameters": {"pc_type": "nonsense"}}, ValueError, "solver_parameters"),
    (lambda t: {"options_prefix": 3}, TypeError, "options_prefix"),
]


@pytest.mark.parametrize(("arguments", "error", "words"), ARGUMENTS)
def test_bad_arguments(things, arguments, error, words):
    with pytest.raises(error, match=words):
        FracLap(**{"V": things.V, "s": 0.5, **arguments(things)}).solve(1.0)


@pytest.mark.parametrize("solver", [None, AMG, {"pc_type": "lu"}, {"ksp_type": "gmres", "pc_type": "ilu"}])
@pytest.mark.parametrize("reaction", [-20.5, -45.0, -300.0])
def test_an_indefinite_operator(things, reaction, solver):
    with pytest.raises(ValueError, match="indefinite"):
        FracLap(things.V, 0.5, reaction=reaction, solver_parameters=solver).solve(1.0)


def test_a_null_space_that_was_not_given(solver):
    V, arguments, _ = cases.CASES["free_elasticity"]()
    with pytest.raises(ValueError, match="nullspace"):
        FracLap(V, 0.5, form=arguments["form"], bcs=None, solver_parameters=solver).solve(Function(V))


def test_a_strong_condition_on_a_discontinuous_space():
    V, arguments, _ = cases.CASES["interior_penalty"]()
    with pytest.raises(ValueError, match="weakly"):
        FracLap(V, 0.5, bcs=DirichletBC(V, 0, 1), **arguments)


def test_a_complex_build(things, monkeypatch):
    monkeypatch.setattr("firedrake_fraclap.discretisation.forms.complex_mode", True)
    with pytest.raises(ValueError, match="real build"):
        FracLap(things.V, 0.5)


def test_a_result_beyond_floating_point():
    with pytest.raises(ValueError, match="unit of length"):
        FracLap(FunctionSpace(fd.IntervalMesh(5, 1e-12), "CG", 1), 19.5).solve(1.0)
    with pytest.raises(ValueError, match="scale the data"):
        FracLap(FunctionSpace(fd.IntervalMesh(5, 1e6), "CG", 1), 5).solve(1e290)


DATA = [
    (lambda t: t.holding(math.nan), ValueError, "NaN"),
    (lambda t: t.holding(math.inf) * t.x[0], ValueError, "NaN"),
    (lambda t: math.nan * t.x[0], ValueError, "NaN"),
    (lambda t: fd.ln(t.x[0] - 2), ValueError, "NaN"),
    (lambda t: math.inf, ValueError, "finite"),
    (lambda t: t.x, ValueError, "shape"),
    (lambda t: Function(t.vectors), ValueError, "shape"),
    (lambda t: Function(t.other), ValueError, "another mesh"),
    (lambda t: fd.SpatialCoordinate(t.other.mesh())[0], ValueError, "another mesh"),
    (lambda t: fd.TestFunction(t.other) * dx, ValueError, "own space"),
    (lambda t: fd.Cofunction(t.other.dual()), ValueError, "own space"),
    (lambda t: t.laplace, ValueError, "linear in TestFunction"),
    (lambda t: t.x[0] * dx, ValueError, "linear in TestFunction"),
    (lambda t: t.v, ValueError, "test or trial"),
    (lambda t: np.ones(t.V.dim()), TypeError, "must be a Function"),
    (lambda t: "1", TypeError, "must be a Function"),
    (lambda t: None, TypeError, "must be a Function"),
    (lambda t: 1j, TypeError, "real"),
]


@pytest.mark.parametrize(("data", "error", "words"), DATA)
def test_bad_data_leaves_out_alone(things, data, error, words):
    A, out = FracLap(things.V, 0.5), noise(things.V)
    for call in A.solve, A.apply, A.resolvent(1.0), A.propagator(1.0):
        with pytest.raises(error, match=words):
            call(data(things), out=out)
    assert np.array_equal(gather(out), gather(noise(things.V)))


def test_bad_arguments_of_the_calls(things):
    A = FracLap(things.V, 0.5)
    calls = [
        (lambda: A.solve(1, out=Function(things.other)), ValueError, "^out"),
        (lambda: A.solve(1, out=fd.Cofunction(things.V.dual())), TypeError, "^out"),
        (lambda: A.resolvent(-1e-9), ValueError, "^tau "),
        (lambda: A.propagator(Constant(-1)), ValueError, "^t "),
        (lambda: A.propagator(math.inf), ValueError, "^t "),
        (lambda: A.solve_many(1, 0.5), TypeError, "^powers"),
        (lambda: A.solve_many(1, [0.5, 0]), ValueError, "^powers"),
        (lambda: A.extension(1, [1, -1]), ValueError, "^y "),
        (lambda: FracLap(things.V, 1.0).extension(1, 1), ValueError, "below 1"),
        (lambda: A(things.x), ValueError, "shape"),
        (lambda: A(things.u**2), ValueError, "linear in its trial"),
        (lambda: A(things.u + 1), ValueError, "linear in its trial"),
        (lambda: A(things.v), ValueError, "test function"),
    ]
    for call, error, words in calls:
        with pytest.raises(error, match=words):
            call()


def test_values_that_turn_bad_are_refused_until_they_are_mended(things):
    s, kappa, tau, f = Constant(0.5), Constant(1.0), Constant(0.1), noise(things.V)
    step, oracle = FracLap(things.V, s, coefficient=kappa).resolvent(tau), Dense(things.V)
    for constant in s, kappa, tau:
        good = float(constant)
        for bad in -1.0, -1.0, math.nan:
            constant.assign(bad)
            with pytest.raises(ValueError):
                step(f)
        constant.assign(good)
        assert oracle.error(step(f), oracle.resolvent(0.5, 0.1, f)) <= 1e-8


def test_a_rule_is_tied_to_its_power(things):
    s = Constant(0.5)
    A = FracLap(things.V, s, quadrature=BesselQuadrature(0.5, 2, 20))
    s.assign(0.6)
    with pytest.raises(ValueError, match="made for s"):
        A.solve(1.0)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickle.dumps])
def test_an_operator_cannot_be_copied(things, duplicate):
    A = FracLap(things.V, 0.5)
    with pytest.raises(TypeError, match="cannot be copied or pickled.*make a new one"):
        duplicate(A)
    assert fd.errornorm(A.solve(1.0), copy.copy(A).solve(1.0)) == 0
