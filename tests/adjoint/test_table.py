"""The manual's table of derivatives, cell by cell, against fresh untaped runs and their differences."""

import itertools
import random

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import (
    MixedCheckpointSchedule,
    Revolve,
    SingleDiskStorageSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, enable_disk_checkpointing, pause_disk_checkpointing
from oracle import gather, noise, square
from pyadjoint import get_working_tape, stop_annotating

from firedrake_fraclap import FracLap

pytestmark = [pytest.mark.usefixtures("tape"), pytest.mark.timeout(200)]

STEPS = 3
CALLS = {
    "solve": lambda A, t, f, out: A.solve(f, out=out),
    "apply": lambda A, t, f, out: out.assign(0.05 * A.apply(f)),
    "resolvent": lambda A, t, f, out: A.resolvent(t)(f, out=out),
    "propagator": lambda A, t, f, out: A.propagator(t)(f, out=out),
    "phi": lambda A, t, f, out: A.phi(2, t)(f, out=out),
    "function": lambda A, t, f, out: A.function(lambda a: np.cos(0.3 * a**0.5))(f, out=out),
    "solve_many": lambda A, t, f, out: out.assign(sum(A.solve_many(f, [0.3, 5 * t, 1.2])[:2])),
    "extension": lambda A, t, f, out: out.assign(sum(A.extension(f, [t, 0, 0.3]))),
    "operand": lambda A, t, f, out: FracLap(out.function_space(), 1, tol=1e-10).solve(A(f), out=out),
}
CONTROLS = ["data", "cofunction", "s", "time", "coefficient", "reaction", "boundary", "boundary expression", "mass"]
SCHEDULES = {
    "none": None,
    "revolve": lambda: Revolve(STEPS, 2),
    "mixed": lambda: MixedCheckpointSchedule(STEPS, 2, storage=StorageType.RAM),
    "memory": SingleMemoryStorageSchedule,
}
NO_EFFECT = {
    *itertools.product(["solve", "apply", "function", "operand"], ["time"]),
    *itertools.product(["phi", "function"], ["boundary", "boundary expression"]),
    ("solve_many", "s"),
    ("operand", "cofunction"),
}


def start(V):
    R = fd.FunctionSpace(V.mesh(), "R", 0)
    values = {name: noise(V, seed) for seed, name in enumerate(["data", "coefficient", "boundary", "mass"])}
    for name in "coefficient", "mass":
        values[name].dat.data[:] = 1 + 0.1 * values[name].dat.data_ro
    values["cofunction"] = fd.assemble(noise(V, 7) * fd.TestFunction(V) * dx)
    numbers = {"s": 0.6, "time": 0.1, "reaction": 3.0, "boundary expression": 0.7}
    return values | {name: fd.Function(R, val=number) for name, number in numbers.items()}


def model(V, call, control, m, steps=range):
    x, u = fd.SpatialCoordinate(V.mesh()), fd.Function(V)
    bcs = [fd.DirichletBC(V, m["boundary"], (1, 3)), fd.DirichletBC(V, m["boundary expression"] ** 2 * (1 + x[0]), 3)]
    mass = m["mass"] * fd.TrialFunction(V) * fd.TestFunction(V) * dx if control == "mass" else None
    A = FracLap(V, m["s"], coefficient=m["coefficient"] ** 2, reaction=m["reaction"], bcs=bcs, mass=mass, tol=1e-10)
    for step in steps(STEPS):
        first = m["cofunction"] if control == "cofunction" else m["data"] + 0.2 * m["data"] ** 2
        CALLS[call](A, m["time"], u if step else first, u)
    return fd.assemble((u - x[0]) ** 2 * dx)


def cells():
    """All of them, but only a seeded sample of the scheduled ones is quick."""
    rng = random.Random(0)
    for call, control in itertools.product(CALLS, CONTROLS):
        if (call, control) not in NO_EFFECT:
            quick = rng.choice(["none", "none", "revolve", "mixed"])
            for schedule in "none", "revolve", "mixed":
                yield pytest.param(call, control, schedule, marks=[] if schedule == quick else pytest.mark.slow)


def check_cell(call, control, schedule):
    tape, V = get_working_tape(), square(4)
    with stop_annotating():
        m, h = start(V), 1e-3
        point, direction = m[control].copy(deepcopy=True), m[control].copy(deepcopy=True)
        point.dat.data[:] *= 1.1
        direction.dat.data[:] *= np.cos(np.arange(direction.dat.data_ro.size))

        def fresh(step):
            moved = point.copy(deepcopy=True)
            moved.dat.data[:] += step * direction.dat.data_ro
            return model(V, call, control, m | {control: moved})

        behind, value, ahead = fresh(-h), fresh(0), fresh(h)
    before = {name: gather(each) for name, each in m.items()}
    if SCHEDULES[schedule]:
        tape.enable_checkpointing(SCHEDULES[schedule]())
    J = ReducedFunctional(model(V, call, control, m, lambda n: tape.timestepper(iter(range(n)))), Control(m[control]))

    def along(gradient):
        products = gradient.dat.data_ro.ravel() @ direction.dat.data_ro.ravel()
        return products if direction.ufl_element().family() == "Real" else V.comm.allreduce(products)

    assert J(point) == pytest.approx(value, rel=1e-9)
    slope = pytest.approx((ahead - behind) / (2 * h), rel=1e-4, abs=1e-8 * value)
    if control == "mass" or (call, control) == ("function", "s"):
        with pytest.raises(NotImplementedError, match="no derivative.*; use"):
            J.derivative()
        return
    assert along(J.derivative()) == slope and abs(ahead - behind) > 1e-7 * h * value
    if schedule in ("revolve", "mixed"):
        with pytest.raises(NotImplementedError, match="enable_checkpointing"):
            J.tlm(direction)
    elif schedule == "none":
        assert J.tlm(direction) == slope
        if control in ("data", "cofunction") and call != "operand":
            curvature = (ahead - 2 * value + behind) / h**2
            assert along(J.hessian(direction)) == pytest.approx(curvature, rel=1e-3, abs=1e-5 * value)
        else:
            with pytest.raises(NotImplementedError, match="second derivative"):
                J.hessian(direction)
    assert all(np.array_equal(gather(each), before[name]) for name, each in m.items())


@pytest.mark.parametrize(("call", "control", "schedule"), list(cells()))
def test_a_cell(call, control, schedule):
    check_cell(call, control, schedule)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "cell",
    [
        ("resolvent", "boundary", "none"),
        ("extension", "boundary expression", "none"),
        ("apply", "coefficient", "none"),
        ("phi", "s", "revolve"),
        ("solve_many", "cofunction", "mixed"),
        ("operand", "reaction", "none"),
    ],
    ids=" ".join,
)
def test_a_cell_on_two_ranks(cell):
    check_cell(*cell)


@pytest.mark.parametrize("control", ["s", "coefficient"])
def test_the_schedule_that_keeps_all_in_memory(control):
    check_cell("resolvent", control, "memory")


def test_the_schedule_that_keeps_all_on_disk(tmp_path):
    def gradient(V, scheduled):
        s = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0), val=0.5)
        if scheduled:
            get_working_tape().enable_checkpointing(SingleDiskStorageSchedule())
        u, step = fd.Function(V).assign(fd.Constant(1.0)), FracLap(V, s).resolvent(0.1)
        for _ in get_working_tape().timestepper(iter(range(5))):
            step(u, out=u)
        return ReducedFunctional(fd.assemble(u**2 * dx), Control(s)).derivative().dat.data_ro[0]

    plain = gradient(square(5), scheduled=False)
    get_working_tape().clear_tape()
    enable_disk_checkpointing(dirname=str(tmp_path))
    try:
        V = fd.FunctionSpace(fd.adjoint.checkpointable_mesh(fd.UnitSquareMesh(5, 5)), "CG", 1)
        assert gradient(V, scheduled=True) == pytest.approx(plain, rel=1e-10) and plain == pytest.approx(
            -0.1406, abs=1e-4
        )
    finally:
        pause_disk_checkpointing()
