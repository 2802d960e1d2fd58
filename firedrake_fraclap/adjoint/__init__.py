"""One tape block for every operation, and its derivatives."""

from . import merges  # noqa: F401  (mends Firedrake's)
