"""The table of equations. Each row poses and solves one with a kit of ``kits.py``, and a new feature adds a row."""

import firedrake as fd
import numpy as np
from firedrake import dot, dx, inner
from pyadjoint import stop_annotating

from firedrake_fraclap import FracLap

PROBLEMS, DENSE, BOUNDED = {}, [], []
ONE = fd.Constant(1.0)


def row(dense=False, bounded=False):
    def register(problem):
        PROBLEMS[problem.__name__] = problem
        DENSE.extend([problem.__name__] * dense)
        BOUNDED.extend([problem.__name__] * bounded)
        return problem

    return register


def cubic(V):
    """The unknown and the residual of the simplest nonlinear equation."""
    u = fd.Function(V)
    return u, (FracLap(V, 0.5)(u) + u**3 - 10) * fd.TestFunction(V) * dx


def lagrange(k, n=5, degree=1, **keywords):
    return fd.FunctionSpace(k.mesh(fd.UnitSquareMesh, n, n, **keywords), "CG", degree)


def python_pc(name, **options):
    return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": name, **options}


FRACTIONAL = python_pc("firedrake_fraclap.FractionalPC")


@row(dense=True)
def cubic_reaction(k):
    V = lagrange(k)
    u, v = k.unknown(V, offsets=[0])
    A = k.operator(0, coefficient=k.control("kappa", V, 1, 0.1))
    k.solver(A(v) + (u**3 - k.control("f", V, 10, 5)) * v * dx)()


@row()
def advection_and_diffusion(k):
    V = lagrange(k, 3, degree=2)
    u, v = k.unknown(V, offsets=[0])
    wind = k.control("wind", k.R, 3.0) * fd.as_vector([1, 0.5])
    local = 0.1 * inner(k.grad(u), k.grad(v)) + (dot(wind, k.grad(u)) - k.control("f", V, 3, 3)) * v
    k.solver(k.operator(0)(v) + local * dx)()


@row(dense=True)
def boundary_data(k):
    V = lagrange(k)
    u, v = k.unknown(V, offsets=[0])
    A = k.operator(0, fixed=(1, 3), data=k.control("g", V, 1, 0.3))
    k.solver(A(v) + (fd.exp(u) - 2) * v * dx)()


@row(dense=True)
def moving_boundary_data(k):
    V = lagrange(k, 4)
    (u, v), height = k.unknown(V, offsets=[0]), fd.Function(k.R)
    old, rate = fd.Function(V), k.control("rate", k.R, 0.7)
    A = k.operator(0, fixed=1, data=height * (1 + k.x[1]))
    solve = k.solver((u - old) / (0.1 * k.time) * v * dx + A(v / k.time))
    for step in k.steps(3):
        height.assign((step + 1.0) * rate)
        solve()
        old.interpolate(u)


@row()
def allen_cahn_on_quadrilaterals(k):
    V = lagrange(k, quadrilateral=True)
    u, v = k.unknown(V, offsets=[0])
    old, first = fd.Function(V), k.control("u0", V, 0.1, 0.4)
    solve = k.solver(
        ((u - old) / (0.2 * k.time) + (u**3 - u) / k.time) * v * dx + k.operator(0, free=True)(0.05 * v / k.time)
    )
    for step in k.steps(3):
        old.interpolate(u if step else first)
        solve()


@row(dense=True)
def changing_step_size(k):
    V = fd.FunctionSpace(k.mesh(fd.UnitIntervalMesh, 8), "CG", 2)
    u, v = k.unknown(V, offsets=[0])
    old, first, dt = fd.Function(V), k.control("u0", V, 1, 0.5), fd.Function(k.R)
    solve = k.solver((u - old) * v * dx + k.operator(0)(dt * v))
    for step in k.steps(3):
        dt.assign([0.1, 1e-6, 1e-2][step])
        old.interpolate(u if step else first)
        solve()


