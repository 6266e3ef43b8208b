"""Sharing rows among threads, in pieces short enough for Ctrl-C and a display of progress."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

PIECE_SECONDS = 0.05  # a thread doubles its piece while that takes less
LONGEST_PIECE = 4096  # rows; arguments that are not contiguous are copied a piece at a time
SHARES = 4  # a piece is at most what is left, over this many for each thread
REPORT_SECONDS = 0.5


class Queue:
    """Hands out the rows in order."""

    def __init__(self, count: int, threads: int, shows_progress: bool) -> None:
        self._count, self._threads, self._shows_progress = count, threads, shows_progress
        self._next = self._done = 0
        self._lock, self._reported = threading.Lock(), time.monotonic()

    def run(self, new_solver: Callable[[], Callable[[slice], None]]) -> None:
        """Solve every row. If anything raises, the other threads stop after their pieces."""
        solvers = [new_solver() for _ in range(min(self._threads, self._count))]
        try:
            if len(solvers) == 1:
                return self._work(solvers[0])
            with ThreadPoolExecutor(len(solvers) or 1) as pool:
                try:
                    futures = [pool.submit(self._work, solver) for solver in solvers]
                    while (found := wait(futures, PIECE_SECONDS, FIRST_EXCEPTION)).not_done:
                        for future in found.done:
                            future.result()
                    for future in futures:
                        future.result()
                finally:
                    self._next = self._count
        finally:
            self._report("\n")

    def _work(self, solve: Callable[[slice], None]) -> None:
        size = 1
        while (rows := self._take(size)).start < rows.stop:
            started = time.monotonic()
            solve(rows)
            now = time.monotonic()
            size = (
                min(2 * size, LONGEST_PIECE) if now - started < PIECE_SECONDS else max(1, size // 2)
            )
            with self._lock:
                self._done += rows.stop - rows.start
                if now - self._reported > REPORT_SECONDS:
                    self._reported = now
                    self._report("\r" if sys.stdout.isatty() else "\n")

    def _take(self, size: int) -> slice:
        with self._lock:
            start, left = self._next, self._count - self._next
            self._next += min(size, -(-left // (SHARES * self._threads)))
            return slice(start, self._next)

    def _report(self, end: str) -> None:
        if self._shows_progress:
            print(f"{self._done} of {self._count} rows done", end=end, flush=True)
