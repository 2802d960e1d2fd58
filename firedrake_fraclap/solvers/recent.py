"""A dictionary as a cache of the most recently used entries."""

from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def recall(kept: dict[Key, Value], key: Key, make: Callable[[], Value], most: int) -> Value:
    """Return ``kept[key]``, made by ``make`` if missing. Beyond ``most`` entries, drop the least recently used."""
    value = kept[key] = kept.pop(key) if key in kept else make()
    if len(kept) > most:
        del kept[next(iter(kept))]
    return value
