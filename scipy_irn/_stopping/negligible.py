"""Which decreases in f are not worth making. Nothing here depends on the units of x."""

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.noise import NO_NOISE
from .._problem.precision import ESTIMATED_SHARE, MEASURED_SHARE
from .._problem.problem import Problem
from .._problem.returns import quietly

COURTESY_GTOL = 1e-5  # scipy's default: it has units, so no run fails for missing it
SHOWING = 100.0  # times the tolerance: the change in f that a check of the model aims at
SLIGHT = 10.0  # times the tolerance, as a gain from one measurement to the next
# Times the tolerance, or a floor that noise has set: one step on a measured Hessian ends the run.
NEARLY_THERE, NEARLY_NOISE = 1e3, 10.0
STALLED_ROUNDINGS, STALLED_NOISES = 10.0, 3.0  # a line search cannot make a gain of fewer
LAST_PLACES = 2.0  # a step within this many of x cannot be taken

# Where f tends to 0 it has no scale of its own, and only the start can give one. These are shares
# of the total decrease. Newton's method converges fast at a regular minimum, which must do more.
REGULAR_ZERO, SINGULAR_ZERO, NEARLY_ZERO = 1e-22, 1e-14, 1e-10
SETTLED_REGULAR, SETTLED = 1e-8, 1e-4  # of each variable's way so far, for its step
LEAST_WAY = 1e-2  # of its size, for a variable that has had no cause to move
HIGHEST_ZERO = 1e-7  # where the step is not known, a huge f(x0) excuses no more than this
VANISHING = 1e-2  # of f; with a smaller decrease left, its minimum is not 0
UNDERFLOW = 1e-60  # a minimum at infinity never settles


def tolerance(
    problem: Problem, floor: float, is_last: bool, share: float = MEASURED_SHARE
) -> float:
    """At the run's point, where f and g can vouch for no decrease below the ``floor``.

    ``is_last`` says that steps have stalled, or that going on has stopped paying.
    """
    precision, f = problem.precision, problem.here.f
    if is_last:
        floor *= STALLED_NOISES if precision.noise is not NO_NOISE else STALLED_ROUNDINGS
    return max(floor, share * min(abs(f), max(precision.first_value - f, 0.0)))


def estimated_tolerance(problem: Problem, floor: float, is_last: bool) -> float:
    """The same, for a decrease that is only estimated."""
    usual, zero = tolerance(problem, floor, is_last, ESTIMATED_SHARE), nearly_zero(problem)
    return max(usual, zero) if abs(problem.here.f) <= zero else usual


def nearly_zero(problem: Problem) -> float:
    return min(NEARLY_ZERO * (problem.precision.first_value - problem.here.f), HIGHEST_ZERO)


def is_as_good_as_zero(problem: Problem) -> bool:
    """Whether f is as near 0 as is asked of a singular minimum, whatever x does."""
    total = problem.precision.total_decrease(problem.here)
    return abs(problem.here.f) <= min(SINGULAR_ZERO * total, HIGHEST_ZERO)


def within_a_step(problem: Problem, floor: float, step: Array) -> float:
    """The largest decrease that Newton steps can finish off, with no new Hessian."""
    precision, size = problem.precision, abs(problem.here.f)
    total = max(precision.first_value - problem.here.f, 0.0)
    floor *= NEARLY_NOISE if precision.noise is not NO_NOISE else NEARLY_THERE
    is_closing_in = size <= NEARLY_ZERO * total and share_of_way(problem, step) <= SETTLED
    return max(
        floor, NEARLY_THERE * MEASURED_SHARE * min(size, total), is_closing_in * size / VANISHING
    )


def has_vanished(
    problem: Problem, step: Array, gain: float, is_regular: bool, is_last: bool
) -> bool:
    """Whether f is on its way to 0 and near enough, given a step and its gain.

    A large decrease so far is not enough by itself: x must have settled too.
    """
    here, size = problem.here, abs(problem.here.f)
    zero = (REGULAR_ZERO if is_regular else SINGULAR_ZERO) * (
        problem.precision.first_value - here.f
    )
    if size > zero or gain > size / VANISHING:
        return False
    settled = SETTLED_REGULAR if is_regular and not is_last else SETTLED
    is_over = share_of_way(problem, step) <= settled and (is_last or gain >= VANISHING * size)
    return size <= UNDERFLOW or (is_over and here.g_max <= COURTESY_GTOL)


def is_lost(problem: Problem, step: Array) -> bool:
    """Whether the step is too short to take."""
    return largest_ratio(step, problem.here.x) <= LAST_PLACES * problem.functions.eps


def is_slight(problem: Problem, gain: float) -> bool:
    """Whether a stretch of the run gained too little to be worth repeating."""
    here = problem.here
    return is_slight_beside(gain, abs(here.f), problem.precision.total_decrease(here))


def is_slight_beside(gain: float, size: float, total: float) -> bool:
    """The same, where f has this size and has changed by this total."""
    if size <= NEARLY_ZERO * total and gain <= size:  # it has not even halved
        return True
    return gain <= SLIGHT * (
        size if size <= REGULAR_ZERO * total else MEASURED_SHARE * min(size, total)
    )


def share_of_way(problem: Problem, step: Array) -> float:
    """The largest move of a variable, over the way that it has come."""
    x, metric = problem.here.x, problem.metric
    with quietly():
        least = LEAST_WAY * np.minimum(metric.sizes(x), np.abs(x))
        return largest_ratio(step, np.maximum(np.abs(x - metric.x0), least))
