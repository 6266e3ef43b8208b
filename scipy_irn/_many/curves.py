"""``curve_fit_many``: its arguments, and the rows that are fitted one at a time."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._fitting.arguments import UNBOUNDED, read_guess, sides_of
from .._fitting.covariance import estimate
from .._fitting.data import Curve, read_data
from .._fitting.fit import NotFinite
from .._fitting.least_squares import DEFAULTS, solved
from .._problem.endings import Status
from .._problem.precision import ESTIMATED_SHARE
from .._problem.progress import Progress
from .._problem.returns import quietly
from .lockstep import BLOCK, Data, Lockstep
from .table import Table
from .threads import Queue


def curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    bounds: Any = UNBOUNDED,
) -> OptimizeResult:
    """Fit ``f(xdata, *parameters)`` to each row of `ydata`, as `curve_fit` would.

    The model is called for many rows at once, with each parameter as a column. One that does not
    broadcast in that way is called row by row, which is slower and gives the same answers.

    Parameters
    ----------
    f : callable
        The model, in plain numpy.
    xdata : array_like or object
        Passed to `f`, and shared by all the rows.
    ydata : array_like, shape (k, m)
        Each row holds the observations of one fit. Masked ones are left out.
    p0 : array_like, shape (n,) or (k, n)
        One start for all the rows, or one for each.
    sigma : float, or array_like of shape (m,), (k, 1) or (k, m), optional
        The standard errors of `ydata`.
    absolute_sigma : bool, default False
        False scales each row's `sigma` until its reduced χ² is 1.
    bounds : Bounds or (lower, upper), optional
        Each side is a number, or has shape (n,) or (k, n). Equal bounds fix a parameter.

    Returns
    -------
    OptimizeResult
        ``x``, ``errors``, ``covariance``, ``cost`` (half of χ²), ``success``, ``status`` and
        ``message``, with a row for each fit. The statuses are those of `irn_hybrid`. A row that
        holds NaN or cannot be fitted gets NaN, and an undetermined parameter an infinite error.

    Notes
    -----
    Rows that raise, and Ctrl-C, are treated as in `minimize_many`.

    Examples
    --------
    >>> from scipy_irn import curve_fit_many
    >>> lines = [[1.0, 3.1, 4.9], [2.0, 1.1, 0.0]]
    >>> curve_fit_many(lambda x, a, b: a * x + b, [0, 1, 2], lines, [1, 1]).x.round(3)
    array([[ 1.95 ,  1.05 ],
           [-1.   ,  2.033]])
    """
    if not callable(f):
        raise TypeError(f"`f` must be callable; got {f!r:.80}.")
    seen, start = _numbers("ydata", ydata), np.atleast_1d(_numbers("p0", p0))
    if seen.ndim != 2 or not seen.shape[1]:
        raise ValueError(f"`ydata` must have a row for each fit; got shape {seen.shape}.")
    sides = sides_of(bounds)
    if not (n := start.shape[-1]):
        raise ValueError("`p0` must hold at least one parameter.")
    starts = _by_rows("p0", start, shape := (len(seen), n))
    lower, upper = (_by_rows("bounds", side, shape) for side in sides)
    given = _numbers("sigma", 1.0 if sigma is None else sigma)
    data = Data(seen, _by_rows("sigma", given, seen.shape), starts, lower, upper)
    # What every row shares is refused if it is wrong, where a row's own only fails.
    if len(seen) and max(map(np.ndim, (start, *sides))) < 2:
        read_guess(start, (lower[0], upper[0]))
    shared = given if given.ndim < 2 else None
    model = partial(f, read_data(xdata, np.zeros(seen.shape[1]), shared, None, None)[0])
    curves = Curves(f, xdata, model, data, absolute_sigma)
    progress = Progress(f"of {len(seen):,} rows")
    queue = Queue(len(seen), 1, progress.note, shortest=max(1, BLOCK // (seen.shape[1] * n * n)))
    with progress.of("Fitting"):
        return curves.table.filled(queue, curves.solve)


class Curves:
    """Fits any share of a call's rows, into one table."""

    def __init__(
        self,
        f: Callable[..., Any],
        xdata: Any,
        model: Callable[..., Any],
        data: Data,
        is_absolute: bool,
    ) -> None:
        """``model`` is f on the converted xdata, and takes the parameters alone."""
        self._f, self._xdata, self._data, self._is_absolute = f, xdata, data, is_absolute
        self._model, (count, n), m = model, data.starts.shape, data.seen.shape[1]
        vector, matrix = np.full(n, np.nan), np.full((n, n), np.nan)
        self.table = Table(count, x=vector, errors=vector, covariance=matrix, cost=np.nan)
        self._broadcasts = m > n and not np.ma.is_masked(xdata)  # until it is seen not to

    def solve(self, rows: slice) -> None:
        is_left = np.ones(rows.stop - rows.start, dtype=bool)
        if self._broadcasts:
            with quietly():
                is_left[self._together(rows)] = False
        for k in np.flatnonzero(is_left).tolist():
            self._alone(rows.start + k)

    def _together(self, piece: slice) -> np.ndarray:
        """Return the rows that are solved, counting from the piece's first."""
        whole = Data(*(np.ma.filled(part[piece].astype(float, "C"), np.nan) for part in self._data))
        is_inside = ((whole.lower <= whole.starts) & (whole.starts <= whole.upper)).all(axis=1)
        usual = np.flatnonzero(is_inside & np.isfinite(whole.seen / whole.sigma).all(axis=1))
        if not usual.size:
            return usual
        data = whole if usual.size == is_inside.size else Data(*(part[usual] for part in whole))
        try:
            rows, x, costs, inverses = Lockstep(self._model, data).solve()
        except Exception:  # calls with numbers will show whether the model itself is at fault
            self._broadcasts = False
            return usual[:0]
        freedom = data.seen.shape[1] - np.count_nonzero(data.lower < data.upper, axis=1)[rows]
        matrices = inverses * (1.0 if self._is_absolute else (2.0 * costs / freedom)[:, None, None])
        errors = np.sqrt(matrices.diagonal(axis1=1, axis2=2))
        self.table.put_regular(
            piece.start + usual[rows], x=x, cost=costs, covariance=matrices, errors=errors
        )
        return usual[rows]

    def _alone(self, row: int) -> None:
        seen, sigma, start, *bounds = (part[row] for part in self._data)
        try:
            curve = Curve(self._f, *read_data(self._xdata, seen, sigma, None, None))
            read_guess(start, bounds)
        except ValueError as error:
            return self.table.put(row, {"status": Status.NOT_FINITE, "message": str(error)})
        try:
            call = DEFAULTS | {"fun": curve, "x0": start, "bounds": bounds}
            result, fit = solved(SimpleNamespace(**call), ESTIMATED_SHARE)
            found = {"status": fit.verdict.status, "message": result.message}
            if fit.verdict.status in (Status.SUCCESS, Status.KINK):
                sample, _, matrix, doubt = estimate(fit, self._is_absolute, self._f)
                found |= {
                    "x": sample.x,
                    "cost": sample.f,
                    "message": f"{result.message} {doubt}".strip(),
                }
                found |= {"covariance": matrix, "errors": np.sqrt(matrix.diagonal())}
        except NotFinite as error:
            found = {"status": Status.NOT_FINITE, "message": str(error)}
        except Exception as error:
            return self.table.put_error(row, error, {})
        return self.table.put(row, found)


def _numbers(name: str, given: Any) -> np.ndarray:
    """A memmap stays on its disk, and a masked array keeps its mask."""
    try:
        array = given if isinstance(given, np.ma.MaskedArray) else np.asarray(given)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"got {array.dtype}")
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` must be an array of real numbers: {error}.") from None


def _by_rows(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = _numbers(name, given)
    try:
        return (
            array if array.shape == shape else np.broadcast_to(np.ma.filled(array, np.nan), shape)
        )
    except ValueError:
        raise ValueError(f"`{name}` has shape {array.shape}, which does not fit {shape}.") from None
