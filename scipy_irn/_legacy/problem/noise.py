"""The noise in f and in g: their scatter about a smooth curve."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.box import Box
from ..._problem.noise import Noise, deviation, scatter, seeded_vector
from ..._problem.returns import quietly
from ..kernels.precision import slight_gain
from ..kernels.vectors import dot, largest_ratio
from .functions import Functions
from .metric import Metric
from .point import Point

POINTS = 8
# Orders of differences, with their mean size for Gaussian noise of deviation 1. Noise gives
# the same deviation at both; a smooth function gives far less at the higher order.
ORDERS = {3: 3.57, 5: 12.7}
AGREEING = 10.0  # the most that those two may differ by
LONE = 1e-3  # of the mean third difference; see ``scatter``
UNIFORM = 0.5  # of a grid: the most that rounding to it changes a value
MOST_QUANTA = 40  # steps of that grid, in a fifth difference
OFF_GRID = 1e-3  # of a step
LIKE_KINKS = 30.0  # how near the scatter of f must be to what kinks would cause, to be in doubt
FINER = 300.0  # the spacing is cut by this to settle that doubt
OWN = 100.0  # roundings; less noise than this is no kink
FIFTH = np.array([-1.0, 5.0, -10.0, 10.0, -5.0, 1.0]) / math.sqrt(252.0)  # of deviation 1
WIDENING, MOST_WIDENINGS = 100.0, 6  # of the spacing, while f is too coarse to change
FINEST = 2.0**-46  # of a variable: 64 units in its last place
COARSEST = 1e-4  # of the reach
ALONG_A_STEP = 1e-3  # of the step, between values: near enough for a smooth f to be a quartic
LAST_STRETCH = (
    0.99,
    0.98,
    0.97,
    0.96,
    0.95,
    0.94,
)  # of a step; noise seldom fails to zigzag in so many
ZIGZAG = 0.03  # of a change in f; with more, that change may be noise
LEAP, ONSET, BISECTIONS = 10.0, 1e-5, 6  # times the usual change; and of the change


def measure(
    functions: Functions, box: Box, metric: Metric, point: Point, length: float, seed: int
) -> Noise:
    """The noise over about this length in the metric. A smooth function has none.

    A cluster of kinks scatters f too, but by its slope times the spacing, and so by less
    at a finer one.
    """
    step = _spacing(metric, point.x, length / POINTS, seed)
    inside = np.minimum(*box.room(point.x)) > 0.0
    # The slope against a bound would hide that f is too coarse to change along the rest.
    found, step = _along(functions, box, metric, point, step * inside if inside.any() else step)
    if found.errors is not None:
        by_kinks = max(abs(dot(row, step)) for row in found.errors)
        suspect = by_kinks / LIKE_KINKS < found.value < by_kinks * LIKE_KINKS
    else:
        own = OWN * functions.state.value_eps * abs(point.f)
        suspect = not functions.has_gradient and found.value > own
    if suspect:
        finer = _along(functions, box, metric, point, step / FINER)[0]
        return found if finer.value * math.sqrt(FINER) > found.value else finer
    return found


def measure_towards(functions: Functions, x: Array, other: Array) -> float:
    """The noise in f at the start of the way from x to another point; NaN if f is not finite."""
    shares = ALONG_A_STEP * np.arange(1, POINTS + 1)
    values = np.array([functions.value(x + share * (other - x)) for share in shares])
    return deviation(values) if np.isfinite(values).all() else math.nan


def is_only_noise(functions: Functions, start: Point, x: Array, f: float, usual: float) -> bool:
    """Whether noise explains the change in f from the start to x, where changes are ``usual``.

    Once its terms have lost every digit, f may be smooth again, and wrong. So a far larger change
    is also tested where it sets in, and must set in with the right sign.
    """
    if _zigzags(functions, start, x, f):
        return True
    onset = max(usual, slight_gain(functions.state, start), ONSET * abs(f - start.f))
    if abs(f - start.f) <= LEAP * onset:
        return False
    level, is_lower = start.x, f < start.f
    for _ in range(BISECTIONS):
        value = functions.value(middle := 0.5 * level + 0.5 * x)
        if abs(value - start.f) <= onset:
            level = middle
        else:
            x, f = middle, value
    return is_lower != (f < start.f) or _zigzags(functions, start, x, f)


def _zigzags(functions: Functions, start: Point, x: Array, f: float) -> bool:
    """Noise turns the second differences up and down. A smooth f does not, however steep it is."""
    allowed = max(ZIGZAG * abs(f - start.f), AGREEING * functions.state.value_noise)
    values, before = [f], 0.0
    for share in LAST_STRETCH:
        values.append(functions.value(start.x + share * (x - start.x)))
        if len(values) > 2:
            second = values[-1] - 2.0 * values[-2] + values[-3]
            if len(values) == 3 and abs(second) <= allowed:  # as is usual
                return False
            if not (min(abs(second), abs(before)) <= allowed or (second > 0.0) == (before > 0.0)):
                return True
            before = second
    return not np.isfinite(values).all()


def _along(
    functions: Functions, box: Box, metric: Metric, point: Point, step: Array
) -> tuple[Noise, Array]:
    """The noise at points this far apart, or further if f is too coarse to change; and how far."""
    reach = metric.reach(point.x)
    is_given = functions.combined or functions.jac is not None  # residuals may difference their g
    for _ in range(MOST_WIDENINGS):
        with quietly():
            step = step / max(1.0, largest_ratio(step, reach) / COARSEST)
            step = box.fit(point.x, (POINTS + 1) * step) / (POINTS + 1)
        # x itself is left out: a run stops where the noise is lowest, or on a kink.
        nearby = [box.clip(point.x + (j + 2) * step) for j in range(POINTS)]
        values, gradients = np.empty(POINTS), np.empty((POINTS, step.size * is_given))
        for j, x in enumerate(nearby):
            if functions.combined:
                values[j], gradients[j] = functions.both(x)
            else:
                values[j] = functions.value(x)
        if not np.isfinite(values).all():
            return Noise(), step
        if np.unique(values).size > POINTS // 2:
            break
        step = step * WIDENING
    for j, x in enumerate(nearby if functions.jac is not None else ()):
        gradients[j] = functions.gradient(x)
    errors = _errors(gradients, metric.diagonal) if is_given else None
    return Noise(deviation(values), errors), step


def _spacing(metric: Metric, x: Array, length: float, seed: int) -> Array:
    """A step of this length that moves every variable."""
    with quietly():
        if metric.learned:
            sizes = np.sqrt(metric.diagonal / x.size) * length
        else:
            sizes = FINEST**0.75 * metric.sizes(x)
        return seeded_vector(x.size, seed) * np.maximum(sizes, FINEST * np.abs(x))


def _errors(gradients: Array, diagonal: Array) -> Array | None:
    with quietly():
        balanced = gradients * np.sqrt(diagonal)
        if not (np.isfinite(balanced).all() and scatter(balanced)):
            return None
        return np.array([FIFTH @ gradients[: FIFTH.size], FIFTH @ gradients[-FIFTH.size :]])


def _quantum(values: Array) -> float:
    """The grid that the values lie on, if that and nothing else makes them uneven; else 0."""
    with quietly():
        fifths = np.abs(np.diff(values, 5))
        grids = fifths.max() / np.arange(1.0, MOST_QUANTA)
        counts = np.diff(values) / grids[:, None]
        fitting = np.abs(counts - np.round(counts)).max(axis=1) < OFF_GRID
    return (
        grids[fitting].item(0) if fitting.any() and np.abs(counts).max() < 1 / OFF_GRID**4 else 0.0
    )
