"""The ``workers`` option, and the processes behind it.

The standard library's pools will not do: one waits for ever for a worker that has died, and the
other cannot stop a worker that is busy when the time runs out.
"""

import contextlib
import math
import multiprocessing
import os
import pickle
import signal
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait
from typing import Any

from .._problem.functions import Map

POLL_SECONDS = 0.1  # between looks at the clock, while the workers are busy
SHARES = 4  # of a batch, for each worker, so that a slow point holds up little else


@contextlib.contextmanager
def mapping(workers: Any, check_time: Callable[[], None]) -> Iterator[Map | None]:
    """The option as a map, with a pool for as long as it is needed."""
    if workers == 1:
        yield None
    elif callable(workers):
        yield workers
    else:
        count = (os.cpu_count() or 1) if workers == -1 else int(workers)
        with contextlib.closing(Pool(count, check_time)) as pool:
            pool.start()  # before `fun` can start threads, which do not survive a fork
            yield pool.map


class Pool:
    """Maps a function over worker processes, and notices when one dies.

    ``check_time`` is called during each wait, and may raise.
    """

    def __init__(self, count: int, check_time: Callable[[], None]) -> None:
        self._count, self._check_time = count, check_time
        self._processes: dict[Any, multiprocessing.Process] = {}  # by our end of their pipes

    def start(self) -> None:
        while len(self._processes) < self._count:
            ours, theirs = multiprocessing.Pipe()
            with theirs:
                process = multiprocessing.Process(target=_serve, args=(theirs,), daemon=True)
                process.start()
            self._processes[ours] = process

    def close(self) -> None:
        while self._processes:
            pipe, process = self._processes.popitem()
            process.kill()
            process.join()
            pipe.close()

    def map(self, function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        try:
            self.start()
            return self._share_out(function, list(points))
        except BaseException:
            self.close()  # or the late replies would be taken for those of the next batch
            raise

    def _share_out(self, function: Callable[[Any], Any], values: list[Any]) -> list[Any]:
        """Replace each point by its value."""
        size = max(1, math.ceil(len(values) / (SHARES * self._count)))
        shares = [slice(first, first + size) for first in range(0, len(values), size)]
        busy: dict[Any, slice] = {}
        while shares or busy:
            idle = [pipe for pipe in self._processes if pipe not in busy]
            for pipe in idle[: len(shares)]:
                busy[pipe] = shares.pop(0)
                task = pickle.dumps((function, values[busy[pipe]]))
                with self._unless_dead(pipe):
                    pipe.send_bytes(task)
            ready = wait(list(busy), POLL_SECONDS)
            for pipe in ready:
                values[busy.pop(pipe)] = self._reply(pipe)
            if not ready:
                self._look_around()
        return values

    def _reply(self, pipe: Any) -> list[Any]:
        with self._unless_dead(pipe):
            reply = pipe.recv_bytes()
        found, trace = pickle.loads(reply)
        if trace:
            raise found from RuntimeError(f"In a worker:\n{trace}")
        return found

    def _look_around(self) -> None:
        """A dead worker's pipe stays open if it left a child of its own."""
        for process in self._processes.values():
            if not process.is_alive():
                raise _death_of(process)
        self._check_time()

    @contextlib.contextmanager
    def _unless_dead(self, pipe: Any) -> Iterator[None]:
        try:
            yield
        except (EOFError, ConnectionError):
            raise _death_of(self._processes[pipe]) from None


def _death_of(process: multiprocessing.Process) -> BrokenProcessPool:
    process.join(1.0)
    return BrokenProcessPool(
        f"One of the `workers` died, with exit code {process.exitcode}. `fun` may have crashed or "
        "run out of memory there; try it with workers=1."
    )


def _serve(pipe: Any) -> None:
    """A worker's life. It ends with its parent, which alone answers Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None
    with contextlib.suppress(EOFError, ConnectionError):
        while parent.sentinel not in wait([pipe, parent.sentinel]):
            pipe.send_bytes(_answer(pipe.recv_bytes()))


def _answer(task: bytes) -> bytes:
    """The values; or an exception, with its traceback."""
    try:
        function, points = pickle.loads(task)
        return pickle.dumps(([function(x) for x in points], ""))
    except Exception as error:
        trace = traceback.format_exc()
        try:
            pickle.loads(reply := pickle.dumps((error, trace)))
        except Exception:  # it would not arrive
            return pickle.dumps((RuntimeError(f"`fun` raised {error!r} in a worker."), trace))
        return reply
