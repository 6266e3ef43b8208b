"""Calls to the user's objective and gradient: counted, budgeted and checked."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._kernels.jit import Array
from .._kernels.records import Record, python, record
from .._kernels.vectors import all_fit_single, fits_single
from .endings import Halt, Status
from .point import Point
from .returns import DOUBLE_EPS, SINGLE_EPS, as_scalar, as_vector

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Bound:
    """``function`` with its extra arguments, in a form that worker processes can take."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args)


@record
class Functions(Record):
    """Calls the user's objective and gradient, counts the calls and enforces the budgets.

    ``jac`` is a callable, True when ``fun`` returns the gradient too, or None.

    Each function gets its own copy of x. Values count as float32 until one needs more.
    """

    combined: bool
    has_gradient: bool
    nfev: int
    njev: int
    nhev: int
    products: int  # with a Hessian of any form
    undefined: int  # values of f that were not finite
    value_eps: float
    gradient_eps: float
    timed: bool
    is_limited: bool  # whether the limits apply at present
    _maxfun: float

    def __init__(
        self, fun: Callable[..., Any], jac: Callable[..., Any] | bool | None, args: tuple[Any, ...]
    ) -> None:
        self.fun, self.args = fun, args
        self.jac = jac if callable(jac) else None
        self.combined = jac is True
        self.has_gradient = self.combined or self.jac is not None
        self.value_eps = self.gradient_eps = SINGLE_EPS
        self._maxfun = self._maxtime = self._deadline = math.inf
        self._started = time.monotonic()

    def limit(self, maxfun: float, maxtime: float) -> None:
        self._maxfun, self._maxtime, self._deadline = maxfun, maxtime, self._started + maxtime
        self.timed = maxtime < math.inf

    @python
    def check_time(self) -> None:
        if self.is_limited and time.monotonic() > self._deadline:
            raise Halt(
                Status.LIMIT,
                f"Time limit reached: {time.monotonic() - self._started:.3g} s > "
                f"maxtime = {self._maxtime:g}. Raise `maxtime`, or go on from `x`.",
            )

    def spend(self, calls: int) -> None:
        """Count calls of ``fun`` that are about to be made, if the budget allows them."""
        if self.is_limited and self.nfev + calls > self._maxfun:
            self._run_out()
        if self.timed:
            self.check_time()
        self.nfev += calls

    @python
    def _run_out(self) -> None:
        raise Halt(
            Status.LIMIT,
            f"Evaluation limit reached: nfev = {self.nfev}, and more would exceed "
            f"maxfun = {self._maxfun:g}. Raise `maxfun`, or go on from `x`.",
        )

    def value(self, x: Array) -> float:
        self.spend(1)
        self.njev += self.combined
        return self._noted(self._call(x))

    def fill(self, point: Point) -> None:
        """Evaluate f at the point's x, with the gradient if that comes too."""
        point.forget(self.nfev + 1)
        if not self.combined:
            point.f = self.value(point.x)
            return
        if point.g.size == 0:
            point.make_gradient()
        point.f, point.has_gradient = self._fill_both(point.x, point.g), True

    def _fill_both(self, x: Array, g: Array) -> float:
        self.spend(1)
        self.njev += 1
        f = self._noted(self._call_both(x, g))
        self._note_gradient(g)
        return f

    def fill_gradient(self, x: Array, g: Array) -> None:
        if self.combined:
            self._fill_both(x, g)
            return
        if self.timed:
            self.check_time()
        self.njev += 1
        self._call_gradient(x, g)
        self._note_gradient(g)

    def evaluate(self, x: Array) -> Point:
        point = Point(x)
        self.fill(point)
        return point

    def values(self, points: Array, workers: Map) -> list[float]:
        """f at each row. The rows are given away."""
        self.spend(len(points))
        returned = workers(Bound(self.fun, self.args), list(points))
        return [self._noted(as_scalar("fun", f)) for f in returned]

    def gradient(self, x: Array) -> Array:
        g = np.empty(x.size)
        self.fill_gradient(x, g)
        return g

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

    @python
    def _call(self, x: Array) -> float:
        f = self._pair(x.copy())[0] if self.combined else self.fun(x.copy(), *self.args)
        return float(f) if isinstance(f, float) else as_scalar("fun", f)

    @python
    def _call_both(self, x: Array, g: Array) -> float:
        f, slopes = self._pair(x.copy())
        f = float(f) if isinstance(f, float) else as_scalar("fun", f)
        # Outside the domain, the gradient may be anything.
        g[:] = as_vector("fun (its gradient)", slopes, x.size) if math.isfinite(f) else np.nan
        return f

    @python
    def _call_gradient(self, x: Array, g: Array) -> None:
        assert self.jac is not None
        g[:] = as_vector("jac", self.jac(x.copy(), *self.args), x.size)

    def _noted(self, f: float) -> float:
        if not math.isfinite(f):
            self.undefined += 1
        if self.value_eps == SINGLE_EPS and not fits_single(f):
            self.value_eps = DOUBLE_EPS
        return f

    def _note_gradient(self, g: Array) -> None:
        if self.gradient_eps == SINGLE_EPS and not all_fit_single(g):
            self.gradient_eps = DOUBLE_EPS
