"""Single-threaded worker processes, which are replaced if they hang or crash."""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from queue import SimpleQueue
from signal import SIGTERM
from typing import Any


class Worker:
    """One process, which starts when it is first called."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def call(self, function: Callable[..., Any], *args: Any, timeout: float | None = None) -> Any:
        """``function(*args)`` in the worker's process.

        Raises ``TimeoutError`` if that never answers, and ``BrokenProcessPool`` if it dies.
        """
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pid = self._pool.submit(os.getpid).result()
        answer = self._pool.submit(function, *args)
        if not wait([answer], timeout).done:
            self.close()
            raise TimeoutError
        if isinstance(answer.exception(), BrokenProcessPool):
            self._pool = None
        return answer.result()

    def close(self) -> None:
        if self._pool is not None:
            os.kill(self._pid, SIGTERM)
            self._pool.shutdown()
        self._pool = None


def share_out(do: Callable[[Worker, Any], Any], tasks: Iterable[Any], count: int) -> Iterator[Any]:
    """``do(worker, task)`` for each task, in order, over ``count`` workers."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    workers, idle = [Worker() for _ in range(count)], SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(task: Any) -> Any:
        worker = idle.get()
        try:
            return do(worker, task)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(count)
    try:
        yield from threads.map(run, tasks)
    finally:
        threads.shutdown(cancel_futures=True)
        for worker in workers:
            worker.close()


def in_workers(function: Callable[[Any], Any], tasks: Iterable[Any], count: int) -> list[Any]:
    return list(
        share_out(lambda worker, task: worker.call(function, task, timeout=900), tasks, count)
    )
