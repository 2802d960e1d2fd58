import os

import pytest

os.environ.setdefault("PYOP2_SPMD_STRICT", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
pytest.register_assert_rewrite("taping")


@pytest.fixture
def lanes(monkeypatch):
    """Make small meshes take the default of large ones."""
    selection = "firedrake_fraclap.solvers.shifted.selection"
    monkeypatch.setattr(f"{selection}.FACTORS_AT_ONCE", {1: 0, 2: 0, 3: 0})
    monkeypatch.setattr(f"{selection}.break_even", lambda *_: float("inf"))


@pytest.fixture(params=["factors", "lanes", "ksp"])
def solver(request):
    """The ``solver_parameters`` under which a small mesh gets each kind of shifted solver."""
    if request.param == "lanes":
        request.getfixturevalue("lanes")
    return {"ksp_type": "cg", "pc_type": "gamg"} if request.param == "ksp" else None


@pytest.fixture
def geometric():
    """Skip a test of geometric multigrid where Firedrake cannot assemble the transfers between meshes."""
    from firedrake.mg import interface

    if not hasattr(interface, "assemble_prolongation_aij"):
        pytest.skip("this Firedrake has no assemble_prolongation_aij")


@pytest.fixture(autouse=True)
def no_tape(monkeypatch):
    """As in a program that has not imported ``firedrake.adjoint``, whatever other tests have."""
    monkeypatch.setattr("pyadjoint.tape._working_tape", None)


@pytest.fixture
def tape(no_tape):
    import pyadjoint

    with pyadjoint.set_working_tape() as working:
        pyadjoint.continue_annotation()
        yield working
        pyadjoint.pause_annotation()
