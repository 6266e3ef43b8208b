"""Measuring the noise around a point: when to, and what to believe of a measurement."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.points import DEVIATIONS
from .._kernels.vectors import dot, largest_ratio
from .noise import AGREEING, Noise, deviation, scatter, seeded_vector
from .point import Point
from .precision import ESTIMATED_SHARE, LEVEL
from .problem import Problem
from .returns import quietly

POINTS = 8
LIKE_KINKS = 30.0  # how near the scatter of f must be to what kinks would cause, to be in doubt
FINER = 300.0  # the spacing is cut by this to settle that doubt
OWN = 100.0  # roundings; less noise than this is no kink
FIFTH = np.array([-1.0, 5.0, -10.0, 10.0, -5.0, 1.0]) / math.sqrt(252.0)  # of deviation 1
WIDENING, MOST_WIDENINGS = 100.0, 6  # of the spacing, while f is too coarse to change
FINEST = 2.0**-46  # of a variable: 64 units in its last place
COARSEST = 1e-4  # of the reach

FURTHER = 30.0  # times the last length; noise may show there that did not before
FAR = 0.05  # of the way that a variable has come; nearer than this, the noise is the same
ATTEMPTS = 2  # at one level of f, as a few values can miss the noise by chance
NEWS = 2.0  # times the noise that was allowed for
HARMLESS = 1e-2  # of the step of a differenced product: noise in g that is shorter does no harm
SHRUNK = 0.05  # of f since the noise was measured, and of that noise

LAST_STRETCH = np.linspace(0.99, 0.94, 6).tolist()  # of a step; noise seldom fails to zigzag there
ZIGZAG = 0.03  # of a change in f; with more, that change may be noise
LEAP, ONSET, BISECTIONS = 10.0, 1e-5, 6  # times the usual change; and of the change

ALONG_PATH = 1e-3  # of the way to a later point: the spacing at which an earlier one is measured
QUIETER = 30.0  # two measurements of one noise seldom differ by this factor
LUCKY = 2.0 * DEVIATIONS  # a point is accepted for its low f, so its error is worse than most


class Place(NamedTuple):
    """An accepted point, and the noise that was known there."""

    point: Point
    noise: Noise

    @property
    def ceiling(self) -> float:
        """The most that f may be there, without its noise."""
        return self.point.f + LUCKY * self.noise.value


class NoiseEstimator:
    """Keeps ``precision.noise`` up to date. It is never less than the caller has declared."""

    _measured_at = _raised_at = math.inf  # values of f
    _measured_over, _attempts = 0.0, 0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._place = problem, problem.metric.x0  # of the latest measurement
        self.record: list[Place] = []  # where the noise was measured

    def raise_noise(self, point: Point, length: float, insist: bool = False) -> bool:
        """Measure the noise over this length; return whether it is more than was allowed for.

        It is measured once at each place and level of f, and once more for a caller who insists.
        """
        problem, precision = self._problem, self._problem.precision
        is_new = self._is_far(self._place, point.x) or precision.has_moved_on(
            point, self._measured_at
        )
        is_new = is_new or length > FURTHER * self._measured_over
        self._attempts = 1 if is_new else self._attempts + insist
        if not (is_new or (insist and self._attempts <= ATTEMPTS)):
            return False
        found = _measure(problem, point, length, self._attempts)
        self._measured_at, self._measured_over, self._place = point.f, length, point.x
        if in_value := found.value > NEWS * problem.here.error / DEVIATIONS:
            self.allow_for(point, found.value)
        return (found.errors is not None and self._raise_errors(point, found.errors)) or in_value

    def allow_for(self, point: Point, noise: float) -> None:
        """Take this as the noise in f from here on."""
        precision = self._problem.precision
        precision.noise, self._raised_at = precision.noise._replace(value=noise), point.f
        self.record.append(Place(self._problem.renew(), precision.noise))

    def elsewhere(self, point: Point) -> list[Place]:
        """The places on record that are far enough away for their noise to differ."""
        return [place for place in self.record if self._is_far(place.point.x, point.x)]

    def better_place(self, point: Point) -> Place | None:
        """The best on record that is clearly lower, or far quieter and not clearly higher."""
        precision = self._problem.precision
        here = Place(point, precision.noise)
        if LUCKY * here.noise.value <= ESTIMATED_SHARE * precision.scale(point):
            return None
        self._measure_path(here)
        rivals = [
            place
            for place in self.elsewhere(point)
            if place.ceiling < point.f or QUIETER * place.noise.value < here.noise.value
        ]
        best = min([here, *rivals], key=lambda place: place.ceiling)
        return None if best is here else best

    def has_shrunk(self, point: Point) -> bool:
        """Whether the noise is now far less than was allowed for.

        It is measured again if f has shrunk, or if it came from an earlier run.
        """
        problem, precision = self._problem, self._problem.precision
        known, declared = precision.noise, problem.declared
        has_fallen = abs(point.f) + known.value < SHRUNK * abs(self._raised_at)
        if not (known.value > declared.value and has_fallen):
            return False
        before = precision.floor(point, problem.metric)
        precision.noise = declared._replace(bias=known.bias) if known.bias else declared
        point, self._measured_at = problem.renew(), math.inf
        aim = precision.second_difference(point.f, precision.likely_noise(point.f, point.grain))
        self.raise_noise(point, math.sqrt(aim))
        if precision.floor(problem.here, problem.metric) < SHRUNK * before:
            return True
        precision.noise, self._raised_at = known, point.f
        problem.renew()
        return False

    def _measure_path(self, here: Place) -> None:
        """Put on record the earlier points that may be as low, if the first of them is quieter."""
        rivals, later = [], here.point.x
        for point in reversed(self._problem.path):
            if point.f < here.ceiling and self._is_far(point.x, later):
                rivals.append((point, later))
                later = point.x
        for point, later in reversed(rivals):
            known = next((place for place in self.record if place.point.x is point.x), None)
            if known is None:
                shares = ALONG_PATH * np.arange(1.0, POINTS + 1)
                values = [
                    self._problem.functions.value(point.x + t * (later - point.x)) for t in shares
                ]
                found = deviation(np.array(values)) if np.isfinite(values).all() else math.inf
                declared = self._problem.declared
                noise = Noise(found) if found > declared.value else declared
                self.record.append(known := Place(point, noise))
            if QUIETER * known.noise.value >= here.noise.value:
                return

    def _is_far(self, other: Array, x: Array) -> bool:
        with quietly():
            return largest_ratio(x - other, x - self._problem.metric.x0) > FAR

    def _raise_errors(self, point: Point, errors: Array) -> bool:
        problem, precision = self._problem, self._problem.precision
        known = self._problem.precision.noise
        harmless = HARMLESS * precision.clean_gradient_step(point, problem.functions.gradient_eps)
        allowed = max(precision.hidden(point, problem.metric), harmless * harmless)
        precision.noise = known._replace(errors=errors)
        if precision.hidden(point, problem.metric) > NEWS * NEWS * allowed:
            return True
        precision.noise = known
        return False


def _measure(problem: Problem, point: Point, length: float, seed: int) -> Noise:
    """The noise over about this length in the metric. A smooth function has none.

    A cluster of kinks scatters f too, but by its slope times the spacing, and so by less
    at a finer one.
    """
    metric, x = problem.metric, point.x
    with quietly():
        if metric.learned:
            sizes = np.sqrt(metric.diagonal / x.size) * length / POINTS
        else:
            sizes = FINEST**0.75 * metric.sizes(x)
        step = seeded_vector(x.size, seed) * np.maximum(sizes, FINEST * np.abs(x))
    # The slope against a bound would hide that f is too coarse to change along the rest.
    inside = np.minimum(*problem.box.room(x)) > 0.0
    found, step = _along(problem, point, step * inside if inside.any() else step)
    if found.errors is not None:
        by_kinks = max(abs(dot(row, step)) for row in found.errors)
        is_suspect = by_kinks / LIKE_KINKS < found.value < by_kinks * LIKE_KINKS
    else:
        own = OWN * problem.functions.eps * abs(point.f)
        is_suspect = not problem.has_gradient and found.value > own
    if is_suspect:
        finer = _along(problem, point, step / FINER)[0]
        return found if finer.value * math.sqrt(FINER) > found.value else finer
    return found


def _along(problem: Problem, point: Point, step: Array) -> tuple[Noise, Array]:
    """The noise at points this far apart, or further if f is too coarse to change; and how far."""
    functions, box, reach = problem.functions, problem.box, problem.metric.reach(point.x)
    for _ in range(MOST_WIDENINGS):
        with quietly():
            step = step / max(1.0, largest_ratio(step, reach) / COARSEST)
            step = box.fit(point.x, (POINTS + 1) * step) / (POINTS + 1)
        # x itself is left out: a run stops where the noise is lowest, or on a kink.
        nearby = [box.clip(point.x + (j + 2) * step) for j in range(POINTS)]
        values, gradients = [], []
        for x in nearby:
            values.append(functions.value(x))
            if not math.isfinite(values[-1]):
                return Noise(), step
            if functions.combined:
                gradients.append(functions.gradient(x))
        if len(set(values)) > POINTS // 2:
            break
        step = step * WIDENING
    if functions.jac is not None:
        gradients = [functions.gradient(x) for x in nearby]
    errors = _errors(np.array(gradients), problem.metric.diagonal) if gradients else None
    return Noise(deviation(np.array(values)), errors), step


def _errors(gradients: Array, diagonal: Array) -> Array | None:
    with quietly():
        balanced = gradients * np.sqrt(diagonal)
        if not (np.isfinite(balanced).all() and scatter(balanced)):
            return None
        return np.array([FIFTH @ gradients[: FIFTH.size], FIFTH @ gradients[-FIFTH.size :]])


def is_only_noise(problem: Problem, start: Point, x: Array, f: float, usual: float) -> bool:
    """Whether noise explains the change in f from the start to x, where changes are ``usual``.

    Once its terms have lost every digit, f may be smooth again, and wrong. So a far larger change
    is also tested where it sets in, and must set in with the right sign.
    """
    if _zigzags(problem, start, x, f):
        return True
    onset = max(usual, LEVEL * problem.precision.scale(start), ONSET * abs(f - start.f))
    if abs(f - start.f) <= LEAP * onset:
        return False
    level, is_lower = start.x, f < start.f
    for _ in range(BISECTIONS):
        value = problem.functions.value(middle := 0.5 * level + 0.5 * x)
        if abs(value - start.f) <= onset:
            level = middle
        else:
            x, f = middle, value
    return is_lower != (f < start.f) or _zigzags(problem, start, x, f)


def _zigzags(problem: Problem, start: Point, x: Array, f: float) -> bool:
    """Noise turns the second differences up and down. A smooth f does not, however steep it is."""
    allowed = max(ZIGZAG * abs(f - start.f), AGREEING * problem.precision.noise.value)
    values, before = [f], 0.0
    for share in LAST_STRETCH:
        values.append(problem.functions.value(start.x + share * (x - start.x)))
        if len(values) > 2:
            second = values[-1] - 2.0 * values[-2] + values[-3]
            if len(values) == 3 and abs(second) <= allowed:  # as is usual
                return False
            if not (min(abs(second), abs(before)) <= allowed or (second > 0.0) == (before > 0.0)):
                return True
            before = second
    return not np.isfinite(values).all()
