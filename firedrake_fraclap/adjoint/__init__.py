"""One tape block for every operation, and its derivatives."""

from . import writes  # noqa: F401  (importing it mends how Firedrake tapes them)
