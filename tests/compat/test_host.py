"""The patches cost a program that does not need them nothing, and leave its tape as Firedrake would make it."""

import gc

import firedrake as fd
import pytest
from checkpoint_schedules import SingleMemoryStorageSchedule
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from oracle import square

from firedrake_fraclap import FracLap

pytestmark = pytest.mark.usefixtures("tape")


@pytest.fixture
def searches(monkeypatch):
    """The generations of objects that were searched. No collection moves any meanwhile, or may be asked for."""
    seen, get_objects = [], gc.get_objects
    monkeypatch.setattr(gc, "get_objects", lambda generation=None: seen.append(generation) or get_objects(generation))
    monkeypatch.setattr(gc, "collect", lambda *_: pytest.fail("a collection was forced"))
    gc.disable()
    yield seen
    gc.enable()


def test_boundary_data_on_the_space_of_a_component_starts_no_search(searches):
    V = fd.VectorFunctionSpace(square(3).mesh(), "CG", 1)
    bcs, u = (
        [fd.DirichletBC(V.sub(0), fd.Function(V.sub(0)).assign(1.0), 1), fd.DirichletBC(V.sub(1), 0, 1)],
        fd.Function(V),
    )
    FracLap(V, 0.5, bcs=bcs).resolvent(0.1)(u, out=u)
    assert searches == []


def test_a_component_of_a_new_vector_is_found_among_the_young_objects_and_once(searches):
    V = fd.VectorFunctionSpace(square(3).mesh(), "CG", 1)
    for _ in range(3):
        load = fd.Cofunction(V.dual())
        for index in 0, 1, 0:
            load.sub(index).zero()
    assert searches == [0, 0, 0]


def test_a_component_whose_vector_is_gone_is_searched_for_once(searches):
    V = fd.VectorFunctionSpace(square(3).mesh(), "CG", 1)
    orphan = fd.Cofunction(V.dual().sub(0), val=fd.op2.DatView(fd.Function(V).dat, 0))
    for _ in range(3):
        orphan.zero()
    assert searches == [0, 1, 2]


def test_the_tagged_block_of_an_interpolation_in_place_has_the_function_as_its_output(tape):
    u = fd.Function(square(2)).assign(1.0)
    u.interpolate(fd.sin(u), ad_block_tag="step")
    (block,) = tape.get_blocks(tag="step")
    assert block is tape.get_blocks()[-1] and block.get_outputs() == [u.block_variable]


@pytest.mark.parametrize("schedule", [None, SingleMemoryStorageSchedule])
def test_a_loop_in_place_keeps_one_field_for_each_step(tape, schedule):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    m, u = fd.Function(V, val=[1.5]), fd.Function(V, val=[1.0])
    if schedule:
        tape.enable_checkpointing(schedule())
    for _ in tape.timestepper(iter(range(6))):
        u.interpolate(u * m)
    J = ReducedFunctional(fd.assemble(u * dx), Control(m))
    assert J.derivative().dat.data_ro[0] == pytest.approx(6 * 1.5**5) and J(m) == pytest.approx(1.5**6)
    outputs = [each.checkpoint for block in tape.get_blocks() for each in block.get_outputs()]
    assert sum(isinstance(each, fd.Function) for each in outputs) <= 6
