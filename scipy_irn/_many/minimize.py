"""``minimize_many``: its arguments, and what it does with errors."""

import numbers
import os
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._protocol.arguments import inside, read_bounds, read_functions
from .._protocol.inverse_hessian import FORMED_UP_TO
from .._protocol.options import read_options
from .rows import Rows
from .threads import Queue

FOR_ONE_RUN = ("history", "return_all", "workers")
PLAIN = {"gtol", "tol", "maxiter", "maxfun", "max_step", "disp"}  # the options of compiled rows
REPORT_SECONDS = 0.5


def minimize_many(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | bool | None = None,
    bounds: Any = None,
    options: Mapping[str, Any] | None = None,
    workers: int = 1,
) -> OptimizeResult:
    """Solve many small, independent problems, such as a fit for each pixel.

    Each row gets the answer that ``minimize`` would give with `irn_hybrid`, to within the
    default rule. If `fun` and `jac`
    are numba functions and every argument is a numeric array, the rows are solved in compiled code.

    Parameters
    ----------
    fun : callable
        Row i calls ``fun(x, *(a[i] for a in args))``.
    x0 : array_like, shape (n,) or (m, n)
        One start for all the rows, or one for each.
    args : tuple of sequences, optional
        Each has m rows. `numpy.broadcast_to` gives every row the same data without copying it.
    jac : callable or True, optional
        As for `irn_hybrid`, with the same arguments as `fun`.
    bounds : Bounds or sequence of (low, high), optional
        The same for all the rows.
    options : dict, optional
        Those of `irn_hybrid`, for each row, less ``history``, ``return_all`` and ``workers``.
        ``disp`` prints how many rows are done.
    workers : int, default 1
        Threads, or -1 for one on each processor. They speed up only functions that release the
        GIL, as compiled ones do here. The answers do not depend on their number.

    Returns
    -------
    OptimizeResult
        ``x``, ``fun``, ``jac``, ``hess_inv``, ``hess_inv_kind``, ``success``, ``status``,
        ``message``, ``nit``, ``nfev`` and ``njev``, as arrays with a row for each problem.
        A row that fails has NaN as its ``hess_inv``.

    Notes
    -----
    A row whose function raises gets status 5, and the call gives one warning. The exception itself
    is raised if that happens on every row. Ctrl-C carries the finished rows as ``partial_result``.

    Examples
    --------
    >>> from scipy_irn import minimize_many
    >>> minimize_many(lambda x, c: (x[0] - c) ** 2, [0.0], args=([1.0, 2.0],)).x.round(6)
    array([[1.],
           [2.]])
    """
    functions = read_functions(fun, jac, args)
    columns = tuple(map(_as_rows, functions.args))
    starts, given = _read_starts(x0, columns), dict(options or {})
    if is_jitted(fun) or (callable(jac) and is_jitted(jac)):
        _check_for_numba(columns)
    if refused := [name for name in FOR_ONE_RUN if given.get(name) not in (None, False)]:
        raise ValueError(f"`options` cannot hold {refused[0]!r} here, as that is for a single run.")
    m, n = starts.shape
    if n > FORMED_UP_TO:
        raise ValueError(
            f"`x0` has {n} variables. Each row's `hess_inv` is an n×n array, so the most is "
            f"{FORMED_UP_TO}; call `minimize` for each row instead."
        )
    chosen, box = read_options(given, n), read_bounds(bounds, n)
    if np.ndim(x0) < 2:  # a start that every row shares is refused, where a row's own only fails
        inside(np.atleast_1d(np.asarray(x0, dtype=float)), box)
    queue = Queue(m, _read_workers(workers), _printer(m) if chosen.disp else lambda done: None)
    functions.args, is_plain = columns, given.keys() <= PLAIN
    rows = Rows(functions, starts, box, replace(chosen, disp=False), is_plain)
    return rows.table.filled(queue, rows.solve)


def _printer(count: int) -> Callable[[int], None]:
    printed = time.monotonic()

    def report(done: int) -> None:
        nonlocal printed
        if done == count or time.monotonic() > printed + REPORT_SECONDS:
            end, printed = "\r" if done < count and sys.stdout.isatty() else "\n", time.monotonic()
            print(f"{done} of {count} rows done", end=end, flush=True)

    return report


def _as_rows(given: Any) -> Any:
    """An array, if it is a table of numbers. Anything else with rows is left as it is."""
    if isinstance(given, str) or not hasattr(given, "__getitem__") or np.isscalar(given):
        raise ValueError(f"Each of `args` must have a row for each problem; got {given!r:.80}.")
    if isinstance(given, list | tuple) and not all(isinstance(a, numbers.Number) for a in given):
        return given
    return (
        np.asanyarray(given)
        if isinstance(given, list | tuple) or hasattr(given, "__array__")
        else given
    )


def _check_for_numba(args: tuple[Any, ...]) -> None:
    for k, given in enumerate(args):
        if isinstance(given, np.ndarray) and given.dtype != object:  # whose rows may be arrays
            try:
                numba.typeof(given if np.ma.isMaskedArray(given) else np.asarray(given))
            except (ValueError, numba.core.errors.NumbaError):
                raise TypeError(
                    f"numba cannot read `args[{k}]`, a {type(given).__name__} of {given.dtype}. "
                    "Convert it with `astype`, and pass any mask as an argument of its own."
                ) from None


def _read_starts(x0: ArrayLike, args: tuple[Any, ...]) -> np.ndarray:
    """A view with a row for each problem."""
    try:
        starts = np.atleast_1d(np.asarray(x0))
        counts = [len(a) for a in args]
    except (TypeError, ValueError) as error:
        raise ValueError(f"`x0` and each of `args` must be arrays: {error}.") from None
    if starts.dtype.kind not in "biuf" or starts.ndim > 2 or starts.shape[-1] == 0:
        raise ValueError(
            f"`x0` must hold real numbers, in shape (n,) or (m, n); got {starts.dtype} of shape "
            f"{starts.shape}."
        )
    counts += starts.shape[:-1]
    if len(set(counts)) > 1:
        raise ValueError(f"`args` and `x0` must have the same number of rows; they have {counts}.")
    return np.broadcast_to(starts, (counts[0] if counts else 1, starts.shape[-1]))


def _read_workers(workers: Any) -> int:
    if not isinstance(workers, numbers.Integral) or not (workers == -1 or int(workers) >= 1):
        raise ValueError(f"`workers` must be a count of threads, or -1; got {workers!r:.80}.")
    return os.cpu_count() or 1 if workers == -1 else int(workers)
