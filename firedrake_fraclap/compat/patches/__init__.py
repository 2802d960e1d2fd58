"""The changes that importing ``FracLap`` makes to Firedrake, pyadjoint and UFL, for the whole process.

Each module mends one upstream fault, and its docstring gives the symptom. Its ``apply()`` changes nothing if it raises.
If the fault is a silent one on the tape, ``is_needed_by(block)`` spots it without needing a private name.
"""

from __future__ import annotations

import os
import weakref
from functools import cache
from importlib import import_module
from typing import Any

from ...checks import warn
from ..releases import MissingUpstreamName, release, upstream_names, version

KNOWN_RELEASES = {
    "firedrake": [(2026, 4), (2026, 10)],
    "pyadjoint-ad": [(2026, 9), (2026, 10)],
    "fenics-ufl": [(2025, 3), (2026, 2)],
}
"""The releases that have these faults, and on which the patches are tested."""

_TAPE = ("firedrake", "pyadjoint-ad")

PATCHES = {
    "interpolate_in_place": ("u.interpolate() of an expression in u", _TAPE),
    "cofunction_assign": ("an assignment to a field of a mixed Cofunction", _TAPE),
    "overwritten_tangent": ("a tangent or Hessian through a write to a field of a mixed Function", _TAPE),
    "components": ("w.sub(i) of a vector Function, or of a mixed Cofunction", _TAPE),
    "part_as_control": ("w.sub(i) as a control", ()),
    "schedules": ("a checkpoint schedule", ("pyadjoint-ad",)),
    "lhs_rhs": ("lhs, rhs or system with A of a trial function", ("fenics-ufl",)),
}
"""For each module, the use that needs it, and the distributions whose internals it touches."""

_warned: set[str] = set()
_last_scan: tuple[Any, int] = (lambda: None), 0  # a weak reference to a tape's blocks, and how many were looked at


@cache
def install() -> dict[str, str]:
    """Apply the patches, once. Return the reason for each one that was left out."""
    reasons = {name: _apply(name) for name in PATCHES}
    return {name: reason for name, reason in reasons.items() if reason}


def is_applied(name: str) -> bool:
    """Return whether the patch in this module is in force."""
    return name not in install()


def explanation(name: str) -> str:
    """Return a sentence on why a use lacks its patch."""
    return f"{PATCHES[name][0]} needs a patch that firedrake-fraclap has not applied, because {install()[name]}"


def warn_of_missing(tape: Any) -> None:
    """Warn, once for each patch that was left out, if a block on the tape needs it."""
    global _last_scan
    if not (missing := [name for name in install() if name not in _warned]):
        return
    blocks, (last, count) = tape.get_blocks(), _last_scan
    new, _last_scan = blocks[count if last() is blocks else 0 :], (weakref.ref(blocks), len(blocks))
    for name in missing:
        is_needed_by = getattr(import_module(f".{name}", __name__), "is_needed_by", None)
        if is_needed_by and any(map(is_needed_by, new)):
            _warned.add(name)
            warn(f"{explanation(name)}. Replays and derivatives of this tape may be wrong", RuntimeWarning)


def _apply(name: str) -> str | None:
    if os.environ.get("FRACLAP_PATCHES") == "0":
        return "FRACLAP_PATCHES=0 is set"
    for distribution in PATCHES[name][1]:
        if release(distribution) not in KNOWN_RELEASES[distribution]:
            return f"it is not known to suit {distribution} {version(distribution)}"
    try:
        with upstream_names("it"):
            import_module(f".{name}", __name__).apply()
    except MissingUpstreamName as error:
        return str(error)
    return None
