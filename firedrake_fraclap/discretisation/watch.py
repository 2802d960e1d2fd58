"""Noticing that the data of a form has changed."""

from __future__ import annotations

import numpy as np

from ..compat.storage import Terminal, arrays
from ..quadrature.rule import Array
from .terminals import Values


class Watch:
    """Notices changes in some Functions and Constants. It compares values, and so sees writes through any array."""

    def __init__(self, watched: list[Terminal]) -> None:
        self.watched = watched
        self._seen: list[list[Array]] = []
        self._current = False

    def written(self, values: Values) -> list[int]:
        """Return the indices of the terminals whose values on this rank differ from those last accepted."""
        pairs = enumerate(zip(self.watched, self._seen, strict=False))
        return [i for i, (terminal, seen) in pairs if not all(map(np.array_equal, arrays(values(terminal)), seen))]

    def changed(self, values: Values) -> bool:
        """Return whether what was made from the accepted values is out of date on this rank."""
        return not self._current or bool(self.written(values))

    def accept(self, values: Values) -> None:
        """Remember the present values of the terminals, or of their replacements."""
        self._seen = [[array.copy() for array in arrays(values(each))] for each in self.watched]
        self._current = True

    def forget(self) -> None:
        """Count as changed until the next :meth:`accept`."""
        self._current = False
