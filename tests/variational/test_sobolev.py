"""``SobolevPC`` as a map, and on a multiplier."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from oracle import Dense, gather, noise, square

SOBOLEV = {"pc_type": "python", "pc_python_type": "firedrake_fraclap.SobolevPC"}


def apply_once(V, s, loads, bcs=None, **parameters):
    u, v, result, load = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Cofunction(V.dual())
    problem = fd.LinearVariationalProblem(inner(u, v) * dx, load, result, bcs=bcs, constant_jacobian=True)
    parameters = {**SOBOLEV, "ksp_type": "preonly", "sobolev_s": s, **parameters}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    for each in loads:
        load.assign(each), result.zero(), solver.solve()
        yield result.copy(deepcopy=True)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("s", "mat_type"), [(-1, "aij"), (-0.5, "matfree"), (0, "aij"), (0.3, "matfree"), (1, "aij")])
def test_it_is_a_fixed_symmetric_map_near_the_power(s, mat_type, lanes):
    V = square(10)
    u, v, bcs = fd.TrialFunction(V), fd.TestFunction(V), [fd.DirichletBC(V, 0, 1)]
    oracle = Dense(V, (inner(grad(u), grad(v)) + u * v) * dx, bcs=bcs)
    loads = [fd.assemble(f * v * dx) for f in oracle.samples()[:2]]
    x, y, both = apply_once(V, s, [*loads, fd.assemble(loads[0] + loads[1])], bcs, mat_type=mat_type)
    for result, load in zip((x, y), loads, strict=True):
        assert oracle.error(result, oracle.function(lambda lam: lam**-s, load)) < 0.005
    a, b = map(gather, loads)
    assert abs(a @ gather(y) - b @ gather(x)) < 1e-8 * np.sqrt((a @ gather(x)) * (b @ gather(y)))
    assert oracle.error(both, gather(x) + gather(y)) < 1e-8


def test_piecewise_constants_take_differences(capfd):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "DG", 0)
    mode = fd.Function(V).interpolate(fd.cos(7 * fd.pi * fd.SpatialCoordinate(V.mesh())[0]))
    (result,) = apply_once(V, -0.5, [fd.assemble(mode * fd.TestFunction(V) * dx)], ksp_view=None)
    value = 1 + (80 * np.sin(7 * np.pi / 80)) ** 2
    assert gather(result) == pytest.approx(value**0.5 * gather(mode), rel=0.005)
    assert "(I - Laplacian)^0.5 M^-1" in capfd.readouterr().out


@pytest.mark.parametrize("s", [1.5, None])
def test_a_bad_power_is_named(s):
    V = square(4)
    with pytest.raises((ValueError, fd.PETSc.Error)) as caught:
        list(apply_once(V, s, [fd.assemble(noise(V) * fd.TestFunction(V) * dx)]))
    assert "sobolev_s" in f"{caught.value} {caught.value.__cause__}"


def multiplier_iterations(n, element, mat_type="aij"):
    """-Δu + u = 0 with u = g on the boundary, imposed by a multiplier."""
    mesh = fd.UnitSquareMesh(n, n, distribution_parameters={"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)})
    edge = fd.Submesh(mesh, subdomain_id="on_boundary")
    W = fd.FunctionSpace(mesh, "CG", 1 if element == ("CG", 1) else 2) * fd.FunctionSpace(edge, *element)
    (u, p), (v, q), w = fd.TrialFunctions(W), fd.TestFunctions(W), fd.Function(W)
    both = fd.Measure("dx", edge, intersect_measures=(fd.Measure("ds", mesh),))
    bulk, exact = (inner(grad(u), grad(v)) + u * v) * dx(mesh), fd.exp(fd.SpatialCoordinate(mesh)[0])
    parameters = {"ksp_type": "minres", "ksp_rtol": 1e-8, "mat_type": mat_type, "pc_type": "fieldsplit"}
    parameters |= {"pc_fieldsplit_type": "additive", "fieldsplit_ksp_type": "preonly", "fieldsplit_0_pc_type": "lu"}
    parameters["fieldsplit_1"] = {**SOBOLEV, "sobolev_s": -0.5}
    load = fd.exp(fd.SpatialCoordinate(edge)[0]) * q * dx(edge)
    problem = fd.LinearVariationalProblem(bulk + (p * v + u * q) * both, load, w, aP=bulk + p * q * dx(edge))
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    solver.solve()
    assert fd.errornorm(exact, w.sub(0)) < 1 / n**2
    return solver.snes.getLinearSolveIterations()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("element", [("CG", 1), ("DG", 0)], ids=str)
def test_a_boundary_multiplier(element):
    assert max(multiplier_iterations(n, element) for n in (16, 64)) <= 45