@row()
def changing_density(k):
    V = lagrange(k, 4)
    u, v = k.unknown(V, offsets=[0])
    old, first, density = fd.Function(V), k.control("u0", V, 1, 0.3), fd.Function(V).assign(ONE)
    solve = k.solver(density * (u - old) * v * dx + k.operator(0, density=density)(0.1 * v))
    for step in k.steps(3):
        density.interpolate(1 + fd.Constant(step) * k.x[0])
        old.interpolate(u if step else first)
        solve()


@row()
def old_value_as_boundary_data(k):
    V = lagrange(k)
    u, v = k.unknown(V, offsets=[0])
    k.start(0, k.control("u0", V, 1, 0.3))
    k.solver(k.operator(0, data=k.part(0))(v) + (u - 8 * k.x[0]) * v * dx)()


@row()
def assembled_load_in_a_cube(k):
    V = fd.FunctionSpace(k.mesh(fd.UnitCubeMesh, 3, 3, 3), "CG", 1)
    u, v = k.unknown(V, offsets=[0])
    load = fd.assemble(k.control("f", V, 3, 1) ** 2 * v * dx)
    k.solver(k.operator(0, fixed=(1, 6))(v) + u**3 * v * dx - load)()


@row()
def extruded_mesh(k):
    mesh = k.mesh(lambda **comm: fd.ExtrudedMesh(fd.UnitIntervalMesh(4, **comm), 4))
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = k.unknown(V, offsets=[0])
    k.solver(k.operator(0, fixed="top")(v) + (u**3 - k.control("f", V, 2, 1)) * v * dx)()


@row(dense=True)
def schroedinger_on_a_vector_space(k):
    U = fd.VectorFunctionSpace(k.mesh(fd.UnitSquareMesh, 4, 4), "CG", 1)
    u, v = k.unknown(U, offsets=[0])
    k.solver(inner(u - k.control("f", U, 0.5, 1), v) * dx + k.operator(0)(0.1 * fd.perp(v)))()


@row()
def operator_on_one_component(k):
    U = fd.VectorFunctionSpace(k.mesh(fd.UnitSquareMesh, 5, 5), "CG", 1)
    (u, v), f = k.unknown(U, offsets=[0]), k.control("f", U, 2, 1)
    k.solver(k.operator(0, component=0)(v[0]) + (u[1] * v[0] + (u[1] + u[1] ** 3 - u[0]) * v[1] - inner(f, v)) * dx)()


@row()
def floating_elastic_body(k):
    U = fd.VectorFunctionSpace(k.mesh(fd.UnitSquareMesh, 4, 4), "CG", 1)
    u, v = k.unknown(U)
    rigid = [fd.as_vector(each) for each in ([ONE, 0], [0, ONE], [0.5 - k.x[1], k.x[0] - 0.5])]
    with stop_annotating():
        basis = fd.VectorSpaceBasis([fd.Function(U).interpolate(each) for each in rigid])
        basis.orthonormalize()
    A = k.operator(0, free=True, stiffness=lambda u, v: inner(fd.sym(fd.grad(u)), fd.grad(v)), nullspace=basis)
    stress = k.control("stress", fd.FunctionSpace(U.mesh(), "DG", 0), 1, 0.5)
    k.solver(A(v) - stress * fd.tr(k.grad(v)) * dx, nullspace=basis, floating=(0, rigid))()


@row(dense=True)
def cahn_hilliard(k):
    V = lagrange(k, 4)
    (u, mu), (q, v) = k.unknown(V * V, offsets=[0, 1])
    old, first = fd.Function(V), k.control("u0", V, 0.1, 0.3)
    potential = (mu - u**3 + old) * v - 0.01 * inner(k.grad(u), k.grad(v))
    solve = k.solver(((u - old) / (0.01 * k.time) * q + potential) * dx + k.operator(1, free=True)(q / k.time))
    for step in k.steps(2):
        old.interpolate(u if step else first)
        solve()


