"""The package without its patches, on a release that it does not know, and with upstream names missing."""

import json
from importlib import metadata

import pytest
from programs import run_python

import firedrake_fraclap

START = """
import json, sys, warnings
import pyadjoint, ufl
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import *

def outcome(job):
    "The messages of its warnings, and of its error."
    with warnings.catch_warnings(record=True) as caught, pyadjoint.set_working_tape():
        warnings.simplefilter("always")
        errors = []
        try:
            job()
        except Exception as error:
            errors = [f"{type(error).__name__}: {error}"]
        pause_annotation()
    return [str(each.message) for each in caught if each.category is RuntimeWarning] + errors

def report(*jobs, **others):
    print(json.dumps({**{job.__name__: outcome(job) for job in jobs}, **others}))

V = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
w, v = TrialFunction(V), TestFunction(V)

def solves_and_steps():
    from firedrake_fraclap import FracLap
    A = FracLap(V, 0.5, bcs=DirichletBC(V, SpatialCoordinate(V.mesh())[0], "on_boundary"))
    u = A.solve(1.0)
    assert errornorm(u, A.resolvent(0.1)(u + 0.1)) < 1e-7 < norm(u)

def an_equation():
    from firedrake_fraclap import FracLap, FractionalSolver
    A, u = FracLap(V, 0.5), Function(V)
    FractionalSolver(A(w) * v * dx == v * dx, u).solve()
    assert errornorm(A.solve(1.0), u) < 1e-6

def gradient(between=lambda u: None, space=V, loop=range):
    from firedrake_fraclap import FracLap
    continue_annotation()
    m, step = Function(space).assign(1.0), FracLap(V, 0.5).resolvent(0.1)
    for _ in loop(2):
        u = step(m.sub(0) if space.value_shape else m)
        between(u)
    J = ReducedFunctional(assemble(u * dx), Control(m))
    assert J.derivative().dat.inner(m.dat) > 0
    return J, m
"""

WITHOUT_PATCHES = """
def contents():
    modules = [each for name, each in sys.modules.items() if name.split(".")[0] in ("firedrake", "pyadjoint", "ufl")]
    classes = [each for module in modules for each in vars(module).values() if isinstance(each, type)]
    return {(id(one), name): each for one in modules + classes for name, each in vars(one).items() if callable(each)}

def in_place():
    gradient(lambda u: u.interpolate(u**2))

def in_place_again():
    in_place()

def a_schedule():
    get_working_tape().enable_checkpointing(Revolve(2, 1))
    gradient(loop=lambda steps: get_working_tape().timestepper(iter(range(steps))))

def a_component():
    gradient(space=VectorFunctionSpace(V.mesh(), "CG", 1))

def a_field():
    gradient(lambda u: Function(V * V).sub(0).assign(u))

def a_field_of_a_load():
    gradient(lambda u: Cofunction((V * V).dual()).sub(0).assign(assemble(u * v * dx)))

def left_hand_side():
    from firedrake_fraclap import FracLap
    lhs((FracLap(V, 0.5)(w) - 1) * v * dx)

before = contents()
from firedrake_fraclap import *
changed = [name for (owner, name), value in contents().items() if before.get((owner, name), value) is not value]
changed += [name for name in vars(ufl.algorithms.formtransformations.PartExtracter) if name == "external_operator"]
report(
    solves_and_steps, an_equation, gradient, in_place, in_place_again, a_schedule, a_component, a_field,
    a_field_of_a_load, left_hand_side, changed=changed,
)
"""

A_LATER_RELEASE = """
from importlib import metadata
version = metadata.version
metadata.version = lambda name: "2031.4.0" if name in ("firedrake", "pyadjoint-ad", "fenics-ufl") else version(name)
"""

