"""GALAHAD's ARC and TRU as peers.

"ARC" and "TRU" are the defaults, which solve iteratively; the "-direct" forms use LAPACK.
The default ARC is faster, but never returns on many small ill-conditioned problems.
"""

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


def solve(solver: str, meter: Meter) -> np.ndarray:
    name, _, direct = solver.lower().partition("-")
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
    options.update(
        error=0, out=0, maxit=int(meter.most_calls), stop_g_absolute=1e-300, stop_g_relative=0.0
    )
    options.update(clock_time_limit=3 * meter.most_seconds)
    if direct:
        options["subproblem_direct"] = True
        lapack = {"symmetric_linear_solver": "sytr ", "definite_linear_solver": "potr "}
        options["rqs_options" if name == "arc" else "trs_options"].update(lapack)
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
