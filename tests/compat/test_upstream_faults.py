"""Each patch and workaround, against the fault that it is there for. When one of these fails, that one can go."""

import json

import firedrake as fd
import numpy as np
import patched_faults
import pytest
import ufl
from firedrake import dx
from firedrake.adjoint import Control, ReducedFunctional, WhiteNoiseGenerator
from oracle import square
from programs import run_python
from pyadjoint import Block, get_working_tape

from firedrake_fraclap import FracLap
from firedrake_fraclap.compat import internals, storage, weighted_sums
from firedrake_fraclap.compat.patches import PATCHES
from firedrake_fraclap.compat.tape import reread


@pytest.fixture(scope="module")
def unpatched():
    return json.loads(run_python(patched_faults.__file__).splitlines()[-1])


@pytest.mark.parametrize("name", patched_faults.FAULTS)
def test_a_patch_mends_a_fault_of_plain_firedrake(name, unpatched):
    got, right = patched_faults.run(name)
    assert got == pytest.approx(right, rel=1e-12)
    assert unpatched[name][0] != pytest.approx(right, rel=1e-3)


def test_every_patch_has_such_a_test():
    assert {patch for patch, _ in patched_faults.FAULTS.values()} | {"lhs_rhs"} == set(PATCHES)


def test_ufl_takes_an_external_operator_to_be_nonlinear():
    """The patch leaves every operator but ours as it was."""
    V = square(2)
    w, v = fd.TrialFunction(V), fd.TestFunction(V)
    with pytest.raises(ValueError, match="Found Argument"):
        fd.lhs((ufl.ExternalOperator(w, function_space=V) - 1) * v * dx)
    assert len(fd.lhs((FracLap(V, 0.5)(w) - 1) * v * dx).arguments()) == 2


def vector():
    mesh = square(4).mesh()
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.SpatialCoordinate(mesh) + fd.Constant([1, 0])
    )


def test_assembly_misreads_a_copy_of_a_component():
    w = vector()
    room = np.zeros(w.dat.data_ro.size)  # it is read with the stride of the vector
    room[: len(room) // 2] = w.sub(0).dat.data_ro
    plain = fd.Function(w.function_space().sub(0), val=room[: len(room) // 2])
    assert fd.assemble(storage.copy_of(w.sub(0)) * dx) == pytest.approx(1.5)
    assert fd.assemble(plain * dx) != pytest.approx(1.5)


@pytest.mark.parallel(2)
def test_a_new_component_marks_a_stale_halo_as_valid():
    plain, ours = vector(), vector()
    for w in plain, ours:
        w.dat.data_wo[...] = 1.0
    plain.sub(0), storage.part_of(ours, 0)
    assert plain.dat.halo_valid and not ours.dat.halo_valid


@pytest.mark.parallel(2)
def test_the_halo_of_a_component_cannot_be_exchanged():
    w = vector()
    part = w.sub(0)
    w.dat.data_wo[...] = 3.0
    assert fd.assemble(storage.exchange_vectors(part) * dx) == pytest.approx(3)
    w.dat.data_wo[...] = 4.0
    try:
        assert fd.assemble(part * dx) != pytest.approx(4)
    except ValueError as error:  # petsc4py checks this from 3.26 on
        assert "contiguous" in str(error)


def test_ufl_misses_the_weights_in_an_interpolated_sum():
    V, c = square(2), fd.Constant(2.0)
    W = fd.FunctionSpace(V.mesh(), "CG", 2)
    load = fd.interpolate(fd.TestFunction(V), c * fd.Cofunction(W.dual()).assign(1.0))
    assert weighted_sums.interpolates_sum(load) and not ufl.algorithms.extract_type(load, fd.Constant)


def test_an_adjoint_interpolation_depends_on_the_age_of_its_cofunction():
    """It shares one kernel between the two orders of its arguments."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)

    def adjoint(is_older, prepare=lambda load: load):
        dual = fd.Cofunction(V.dual(), val=[3.0]) if is_older else None
        f = fd.Function(V, val=[2.0])
        dual = dual if is_older else fd.Cofunction(V.dual(), val=[3.0])
        return fd.assemble(prepare(fd.interpolate(f**3 * fd.TestFunction(V), dual))).dat.data_ro[0]

    assert [adjoint(each, weighted_sums.with_new_cofunctions) for each in (False, True)] == pytest.approx([24, 24])
    assert adjoint(True) != pytest.approx(24)


def test_firedrakes_prolongation_does_not_follow_a_moved_mesh():
    interface = pytest.importorskip("firedrake.mg.interface")
    if not hasattr(interface, "assemble_prolongation_aij"):
        pytest.skip("this Firedrake has no assembled prolongation")
    meshes = fd.MeshHierarchy(fd.UnitIntervalMesh(2), 1)
    coarse, fine = (fd.FunctionSpace(mesh, "CG", 1) for mesh in meshes)
    before = interface.assemble_prolongation_aij(coarse, fine).petscmat[:, :]
    for mesh in meshes:
        mesh.coordinates.dat.data[:] *= 1.01
    assert internals.prolongation_matrix(coarse, fine)[:, :] == pytest.approx(before)
    assert interface.assemble_prolongation_aij(coarse, fine).petscmat[:, :] != pytest.approx(before)


def test_firedrake_has_no_broken_space_and_no_white_noise_on_hexahedra():
    V = fd.FunctionSpace(fd.UnitCubeMesh(1, 1, 1, hexahedral=True), "Q", 1)
    assert internals.broken_space(V).dim() == 8
    for job in V.broken_space, lambda: WhiteNoiseGenerator(V):
        with pytest.raises(NotImplementedError):
            job()


def test_the_tape_replays_with_the_last_value_of_a_constant(tape):
    """So ``A(u)`` carries a marker, and the package's blocks keep the changes that the tape has not seen."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    m, c = fd.Function(V, val=[1.0]), fd.Constant(2.0)
    J = ReducedFunctional(fd.assemble(c * m * dx), Control(m))
    c.assign(5.0)
    assert J(m) == pytest.approx(5)


def test_the_tape_reads_a_field_live_and_not_from_its_whole(tape):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    w, block = fd.Function(V * V).assign(1.0), Block()
    block.add_dependency(w)
    w.dat.data[0][:] = 2.0
    block.add_dependency(w.sub(0))
    get_working_tape().add_block(block)
    assert block.get_dependencies()[1].saved_output.dat.data_ro[0] == 2
    reread(w.sub(0))
    assert block.get_dependencies()[1].saved_output.dat.data_ro[0] == 1
