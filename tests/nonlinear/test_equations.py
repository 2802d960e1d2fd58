"""Every row of the table of equations against its twin, in other units, after other uses, and against dense algebra."""

import random

import firedrake as fd
import numpy as np
import pytest
from kits import DenseKit, Kit, TwinKit, Units, UsedKit
from oracle import CAN_FACTOR
from problems import DENSE, PROBLEMS

pytestmark = pytest.mark.timeout(250)

EXACT = {"snes_rtol": 1e-12}  # a used solver may have kept another preconditioner, and so takes another path
STAND_IN = {"fractional_method": "stand_in"}
UNITS = ["field", "equation", "length", "time", "offset"]
LONGEST = ("operator_that_reads_the_unknown", "porous_medium_with_a_pressure")
ON_TWO_RANKS = [
    "stokes",
    "multiplier_before_the_field",
    "bounds_on_a_split",
    "bulk_and_surface",
    "null_space_on_a_sphere",
]
WITH_STAND_IN = ["stokes", "multiplier_before_the_field", "obstacle", "pressure_as_a_negative_power"]


def run(name, kit):
    PROBLEMS[name](kit)
    return kit.results()


def assert_close(results, expected, tolerance=1e-6):
    for own, right in zip(results, expected, strict=True):
        assert np.linalg.norm(own - right) <= tolerance * np.linalg.norm(right) and np.linalg.norm(right) > 1e-3


def draw_units(kinds, seed):
    """Each field and each equation gets its own factor."""
    rng = random.Random(str(seed))
    large, small = rng.sample([1e10, 1e-10], 2)
    options = {
        "field": {"fields": rng.choice([(large, 1.0), (large, small), (small, 1.0)])},
        "equation": {"equations": rng.choice([(large, 1.0), (large, small), (small, 1.0)])},
        "length": {"length": large},
        "time": {"time": large},
        "offset": {"offset": 1e5},
    }
    return Units(**{key: value for kind in kinds for key, value in options[kind].items()})


@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=pytest.mark.slow if each in LONGEST else []) for each in PROBLEMS]
)
def test_twin_units_and_memory(name):
    check_row(name)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[] if each in ON_TWO_RANKS else pytest.mark.slow) for each in PROBLEMS]
)
def test_a_row_on_two_ranks(name):
    check_row(name)


def check_row(name):
    meshes = []
    assert_close(run(name, Kit(meshes, s=1)), run(name, TwinKit(meshes, s=1)))
    plain = run(name, Kit(meshes, parameters=EXACT))
    assert_close(run(name, Kit(meshes, units=draw_units(UNITS, name))), plain)
    assert_close(run(name, UsedKit(meshes, parameters=EXACT)), plain, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_each_unit_alone(name):
    meshes = []
    plain = run(name, Kit(meshes))
    for kind in UNITS:
        for seed in range(2):
            assert_close(run(name, Kit(meshes, units=draw_units([kind], (name, seed)))), plain)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[] if each in WITH_STAND_IN else pytest.mark.slow) for each in PROBLEMS]
)
@pytest.mark.skipif(not CAN_FACTOR, reason="this PETSc has no parallel LU")
def test_the_stand_in_in_other_units(name):
    meshes = []
    kit = Kit(meshes, units=draw_units(UNITS, name), parameters=STAND_IN)
    assert_close(run(name, kit), run(name, Kit(meshes)))
    snes = kit.solvers[0].snes
    assert snes.getLinearSolveIterations() <= 15 * snes.getIterationNumber()


@pytest.mark.parametrize("name", DENSE)
def test_against_dense_algebra(name):
    meshes = []
    assert_close(run(name, Kit(meshes)), run(name, DenseKit(meshes)))


@pytest.mark.parallel(2)
def test_a_row_under_an_ensemble():
    ensemble, meshes = fd.Ensemble(fd.COMM_WORLD, fd.COMM_WORLD.size // 2), []
    name, alone = "cahn_hilliard", []
    shared = Kit(meshes, ensemble=ensemble, parameters=EXACT)
    results = run(name, shared)
    alone.extend(meshes)
    assert_close(results, run(name, Kit(alone)))
    assert_close(run(name, Kit(meshes, s=1, ensemble=ensemble)), run(name, TwinKit(meshes, s=1)))
    assert_close(run(name, Kit(meshes, units=draw_units(UNITS, name), ensemble=ensemble)), results)
    assert_close(run(name, UsedKit(meshes, ensemble=ensemble, parameters=EXACT)), results, 1e-9)


@pytest.mark.slow
@pytest.mark.parallel(4)
def test_a_row_under_an_ensemble_of_split_meshes():
    test_a_row_under_an_ensemble()