@row()
def pressure_beside_a_saturation(k):
    V = lagrange(k)
    Q = fd.FunctionSpace(V.mesh(), "DG", 0)
    (_, c), (q, v) = k.unknown(V * Q, offsets=[0, 1])
    old, rate = fd.Function(Q), k.control("rate", Q, 1, 0.2)
    growth = ((c - old) / (0.1 * k.time) - rate * (1 - c**2) / k.time) * v
    solve = k.solver(k.operator(0)(q) + (growth - k.control("f", V, 2, 1) * q) * dx)
    for _ in k.steps(3):
        solve()
        old.interpolate(c)


@row()
def beside_a_poisson_field(k):
    V = lagrange(k, 4)
    (u, p), (v, q) = k.unknown(V * fd.FunctionSpace(V.mesh(), "CG", 2), offsets=[0, 1])
    local = (p - k.control("f", V, 3, 2)) * v + inner(k.grad(p), k.grad(q)) - 10 * u * q
    split = {"pc_type": "fieldsplit", "fieldsplit_0": FRACTIONAL, "fieldsplit_1_pc_type": "gamg"}
    k.solver(k.operator(0)(v) + local * dx, [k.bc(1, k.control("g", k.R, 0.2))], solver_parameters=split)()


@row(dense=True)
def stokes(k):
    Q = lagrange(k, 3)
    U = fd.VectorFunctionSpace(Q.mesh(), "CG", 2)
    (u, p), (v, q) = k.unknown(U * Q)
    local = -p * fd.tr(k.grad(v)) - q * fd.tr(k.grad(u)) - inner(k.control("f", U, 1, 10), v)
    k.solver(k.operator(0)(v) + local * dx, nullspace=k.constants(1), floating=(1, [ONE]))()


@row(dense=True)
def multiplier_after_the_field(k):
    V = lagrange(k)
    (u, c), (v, q) = k.unknown(V * k.R, offsets=[0, 1])
    local = (c - k.control("f", V, 1, 3)) * v + (u - k.control("mean", k.R, 0.4)) * q
    k.solver(k.operator(0, free=True)(v) + local * dx)()


@row()
def multiplier_before_the_field(k):
    V = lagrange(k)
    (c, u), (q, v) = k.unknown(k.R * V, offsets=[0, 1])
    local = (c * k.x[0] + u**3 - 1) * v + (u - k.control("m", V, 0.3, 0.2)) * q
    k.solver(k.operator(1)(v) + local * dx)()


@row(dense=True)
def null_space_on_a_sphere(k):
    V = fd.FunctionSpace(k.mesh(fd.UnitIcosahedralSphereMesh, 1), "CG", 1)
    _, v = k.unknown(V)
    k.start(0, 5 * ONE)
    A = k.operator(0, free=True, coefficient=k.control("kappa", V, 1, 0.1))
    load = inner(k.grad(k.control("potential", V, 0, 1)), k.grad(v))
    k.solver(A(v) - load * dx, nullspace=k.constants(0), floating=(0, [ONE]))()


@row()
def porous_medium_with_a_pressure(k):
    V = lagrange(k)
    (u, p), (v, q) = k.unknown(V * V, offsets=[0])
    old, mean, first = fd.Function(V), fd.Function(k.R), k.control("u0", V, 1, 0.2)
    mean.assign(fd.assemble(first * dx) / fd.assemble(ONE * dx(V.mesh())))
    flow = (u - old) / (0.05 * k.time) * v + u * inner(k.grad(p), k.grad(v)) / k.time
    solve = k.solver((flow - (u - mean) * q) * dx + k.operator(1, free=True)(q), floating=(1, [ONE]))
    k.start(0, first)
    for _ in k.steps(2):
        old.interpolate(u)
        solve()


