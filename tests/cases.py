"""Operators that people have. Each case gives a space, the operator's arguments, and the oracle's."""

from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import firedrake as fd
import numpy as np
from firedrake import as_matrix, as_vector, avg, conditional, dot, dS, ds, dx, grad, inner, jump, sym
from oracle import Dense, square

GMSH_FILE = Path(__file__).parent.parent / "demos" / "meshes" / "plate.msh"
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def build(name, least_degree=1):
    """A case, with its continuous Lagrange spaces raised to ``least_degree``."""

    def raised(make):
        return lambda mesh, family, degree, **options: make(
            mesh, family, max(degree, least_degree) if family == "CG" else degree, **options
        )

    spaces = {kind: raised(getattr(fd, kind)) for kind in ("FunctionSpace", "VectorFunctionSpace")}
    with mock.patch.multiple(fd, **spaces) if least_degree > 1 else nullcontext():
        V, arguments, oracle = CASES[name]()
    shared = {key: arguments[key] for key in ("form", "mass", "bcs") if key in arguments}
    return V, arguments, Dense(V, **{**shared, **oracle})


def symbols(V):
    return fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())


def diffusion(V, coefficient=1, reaction=0, null=0, **arguments):
    u, v, _ = symbols(V)
    form = (inner(coefficient * grad(u), grad(v)) + reaction * inner(u, v)) * dx
    return V, {"coefficient": coefficient, "reaction": reaction, **arguments}, {"form": form, "null": null}


def space(mesh, degree=1):
    return fd.FunctionSpace(mesh, "CG", degree)


@case
def jumping_coefficient():
    V = square(16)
    x = fd.SpatialCoordinate(V.mesh())
    inclusion = conditional(fd.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25), 1e4, 1.0)
    return diffusion(V, fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).interpolate(inclusion))


@case
def soft_pocket():
    """The lowest mode sits on one vertex, where no coarse grid sees it."""
    V = square(16)
    x = fd.SpatialCoordinate(V.mesh())
    return diffusion(V, conditional(fd.And(abs(x[0] - 0.5) < 1 / 16, abs(x[1] - 0.25) < 1 / 16), 1e-6, 1.0))


@case
def anisotropic():
    V = square(16)
    x = fd.SpatialCoordinate(V.mesh())
    fibre = as_vector([fd.cos(x[0]), fd.sin(x[0])])
    return diffusion(V, fd.outer(fibre, fibre) + 1e-4 * fd.Identity(2))


@case
def constant_tensor():
    return diffusion(square(12), fd.Constant([[2.0, 0.5], [0.5, 1.0]]), fd.Constant(3.0))


@case
def tiny_coefficient():
    return diffusion(square(14), fd.Constant(1e-20))


@case
def local_reaction():
    V = square(12)
    return diffusion(V, reaction=conditional(fd.SpatialCoordinate(V.mesh())[0] < 0.25, 50.0, 0.0), bcs=None)


@case
def negative_reaction_of_a_definite_operator():
    return diffusion(square(12), reaction=fd.Constant(-15.0))


@case
def robin():
    V = square(12)
    u, v, _ = symbols(V)
    return V, {"form": inner(grad(u), grad(v)) * dx + 2 * u * v * ds, "bcs": None}, {}


def penalised(V, penalty):
    u, v, _ = symbols(V)
    n = fd.FacetNormal(V.mesh())
    form = inner(grad(u), grad(v)) * dx + penalty * (jump(u) * jump(v) * dS + u * v * ds)
    for a, b in (u, v), (v, u):
        form -= dot(avg(grad(a)), jump(b, n)) * dS + dot(grad(a), n) * b * ds
    return form


@case
def interior_penalty():
    V = fd.FunctionSpace(fd.UnitSquareMesh(7, 7), "DG", 1)
    return V, {"form": penalised(V, 100.0)}, {"bcs": None}


def elastic(V):
    u, v, _ = symbols(V)
    return inner(sym(grad(u)), sym(grad(v))) * dx + 2 * fd.div(u) * fd.div(v) * dx


@case
def clamped_elasticity():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    return V, {"form": elastic(V), "bcs": [fd.DirichletBC(V, 0, 1)]}, {}


@case
def sliding_elasticity():
    V = fd.VectorFunctionSpace(fd.UnitCubeMesh(4, 4, 4), "CG", 1)
    return V, {"form": elastic(V), "bcs": [fd.DirichletBC(V.sub(i), 0, 2 * i + 1) for i in range(2)]}, {"null": 1}


@case
def free_elasticity():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(10, 10), "CG", 1)
    x = fd.SpatialCoordinate(V.mesh())
    modes = [fd.Function(V).interpolate(as_vector(mode)) for mode in ([1, 0], [0, 1], [-x[1], x[0]])]
    return V, {"form": elastic(V), "bcs": None, "nullspace": fd.VectorSpaceBasis(modes)}, {"null": 3}


