"""The tape check: a replay gives a fresh run's value, and gradients and tangents give its differences."""

import firedrake as fd
import pytest
from checkpoint_schedules import Revolve
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from oracle import noise
from pyadjoint import get_working_tape, stop_annotating

STEP = 1e-4


def rough(space, seed, mean=1.0, spread=0.1):
    """A Function or Cofunction, or a taped float if ``space`` is ``float``."""
    if space is float:
        return AdjFloat(mean + spread * (seed % 3 + 1) / 2)
    field = fd.Function(space)
    for index, dat in enumerate(field.dat):
        part = space[index] if len(space) > 1 else space
        if part.ufl_element().family() == "Real":
            dat.data[...] = float(rough(float, seed, mean, spread))
        else:
            dat.data[...] = mean + spread * noise(part, seed + 100 * index).dat.data_ro
    return field


def dot(first, second):
    return first * second if isinstance(first, float) else first.dat.inner(second.dat)


def moved(point, direction, step):
    if isinstance(point, float):
        return AdjFloat(point + step * direction)
    result = fd.Function(point.function_space())
    for into, start, change in zip(result.dat, point.dat, direction.dat, strict=True):
        into.data[...] = start.data_ro + step * change.data_ro
    return result


def values(control):
    return [float(control)] if isinstance(control, float) else [dat.data_ro.tolist() for dat in control.dat]


def square_of(control):
    """A term that gives each control a gradient, so that a lost one does not show as a missing one."""
    if isinstance(control, float):
        return control**2
    if isinstance(control, fd.Cofunction):
        return fd.assemble(fd.action(control, rough(control.function_space().dual(), 7)))
    return fd.assemble(fd.inner(control, control) * fd.dx)


def check_tape(model, spaces, steps=0, hessian=False):
    """``model(loop, *controls)`` is a number. With ``steps``, its loop of that length follows a schedule."""

    def run(controls, loop=range):
        # Firedrake has no Hessian of an action.
        beside = sum(square_of(each) for each in controls if not (hessian and isinstance(each, fd.Cofunction)))
        return model(loop, *controls) + beside

    def fresh(step=0.0, only=None):
        return run([moved(*pair, step * (only in (None, i))) for i, pair in enumerate(zip(at, ways, strict=True))])

    tape = get_working_tape()
    with stop_annotating():
        controls, at = ([rough(space, seed + i) for i, space in enumerate(spaces)] for seed in (0, 10))
        ways = [rough(space, 20 + i, 0.5, 0.5) for i, space in enumerate(spaces)]
        value = fresh()
        slopes = [(fresh(STEP, i) - fresh(-STEP, i)) / (2 * STEP) for i in range(len(spaces))]
    if steps:
        tape.enable_checkpointing(Revolve(steps, 2))
    marks = [Control(each) for each in controls]
    J = ReducedFunctional(run(controls, (lambda n: tape.timestepper(iter(range(n)))) if steps else range), marks)
    with stop_annotating():
        before = list(map(values, controls))
        assert J(at) == pytest.approx(value, rel=1e-9)
        assert list(map(dot, J.derivative(), ways)) == pytest.approx(slopes, rel=1e-5)
        if not steps:
            assert J.tlm(ways) == pytest.approx(sum(slopes), rel=1e-5)
        if hessian:
            curvatures, ends = list(map(dot, J.hessian(ways), ways)), []
            for step in STEP, -STEP:
                J([moved(*pair, step) for pair in zip(at, ways, strict=True)])
                ends.append(list(map(dot, J.derivative(), ways)))
            assert curvatures == pytest.approx([(a - b) / (2 * STEP) for a, b in zip(*ends, strict=True)], rel=1e-5)
        assert list(map(values, controls)) == before
