"""``curve_fit``'s data: checking it, leaving out NaN, and weighting the residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from .._kernels.jit import Array
from .._problem.matrices import as_dense

NAN_POLICIES = ("raise", "omit", None)


@dataclass(frozen=True)
class Curve:
    """A model's weighted residuals, or its Jacobian. Worker processes can take it."""

    function: Callable[..., Any]
    xdata: Any
    ydata: Array | None  # None for the Jacobian
    root: Array | None  # the errors, or the lower Cholesky factor of their covariance

    def __call__(self, parameters: Any) -> Any:
        found, root = self.function(self.xdata, *parameters), self.root
        if self.ydata is not None:
            found = found - self.ydata
        if root is None:
            return found
        found = as_dense(found) if sparse.issparse(found) else np.asanyarray(found)
        if root.ndim == 2:
            return solve_triangular(root, found, lower=True, check_finite=False)
        return found / (root[:, None] if self.ydata is None and found.ndim > 1 else root)


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: Any
) -> tuple[Any, Array, Array | None]:
    """xdata and ydata as the model is to meet them, and the root of the data's covariance."""
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in NAN_POLICIES:
        raise ValueError(
            f"nan_policy must be one of {{'raise', 'omit', None}}; got {nan_policy!r}."
        )
    if np.ma.MaskedArray in (type(xdata), type(ydata), type(sigma)):
        xdata, ydata, sigma = _unmasked(xdata, ydata, sigma)
    ydata = np.asarray(ydata, dtype=float)
    sigma = None if sigma is None else np.asarray(sigma, dtype=float)
    if is_table := isinstance(xdata, list | tuple | np.ndarray):
        xdata = np.asarray(xdata, dtype=float)
    elif getattr(xdata, "dtype", None) == np.float32 and hasattr(xdata, "to_numpy"):
        xdata = xdata.astype(float)  # a Series would round the parameters; the rest is f's affair
    if nan_policy is None if check_finite is None else check_finite:
        for name, values in (("ydata", ydata), ("xdata", xdata if is_table else 0.0)):
            if not np.isfinite(values).all():
                raise ValueError(f"`{name}` must not contain infs or NaNs; see `nan_policy`.")
    elif nan_policy is not None:
        xdata, ydata, sigma = _without_nan(xdata, ydata, sigma, nan_policy)
    if ydata.size == 0:
        raise ValueError("`ydata` must not be empty!")
    return xdata, ydata, None if sigma is None else _root(sigma, ydata.size)


def _without_nan(
    xdata: Any, ydata: Array, sigma: Array | None, policy: str
) -> tuple[Any, Any, Any]:
    """The last axis of xdata runs over the observations."""
    in_x = np.isnan(np.atleast_1d(np.asarray(xdata, dtype=float)))
    if not (in_x.any() or np.isnan(ydata).any()):
        return xdata, ydata, sigma
    if policy == "raise":
        raise ValueError("The input contains nan values, in `xdata` or `ydata`.")
    return _kept(np.asarray(xdata, dtype=float), ydata, sigma, in_x, np.isnan(ydata))


def _unmasked(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """Leave out each observation that is masked in any of them."""
    in_y = np.ma.getmaskarray(ydata)
    if np.ma.is_masked(sigma):
        in_y = in_y | np.atleast_2d(np.ma.getmaskarray(sigma)).all(axis=0)
    if not (in_y.any() or np.ma.is_masked(xdata)):
        return xdata, ydata, sigma
    if np.shape(xdata)[-1:] != in_y.shape:
        raise ValueError("To leave out masked data, the last axis of `xdata` must match `ydata`.")
    in_x, sigma = np.ma.getmaskarray(xdata), None if sigma is None else np.asarray(sigma, float)
    return _kept(np.asarray(xdata, dtype=float), np.asarray(ydata, dtype=float), sigma, in_x, in_y)


def _kept(
    xdata: Any, ydata: Any, sigma: Any, in_x: np.ndarray, in_y: np.ndarray
) -> tuple[Any, Any, Any]:
    """Less the observations that are marked in xdata or in ydata."""
    is_kept = ~(in_x.reshape(-1, in_x.shape[-1]).any(axis=0) | in_y)
    if sigma is not None and sigma.size > 1 and set(sigma.shape) == {ydata.size}:
        sigma = sigma[np.ix_(*[is_kept] * sigma.ndim)]
    return xdata[..., is_kept], ydata[is_kept], sigma


def _root(sigma: Array, m: int) -> Array:
    if sigma.size == 1 or sigma.shape == (m,):
        if not (np.abs(sigma) > 0.0).all():
            raise ValueError("`sigma` must hold no 0 and no NaN.")
        return sigma.ravel()
    if sigma.shape != (m, m):
        raise ValueError(f"`sigma` has incorrect shape {sigma.shape}, for {m} observations.")
    try:
        return cholesky(sigma, lower=True)
    except LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None
