"""Values of f along one direction at a time, which test what a measured Hessian claims."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._curvature.frame import Frame
from .._kernels import check, shapes
from .._kernels.jit import Array
from .._kernels.vectors import dot, largest, largest_ratio, spread_curvature
from .._problem.differences import quietly
from .._problem.problem import Problem

NEARER = 0.25  # of the first distance, for the values that show the order of the rise
LOOSE_AGREEMENT = 0.15  # along a single direction, at both distances
HIGHER_ORDER, LOWER_ORDER = 0.6, 2.0  # the nearer rise over a parabola's; a kink gives 4
LEVEL = 0.1  # of the model's rise
STRIDE = 10.0  # from one distance of a walk to the next
FIRST_STRIDE = 1e-3  # of the reach, at most
JUST_OVER = 1.001  # the reach, for the last stride
MOST_STRIDES = 40
MOST_BISECTIONS = 16
CLIFF = 1e4  # times the rise looked for; lower ground may lie just short of such a rise
LAST_STRETCH = np.linspace(0.99, 1.0, 11)  # of a walk; noise seldom turns only once in so many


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
        self.walled = False  # whether a walk met a jump, or the end of the domain, at once

    def rounding_at(self, step: Array) -> float:
        """f's rounding a step away. It grows with the terms that cancel along a flat direction."""
        problem, cancelling = self._problem, spread_curvature(step, self._frame.diagonal)
        return problem.precision.rounding(self._point) + problem.state.value_eps * cancelling

    def can_reach(self, direction: Array) -> bool:
        return check.can_reach(self._problem.state, direction, self.reach)

    def split_by_reach(self, directions: Array, flat: Array) -> tuple[Array, Array]:
        """Conjugate directions with the same span: those within reach, and those beyond it.

        A part that lies along the ``flat`` directions is an error of measurement, and is dropped.
        """
        if all(map(self.can_reach, directions)):
            return directions, directions[:0]
        turned = principal_axes(without(directions, flat, self.reach), self.reach)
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
        blur = self._problem.precision.rounding(self._point) / (NEARER * NEARER * self.rise)
        if max(abs(far - 1.0), abs(near - 1.0)) <= LOOSE_AGREEMENT + blur:
            return shapes.QUADRATIC
        pointed = near > LOWER_ORDER * abs(far) + blur and far > LEVEL
        if not math.isfinite(near + far):
            return shapes.FLAT  # a walk will tell whether the wall is in the way
        if pointed and not self._problem.precision.noise.value:
            return shapes.ROUGH
        return shapes.FLAT if near + blur < HIGHER_ORDER * far or far <= LEVEL else shapes.INEXACT

    def way_down(self, direction: Array) -> Array | None:
        """A step along ±direction that lowers f, if one lies before f rises."""
        first = min(NEARER * self.length, FIRST_STRIDE / largest_ratio(direction, self.reach))
        downhill = -math.copysign(first, dot(self._point.g, direction))
        for length in (downhill, -downhill):
            with quietly():
                start = length * direction
            if (step := self._walk(start)) is not None:
                return step
        return None

    def ways_along_axes(self) -> Iterator[Array | None]:
        """The same along each variable, in strides that owe nothing to the frame."""
        strides = np.diag(FIRST_STRIDE * self.reach)
        return map(self._walk, np.vstack([strides, -strides]))

    def way_back(self, flat: Array, firm: Array) -> Array | None:
        """The same, in the flat span and towards x0. A run may have overshot onto a plateau."""
        home = self._problem.x0 - self._point.x
        sample = self._sample(home - without(home, flat, self._frame.sizes(self._point.x)))
        sample = self._find_edge(0.0 * home, sample, may_be_wall=False)
        if self.rise < sample.change <= self._cliff and len(firm):
            sample = self._relaxed(sample, firm)
        return sample.step if self._gains(sample) else None

    def _relaxed(self, sample: Sample, firm: Array) -> Sample:
        """Newton's step from there: f may fall off a plateau only if the other variables follow."""
        problem, length = self._problem, self.length
        if problem.has_gradient:
            g = problem.gradient_at(problem.nearby(self._point, sample.step), self._point)
            with quietly():
                slopes = firm @ g
        else:  # the frame's own differences would step right off the plateau
            changes = [self._sample(sample.step + length * z).change - sample.change for z in firm]
            slopes = (np.array(changes) - self.rise) / length
        with quietly():
            gain, newton = 0.5 * slopes @ slopes, -slopes @ firm
        is_promising = sample.change < gain < math.inf and largest_ratio(newton, self.reach) <= 1.0
        return self._sample(sample.step + newton) if is_promising else sample

    def _walk(self, step: Array) -> Array | None:
        """Stride out while f is level within the reach, or falls at all."""
        level, lowest = 0.0 * step, 0.0
        for _ in range(MOST_STRIDES):
            sample = self._sample(step)
            if self._gains(sample) or sample.change > self.rise:
                sample = self._find_edge(level, sample, may_be_wall=True)
                return sample.step if self._gains(sample) and not self._is_ragged(sample) else None
            falling = sample.change < lowest - self.rounding_at(sample.step)
            share = largest_ratio(step, self.reach)
            if (share >= 1.0 and not falling) or (level.any() and (sample.step == level).all()):
                return None
            level, lowest = sample.step, min(lowest, sample.change)
            with quietly():
                step = step * (STRIDE if falling else min(STRIDE, JUST_OVER / share))
        return None

    def _find_edge(self, level: Array, beyond: Sample, may_be_wall: bool) -> Sample:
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
        self.walled |= may_be_wall and is_sheer
        return beyond

    def _is_ragged(self, sample: Sample) -> bool:
        """Whether f zigzags there, as it does just before an underflow. Its gain is then noise."""
        changes = [self._sample(share * sample.step).change for share in LAST_STRETCH]
        with quietly():
            slopes = np.diff(changes)
        signs = np.sign(slopes[np.abs(slopes) > self.rounding_at(sample.step)])
        return bool(np.count_nonzero(np.diff(signs)) > 1)

    def _gains(self, sample: Sample) -> bool:
        return -math.inf < sample.change < -max(self._least_gain, self.rounding_at(sample.step))

    def _sample(self, step: Array) -> Sample:
        problem, step = self._problem, np.ascontiguousarray(step)
        x, made = check.displace(problem.work, step, problem.metric.permitted(step))
        change = change_at(problem, x, made)
        rise = change - dot(self._point.g, made)
        return Sample(made, change, rise, 0.5 * self._frame.curvature(made))
