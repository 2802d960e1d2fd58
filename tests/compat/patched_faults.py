"""For each patch, a program in plain Firedrake that returns what it gets and what is right, or NaN for an error.

Run as a script, this prints those pairs without ever importing the package.
"""

import json
import math
import warnings

import firedrake as fd
from checkpoint_schedules import Revolve
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import continue_annotation, get_working_tape, pause_annotation, set_working_tape

FAULTS = {}


def fault(patch):
    return lambda program: FAULTS.setdefault(program.__name__, (patch, program))


def run(name):
    """On a tape of its own, and on a mesh of one cell, so that every field is one number."""
    with set_working_tape():
        V = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=fd.COMM_SELF), "DG", 0)
        continue_annotation()
        try:
            return [float(each) for each in FAULTS[name][1](V, fd.Function(V, val=[2.0]))]
        except TypeError:
            return [math.nan, math.nan]
        finally:
            pause_annotation()


def slope(J, m):
    return ReducedFunctional(J, Control(m)).derivative().dat.data_ro.sum()


@fault("interpolate_in_place")
def the_first_gradient_through_an_interpolation_in_place(V, m):
    u = fd.Function(V).interpolate(m)
    return slope(fd.assemble(u.interpolate(u**2) * dx), m), 4


@fault("interpolate_in_place")
def swapping_the_fields_of_a_mixed_function(V, m):
    w = fd.Function(V * V)
    w.sub(0).assign(m)
    return w.interpolate(fd.as_vector([w[1], w[0]])).dat.data_ro[1][0], 2


@fault("interpolate_in_place")
def interpolating_in_place_on_a_subset(V, m):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2, comm=fd.COMM_SELF), "DG", 0)
    u = fd.Function(V).assign(1.0)
    return u.interpolate(u + 1, subset=fd.op2.Subset(V.mesh().cell_set, [0])).dat.data_ro.sum(), 3


@fault("cofunction_assign")
def a_replay_of_an_assignment_to_a_field_of_a_load(V, m):
    load, one = fd.Cofunction((V * V).dual()), fd.Function(V * V).assign(1.0)
    load.sub(0).assign(fd.assemble(m * fd.TestFunction(V) * dx))
    J = ReducedFunctional(fd.assemble(fd.action(load, one)) + fd.assemble(m * dx), Control(m))
    return J(fd.Function(V, val=[3.0])), 6


@fault("overwritten_tangent")
def the_tangent_of_an_overwritten_field(V, m):
    w = fd.Function(V * V)
    w.sub(0).assign(m)
    w.sub(0).assign(fd.Function(V))
    J = ReducedFunctional(fd.assemble((w[0] + m) * dx), Control(m))
    return J.tlm(fd.Function(V, val=[1.0])), 1


@fault("components")
def the_gradient_through_a_component_of_a_vector(V, m):
    w = fd.Function(fd.VectorFunctionSpace(V.mesh(), "DG", 0, dim=2)).interpolate(fd.as_vector([m, m]))
    w.interpolate(fd.as_vector([w.sub(1), w.sub(0)]))
    return slope(fd.assemble((w[0] + m) * dx), m), 2


@fault("part_as_control")
def a_field_as_a_control_is_wrong_without_a_warning(V, m):
    w = fd.Function(V * V).assign(2.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        J = fd.assemble(w.sub(0) * dx) + fd.assemble(w.sub(0) * dx)
        is_right = abs(slope(J, w.sub(0)) - 2) < 1e-12
    return is_right or any("a part of a Function" in str(each.message) for each in caught), True


def scheduled(steps=5):
    get_working_tape().enable_checkpointing(Revolve(steps, 2))
    return get_working_tape().timestepper(iter(range(steps)))


def product(first, second):
    return fd.Function(first.function_space()).interpolate(first * second)


@fault("schedules")
def a_gradient_through_what_each_step_inherits(V, m):
    u = fd.Function(V, val=[1.0])
    for _ in scheduled():
        u.assign(product(u, m))
    return slope(fd.assemble(u * dx), m), 5 * 2**4


@fault("schedules")
def a_gradient_through_data_that_only_one_later_step_reads(V, m):
    u, g = fd.Function(V, val=[1.0]), fd.Function(V, val=[3.0])
    for step in scheduled():
        u = product(u, g if step == 2 else m)
    J = fd.assemble(u * dx)
    g.dat.data[:] = 0.0
    return slope(J, m), 3 * 4 * 2**3


@fault("schedules")
def a_replay_of_a_value_that_passes_restart_points_unread(V, m):
    u = early = fd.Function(V, val=[1.0])
    for step in scheduled():
        early = product(m, m) if step == 0 else early
        u = product(u, early if step == 4 else m)
    J = ReducedFunctional(fd.assemble(u * dx), Control(m))
    J(fd.Function(V, val=[3.0]))
    return J.derivative().dat.data_ro[0], 6 * 3**5


if __name__ == "__main__":
    print(json.dumps({name: run(name) for name in FAULTS}))
