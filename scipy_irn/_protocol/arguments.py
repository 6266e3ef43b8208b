"""Check and convert the arguments that ``minimize`` passes on untouched."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._curvature.sources import is_strategy
from .._kernels.jit import Array
from .._problem.box import NO_BOUNDS, Box
from .._problem.functions import Functions

SCHEMES = ("2-point", "3-point", "cs")


def read_start(x0: Any, bounds: Any) -> tuple[Array, Box]:
    """The start, moved inside the box, and that box."""
    try:
        start = np.atleast_1d(np.asarray(x0))
        if start.dtype.kind == "c":
            raise TypeError("they are complex")
        start = np.array(start, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"`x0` must hold real numbers: {error}.") from None
    if start.ndim != 1 or start.size == 0:
        raise ValueError(f"`x0` must be a non-empty vector; it has shape {start.shape}.")
    box = NO_BOUNDS if bounds is None else read_bounds(bounds, start.size)
    return inside(start, box), box


def inside(x0: Array, box: Box) -> Array:
    """A finite bound makes an infinite entry finite."""
    start = box.clip(x0) if box.lower.size else x0
    if not np.isfinite(start).all():
        raise ValueError(f"`x0` must be finite; x0[{np.argmin(np.isfinite(start))}] is not.")
    return start


def read_bounds(bounds: Any, n: int) -> Box:
    if bounds is None:
        return NO_BOUNDS
    ends: list[Any]
    try:
        if isinstance(bounds, Bounds):
            ends = [bounds.lb, bounds.ub]
        elif pairs := [(low, high) for low, high in bounds]:
            ends = list(zip(*pairs, strict=True))
        else:
            return NO_BOUNDS
        lower, upper = _side(ends[0], -np.inf), _side(ends[1], np.inf)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a Bounds or a sequence of (low, high) pairs: {error}."
        ) from None
    if {lower.size, upper.size} - {1, n}:
        raise ValueError(f"`bounds` has {max(lower.size, upper.size)} entries, but x0 has {n}.")
    lower, upper = np.full(n, lower), np.full(n, upper)
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        i = int(np.argmax(empty))
        raise ValueError(
            f"`bounds` leave no value for x[{i}]: its lower bound is {lower[i]} "
            f"and its upper bound is {upper[i]}."
        )
    return Box(lower, upper) if np.isfinite([lower, upper]).any() else NO_BOUNDS


def _side(values: Any, missing: float) -> Array:
    """None means no bound, and so does NaN, which is what None becomes in a float array."""
    if not isinstance(values, np.ndarray) or values.dtype == object:
        listed = values.ravel() if isinstance(values, np.ndarray) else values
        values = [v if v is None or np.isscalar(v) else np.asarray(v).item() for v in listed]
    side = np.array(values, dtype=float).ravel()
    side[np.isnan(side)] = missing
    return side


def read_functions(fun: Callable[..., Any], jac: Any, args: Any) -> Functions:
    if not callable(fun):
        raise TypeError(f"`fun` must be callable; got {fun!r:.80}.")
    if not (callable(jac) or jac in (None, True, False, *SCHEMES)):
        raise ValueError(
            f"`jac` must be callable, True, None or one of {SCHEMES}; got {jac!r:.80}."
        )
    # For jac=True, minimize wraps fun in a one-point cache and passes a method of that as jac.
    # Calling the user's function directly makes every call countable.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = getattr(fun, "fun", None) or _joined(fun, jac), True
    given = jac if callable(jac) or jac is True else None
    return Functions(fun, given, args if isinstance(args, tuple) else (args,))


def _joined(fun: Callable[..., Any], jac: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: (fun(x.copy(), *args), jac(x, *args))


def check_hessian(hess: Any, hessp: Any, functions: Functions) -> None:
    if hessp is not None and not callable(hessp):
        raise TypeError(f"`hessp` must be callable; got {hessp!r:.80}.")
    scheme = isinstance(hess, str) and hess in SCHEMES
    if not (hess is None or scheme or callable(hess) or is_strategy(hess)):
        raise ValueError(
            f"`hess` must be callable, a HessianUpdateStrategy or one of {SCHEMES}; got "
            f"{hess!r:.80}. For a constant matrix H, pass `lambda x, *args: H`."
        )
    if scheme and hess == "cs" and not functions.has_gradient:
        raise ValueError("hess='cs' needs `jac`, to take complex steps in.")
