"""Calls to the user's objective and gradient: counted, budgeted and checked."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.jit import Array
from ..._problem.endings import Halt, Status
from ..._problem.functions import Bound, Map
from ..._problem.functions import Functions as GivenFunctions
from ..._problem.returns import as_scalar, as_vector
from ..kernels.precision import eps_of, eps_of_all
from ..kernels.state import SINGLE_EPS, RunState


class Functions:
    """Calls the user's objective and gradient, counts the calls and enforces the budgets.

    ``jac`` is a callable, True when ``fun`` returns the gradient too, or None.

    Each function gets its own copy of x. Values count as float32 until one needs more, and that
    and the counts are kept in ``state`` with the run's other scalars, where kernels read them.
    """

    products = 0  # with a Hessian of any form
    undefined = 0  # values of f that were not finite
    timed = _has_budget = False
    is_limited = is_clocked = False  # whether maxfun applies at present, and whether maxtime does
    may_be_single = _gradient_may_be_single = True
    _maxfun = _maxtime = _deadline = math.inf

    def __init__(
        self, fun: Callable[..., Any], jac: Callable[..., Any] | bool | None, args: tuple[Any, ...]
    ) -> None:
        self.fun, self.args = fun, args
        self.jac = jac if callable(jac) else None
        self.combined = jac is True
        self.has_gradient = self.combined or self.jac is not None
        self.state, self._started = RunState(), time.monotonic()
        # Counting through these is quicker than through the state's attributes.
        counts = self.state.array
        self._nfev, self._njev, self.hessian_calls = (
            counts[k].data for k in ("nfev", "njev", "nhev")
        )

    @classmethod
    def like(cls, given: GivenFunctions) -> "Functions":
        return cls(given.fun, given.jac or given.combined or None, given.args)

    def limit(self, maxfun: float, maxtime: float) -> None:
        self._maxfun, self._maxtime, self._deadline = maxfun, maxtime, self._started + maxtime
        self.timed = maxtime < math.inf
        self._has_budget = self.timed or maxfun < math.inf

    def lift_limits(self) -> None:
        self.is_limited = self.is_clocked = False

    def check_time(self) -> None:
        if self.is_clocked and time.monotonic() > self._deadline:
            raise Halt(
                Status.LIMIT,
                f"Time limit reached: {time.monotonic() - self._started:.3g} s > "
                f"maxtime = {self._maxtime:g}. Raise `maxtime`, or go on from `x`.",
            )

    def spend(self, calls: int) -> None:
        """Count calls of ``fun`` that are about to be made, if the budget allows them."""
        if self.is_limited and self.state.nfev + calls > self._maxfun:
            raise Halt(
                Status.LIMIT,
                f"Evaluation limit reached: nfev = {self.state.nfev}, and more would exceed "
                f"maxfun = {self._maxfun:g}. Raise `maxfun`, or go on from `x`.",
            )
        if self.timed:
            self.check_time()
        self._nfev[0] += calls

    def value(self, x: Array) -> float:
        if self._has_budget:
            self.spend(1)
        else:
            self._nfev[0] += 1
        if self.combined:
            self._njev[0] += 1
            return self._checked(self._pair(x.copy())[0])
        f = self.fun(x.copy(), *self.args)
        if isinstance(f, float) and not self.may_be_single and math.isfinite(f):  # as is usual
            return float(f)
        return self._checked(f)

    def values(self, points: Array, workers: Map | None) -> list[float]:
        """f at each row."""
        if workers is None:
            return [self.value(x) for x in points]  # `map` would swallow a StopIteration
        self.spend(len(points))
        return list(map(self._checked, workers(Bound(self.fun, self.args), list(points.copy()))))

    def both(self, x: Array) -> tuple[float, np.ndarray]:
        """f and g from a ``combined`` function. g's memory may be the user's."""
        self.spend(1)
        self._njev[0] += 1
        f, g = self._pair(x.copy())
        if not math.isfinite(f := self._checked(f)):  # the gradient may then be anything
            return f, np.full(x.size, np.nan)
        g = as_vector("fun (its gradient)", g, x.size)
        return f, self._noted(g) if self._gradient_may_be_single else g

    def gradient(self, x: Array) -> np.ndarray:
        """g, in memory that may be the user's."""
        if self.jac is None:
            return self.both(x)[1]
        if self.timed:
            self.check_time()
        self._njev[0] += 1
        g = as_vector("jac", self.jac(x.copy(), *self.args), x.size)
        return self._noted(g) if self._gradient_may_be_single else g

    def gradients(self, points: Array, workers: Map) -> list[np.ndarray]:
        """g at each row."""
        self.spend(len(points) * self.combined)
        self._njev[0] += len(points)
        found = workers(Bound(self.jac or self.fun, self.args), list(points.copy()))
        return [as_vector("jac", g[1] if self.combined else g, points.shape[1]) for g in found]

    def complex_value(self, z: Any) -> Any:
        self.spend(1)
        return self.fun(z, *self.args)

    def complex_gradient(self, z: Any) -> Any:
        self.spend(int(self.combined))
        self._njev[0] += 1
        return self._pair(z)[1] if self.jac is None else self.jac(z, *self.args)

    def _pair(self, x: Any) -> tuple[Any, Any]:
        returned = self.fun(x, *self.args)
        try:
            return returned[0], returned[1]
        except (TypeError, IndexError):
            raise ValueError(
                f"With jac=True, `fun` must return (value, gradient); it returned {returned!r:.80}."
            ) from None

    def _checked(self, returned: Any) -> float:
        f = float(returned) if isinstance(returned, float) else as_scalar("fun", returned)
        if not math.isfinite(f):
            self.undefined += 1
        if self.may_be_single and (eps := eps_of(f)) < SINGLE_EPS:
            self.may_be_single, self.state.value_eps = False, eps
        return f

    def _noted(self, g: np.ndarray) -> np.ndarray:
        if (eps := eps_of_all(g.astype(float))) < SINGLE_EPS:
            self._gradient_may_be_single, self.state.gradient_eps = False, eps
        return g
