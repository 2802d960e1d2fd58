"""Checks of scalar arguments, the warning for an accuracy that was not reached, and the refusal to be copied."""

import math
import numbers
import sys
import warnings
from types import FrameType
from typing import NoReturn, Self

import numpy as np

_INSIDE = (f"{__package__}.", "functools", "contextlib")


class AccuracyWarning(UserWarning):
    """A result may be further from the exact discrete answer than ``tol``."""


class NotCopyable:
    """A base class that refuses ``copy.deepcopy`` and ``pickle``, which would fail deep inside PETSc or UFL."""

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} cannot be copied or pickled, for it holds PETSc's matrices and solvers; make a "
            "new one from the same arguments"
        )

    def __copy__(self) -> Self:
        alias = object.__new__(type(self))
        vars(alias).update(vars(self))
        return alias


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the first caller outside this package and the wrappers that it uses."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def real_number(name: str, value: object) -> float:
    """Return ``value`` as a finite float, or raise an error that names the argument."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__} ({value!r:.40})")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """Return ``value`` as a finite float above zero."""
    number = real_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number}")
    return number


def positive_integer(name: str, value: object) -> int:
    """Return ``value`` as an int of at least one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__} ({value!r:.40})")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool, refusing anything that is merely truthy."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r:.40}")
    return bool(value)
