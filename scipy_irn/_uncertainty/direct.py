"""The end of an interval, solved for directly: the aim is greatest where the rise is the target."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import NonlinearConstraint, OptimizeResult, brentq

from .._kernels.frame import damp, newton_step_in_box, update
from .._kernels.jit import Array
from .._problem.matrices import triangular_root
from .aims import Aim, landed
from .minimum import Minimum

MOST_STEPS, MOST_HALVINGS = 40, 12
SHORT = 0.06  # standard errors: after a shorter step, the end is out by about its square
CONFIRMED = 5e-3  # standard errors, by which f at the end may miss its target
OVERSHOOT = 3.0  # times the target: a step that rises further is shortened
FAR = 100.0  # times the quadratic's own end; beyond this, f has probably levelled off
MOST_MULTIPLIER = 4.0**12  # times the usual one; if that falls short, bounds stop the aim


class Step(NamedTuple):
    s: Array
    multiplier: float  # the multiplier of the aim
    is_at_limit: bool  # of the aim, within the bounds


def by_quasi_newton(minimum: Minimum, aim: Aim, target: float) -> Array | None:
    """After Venzon and Moolgavkar, with BFGS updates from the minimum's Hessian, in the box.

    It returns a point only once its model has converged, and f confirms the rise there.
    """
    x, moves, (slopes, root), sigmas = aim.start, aim.moves, minimum.model, math.sqrt(2.0 * target)
    root, is_first = np.ascontiguousarray(triangular_root(root @ moves)), x is minimum.x
    rise, before = 0.0 if is_first else minimum.feasible_rise(x), None
    for _ in range(MOST_STEPS):
        if is_first:
            g, steps = slopes @ moves, minimum.steps(x, moves, root)
        else:
            g, steps = minimum.slopes(x, rise, moves, root)
        changes = np.array([aim(z) for z in minimum.box.clip(x + (moves @ steps).T)]) - aim(x)
        a = solve_triangular(steps, changes, trans="T", check_finite=False)
        if not (np.isfinite([g, a]).all() and a.any() and aim(x) < FAR * sigmas * aim.scale):
            return None
        if before:
            s, multiplier, old_g, old_a = before
            pair = np.array([s, g - old_g - multiplier * (a - old_a)])
            damp(pair, root @ s @ root)
            update(root, pair, pair[0] @ pair[1], 1.0)
        s, multiplier, is_at_limit = _step(root, g, a, target - rise, *minimum.room(x, moves))
        is_short = not is_first and np.linalg.norm(root @ s) <= SHORT
        for _ in range(MOST_HALVINGS):
            reached = minimum.feasible_rise(trial := landed(minimum.box, x, moves @ s))
            if reached <= max(OVERSHOOT * target, rise):
                break
            s, is_short = s * max(0.25, math.sqrt(target / reached)), False
        else:
            return None
        miss = (reached - target) / sigmas
        if is_short and (abs(miss) <= CONFIRMED or (is_at_limit and miss < 0.0)):
            return trial
        x, rise, before, is_first = trial, reached, (s, multiplier, g, a), False
    return None


def by_sqp(minimum: Minimum, aim: Aim, target: float) -> Array | None:
    """The same problem as an ordinary constrained call, which confirms its own answer."""
    ways = np.nan_to_num(minimum.axes)
    gains = np.nan_to_num([aim(minimum.box.clip(aim.start + way)) for way in ways])
    start = aim.start + math.sqrt(target) * gains @ ways / (np.linalg.norm(gains) or 1.0)
    start = start if aim.start is minimum.x else aim.start
    found = pushed(minimum, lambda x: -aim(x) / aim.scale, start, target, aim.constraints)
    is_near = -found.fun < FAR * math.sqrt(2.0 * target)
    return found.x if found.success and is_near else None


def pushed(
    minimum: Minimum,
    objective: Callable[[Array], float],
    start: Array,
    target: float,
    more: list[Any],
    most_calls: float | None = None,
) -> OptimizeResult:
    """The least of an objective, among the points that have at most this rise."""
    likelihood, level = minimum.likelihood, minimum.f + target * minimum.unit
    below = NonlinearConstraint(
        lambda x: [likelihood.value(x)], -np.inf, level, likelihood.jac or "2-point"
    )
    return likelihood.minimised(start, minimum.box, [below, *more], objective, maxfun=most_calls)


def _step(root: Array, g: Array, a: Array, gap: float, below: Array, above: Array) -> Step:
    """The minimiser of the model less a multiple of the aim, where the model rises by ``gap``."""
    downhill, ahead = solve_triangular(root, np.array([-g, a]).T, trans="T").T
    usual = 1.0 / np.linalg.norm(ahead)
    multiplier = usual * math.sqrt(max(0.0, 2.0 * gap + np.sum(downhill**2)))
    s = solve_triangular(root, downhill + multiplier * ahead)
    if ((-below <= s) & (s <= above)).all():
        return Step(s, multiplier, False)

    def step_for(multiplier: float) -> Array:
        return newton_step_in_box(root, g - multiplier * a, np.zeros(g.size), -below, above)[0]

    def excess(multiplier: float) -> float:
        s = step_for(multiplier)
        return float(g @ s + 0.5 * np.sum((root @ s) ** 2) - gap)

    low, high = 0.0, usual + multiplier
    if excess(low) >= 0.0:
        return Step(step_for(low), low, False)
    while excess(high) < 0.0:
        if high > MOST_MULTIPLIER * (usual + multiplier):
            return Step(step_for(high), multiplier, True)
        low, high = high, 4.0 * high
    multiplier = brentq(excess, low, high, xtol=1e-6 * usual, disp=False)
    return Step(step_for(multiplier), multiplier, False)
