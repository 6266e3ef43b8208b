"""The noise in f and in g: their scatter about a smooth curve."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, largest, largest_ratio
from .box import Box
from .differences import quietly
from .functions import Functions
from .metric import Metric
from .point import Point

POINTS = 8
# Orders of differences, with their mean size for Gaussian noise of deviation 1. Noise gives
# the same deviation at both; a smooth function gives far less at the higher order.
ORDERS = {3: 3.57, 5: 12.7}
AGREEING = 10.0  # the most that those two may differ by
LONE = 1e-3  # of the mean third difference; see ``_scatter``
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
WIDER, MOST_WIDER = 10.0, 4  # from one spacing to the next, in the search for stairs


class Noise(NamedTuple):
    """The noise in f and in g.

    Standard deviations. ``errors`` holds typical errors of the whole gradient, by rows.
    """

    value: float = 0.0
    errors: Array | None = None
    bias: float = 0.0  # the decrease that a small, smooth error in the gradient hides

    @property
    def level(self) -> str:
        """The noise in words; empty if there is none."""
        parts = [f"noise of {self.value:.2g} in f"] * (self.value > 0.0)
        if self.errors is not None:
            parts.append(f"noise of {largest(self.errors.ravel()):.2g} in g")
        if self.bias:
            parts.append(f"an error in g that hides a decrease of {self.bias:.2g}")
        return " and ".join(parts)


def seeded_vector(n: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).standard_normal(n)


def declared(in_value: float, in_gradient: Array | None) -> Noise:
    if in_gradient is None or not in_gradient.any():
        return Noise(in_value)
    signs = np.sign([seeded_vector(in_gradient.size, seed) for seed in range(2)])
    return Noise(in_value, signs * in_gradient)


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


def measure_stairs(
    functions: Functions, box: Box, metric: Metric, point: Point, length: float, known: float
) -> float:
    """The noise in f that shows only over more than this length, if over ``known``; else 0.

    A term that is rounded coarsely makes stairs, and f is smooth along each tread. Their scatter
    is the same at every spacing that spans them, where that of kinks grows with it.
    """
    step, before = _spacing(metric, point.x, length / POINTS, 0), 0.0
    for _ in range(MOST_WIDER):
        found, wider = _along(functions, box, metric, point, WIDER * step)
        is_widest = largest(wider) < 0.5 * WIDER * largest(step)
        if is_widest and found.value > known:  # the last spacing may be too like this one
            before = _along(functions, box, metric, point, wider / WIDER)[0].value
        if known < before / math.sqrt(WIDER) < found.value < before * math.sqrt(WIDER):
            return max(before, found.value)
        if is_widest:
            break
        step, before = wider, found.value
    return 0.0


def _along(
    functions: Functions, box: Box, metric: Metric, point: Point, step: Array
) -> tuple[Noise, Array]:
    """The noise at points this far apart, or further if f is too coarse to change; and how far."""
    reach = metric.reach(point.x)
    for _ in range(MOST_WIDENINGS):
        with quietly():
            step = step / max(1.0, largest_ratio(step, reach) / COARSEST)
            step = box.fit(point.x, (POINTS + 1) * step) / (POINTS + 1)
        # x itself is left out: a run stops where the noise is lowest, or on a kink.
        nearby = [box.clip(point.x + (j + 2) * step) for j in range(POINTS)]
        values, gradients = np.empty(POINTS), np.empty((POINTS, step.size * functions.has_gradient))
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
    errors = _errors(gradients, metric.diagonal) if functions.has_gradient else None
    return Noise(_quantum(values) * UNIFORM or _scatter(values[:, None]), errors), step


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
        if not (np.isfinite(balanced).all() and _scatter(balanced)):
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


def _scatter(rows: Array) -> float:
    """The deviation of the largest column, or 0 if the rows look smooth or cross one jump."""
    with quietly():
        thirds, fifths = (
            np.abs(np.diff(rows, k, axis=0)).max(axis=1) / mean for k, mean in ORDERS.items()
        )
        low, high = float(thirds.mean()), float(fifths.mean())
        # One jump or kink fills three of the five third differences, and leaves the others tiny.
        lone = np.sort(thirds)[1] < LONE * low
    return 0.0 if lone or low > AGREEING * high else max(low, high)
