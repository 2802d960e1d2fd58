"""Elements and sizes: iterations a shift, and first and later solves in Poisson solves with GAMG and with P1PC.

Names on the command line pick rows.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from harness import POISSON, POWERS, SHRINK, TOL, checkerboard, say, take_turns

from firedrake_fraclap import FracLap

P1PC = {
    **POISSON,
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
    "pmg_mg_coarse": {"ksp_type": "preonly", "pc_type": "gamg"},
}

MESHES: dict[str, Callable[[int], Any]] = {
    "triangles": lambda n: fd.UnitSquareMesh(n, n),
    "quadrilaterals": lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True),
    "tetrahedra": lambda n: fd.UnitCubeMesh(n, n, n),
    "hexahedra": lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True), n),
    "prisms": lambda n: fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n),
    "disc": lambda n: fd.UnitDiskMesh(n.bit_length() - 1),
    "ball": lambda n: fd.UnitBallMesh(n.bit_length() - 1),
    "hierarchy": lambda n: fd.MeshHierarchy(fd.UnitSquareMesh(n // 4, n // 4), 2)[-1],
}

# The mesh, the kind of problem, the degree, and the cells along a side for each size.
ROWS = {
    "P1": ("triangles", "scalar", 1, (64, 256, 512)),
    "P1-ball": ("ball", "scalar", 1, (16, 32)),
    "P2": ("triangles", "scalar", 2, (48, 160)),
    "P2-disc": ("disc", "scalar", 2, (32, 128)),
    "P2-hierarchy": ("hierarchy", "scalar", 2, (48, 160)),
    "P3": ("triangles", "scalar", 3, (32, 108)),
    "P4": ("triangles", "scalar", 4, (24, 80)),
    "P8": ("triangles", "scalar", 8, (12, 40)),
    "Q4": ("quadrilaterals", "scalar", 4, (24, 80)),
    "Q7": ("quadrilaterals", "scalar", 7, (14, 44)),
    "P2-3D": ("tetrahedra", "scalar", 2, (10, 23)),
    "P3-3D": ("tetrahedra", "scalar", 3, (7, 15)),
    "P5-3D": ("tetrahedra", "scalar", 5, (4, 8)),
    "Q3-3D": ("hexahedra", "scalar", 3, (7, 15)),
    "P2-prisms": ("prisms", "scalar", 2, (10, 23)),
    "DG1": ("triangles", "discontinuous", 1, (40, 128)),
    "DG2": ("triangles", "discontinuous", 2, (28, 92)),
    "elastic-P1-3D": ("tetrahedra", "elastic", 1, (14, 32)),
    "elastic-P2": ("triangles", "elastic", 2, (36, 112)),
    "elastic-P2-3D": ("tetrahedra", "elastic", 2, (7, 15)),
}


def stiffness(V: Any, kind: str) -> Any:
    """The Laplacian, by interior penalties if need be, or elasticity."""
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    if kind == "elastic":
        return 2 * (fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) + fd.div(u) * fd.div(v)) * fd.dx
    form = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    if kind == "discontinuous":
        n, penalty = fd.FacetNormal(V.mesh()), fd.Constant(8 * V.ufl_element().degree() ** 2) / fd.CellSize(V.mesh())
        form += fd.avg(penalty) * fd.jump(u) * fd.jump(v) * fd.dS + penalty * u * v * fd.ds
        for a, b in (u, v), (v, u):
            form -= fd.dot(fd.avg(fd.grad(a)), fd.jump(b, n)) * fd.dS + fd.dot(fd.grad(a), n) * b * fd.ds
    return form


def measure(name: str, mesh: Any, kind: str, degree: int) -> None:
    make = fd.VectorFunctionSpace if kind == "elastic" else fd.FunctionSpace
    V = make(mesh, "DG" if kind == "discontinuous" else "CG", degree)
    form, f, s = stiffness(V, kind), checkerboard(V), fd.Constant(0.5)
    f = fd.as_vector([f] * V.block_size) if V.value_shape else f
    parts = [] if kind == "discontinuous" else ["on_boundary", *(["top", "bottom"] if mesh.extruded else [])]
    bcs = [fd.DirichletBC(V, 0, part) for part in parts]

    def classical(parameters: dict[str, Any]) -> Callable[[], None]:
        """Set up and solve, and return the call that solves again."""
        u, load = fd.Function(V), fd.inner(f, fd.TestFunction(V)) * fd.dx
        problem = fd.LinearVariationalProblem(form, load, u, bcs=bcs, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)

        def again() -> None:
            u.zero()
            solver.solve()

        again()
        return again

    def fractional() -> FracLap:
        A = FracLap(V, s, tol=TOL, bcs=bcs, form=None if kind == "scalar" else form)
        A.solve(f)
        return A

    yardsticks = {"GAMG": POISSON, **({"P1PC": P1PC} if degree > 1 and kind != "discontinuous" else {})}
    first = take_turns(fractional, *(partial(classical, each) for each in yardsticks.values()), warm=True)
    A, iterations = first.results[0], []
    later = take_turns(partial(A.solve, f), *first.results[1:])
    for power in POWERS:
        s.assign(power)
        A.solve(f)
        iterations.append(A.stats.iterations / A.stats.shifts)
    ratios = zip(yardsticks, 1 / first.ratios[1:], 1 / later.ratios[1:], strict=True)
    say(
        f"{name:<14}{V.dim():>8,} unknowns, {min(iterations):4.1f} to {max(iterations):4.1f} iterations; first, later "
        f"{first.seconds[0]:.2f}, {later.seconds[0]:.2f} s"
        + "".join(f" = {one:.2f}, {other:.2f} {label}" for label, one, other in ratios)
    )


def main() -> None:
    for name in sys.argv[1:] or ROWS:
        mesh, kind, degree, sizes = ROWS[name]
        for n in sizes:
            measure(name, MESHES[mesh](max(n // SHRINK, 4)), kind, degree)


if __name__ == "__main__":
    main()