MISSING = """
import firedrake
from firedrake.adjoint_utils import blocks, checkpointing
on_a_cube = FunctionSpace(UnitCubeMesh(1, 1, 1, hexahedral=True), "Q", 1)
del checkpointing.maybe_disk_checkpoint, checkpointing.DelegatedFunctionCheckpoint
del blocks.FunctionMergeBlock, blocks.SubfunctionBlock, pyadjoint.tape.CheckpointManager
del firedrake.mesh.coordinates_from_topology, firedrake.matrix_free.operators.find_sub_block
del firedrake.adjoint.covariance_operator.NoiseBackendBase, ufl.algorithms.formtransformations.PartExtracter
vars(firedrake.mg.interface).pop("assemble_prolongation_aij", None)

def a_replay():
    J, m = gradient()
    J(m)

def a_field():
    gradient(lambda u: Function(V * V).sub(0).assign(u))

def marking():
    from firedrake_fraclap import FracLap
    FracLap(V, 0.5).estimate(1.0).mark()

def a_sample():
    from firedrake_fraclap import MaternCovariance
    assert norm(MaternCovariance(V, 1.0, 0.8, boundary="natural").sample()) > 0

def a_sample_on_hexahedra():
    from firedrake_fraclap import MaternCovariance
    MaternCovariance(on_a_cube, 1.0, 9.0)

def a_covariance():
    del firedrake.adjoint.covariance_operator.CovarianceOperatorBase
    del sys.modules["firedrake_fraclap.covariance"]
    from firedrake_fraclap import MaternCovariance

solved = outcome(solves_and_steps)
loaded = [name for name in sys.modules if name.startswith("firedrake_fraclap.")]
report(
    an_equation, gradient, a_replay, a_field, marking, a_sample, a_sample_on_hexahedra, a_covariance,
    solves_and_steps=solved, loaded=loaded,
)
"""


def outcomes(program, **environment):
    return json.loads(run_python("-c", START + program, **environment).splitlines()[-1])


@pytest.mark.parametrize("cause", ["FRACLAP_PATCHES=0", "2031.4.0"])
def test_without_patches_only_what_needs_one_warns_and_does_so_once(cause):
    is_off = cause.startswith("FRACLAP")
    got = outcomes(("" if is_off else A_LATER_RELEASE) + WITHOUT_PATCHES, FRACLAP_PATCHES="0" if is_off else "1")
    assert set(got.pop("changed")) == (set() if is_off else {"__init__"})  # Control's, which touches no internals
    expected = {
        "in_place": "u.interpolate()",
        "a_schedule": "checkpoint schedule",
        "a_component": "w.sub(i) of a vector",
        "a_field": "write to a field",
        "a_field_of_a_load": "an assignment to a field",
        "left_hand_side": "ValueError",
    }
    assert {name for name, messages in got.items() if messages} == set(expected)
    for name, words in expected.items():
        assert [cause in message for message in got[name] if words in message] == [True], got[name]


def test_a_missing_name_stops_only_the_feature_that_needs_it():
    got = outcomes(MISSING)
    above_the_core = {"adjoint", "forms", "nonlinear", "preconditioners", "fields", "estimate", "covariance"}
    assert "firedrake_fraclap.laplacian" in got["loaded"]
    assert not {name.split(".")[1] for name in got.pop("loaded")} & above_the_core
    expected = {
        "a_replay": "maybe_disk_checkpoint",
        "a_field": "FunctionMergeBlock",
        "marking": "coordinates_from_topology",
        "a_sample_on_hexahedra": "NoiseBackendBase",
        "a_covariance": "CovarianceOperatorBase",
    }
    assert {name for name, messages in got.items() if messages} == set(expected), got
    for name, missing in expected.items():
        message = got[name][-1]
        assert missing in message and f"Firedrake {metadata.version('firedrake')}" in message


@pytest.mark.parametrize("version", ["2025.10.2", "2026.1.0.dev0"])
def test_a_firedrake_that_is_too_old_is_named(version, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: version)
    with pytest.raises(ImportError, match=f"2026.4 or later, but this is {version}"):
        firedrake_fraclap.FracLap  # noqa: B018
