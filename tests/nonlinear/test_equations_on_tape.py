"""Every row of the table of equations on the tape: against fresh runs, and against Firedrake's own gradients."""

import random

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional
from kits import Kit, TwinKit, Units, is_real
from oracle import noise
from problems import BOUNDED, PROBLEMS
from pyadjoint import Tape, get_working_tape, set_working_tape, stop_annotating
from releases import skip_on_the_previous_firedrake

pytestmark = [pytest.mark.usefixtures("tape"), pytest.mark.timeout(250)]

STEP = 1e-2
LOOPS = {"moving_boundary_data": 3, "changing_density": 3, "cahn_hilliard": 2, "irreversible_growth": 3}
ON_TWO_RANKS = ["multiplier_after_the_field", "null_space_on_a_sphere", "bounds_on_a_split"]


def rows(quick, names=PROBLEMS):
    """Those that are not ``quick`` are left to the slow tests."""
    return pytest.mark.parametrize(
        "name", [pytest.param(each, marks=[pytest.mark.slow] * (each not in quick)) for each in names]
    )


def functional(name, kit):
    PROBLEMS[name](kit)
    return kit.functional()


def direction(control, seed):
    V = control.function_space()
    return np.full(1, 0.05) if is_real(V) else 0.02 * noise(V, 50 + seed).dat.data_ro


def like(control, values):
    function = fd.Function(control.function_space())
    function.dat.data[...] = values
    return function


def check_row(name, every_control, scheduled=False, units=None):
    """At another point than the tape's. A sample of the controls gets differences, and all get a tangent."""
    if name == "bulk_and_surface":
        skip_on_the_previous_firedrake()
    meshes, tape = [], get_working_tape()
    steps = range
    if scheduled:
        tape.enable_checkpointing(Revolve(LOOPS[name], 2))
        steps = lambda count: tape.timestepper(iter(range(count)))  # noqa: E731
    kit = Kit(meshes, steps=steps, units=units)
    J = ReducedFunctional(functional(name, kit), [Control(each) for each in kit.controls.values()])
    with stop_annotating():
        controls, before = kit.controls, [each.dat.data_ro.copy() for each in (kit.part(0), *kit.controls.values())]
        moves = {key: direction(each, 0) for key, each in controls.items()}
        ways = {key: direction(each, 1) for key, each in controls.items()}
        replayed = J([like(each, each.dat.data_ro + moves[key]) for key, each in controls.items()])
        slopes = {
            key: g.dat.inner(like(controls[key], ways[key]).dat)
            for key, g in zip(controls, J.derivative(), strict=True)
        }
        if not scheduled:
            tangent = J.tlm([like(each, ways[key]) for key, each in controls.items()])
            assert tangent == pytest.approx(sum(slopes.values()), abs=1e-6 * sum(map(abs, slopes.values())))
        assert all(
            np.array_equal(a, b.dat.data_ro) for a, b in zip(before, (kit.part(0), *controls.values()), strict=True)
        )

        def fresh(key=None, step=0.0):
            changes = {each: moves[each] + step * (each == key) * ways[each] for each in controls}
            return functional(name, Kit(meshes, changes=changes, units=units))

        assert replayed == pytest.approx(fresh(), rel=1e-7)
        for key in controls if every_control else [random.Random(name).choice(sorted(controls))]:
            difference = (fresh(key, STEP) - fresh(key, -STEP)) / (2 * STEP)
            assert slopes[key] == pytest.approx(difference, rel=1e-4), key


@pytest.mark.parametrize("name", list(PROBLEMS)[::2])
def test_a_control_of_every_other_row(name):
    check_row(name, every_control=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_control(name):
    check_row(name, every_control=True)


@rows(["stokes", "bounds_on_a_split"])
def test_in_other_units(name):
    check_row(name, every_control=False, units=Units(fields=(1e-10, 1e10), equations=(1.0, 1e-10)))


@pytest.mark.parametrize("name", LOOPS)
def test_under_a_schedule(name):
    check_row(name, every_control=False, scheduled=True)


@pytest.mark.parallel(2)
@rows(ON_TWO_RANKS)
def test_on_two_ranks(name):
    check_row(name, every_control=False)


@rows(list(PROBLEMS)[1::2], [each for each in PROBLEMS if each not in BOUNDED])
def test_against_firedrakes_gradients(name):
    """Firedrake tapes no bounds."""
    meshes, gradients = [], []
    for kind in Kit, TwinKit:
        with set_working_tape(Tape()):
            kit = kind(meshes, s=1)
            value = functional(name, kit)
            controls = [Control(each) for key, each in kit.controls.items() if key != "s"]
            gradients.append([each.dat.data_ro.copy() for each in ReducedFunctional(value, controls).derivative()])
    for own, theirs in zip(*gradients, strict=True):
        assert np.linalg.norm(own - theirs) <= 1e-6 * np.linalg.norm(theirs)
