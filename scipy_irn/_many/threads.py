"""Sharing rows among threads, in pieces short enough for Ctrl-C and a display of progress."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

PIECE_SECONDS = 0.05  # a thread doubles its piece while that takes less
LONGEST_PIECE = 4096  # rows; arguments that are not contiguous are copied a piece at a time
SHARES = 4  # a piece is at most what is left, over this many for each other thread


class Queue:
    """Hands out the rows in order, and reports how many are done after each piece."""

    def __init__(
        self, count: int, threads: int, report: Callable[[int], None], shortest: int = 1
    ) -> None:
        self._count, self._threads, self._report = count, min(threads, count), report
        self._shortest, self._lock = shortest, threading.Lock()
        self._next = self._done = 0

    def run(self, solve: Callable[[slice], None]) -> None:
        """Solve every row. If anything raises, the other threads stop after their pieces."""
        if self._threads <= 1:
            return self._work(solve)
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                futures = [pool.submit(self._work, solve) for _ in range(self._threads)]
                while (found := wait(futures, PIECE_SECONDS, FIRST_EXCEPTION)).not_done:
                    for future in found.done:
                        future.result()
                for future in futures:
                    future.result()
            finally:
                self._next = self._count

    def _work(self, solve: Callable[[slice], None]) -> None:
        size = self._shortest
        while (rows := self._take(size)).start < rows.stop:
            started = time.monotonic()
            solve(rows)
            size = 2 * size if time.monotonic() - started < PIECE_SECONDS else size // 2
            size = max(self._shortest, min(size, LONGEST_PIECE))
            with self._lock:
                self._done += rows.stop - rows.start
                self._report(self._done)

    def _take(self, size: int) -> slice:
        with self._lock:
            start, left = self._next, self._count - self._next
            self._next += min(size, -(-left // max(1, SHARES * (self._threads - 1))))
            return slice(start, self._next)
