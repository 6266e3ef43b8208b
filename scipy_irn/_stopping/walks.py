"""Values of f along one direction at a time, which test what a measured Hessian claims."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, largest_ratio, spread_curvature
from .._metric.frame import Frame
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.problem import Problem
from .verdict import Shape

AGREEMENT = 0.05  # between f's rise and the model's, as a share of one direction's
LEAST_WEIGHT, WEIGHT_RANGE, GOLDEN = 0.6, 0.3, 0.6180339887  # of the directions in a mixture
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


class Sample(NamedTuple):
    step: Array  # as made, after clipping and rounding
    change: float  # in f
    rise: float  # that change, less the part that the gradient accounts for
    predicted: float  # the model's rise


def rounding_at(problem: Problem, point: Point, frame: Frame, step: Array) -> float:
    """f's rounding a step away. It grows with the terms that cancel along a flat direction."""
    cancelling = spread_curvature(step, frame.diagonal)
    return problem.precision.rounding(point) + problem.functions.value_eps * cancelling


def without(directions: Array, others: Array, sizes: Array) -> Array:
    """The directions, less their parts along the others, with the variables in these sizes."""
    with quietly():
        basis = np.linalg.qr((others / sizes).T)[0]
        return directions - directions / sizes @ basis @ basis.T * sizes


def principal_axes(directions: Array, sizes: Array) -> Array:
    """Conjugate directions with the same span, of which none mixes a long one with a short."""
    with quietly():
        return np.linalg.svd(directions / sizes, full_matrices=False)[0].T @ directions


