"""Values of f along one direction at a time, which test what a measured Hessian claims."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Array
from ..._problem.returns import quietly
from ..curvature.frame import Frame
from ..kernels import check, shapes
from ..kernels.precision import own_rounding
from ..kernels.vectors import dot, largest, largest_ratio, spread_curvature
from ..problem.noise import is_only_noise
from ..problem.problem import Problem

NEARER = 0.25  # of the first distance, for the values that show the order of the rise
LOOSE_AGREEMENT = 0.15  # along a single direction, at both distances
HIGHER_ORDER, LOWER_ORDER = 0.6, 2.0  # the nearer rise over a parabola's; a kink gives 4
LEVEL = 0.1  # of the model's rise
STRIDE = 10.0  # from one distance of a walk to the next
FIRST_STRIDE = 1e-3  # of the reach, at most
JUST_OVER = 1.001  # the reach, for the last stride
MOST_STRIDES = 40
GROWTH, GAIN = 3.0, 1.01  # of a step that lowers f, and what that must do to its decrease
MOST_BISECTIONS = 16
CLIFF = 1e4  # times the rise looked for; lower ground may lie just short of such a rise


class Sample(NamedTuple):
    """How f changed over one step from the run's point, beside what was predicted."""

    step: Array  # as made, after clipping and rounding
    change: float  # in f
    rise: float  # that change, less the part that the gradient accounts for
    predicted: float  # the model's rise


def without(directions: Array, others: Array, sizes: Array) -> Array:
    """The directions, less their parts along the others, with the variables in these sizes."""
    with quietly():
        basis = np.linalg.qr((others / sizes).T)[0]
        return directions - directions / sizes @ basis @ basis.T * sizes


def principal_axes(directions: Array, sizes: Array) -> Array:
    """Conjugate directions with the same span, of which none mixes a long one with a short."""
    with quietly():
        return np.linalg.svd(directions / sizes, full_matrices=False)[0].T @ directions


def change_at(problem: Problem, x: Array, made: Array) -> float:
    """In f, at the end of a step that was made from the run's point; inf if f is not finite."""
    if not largest(made) > 0.0:
        return 0.0
    change = problem.functions.value(x) - problem.here.f
    if math.isfinite(change):
        return change
    problem.state.met_minus_infinity |= change < 0.0
    return math.inf


