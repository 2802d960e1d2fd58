"""A progress bar over the shifts."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WIDTH = 30


@contextmanager
def progress_bar(count: int, shown: bool, unit: str = "shifts") -> Iterator[Callable[[int], None]]:
    """Yield a function that ticks off some of ``count`` solves. A log file gets ten updates, a terminal many."""
    done, drawn, start = 0, -1, time.perf_counter()
    steps = 100 if sys.stderr.isatty() else 10

    def advance(solves: int) -> None:
        nonlocal done, drawn
        done += solves
        if shown and steps * done // count > drawn:
            drawn = steps * done // count
            bar = "#" * (_WIDTH * done // count)
            seconds = time.perf_counter() - start
            line = f"\rFracLap [{bar:<{_WIDTH}}] {done}/{count} {unit}, {seconds:.1f} s"
            print(line, end="", file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        if drawn >= 0:
            print(file=sys.stderr, flush=True)
