"""GALAHAD's ARC and TRU, at their defaults, as peers."""

import importlib
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from .meter import Finished, Meter


@cache
def _module(name: str) -> Any:
    # GALAHAD's direct solvers need these. The second pins the process to a core; undo that.
    os.environ.update(OMP_CANCELLATION="TRUE", OMP_PROC_BIND="TRUE")
    cores = os.sched_getaffinity(0)
    module = importlib.import_module(f"galahad.{name}")
    os.sched_setaffinity(0, cores)
    return module


def _lower_triangle(meter: Meter) -> tuple[np.ndarray, np.ndarray]:
    x0 = meter.problem.x0
    matrix = meter.problem.hess(x0 + np.random.default_rng(0).normal(0, 1e-3, x0.size))
    pattern = sparse.tril(matrix).nonzero() if sparse.issparse(matrix) else np.tril_indices(x0.size)
    return pattern[0].astype(np.int64), pattern[1].astype(np.int64)


def solve(name: str, meter: Meter) -> np.ndarray:
    n = meter.problem.x0.size
    with meter.excused():
        module = _module(name)
        rows, columns = _lower_triangle(meter)
    finished = False

    def guarded(function: Callable[..., Any], closing: Any) -> Callable[..., Any]:
        """An exception cannot stop GALAHAD, so a finished run is fed values that do."""

        def call(x: np.ndarray) -> Any:
            nonlocal finished
            try:
                return closing if finished else function(x.copy())
            except Finished:
                finished = True
                return closing

        return call

    def entries(x: np.ndarray) -> np.ndarray:
        meter.nit += 1
        matrix = meter.hess(x)
        with meter.excused():
            return np.ascontiguousarray(matrix[rows, columns]).ravel()

    options = module.initialize()
    options.update(error=0, out=0, maxit=int(meter.most_calls), stop_g_absolute=1e-300, stop_g_relative=0.0)
    options.update(clock_time_limit=3 * meter.most_seconds)
    module.load(n, "coordinate", rows.size, rows, columns, None, options)
    functions = (
        guarded(meter.fun, -1e300),
        guarded(meter.jac, np.zeros(n)),
        guarded(entries, (rows == columns).astype(float)),
    )
    x = module.solve(n, rows.size, meter.problem.x0.copy(), *functions)[0].copy()
    module.terminate()
    if finished:
        raise Finished
    return x