class Walker:
    """Looks at f around the run's point, out to the rise that the latest Hessian is checked over.

    Directions have unit length in the frame.
    """

    def __init__(self, problem: Problem, frame: Frame) -> None:
        self._problem, self._point, self._frame = problem, problem.here, frame
        self.rise, self._least_gain = problem.state.rise, problem.state.least_gain
        self.length = math.sqrt(2.0 * self.rise)  # in the frame, at which the model rises by that
        self.reach, self._cliff = frame.reach(problem.here.x), CLIFF * self.rise
        self._stops: dict[bytes, Sample] = {}  # what ended each walk, by its direction
        self.walled = False  # whether a walk met a jump, or the end of the domain, at once

    def rounding_at(self, step: Array) -> float:
        """f's rounding a step away. It grows with the terms that cancel along a flat direction."""
        problem, cancelling = self._problem, spread_curvature(step, self._frame.diagonal)
        return problem.precision.rounding(self._point) + problem.state.value_eps * cancelling

    def can_reach(self, direction: Array) -> bool:
        return check.can_reach(self._problem.state, direction, self.reach)

    def has_slope(self, direction: Array) -> bool:
        """Whether the gradient along it is more than its noise, and than rounding in f."""
        problem, here = self._problem, self._point
        rounding = own_rounding(problem.state, here) * largest_ratio(direction, self.reach)
        return abs(dot(here.g, direction)) > rounding + problem.precision.slope_noise(direction)

    def split_by_reach(self, directions: Array, null: Array) -> tuple[Array, Array]:
        """Conjugate directions with the same span: those within reach, and those beyond it.

        A part that lies along the ``null`` directions is an error of measurement, and is dropped.
        """
        if all(map(self.can_reach, directions)):
            return directions, directions[:0]
        turned = principal_axes(without(directions, null, self.reach), self.reach)
        within = np.array([self.can_reach(z) for z in turned])
        return turned[within], turned[~within]

    def shape(self, direction: Array) -> int:
        """How f rises along a direction, from its values at two distances each way."""
        shares = []
        for length in (self.length, NEARER * self.length):
            samples = [self._sample(sign * length * direction) for sign in (1.0, -1.0)]
            rise, predicted = sum(s.rise for s in samples), sum(s.predicted for s in samples)
            shares.append(rise / predicted if predicted > 0.0 else 1.0)
        far, near = shares
        error = self._problem.precision.rounding(self._point) / (NEARER * NEARER * self.rise)
        if max(abs(far - 1.0), abs(near - 1.0)) <= LOOSE_AGREEMENT + error:
            return shapes.QUADRATIC
        pointed = near > LOWER_ORDER * abs(far) + error and far > LEVEL
        if not math.isfinite(near + far):
            return shapes.FLAT  # a walk will tell whether the wall is in the way
        if pointed and not self._problem.precision.noise.value and self._has_room(direction):
            return shapes.ROUGH
        return shapes.FLAT if near + error < HIGHER_ORDER * far or far <= LEVEL else shapes.INEXACT

    def _has_room(self, direction: Array) -> bool:
        """A kink has two sides. From a bound, a straight rise only shows that the bound binds."""
        room = np.minimum(*self._problem.box.room(self._point.x))
        return bool((self.length * np.abs(direction) <= room).all())

    def way_down(self, direction: Array) -> Array | None:
        """A step along ±direction that lowers f, if one lies before f rises."""
        first = min(NEARER * self.length, FIRST_STRIDE / largest_ratio(direction, self.reach))
        sign = -math.copysign(1.0, dot(self._point.g, direction))
        for way in (sign * direction, -sign * direction):
            with quietly():
                start = first * way
            if stop := self._walk(start):
                if (step := self._follow(stop)) is not None:
                    return step
                self._stops[way.tobytes()] = stop
        return None

    def runaway(self, directions: Array) -> Array:
        """Of directions that were walked, those along which f rises only on the way back to x0.

        Each is turned to point away from x0.
        """
        x, found = self._point.x, []
        for direction in directions:
            with quietly():
                way = direction * np.sign(dot(direction, (x - self._problem.x0) / self.reach**2))
            back, on = (self._stops.get(each.tobytes()) for each in (-way, way))
            if back and (
                on is None or (self._is_noise(on, self.rise) and not self._is_noise(back))
            ):
                found.append(way)
        return np.reshape(found, (len(found), x.size))

    def ways_around(self, runaway: Array, positive: Array) -> Iterator[Array | None]:
        """Steps along which f falls only if the other variables follow.

        They are tried on the way back off a plateau, and wherever g predicts a gain.
        """
        back = {(-way).tobytes() for way in runaway}
        for key, stop in self._stops.items():
            if key in back or dot(self._point.g, stop.step) < -self._least_gain:
                yield self._way_around(np.frombuffer(key), stop, positive)

    def _way_around(self, way: Array, stop: Sample, positive: Array) -> Array | None:
        """Newton's step along the positive directions, from where a walk began to rise."""
        length = self.length
        if not (len(positive) and stop.change <= self._cliff):
            return None
        positive = without(positive, way[None], self.reach)  # f is not flat along it there
        changes = [self._sample(stop.step + length * z).change - stop.change for z in positive]
        with quietly():
            slopes = (np.array(changes) - self.rise) / length
            gain, newton = 0.5 * slopes @ slopes, -slopes @ positive
        if not (stop.change < gain < math.inf and largest_ratio(newton, self.reach) <= 1.0):
            return None
        sample = self._sample(stop.step + newton)
        return sample.step if self._gains(sample) else None

    def _walk(self, step: Array) -> Sample | None:
        """Stride out while f is level within the reach, or falls at all. Return any change.

        Noise can cut the reach short. So a slope in a noisy g is followed until f could show it.
        """
        level, lowest = 0.0 * step, 0.0
        is_sloped = self._problem.precision.has_noisy_gradient and self.has_slope(step)
        for _ in range(MOST_STRIDES):
            sample = self._sample(step)
            if self._gains(sample) or sample.change > self.rise:
                return self._find_edge(level, sample)
            falling = sample.change < lowest - self.rounding_at(sample.step)
            falling |= is_sloped and -self.rise < dot(self._point.g, step) < 0.0
            share = largest_ratio(step, self.reach)
            if (share >= 1.0 and not falling) or (level.any() and (sample.step == level).all()):
                return None
            level, lowest = sample.step, min(lowest, sample.change)
            with quietly():
                step = step * (STRIDE if falling else min(STRIDE, JUST_OVER / share))
        return None

    def _find_edge(self, level: Array, beyond: Sample) -> Sample:
        """A plateau may end in a slope down, just short of a sudden rise.

        Return the first sample that gains, or else the nearest that rises.
        """
        height = beyond.change
        for _ in range(MOST_BISECTIONS):
            if beyond.change <= self._cliff:
                return beyond
            sample = self._sample(0.5 * level + 0.5 * beyond.step)
            if self._gains(sample):
                return sample
            if sample.change <= self.rise:
                level = sample.step
            else:
                beyond = sample
        is_sheer = not level.any() and beyond.change > self._cliff and beyond.change >= 0.5 * height
        self.walled |= is_sheer
        return beyond

    def _follow(self, sample: Sample) -> Array | None:
        """Lengthen a step for as long as f falls further, by more than its noise there."""
        best = None
        for _ in range(MOST_STRIDES):
            is_lower = self._gains(sample) and (best is None or sample.change < GAIN * best.change)
            if not is_lower or self._is_noise(sample, -best.change if best else self._least_gain):
                break
            with quietly():
                best, sample = sample, self._sample(GROWTH * sample.step)
        return best and best.step

    def _is_noise(self, sample: Sample, usual: float = math.inf) -> bool:
        x, f = self._point.x + sample.step, self._point.f + sample.change
        return is_only_noise(self._problem.functions, self._point, x, f, usual)

    def _gains(self, sample: Sample) -> bool:
        return -math.inf < sample.change < -max(self._least_gain, self.rounding_at(sample.step))

    def _sample(self, step: Array) -> Sample:
        problem, step = self._problem, np.ascontiguousarray(step)
        x, made = check.displace(problem.work, step, problem.metric.permitted(step))
        change = change_at(problem, x, made)
        rise = change - dot(self._point.g, made)
        return Sample(made, change, rise, 0.5 * self._frame.curvature(made))
