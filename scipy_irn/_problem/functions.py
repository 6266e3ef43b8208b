"""Calls to the user's objective and gradient: counted, budgeted and checked."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .._kernels.jit import Array
from .endings import Halt, Status
from .returns import FLOAT, as_scalar, own_vector

DOUBLE_EPS, SINGLE_EPS = 2.0**-52, 2.0**-23
DOUBLE_BITS = 2**29 - 1  # those of a float64 that a float32 lacks

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Bound:
    """``function`` with its extra arguments, in a form that worker processes can take."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.kwargs)


class Functions:
    """Calls the user's objective and gradient, counts the calls and enforces the budgets.

    ``jac`` is a callable, True when ``fun`` returns the gradient too, or None. Each function gets
    its own copy of x.
    """

    nfev = njev = nhev = 0
    products = 0  # with a Hessian of any form
    undefined = 0  # values of f that were not finite
    # The precision of f and of g: float32's until a value needs more, as clients often widen them.
    eps = gradient_eps = SINGLE_EPS
    is_limited = is_timed = False  # whether maxfun applies at present, and whether maxtime does
    _maxfun = _maxtime = math.inf
    brought: tuple[Any, Any] = None, None  # an x, and the gradient that came with its finite value

    def __init__(
        self, fun: Callable[..., Any], jac: Callable[..., Any] | bool | None, args: tuple[Any, ...]
    ) -> None:
        self.fun, self.args, self._started = fun, args, time.monotonic()
        self.jac, self.combined = jac if callable(jac) else None, jac is True
        self.has_gradient = self.combined or self.jac is not None

    def limit(self, maxfun: float, maxtime: float) -> None:
        """Enforce these budgets from here on. The time counts from this object's making."""
        self._maxfun, self._maxtime = maxfun, maxtime
        self.is_limited, self.is_timed = maxfun < math.inf, maxtime < math.inf

    def check_time(self) -> None:
        if self.is_timed and (spent := time.monotonic() - self._started) > self._maxtime:
            raise Halt(
                Status.LIMIT,
                f"Time limit reached: {spent:.3g} s > maxtime = {self._maxtime:g}. "
                "Raise `maxtime`, or go on from `x`.",
            )

    def spend(self, calls: int) -> None:
        """Count calls of ``fun`` that are about to be made, if the budget allows them."""
        if self.is_limited and self.nfev + calls > self._maxfun:
            raise Halt(
                Status.LIMIT,
                f"Evaluation limit reached: nfev = {self.nfev}, and more would exceed "
                f"maxfun = {self._maxfun:g}. Raise `maxfun`, or go on from `x`.",
            )
        self.check_time()
        self.nfev += calls

    def value(self, x: Array) -> float:
        if self.is_limited or self.is_timed:
            self.spend(1)
        else:
            self.nfev += 1
        f = self.fun(x.copy(), *self.args)
        if self.combined:
            self.njev += 1
            f, g = f if type(f) is tuple and len(f) == 2 else _split(f)
        is_usual = isinstance(f, float) and self.eps == DOUBLE_EPS and math.isfinite(f)
        f = float(f) if is_usual else self._checked(f)
        if self.combined and math.isfinite(f):  # or else what came with it may be anything
            is_usual = type(g) is np.ndarray and g.dtype == FLOAT and g.shape == x.shape
            is_usual = is_usual and self.gradient_eps == DOUBLE_EPS
            self.brought = x, g.copy() if is_usual else self._own(g, x.size)
        return f

    def changes(self, points: Array, f: float, workers: Map | None) -> list[float]:
        """The value at each row, less f. The rows are used up."""
        if workers is not None:
            self.spend(len(points))
            found = workers(Bound(self.fun, self.args), list(points))
            return [self._checked(value) - f for value in found]
        if self.is_limited or self.is_timed or self.combined or self.eps == SINGLE_EPS:
            return [self.value(x) - f for x in points]
        changes = []
        for x in points:  # the usual case, which is most of the calls of a run with no gradient
            self.nfev += 1
            value = self.fun(x, *self.args)
            is_usual = isinstance(value, float) and math.isfinite(value)
            changes.append((float(value) if is_usual else self._checked(value)) - f)
        return changes

    def gradient(self, x: Array) -> Array:
        """g, in memory of our own. If it came with the latest value, it costs no call."""
        if self.jac is None:
            is_finite = x is self.brought[0] or math.isfinite(self.value(x))
            return self.brought[1] if is_finite else np.full(x.size, np.nan)
        if self.is_timed:
            self.check_time()
        self.njev += 1
        g = self.jac(x.copy(), *self.args)
        is_usual = type(g) is np.ndarray and g.dtype == FLOAT and g.shape == x.shape
        return g.copy() if is_usual and self.gradient_eps == DOUBLE_EPS else self._own(g, x.size)

    def gradients(self, points: Array, workers: Map | None) -> Array:
        """g at each row."""
        if workers is None:
            gradients = np.empty(points.shape)
            for i, x in enumerate(points):
                if self.jac is not None:
                    gradients[i] = self.gradient(x)
                else:
                    gradients[i] = self.brought[1] if math.isfinite(self.value(x)) else np.nan
            return gradients
        self.spend(len(points) * self.combined)
        self.njev += len(points)
        found = workers(Bound(self.jac or self.fun, self.args), list(points.copy()))
        return np.array([self._own(g[1] if self.combined else g, points.shape[1]) for g in found])

    def complex_value(self, z: Any) -> Any:
        self.spend(1)
        return self.fun(z, *self.args)

    def complex_gradient(self, z: Any) -> Any:
        self.spend(int(self.combined))
        self.njev += 1
        return _split(self.fun(z, *self.args))[1] if self.jac is None else self.jac(z, *self.args)

    def _own(self, returned: Any, n: int) -> Array:
        g = own_vector("fun (its gradient)" if self.combined else "jac", returned, n)
        if self.gradient_eps == SINGLE_EPS and (g.view(np.int64) & DOUBLE_BITS).any():
            self.gradient_eps = DOUBLE_EPS
        return g

    def _checked(self, returned: Any) -> float:
        f = float(returned) if isinstance(returned, float) else as_scalar("fun", returned)
        if not math.isfinite(f):
            self.undefined += 1
        elif math.frexp(f)[0] * 2.0**24 % 1.0:
            self.eps = DOUBLE_EPS
        return f


def _split(returned: Any) -> tuple[Any, Any]:
    try:
        return returned[0], returned[1]
    except (TypeError, IndexError):
        raise ValueError(
            f"With jac=True, `fun` must return (value, gradient); it returned {returned!r:.80}."
        ) from None
