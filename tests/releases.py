"""What Firedrake's own calls cannot do in the release before the newest."""

from importlib import metadata

import pytest


def skip_on_the_previous_firedrake():
    """2026.4 refines only with Netgen, tapes no form on two meshes, and solves for no field of a mixed load."""
    if metadata.version("firedrake").startswith("2026.4"):
        pytest.skip("Firedrake 2026.4 cannot do this")
