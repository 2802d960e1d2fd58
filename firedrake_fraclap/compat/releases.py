"""The installed releases of Firedrake and its libraries, and the error for a name that one of them lacks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

OLDEST_FIREDRAKE = (2026, 4)


class MissingUpstreamName(ImportError):
    """A feature needs a name that the installed Firedrake, or one of its libraries, does not have."""


def version(distribution: str) -> str:
    """Return the installed version of a distribution. A source tree on the path has none."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "(version unknown)"


def release(distribution: str) -> tuple[int, ...]:
    """Return the first two numbers of the installed version, such as ``(2026, 10)``, or ``()`` if it is unknown."""
    return tuple(map(int, re.findall(r"\d+", version(distribution))[:2]))


def require_recent_firedrake() -> None:
    """Raise ``ImportError`` if Firedrake is known to be too old."""
    if () < release("firedrake") < OLDEST_FIREDRAKE:
        raise ImportError(
            f"firedrake-fraclap needs Firedrake {'.'.join(map(str, OLDEST_FIREDRAKE))} or later, but this is "
            f"{version('firedrake')}; upgrade it, as https://www.firedrakeproject.org/install.html describes"
        )


@contextmanager
def upstream_names(feature: str) -> Iterator[None]:
    """Turn a failed import or attribute lookup into an error that names it, the feature and Firedrake's version.

    It also serves as a decorator. It should enclose little else than the use of those names.
    """
    try:
        yield
    except MissingUpstreamName:
        raise
    except (AttributeError, ImportError) as error:
        raise MissingUpstreamName(
            f"{feature} is not available with Firedrake {version('firedrake')}: {error}. The manual of "
            "firedrake-fraclap lists the releases that it supports"
        ) from error


def set_existing(owner: object, **attributes: object) -> None:
    """Set attributes that ``owner`` must already have. Setting one that was renamed would silently do nothing."""
    for name in attributes:
        getattr(owner, name)
    for name, value in attributes.items():
        setattr(owner, name, value)
