"""A line on the terminal, for work that takes a while."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

QUIET_FOR, REDRAWN_EVERY = 2.0, 0.25  # seconds


class Progress:
    """It shows the innermost task and a count of these things, and is wiped at the end."""

    _task, _due, _width = "", math.inf, 0

    def __init__(self, things: str) -> None:
        self._things = things

    @contextmanager
    def of(self, task: str) -> Iterator[None]:
        is_outermost, before, self._task = not self._task, self._task, task
        if is_outermost and sys.stderr and sys.stderr.isatty():
            self._due = time.monotonic() + QUIET_FOR
        try:
            yield
        finally:
            self._task = before
            if is_outermost:
                self._draw("")
                self._due = math.inf

    def note(self, count: int) -> None:
        if (now := time.monotonic()) >= self._due:
            self._draw(f"{self._task}: {count:,} {self._things} so far")
            self._due = now + REDRAWN_EVERY

    def _draw(self, line: str) -> None:
        if line or self._width:
            print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
