"""Calls to the user's objective and gradient: counted, budgeted and checked."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._kernels.jit import Array
from .endings import Halt, Status
from .point import Point
from .returns import DOUBLE_EPS, SINGLE_EPS, all_fit_single, as_scalar, fits_single, own_vector

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Bound:
    """``function`` with its extra arguments, in a form that worker processes can take."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args)


class Functions:
    """``jac`` is a callable, True when ``fun`` returns the gradient too, or None.

    Each function gets its own copy of x. Values count as float32 until one needs more.
    """

    def __init__(
        self, fun: Callable[..., Any], jac: Callable[..., Any] | bool | None, args: tuple[Any, ...]
    ) -> None:
        self.fun, self.args = fun, args
        self.jac = jac if callable(jac) else None
        self.combined = jac is True
        self.has_gradient = self.combined or self.jac is not None
        self.nfev = self.njev = self.nhev = 0
        self.undefined = 0  # values of f that were not finite
        self.value_eps = self.gradient_eps = SINGLE_EPS
        self._maxfun = self._maxtime = self._deadline = math.inf
        self.timed = False
        self._started = time.monotonic()

    def limit(self, maxfun: float, maxtime: float) -> None:
        self._maxfun, self._maxtime, self._deadline = maxfun, maxtime, self._started + maxtime
        self.timed = maxtime < math.inf

    def check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise Halt(
                Status.LIMIT,
                f"Time limit reached: {time.monotonic() - self._started:.3g} s > "
                f"maxtime = {self._maxtime:g}. Raise `maxtime`, or go on from `x`.",
            )

    def spend(self, calls: int) -> None:
        """Count calls of ``fun`` that are about to be made, if the budget allows them."""
        if self.nfev + calls > self._maxfun:
            raise Halt(
                Status.LIMIT,
                f"Evaluation limit reached: nfev = {self.nfev}, and more would exceed "
                f"maxfun = {self._maxfun:g}. Raise `maxfun`, or go on from `x`.",
            )
        if self.timed:
            self.check_time()
        self.nfev += calls

    def evaluate(self, x: Array) -> Point:
        self.spend(1)
        if not self.combined:
            return Point(x, self._value(self.fun(x.copy(), *self.args)))
        self.njev += 1
        returned, g = self._pair(x.copy())
        f = self._value(returned)
        if not math.isfinite(f):  # outside the domain, the gradient may be anything
            return Point(x, f, np.full(x.size, np.nan))
        return Point(x, f, self._gradient("fun (its gradient)", g, x.size))

    def values(self, points: Array, workers: Map | None) -> list[float]:
        """f at each row. The rows are given away."""
        if workers is not None:
            self.spend(len(points))
            return [self._value(f) for f in workers(Bound(self.fun, self.args), list(points))]
        if self.combined:
            return [self.evaluate(x).f for x in points]
        values = []
        for x in points:
            self.spend(1)
            values.append(self._value(self.fun(x, *self.args)))
        return values

    def gradient(self, x: Array) -> Array:
        if self.jac is None:
            return self.evaluate(x).g
        if self.timed:
            self.check_time()
        self.njev += 1
        return self._gradient("jac", self.jac(x.copy(), *self.args), x.size)

    def complex_value(self, z: Any) -> Any:
        self.spend(1)
        return self.fun(z, *self.args)

    def complex_gradient(self, z: Any) -> Any:
        self.spend(int(self.combined))
        self.njev += 1
        return self._pair(z)[1] if self.jac is None else self.jac(z, *self.args)

    def _pair(self, x: Any) -> tuple[Any, Any]:
        returned = self.fun(x, *self.args)
        try:
            return returned[0], returned[1]
        except (TypeError, IndexError):
            raise ValueError(
                f"With jac=True, `fun` must return (value, gradient); it returned {returned!r:.80}."
            ) from None

    def _value(self, returned: Any) -> float:
        f = float(returned) if isinstance(returned, float) else as_scalar("fun", returned)
        if not math.isfinite(f):
            self.undefined += 1
        if self.value_eps == SINGLE_EPS and not fits_single(f):
            self.value_eps = DOUBLE_EPS
        return f

    def _gradient(self, name: str, returned: Any, n: int) -> Array:
        g = own_vector(name, returned, n)
        if self.gradient_eps == SINGLE_EPS and not all_fit_single(g):
            self.gradient_eps = DOUBLE_EPS
        return g
