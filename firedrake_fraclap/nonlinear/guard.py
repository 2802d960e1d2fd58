"""Keeping exceptions out of PETSc, which would leave its vectors locked and its solvers unusable."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..quadrature.rule import Array


class Guard:
    """It keeps the first ``error`` of the functions that it calls. From then on they give NaN, which stops a solver."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.error: BaseException | None = None

    def __call__(self, function: Callable[..., Array | None], *arguments: object, size: int | None = None) -> Array:
        """The function's result: a whole local vector, or one of this ``size``."""
        try:
            if self.error is None:
                return function(*arguments)  # type: ignore[return-value]
        except BaseException as error:
            cause = error.__cause__ if isinstance(error, PETSc.Error) else None
            self.error = self.error or cause or error
        return np.full(self._size if size is None else size, np.nan)
