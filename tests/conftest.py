import os

import pytest

os.environ.setdefault("PYOP2_SPMD_STRICT", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(params=[None, {"ksp_type": "cg", "pc_type": "gamg"}], ids=["default", "amg"])
def solver(request):
    """The default, which on small meshes is direct, and the shared hierarchy."""
    return request.param


@pytest.fixture
def tape():
    import pyadjoint

    with pyadjoint.set_working_tape() as working:
        pyadjoint.continue_annotation()
        yield working
        pyadjoint.pause_annotation()