@row(dense=True, bounded=True)
def obstacle(k):
    V = lagrange(k, 6)
    _, v = k.unknown(V, offsets=[0])
    below = (
        k.control("obstacle", V, 0, 0.05) + 0.3 - 2 * dot(k.x - fd.Constant([0.5, 0.5]), k.x - fd.Constant([0.5, 0.5]))
    )
    below = fd.conditional(abs(k.x[0] - 0.5) + abs(k.x[1] - 0.5) < 0.45, below, -1)
    k.solver(k.operator(0)(v) + k.control("f", V, 0.5, 0.2) * v * dx)((k.bound(below), k.bound(np.inf)))


@row(bounded=True)
def irreversible_growth(k):
    V = lagrange(k)
    u, v = k.unknown(V, offsets=[0])
    f, phase, first = k.control("f", V, 0.3, 3), fd.Function(k.R), k.control("u0", V, 0.2, 0.05)
    solve = k.solver(k.operator(0, free=True)(0.1 * v) + (u - fd.cos(phase) * f) * v * dx)
    for step in k.steps(3):
        if not step:
            k.start(0, first)
        phase.assign(1.5 * step)
        solve((k.part(0), k.bound(np.inf)))


@row(bounded=True)
def bounds_on_a_split(k):
    V = lagrange(k)
    (a, b), (p, q) = k.unknown(V * V, offsets=[0, 1])
    local = (0.01 * inner(k.grad(a), k.grad(p)) + (a - 2 * b) * p) + (a - k.control("f", V, 9, 3)) * q
    split = {"pc_type": "fieldsplit", "fieldsplit_0": python_pc("firedrake.AssembledPC"), "fieldsplit_1": FRACTIONAL}
    for prefix in "", "sub_":  # ILU's own threshold is absolute
        split[f"fieldsplit_0_assembled_{prefix}pc_factor_zeropivot"] = 0.0
    upper = k.bound(k.control("most", k.R, 0.55), np.inf)
    k.solver(k.operator(1)(q) + local * dx, solver_parameters=split)((k.bound(-np.inf, -np.inf), upper))


@row()
def bulk_and_surface(k):
    V = lagrange(k, 4)
    edge = fd.Submesh(V.mesh(), subdomain_id="on_boundary")
    edge.coordinates.dat.data[:] *= k.units.length  # it has the coordinates that its parent was made with
    (u, p), (v, q) = k.unknown(V * fd.FunctionSpace(edge, "CG", 1), offsets=[0, 1])
    both = fd.Measure("dx", edge, intersect_measures=(fd.Measure("ds", V.mesh()),))
    bulk = (inner(k.grad(u), k.grad(v)) + (u - k.control("f", V, 1, 5)) * v) * dx(V.mesh())
    k.solver(
        bulk
        + k.length * (u - p) * (v - q) * both
        + k.length * p * q * dx(edge)
        + k.operator(1, free=True)(k.length * q)
    )()


@row()
def operator_that_reads_the_unknown(k):
    V = lagrange(k, 4)
    (a, b), (p, q) = k.unknown(V * V, offsets=[0, 1])
    # Firedrake's own solver refuses the subfunction.
    kappa = 1 + (b if type(k).__name__ == "TwinKit" else k.read(1, k.part(1))) ** 2
    k.solver(k.operator(0, coefficient=kappa)(p) + ((b - 3 * a - 1) * q - k.control("f", V, 3, 1) * p) * dx)()


@row()
def pressure_as_a_negative_power(k):
    V = lagrange(k, 4)
    (u, _), (v, q) = k.unknown(V * V)
    old, first = fd.Function(V), k.control("u0", V, 1, 0.2)
    p, equation = k.inverse(0, copy=1, data=k.control("g", V, 0.5, 0.1), coefficient=k.control("kappa", V, 1, 0.1))
    solve = k.solver(((u - old) / (0.05 * k.time) * v + u * inner(k.grad(p), k.grad(v)) / k.time) * dx + equation(q))
    for step in k.steps(2):
        old.interpolate(u if step else first)
        solve()
