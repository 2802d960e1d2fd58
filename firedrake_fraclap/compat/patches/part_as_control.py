"""``Control(w.sub(i))``.

A part gets a new value on the tape at each use, and a control holds only one, so a gradient silently misses the other
uses. The tape does not show when a control was made, so this cannot be mended. The patch makes it warn.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from pyadjoint import Control

from ...checks import warn
from .components import is_part


def apply() -> None:
    """Wrap ``Control.__init__``."""
    original = Control.__init__

    @wraps(original)
    def __init__(self: Control, control: Any, *others: Any, **named: Any) -> None:
        if is_part(control):
            warn(
                "a part of a Function as a control stands for at most one use of it, so derivatives and replays miss "
                "any other; make the whole Function the control",
                UserWarning,
            )
        original(self, control, *others, **named)

    Control.__init__ = __init__