class Walker:
    """Looks at f around one point, out to where it rises by about ``rise``.

    Directions have unit length in the frame. A fall counts only if it is over ``least_gain``.
    """

    def __init__(
        self, problem: Problem, point: Point, frame: Frame, rise: float, least_gain: float
    ) -> None:
        self._problem, self._point, self._frame = problem, point, frame
        self.rise, self._least_gain = rise, least_gain
        self._cliff = CLIFF * rise
        self.walled = False  # whether a walk met a jump, or the end of the domain, at once
        self.length, self._reach = math.sqrt(2.0 * rise), frame.reach(point.x)

    def can_reach(self, direction: Array) -> bool:
        """Whether the model rises that far before a variable is beyond its reach."""
        return self.length * largest_ratio(direction, self._reach) <= 1.0

    def split_by_reach(self, directions: Array, flat: Array) -> tuple[Array, Array]:
        """Conjugate directions with the same span: those within reach, and those beyond it.

        A part that lies along the ``flat`` directions is an error of measurement, and is dropped.
        """
        if all(map(self.can_reach, directions)):
            return directions, directions[:0]
        turned = principal_axes(without(directions, flat, self._reach), self._reach)
        within = np.array([self.can_reach(z) for z in turned])
        return turned[within], turned[~within]

    def confirms(self, directions: Array) -> bool:
        """Whether f follows the model along a mixture of all these directions. One call."""
        if len(directions) == 0:
            return True
        # Weights that differ, and are not 0 or ±1, avoid the points that gave the model.
        weights = LEAST_WEIGHT + WEIGHT_RANGE * (GOLDEN * np.arange(1, len(directions) + 1) % 1.0)
        weights[1::3] *= -1.0
        with quietly():
            step = self.length * weights @ directions
        if self._problem.bounded:  # take the side that the box distorts less
            wanted, ways = self._frame.curvature(step), (self._inside(step), self._inside(-step))
            step = min(ways, key=lambda way: abs(self._frame.curvature(way) - wanted))
        sample = self._sample(step)
        allowed = AGREEMENT * max(self.rise, sample.predicted / math.sqrt(len(directions)))
        allowed += math.sqrt(len(directions)) * self._blur(sample.step)
        return abs(sample.rise - sample.predicted) <= allowed

    def shape(self, direction: Array) -> Shape:
        """How f rises along a direction, from its values at two distances each way."""
        shares = []
        for length in (self.length, NEARER * self.length):
            samples = [self._sample(sign * length * direction) for sign in (1.0, -1.0)]
            rise, predicted = sum(s.rise for s in samples), sum(s.predicted for s in samples)
            shares.append(rise / predicted if predicted > 0.0 else 1.0)
        far, near = shares
        blur = self._problem.precision.rounding(self._point) / (NEARER * NEARER * self.rise)
        if max(abs(far - 1.0), abs(near - 1.0)) <= LOOSE_AGREEMENT + blur:
            return Shape.QUADRATIC
        pointed = near > LOWER_ORDER * abs(far) + blur and far > LEVEL
        if not math.isfinite(near + far):
            return Shape.FLAT  # a walk will tell whether the wall is in the way
        if pointed and not self._problem.precision.noise.value:
            return Shape.ROUGH
        return Shape.FLAT if near + blur < HIGHER_ORDER * far or far <= LEVEL else Shape.INEXACT

    def way_down(self, direction: Array) -> Array | None:
        """A step along ±direction that lowers f, if one lies before f rises."""
        first = min(NEARER * self.length, FIRST_STRIDE / largest_ratio(direction, self._reach))
        downhill = -math.copysign(first, dot(self._point.g, direction))
        for length in (downhill, -downhill):
            with quietly():
                start = length * direction
            if (step := self._walk(start)) is not None:
                return step
        return None

    def ways_along_axes(self) -> Iterator[Array | None]:
        """The same along each variable, in strides that owe nothing to the frame."""
        strides = np.diag(FIRST_STRIDE * self._reach)
        return map(self._walk, np.vstack([strides, -strides]))

    def way_back(self, directions: Array) -> Array | None:
        """The same, within their span and towards x0. A run may have overshot onto a plateau."""
        home = self._problem.x0 - self._point.x
        sample = self._sample(home - without(home, directions, self._frame.sizes(self._point.x)))
        if self._gains(sample):
            return sample.step
        return (
            self._find_edge(0.0 * home, sample, may_be_wall=False)
            if sample.change > self._cliff
            else None
        )

    def _walk(self, step: Array) -> Array | None:
        """Stride out while f is level within the reach, or falls at all."""
        level, lowest = 0.0 * step, 0.0
        for _ in range(MOST_STRIDES):
            sample = self._sample(step)
            if self._gains(sample):
                return sample.step
            if sample.change > self.rise:
                return (
                    self._find_edge(level, sample, may_be_wall=True)
                    if sample.change > self._cliff
                    else None
                )
            falling = sample.change < lowest - self._unsure(sample.step)
            share = largest_ratio(step, self._reach)
            if (share >= 1.0 and not falling) or (level.any() and (sample.step == level).all()):
                return None
            level, lowest = sample.step, min(lowest, sample.change)
            with quietly():
                step = step * (STRIDE if falling else min(STRIDE, JUST_OVER / share))
        return None

    def _find_edge(self, level: Array, beyond: Sample, may_be_wall: bool) -> Array | None:
        """A plateau may end in a slope down, just short of a sudden rise."""
        height = beyond.change
        for _ in range(MOST_BISECTIONS):
            sample = self._sample(0.5 * level + 0.5 * beyond.step)
            if self._gains(sample):
                return sample.step
            if sample.change <= self.rise:
                level = sample.step
            elif (beyond := sample).change <= self._cliff:
                return None
        self.walled |= may_be_wall and not level.any() and beyond.change >= 0.5 * height
        return None

    def _blur(self, step: Array) -> float:
        """What the noise in f and in g may add to a rise."""
        return (
            self._problem.precision.rounding(self._point)
            + self._problem.precision.slope_noise(step) / 2
        )

    def _unsure(self, step: Array) -> float:
        return rounding_at(self._problem, self._point, self._frame, step)

    def _gains(self, sample: Sample) -> bool:
        return -math.inf < sample.change < -max(self._least_gain, self._unsure(sample.step))

    def _inside(self, step: Array) -> Array:
        with quietly():
            return self._problem.box.clip(self._point.x + step) - self._point.x

    def _sample(self, step: Array) -> Sample:
        point = self._point
        x = self._problem.nearby(point, step)
        with quietly():
            step = x - point.x
        change = self._problem.evaluate(x).f - point.f if step.any() else 0.0
        if not math.isfinite(change):
            self._problem.met_minus_infinity |= change < 0.0
            change = math.inf
        return Sample(step, change, change - dot(point.g, step), 0.5 * self._frame.curvature(step))
