"""Solving regular rows in compiled code: BFGS steps, and then a measured Hessian as the proof.

These functions take the user's, so numba compiles them again for each one. They give up any row
that is at all irregular.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from .._kernels import rows as kernels
from .._kernels.frame import learn_damped, newton_step, newton_step_in_box
from .._kernels.jit import Array, Indices
from .._kernels.rows import EFFECT, FURTHER
from .._problem.functions import DOUBLE_EPS
from .._problem.precision import ESTIMATED_SHARE, MEASURED_SHARE
from .._steps.search import SUFFICIENT
from .._stopping.negligible import NEARLY_THERE, REGULAR_ZERO, VANISHING

MOST_STEPS, MOST_TRIALS, MOST_STENCILS = 300, 12, 8  # a row that needs more is irregular
MISSIZED = 30.0  # a step this far from its best has lost three of the Hessian's digits
FORWARD, LEAST_STEP = 1e-4, 1e3 * DOUBLE_EPS  # a forward step: of the stencil's, and of |x|
LEAST_SIZE = 1e-12  # of the total decrease, as the size of an f that tends to 0
AGREEMENT = 0.05  # of the rise at the far point
LEAST_CUT, MOST_CUT = 0.1, 0.5  # of a step that fails
NIT, NFEV, NJEV = range(3)

compiled = numba.njit(error_model="numpy", nogil=True)
inlined = numba.njit(error_model="numpy", inline="always")


class Limits(NamedTuple):
    """Each array has an entry for every variable."""

    lower: Array
    upper: Array
    max_step: Array
    gtol: float
    maxiter: float
    maxfun: float
    is_bounded: bool


class Answers(NamedTuple):
    """For each row. ``x`` starts as the starts, and ``fun`` is NaN for a row that is given up."""

    x: Array
    fun: Array
    jac: Array
    hess_inv: Array
    counts: Indices


def _row_of(args: tuple[np.ndarray, ...], row: int) -> tuple[Any, ...]:
    return tuple(a[row] for a in args)


@overload(_row_of, strict=False)
def _compiled_row_of(args: Any, row: Any) -> Any:
    if len(args) == 0:
        return lambda args, row: ()
    return lambda args, row: (args[0][row],) + _row_of(args[1:], row)


@functools.lru_cache(maxsize=64)
def on_rows(fun: Any, jac: Any) -> tuple[Any, Any]:
    """f and its gradient, each of x and a tuple. ``jac`` is a numba function, True or False."""
    if jac is True:
        return compiled(lambda x, row: fun(x, *row)[0]), compiled(lambda x, row: fun(x, *row)[1])
    gradient = compiled(lambda x, row: jac(x, *row)) if jac else None
    return compiled(lambda x, row: fun(x, *row)), gradient


@compiled
def solve_rows(value: Any, gradient: Any, args: Any, limits: Limits, answers: Answers) -> None:
    """Those that have had no call yet. So after an exception, it can go on from the next."""
    for row in range(len(answers.x)):
        if answers.counts[row, NFEV] == 0:
            answers.fun[row] = _solve(value, gradient, _row_of(args, row), limits, answers, row)


@inlined
def _solve(
    value: Any, gradient: Any, data: Any, limits: Limits, answers: Answers, row: int
) -> float:
    """Move x to the minimum, fill in what is known there, and return f. NaN gives the row up."""
    x, counts = answers.x[row], answers.counts[row]
    n, lower, upper, counts[NFEV] = x.size, limits.lower, limits.upper, 1
    first = f = float(value(x.copy(), data))
    steps, root, halves, has_scales = np.empty(n), np.zeros((n, n)), np.empty((n, n)), False
    for i in range(n):
        steps[i] = math.sqrt(EFFECT) * (abs(x[i]) or 1.0)
    for _ in range(MOST_STENCILS if abs(f) < math.inf else 0):
        size = max(abs(f), LEAST_SIZE * (first - f)) or 1.0
        for i in range(n):
            steps[i] = min(steps[i], limits.max_step[i] / FURTHER)
        points = kernels.stencil(x, steps, lower, upper, has_scales)
        values, counts[NFEV] = np.empty(len(points)), counts[NFEV] + len(points)
        for k in range(len(points)):
            values[k] = value(points[k].copy(), data)
        if not kernels.resize(points, values, size, lower, upper, steps) < MISSIZED:
            continue
        if has_scales:
            slopes, hessian = kernels.derivatives(points, values, x)
            if not kernels.factorise(hessian, slopes, x, steps, lower, upper, root, halves):
                break
            step, decrease = _newton_step(root, slopes, x, limits)
            if _is_negligible(decrease, f, first, NEARLY_THERE * MEASURED_SHARE):
                far, rise = kernels.far_point(hessian, slopes, x, halves, size, *limits[:3])
                counts[NFEV] += 2
                if not abs(value(far, data) - f - rise) <= AGREEMENT * rise:
                    break
                slope = kernels.settle(hessian, slopes, step, lower, upper, x, answers.jac[row])
                f = float(value(x.copy(), data))
                if slope <= limits.gtol:
                    kernels.square(halves, answers.hess_inv[row])
                    return f if counts[NFEV] <= limits.maxfun else math.nan
                continue
        else:
            for i in range(n):
                root[i, i] = math.sqrt(EFFECT * size) / steps[i]
            has_scales = True
        f = _descend(value, gradient, data, limits, x, f, first, steps, root, counts)
        if math.isnan(f):
            break
    return math.nan


@inlined
def _descend(
    value: Any,
    gradient: Any,
    data: Any,
    limits: Limits,
    x: Array,
    f: float,
    first: float,
    steps: Array,
    root: Array,
    counts: Indices,
) -> float:
    """Move x by BFGS steps until they gain little. Return f there, or NaN at a limit."""
    n, g, weight = x.size, np.zeros(x.size), 0.0
    pair, last = np.zeros((2, n)), np.zeros((2, n))
    for count in range(MOST_STEPS):
        for i in range(n):
            pair[1, i] = -g[i]
        _differentiate(value, gradient, data, limits, x, f, steps, g, counts)
        if count:
            for i in range(n):
                pair[1, i] += g[i]
            weight, inverses = learn_damped(root, pair, last, weight, 1.0, 1.0)
            pair, last, size = last, pair, max(abs(f), LEAST_SIZE * (first - f))
            for i in range(n):
                steps[i] = math.sqrt(EFFECT * size * inverses[i])
        step, decrease = _newton_step(root, g, x, limits)
        if count and _is_negligible(decrease, f, first, ESTIMATED_SHARE):
            return f
        if counts[NIT] >= limits.maxiter or counts[NFEV] >= limits.maxfun:
            break
        share = 1.0
        for i in range(n):
            share = min(share, limits.max_step[i] / abs(step[i]))
        for _ in range(MOST_TRIALS):
            point = kernels.along(x, step, share, limits.lower, limits.upper)
            trial, counts[NFEV] = float(value(point.copy(), data)), counts[NFEV] + 1
            gain, linear = f - trial, 2.0 * share * decrease
            if SUFFICIENT * linear < gain < math.inf:
                break
            share *= min(max(LEAST_CUT, 0.5 * linear / (linear - gain)), MOST_CUT)
        else:
            return f
        for i in range(n):
            pair[0, i], x[i] = point[i] - x[i], point[i]
        f, counts[NIT] = trial, counts[NIT] + 1
    return math.nan


@inlined
def _differentiate(
    value: Any,
    gradient: Any,
    data: Any,
    limits: Limits,
    x: Array,
    f: float,
    steps: Array,
    g: Array,
    counts: Indices,
) -> None:
    counts[NJEV] += 1
    if gradient is not None:
        given = gradient(x.copy(), data)
        for i in range(x.size):
            g[i] = given[i] if len(given) == x.size else math.nan
        return
    point = np.empty(x.size)
    for i in range(x.size):
        for j in range(x.size):  # the user's function may have written on it
            point[j] = x[j]
        above, below = limits.upper[i] - x[i], x[i] - limits.lower[i]
        step = max(FORWARD * steps[i], LEAST_STEP * abs(x[i]))
        point[i] += min(step, 0.5 * above) if above >= below else -min(step, 0.5 * below)
        step, counts[NFEV] = point[i] - x[i], counts[NFEV] + 1
        g[i] = (value(point, data) - f) / step if step else 0.0


@compiled
def _newton_step(root: Array, g: Array, x: Array, limits: Limits) -> tuple[Array, float]:
    if limits.is_bounded:
        return newton_step_in_box(root, g, x, limits.lower, limits.upper)
    return newton_step(root, g)


@compiled
def _is_negligible(decrease: float, f: float, first: float, share: float) -> bool:
    """The default rule, for a decrease that a regular Hessian predicts."""
    has_vanished = abs(f) <= REGULAR_ZERO * (first - f) and decrease >= VANISHING * abs(f)
    return has_vanished or decrease <= share * min(abs(f), first - f)
