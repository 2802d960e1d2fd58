"""A dictionary that keeps what was used last."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def recall(kept: dict[Key, Value], key: Key, make: Callable[[], Value], most: int) -> Value:
    """The entry for a key, which is made if it is missing. Beyond the ``most``, the least recently used one goes."""
    value = kept[key] = kept.pop(key) if key in kept else make()
    if len(kept) > most:
        del kept[next(iter(kept))]
    return value
