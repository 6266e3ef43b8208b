"""``curve_fit``, with scipy's arguments."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from .._kernels.jit import Array
from .._problem.endings import Status
from .._problem.functions import DOUBLE_EPS
from .._problem.matrices import as_dense
from .._problem.precision import ESTIMATED_SHARE
from .._problem.warning import warn
from .arguments import UNBOUNDED, parameter_names, read_box
from .covariance import estimate
from .data import Curve, read_data
from .fit import Fit, NotFinite
from .least_squares import DEFAULTS, solved

UNCONFIRMED = 5  # as ``ier``


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``ydata = f(xdata, *parameters)``. It stands in for `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model.
    xdata : array_like or object
        Passed to `f`. A list, tuple or array is converted to float64.
    ydata : array_like, shape (m,)
        The observations.
    p0 : array_like, shape (n,), optional
        The start. By default each parameter that `f` names starts at 1, or within its bounds.
    sigma : float, or array_like of shape (m,) or (m, m), optional
        The standard errors of `ydata`, or its covariance.
    absolute_sigma : bool, default False
        False scales `sigma` until the reduced χ² is 1.
    check_finite : bool, optional
        Refuse data that hold inf or NaN. It is on unless `nan_policy` is given.
    bounds : Bounds or (lower, upper), optional
        Equal bounds fix a parameter, which then has a variance of 0.
    method : {'lm', 'trf', 'dogbox'}, optional
        There is one method. This only decides what `full_output` holds, and what ``gtol`` and
        ``xtol`` mean.
    jac : callable or str, optional
        ``jac(xdata, *parameters)`` gives the model's m×n Jacobian; or a scheme for differences.
    full_output : bool, default False
        Also return ``infodict``, ``mesg`` and ``ier``.
    nan_policy : {'raise', 'omit', None}
        What to do with observations that hold NaN.
    **kwargs
        Those of `least_squares`, such as ``loss`` and ``constraints``. Of MINPACK's, ``maxfev``
        is ``max_nfev``, ``epsfcn`` is the square of ``diff_step``, and ``col_deriv`` transposes
        `jac`; ``factor`` and ``diag`` are not needed.

    Returns
    -------
    popt : ndarray, shape (n,)
        The best parameters.
    pcov : ndarray, shape (n, n)
        Their covariance, from the Jacobian. A parameter that the data do not determine has inf in
        its row and column, and a warning names it. The others keep their errors. Under a robust
        ``loss`` it is Huber's sandwich, unless `absolute_sigma` is set.

    Raises
    ------
    RuntimeError
        If no minimum is found. A fit that ends on a kink of the model gets a warning instead.

    Examples
    --------
    >>> from scipy_irn import curve_fit
    >>> curve_fit(lambda x, a, b: a * x + b, [0, 1, 2], [1.0, 3.1, 4.9])[0].round(3)
    array([1.95, 1.05])
    """
    given = p0, sigma, check_finite, bounds, method, jac, nan_policy
    result, fit, call = fitted(f, xdata, ydata, *given, kwargs)
    sample, _, pcov, doubt = estimate(fit, absolute_sigma, f)
    if doubt:
        warn(doubt)
    result.update(x=sample.x, fun=sample.r)
    if not full_output:
        return result.x, pcov
    ier = result.status if result.success else UNCONFIRMED
    return result.x, pcov, _information(fit, result, call.method), result.message, ier


def fitted(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    sigma: Any,
    check_finite: bool | None,
    bounds: Any,
    method: str | None,
    jac: Any,
    nan_policy: str | None,
    kwargs: dict[str, Any],
) -> tuple[OptimizeResult, Fit, SimpleNamespace]:
    """The run, which ends a step early for `estimate`; and its arguments of `least_squares`."""
    p0 = _default_start(f, bounds) if p0 is None else np.ravel(p0)
    xdata, seen, root = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    is_bounded = bounds is not UNBOUNDED and read_box(bounds, p0.size).lower.size > 0
    method = method or ("trf" if is_bounded else "lm")
    if method == "lm" and 1 < seen.size < p0.size:
        raise TypeError(
            f"The number of func parameters={p0.size} must not exceed the number of data "
            f"points={seen.size}. Pass method='trf' to fit them all the same."
        )
    if callable(jac):
        given = jac
        jac = (lambda *at: np.transpose(given(*at))) if kwargs.get("col_deriv") else given
        jac = Curve(jac, xdata, None, root)
    every = (
        DEFAULTS | (kwargs and _for_least_squares(kwargs)) | {"bounds": bounds, "method": method}
    )
    every |= {"fun": Curve(f, xdata, seen, root), "x0": p0, "jac": jac or "2-point"}
    try:
        result, fit = solved(call := SimpleNamespace(**every), ESTIMATED_SHARE)
    except NotFinite as error:
        if method != "lm":
            raise
        raise RuntimeError(f"Optimal parameters not found: {error}") from None
    if fit.verdict.status == Status.KINK:
        warn(result.message)
    elif not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    return result, fit, call


def _default_start(f: Callable[..., Any], bounds: Any) -> Array:
    """As scipy's: 1, or the middle of two bounds, or 1 inside a single one."""
    if not (n := len(parameter_names(f))):
        raise ValueError("Unable to determine number of fit parameters from `f`; give `p0`.")
    lower, upper = read_box(bounds, n)
    if not lower.size:
        return np.ones(n)
    has_lower, has_upper = np.isfinite([lower, upper])
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    cases = [has_lower & has_upper, has_lower, has_upper]
    return np.select(cases, [0.5 * (low + high), low + 1.0, high - 1.0], 1.0)


def _for_least_squares(kwargs: dict[str, Any]) -> dict[str, Any]:
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument; put them in `f` itself.")
    own = {k: v for k, v in kwargs.items() if k not in ("factor", "diag", "col_deriv")}
    if most := own.pop("maxfev", None):
        own.setdefault("max_nfev", most)
    if (accuracy := own.pop("epsfcn", None) or 0.0) > DOUBLE_EPS:
        own.setdefault("diff_step", accuracy**0.5)
    if unknown := own.keys() - (DEFAULTS.keys() - {"fun", "x0"}):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {unknown.pop()!r}")
    return own


def _information(fit: Fit, result: OptimizeResult, method: str) -> dict[str, Any]:
    """MINPACK counts every call, and gives the pivoted QR factors of the Jacobian."""
    if method != "lm":
        return {"nfev": result.nfev, "fvec": result.fun}
    jacobian, functions = as_dense(result.jac), fit.problem.functions
    q, r, pivots = qr(jacobian, mode="economic", pivoting=True)
    stored = np.zeros(jacobian.shape[::-1])
    stored[:, : len(r)] = r.T
    counts = {"nfev": functions.calls} | ({"njev": result.njev} if functions.jac else {})
    return {"fvec": result.fun, **counts, "fjac": stored, "ipvt": pivots, "qtf": result.fun @ q}