@case
def lumped_mass():
    V = fd.FunctionSpace(fd.UnitSquareMesh(12, 12), "KMV", 1)
    u, v, _ = symbols(V)
    return V, {"mass": u * v * dx(scheme="KMV", degree=1)}, {}


@case
def weighted_mass():
    V = square(12)
    u, v, x = symbols(V)
    return V, {"mass": (1 + 100 * x[0]) * u * v * dx + u * v * ds, "bcs": None}, {"null": 1}


@case
def partly_dirichlet_with_data():
    V = square(12)
    x = fd.SpatialCoordinate(V.mesh())
    return diffusion(V, reaction=fd.Constant(2), bcs=[fd.DirichletBC(V, 1 + x[1] ** 2, 1), fd.DirichletBC(V, -2.0, 3)])


@case
def natural():
    return diffusion(square(14), null=1, bcs=None)


@case
def natural_with_its_basis():
    V = square(8)
    return diffusion(V, null=1, bcs=[], nullspace=fd.VectorSpaceBasis(constant=True, comm=V.comm))


@case
def periodic():
    return space(fd.PeriodicUnitSquareMesh(12, 12)), {}, {"bcs": None, "null": 1}


@case
def sphere():
    return space(fd.UnitIcosahedralSphereMesh(2)), {}, {"bcs": None, "null": 1}


@case
def pieces_of_which_two_float():
    patch = fd.UnitSquareMesh(7, 7, comm=fd.COMM_SELF).coordinates
    cells, points = patch.cell_node_map().values, patch.dat.data_ro
    plex = fd.mesh.plex_from_cell_list(
        2,
        np.vstack([cells + i * len(points) for i in range(3)]),
        np.vstack([points * (1 + i / 3) + [3 * i, 0] for i in range(3)]),
        fd.COMM_WORLD,
    )
    whole = fd.Mesh(plex)
    left = fd.Function(fd.FunctionSpace(whole, "HDiv Trace", 0))
    left.interpolate(conditional(fd.SpatialCoordinate(whole)[0] < 1e-9, 1, 0))
    V = space(fd.RelabeledMesh(whole, [left], [7]))
    return diffusion(V, null=2, bcs=[fd.DirichletBC(V, 1.5, 7)])


@case
def interval_of_degree_4():
    return diffusion(space(fd.UnitIntervalMesh(30), 4))


@case
def triangles_of_degree_3():
    return diffusion(square(5, 3))


@case
def quadrilaterals_of_degree_4():
    return diffusion(square(4, 4, quadrilateral=True), null=1, bcs=None)


@case
def tetrahedra_of_degree_2():
    return diffusion(space(fd.UnitCubeMesh(3, 3, 3), 2))


@case
def hexahedra():
    return diffusion(space(fd.UnitCubeMesh(6, 6, 6, hexahedral=True)))


@case
def hierarchical_basis():
    """The constant's coefficients are not all equal."""
    return diffusion(fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 3, variant="integral"), null=1, bcs=None)


@case
def extruded():
    V = space(fd.ExtrudedMesh(fd.UnitSquareMesh(5, 5), 6))
    return V, {}, {"bcs": [fd.DirichletBC(V, 0, part) for part in ("on_boundary", "top", "bottom")]}


@case
def extruded_periodically():
    return space(fd.ExtrudedMesh(fd.UnitIntervalMesh(12), 12, periodic=True)), {}, {}


@case
def graded():
    V = square(16)
    V.mesh().coordinates.dat.data[:] **= 3
    return diffusion(V)


@case
def curved():
    flat = fd.UnitSquareMesh(6, 6)
    x = fd.SpatialCoordinate(flat)
    bent = (1 + x[0]) * as_vector([fd.cos(x[1]), fd.sin(x[1])])
    return diffusion(space(fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(bent)), 2))


@case
def gmsh_file():
    V = space(fd.Mesh(str(GMSH_FILE)))
    return diffusion(V, bcs=[fd.DirichletBC(V, 1.0, 2)])


@case
def vector_valued():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(9, 9), "CG", 1)
    u, v, _ = symbols(V)
    tensor = as_matrix([[2, 1], [1, 3]])
    return V, {"coefficient": tensor}, {"form": inner(grad(u) * tensor, grad(v)) * dx}


@case
def one_component_fixed():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(9, 9), "CG", 1)
    return diffusion(V, null=1, bcs=[fd.DirichletBC(V.sub(1), fd.Constant(0.5), (1, 2))])


@case
def one_unknown():
    return diffusion(square(2))


@case
def tiny_domain():
    return diffusion(space(fd.CubeMesh(6, 6, 6, 1e-6)), null=1, bcs=None)


@case
def huge_domain():
    return diffusion(space(fd.SquareMesh(14, 14, 1e6)))
