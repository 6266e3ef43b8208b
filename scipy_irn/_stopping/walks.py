"""Values of f along the directions where a measured Hessian says nothing."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.jit import Array, Flags
from .._kernels.vectors import dot, largest_ratio, norm, spread_curvature
from .._problem.noise_estimator import is_only_noise
from .._problem.problem import Problem
from .._problem.returns import quietly
from .hessian import Hessian
from .negligible import has_vanished, nearly_zero
from .spot_checks import Sample, mixture, sample

FEW = 3  # directions, which are walked one by one; more are walked as mixtures
FIRST_STRIDE, STRIDE = 1e-3, 10.0  # of the reach, at most; and from one distance to the next
JUST_OVER = 1.001  # the reach, for the last stride
MOST_STRIDES = 40
GROWTH, GAIN = 3.0, 1.01  # of a step that lowers f, and what that must do to its decrease
MOST_BISECTIONS = 16
CLIFF = 1e4  # times the rise looked for; lower ground may lie just short of such a rise
LEVEL = 0.1  # of a rise; if the other variables can take back all but this, f is level


class Walk(NamedTuple):
    """What f does along a direction, which is turned to point away from x0."""

    direction: Array
    way_down: Array | None = None
    rises_back: bool = False
    rises_on: bool = False


class Survey(NamedTuple):
    """What the walks from one point have found."""

    way_down: Array | None
    is_curved: Flags  # for each flat direction: whether f rises both ways, or falls
    runaway: Array  # directions along which f rises only on the way back to x0
    is_walled: bool  # whether a walk met a jump, or the end of the domain, at once


class Walker:
    """Walks out from the run's point, until f has changed clearly or x is out of reach.

    A gain counts if it is over ``least_gain``.
    """

    _is_walled = False

    def __init__(self, problem: Problem, hessian: Hessian, least_gain: float) -> None:
        self._problem, self._here, self._hessian = problem, problem.here, hessian
        self._rise, self._reach = hessian.rise, hessian.reach
        self._least_gain, self._error = least_gain, problem.here.error

    def survey(self, stops_at_gain: bool) -> Survey:
        """Walk the flat directions; and the curved ones too, unless f has confirmed them."""
        known, flat, walks = self._hessian, self._hessian.flat, []
        ways = [(way, True) for way in self._ways(flat)]
        count = len(ways)
        ways += [] if known.is_confirmed else [(way, False) for way in self._ways(known.curved)]
        for way, others_follow in ways:
            walks.append(walk := self._walk(way, others_follow))
            if walk.way_down is not None and stops_at_gain:
                return Survey(walk.way_down, np.ones(len(flat), bool), flat[:0], False)
        curves = [w.way_down is not None or (w.rises_back and w.rises_on) for w in walks[:count]]
        is_curved = np.array(curves, bool) if len(flat) <= FEW else np.full(len(flat), any(curves))
        runaway = [w.direction for w in walks[:count] if w.rises_back and not w.rises_on]
        return Survey(None, is_curved, np.reshape(runaway, (-1, flat.shape[1])), self._is_walled)

    def _ways(self, directions: Array) -> Array:
        """Few directions; or else the first, the steepest that they span, and a mixture."""
        if len(directions) <= FEW:
            return directions
        with quietly():
            slopes = directions @ self._here.projected
            ways = [
                slopes / norm(slopes) @ directions,
                mixture(directions) / math.sqrt(slopes.size),
            ]
        first = [directions[0]] * (self._hessian.negative.size > 0)
        return np.array([way for way in first + ways if 0.0 < norm(way) < math.inf])

    def _walk(self, direction: Array, others_follow: bool) -> Walk:
        """Both ways, the downhill one first.

        In a curved valley a straight line soon rises, though the floor may be level or fall. So if
        the ``others_follow``, f is minimised over the curved directions where it has risen.
        """
        here, rises = self._here, {}
        with quietly():
            away = dot(direction / self._reach, (here.x - self._problem.metric.x0) / self._reach)
            direction = math.copysign(1.0, away) * direction
        share = largest_ratio(direction, self._reach)
        first = min(math.sqrt(2.0 * self._rise), FIRST_STRIDE / share if share else 0.0)
        downhill = -math.copysign(1.0, dot(here.g, direction))
        for sign in (downhill, -downhill):
            with quietly():
                step = sign * first * direction
            stop = self._stride_out(step)
            # The slope promises a gain within reach, but f ends before the first stride does.
            is_cut_off = (
                stop and stop.change == math.inf and norm(stop.step) <= JUST_OVER * norm(step)
            )
            self._is_walled |= bool(
                is_cut_off and -sign * dot(here.g, direction) > self._least_gain * share
            )
            if stop and stop.change > 0.0 and others_follow:
                stop = self._on_the_floor(stop)
            if stop and (way_down := self._follow(stop)) is not None:
                return Walk(direction, way_down)
            rises[sign] = stop if stop and stop.change > 0.0 else None
        is_zero = abs(here.f) <= nearly_zero(self._problem)
        back, on = rises[-1.0], rises[1.0]
        if (
            back
            and on
            and not is_zero
            and self._is_noise(on, self._rise)
            and not self._is_noise(back)
        ):
            on = None  # f loses its digits on the way to infinity
        return Walk(direction, None, back is not None, on is not None)

    def _stride_out(self, step: Array) -> Sample | None:
        """Go on while f is level within the reach, or falls at all. Return any clear change.

        Noise can cut the reach short. So a slope in a noisy g is followed until f could show it.
        """
        problem, g, level, lowest = self._problem, self._here.g, 0.0 * step, 0.0
        is_noisy = problem.precision.noise.errors is not None
        is_sloped = is_noisy and abs(dot(g, step)) > problem.precision.slope_noise(step)
        for _ in range(MOST_STRIDES):
            found = self._sample(step)
            if lowest < -self._error and lowest < found.change - self._error_at(step):
                found = self._with_others(found, lowest) or found  # the direction may be impure
                step = found.step
            if self._gains(found) or found.change > self._rise:
                return self._find_edge(level, found)
            is_falling = found.change < lowest - self._error_at(found.step)
            is_falling |= is_sloped and -self._rise < dot(g, step) < 0.0
            share = largest_ratio(step, self._reach)
            if (share >= 1.0 and not is_falling) or (level.any() and (found.step == level).all()):
                return None
            level, lowest = found.step, min(lowest, found.change)
            with quietly():
                step = step * (
                    STRIDE if is_falling or not share else min(STRIDE, JUST_OVER / share)
                )
        return None

    def _find_edge(self, level: Array, beyond: Sample) -> Sample:
        """A plateau may end in a slope down, just short of a sudden rise.

        Return the first sample that gains, or else the nearest that rises.
        """
        height, cliff = beyond.change, CLIFF * self._rise
        for _ in range(MOST_BISECTIONS):
            if beyond.change <= cliff:
                return beyond
            found = self._sample(0.5 * level + 0.5 * beyond.step)
            if self._gains(found):
                return found
            if found.change <= self._rise:
                level = found.step
            else:
                beyond = found
        self._is_walled |= not level.any() and beyond.change > max(cliff, 0.49 * height)
        return beyond

    def _on_the_floor(self, stop: Sample) -> Sample | None:
        """Where a walk has risen: a gain on the valley's floor, or None if that floor is level."""
        floor = self._with_others(stop, LEVEL * stop.change)
        return stop if floor is None else floor if self._gains(floor) else None

    def _with_others(self, stop: Sample, level: float) -> Sample | None:
        """After Newton's step along the curved directions, if that takes f down to this level."""
        problem, here, curved = self._problem, self._here, self._hessian.curved
        if not (curved.size and stop.change <= CLIFF * self._rise):
            return None
        if problem.is_differenced:  # their curvature is known, so one value gives each slope
            length = math.sqrt(2.0 * self._rise)
            changes = [self._sample(stop.step + length * way).change for way in curved]
            with quietly():
                slopes = (np.array(changes) - stop.change - self._rise) / length
                step, gain = -slopes @ curved, 0.5 * slopes @ slopes
        else:
            x = problem.box.clip(here.x + stop.step)
            step, gain = self._hessian.clear.step(problem.gradient_at(x, here), x, problem.box)
        is_promising = LEVEL * abs(stop.change) < gain < math.inf
        if not (is_promising and largest_ratio(step, self._reach) <= 1.0):
            return None
        floor = self._sample(stop.step + step)
        return floor if floor.change <= level else None

    def _sample(self, step: Array) -> Sample:
        """It goes at most half way to ground that has proved to be all noise."""
        if (noisy := self._problem.symptoms.noisy_ground) is not None:
            with quietly():
                way = (noisy - self._here.x) / self._reach
                step = step / max(1.0, 2.0 * float((step / self._reach) @ way / (way @ way)))
        return sample(self._problem, step)

    def _follow(self, found: Sample) -> Array | None:
        """Lengthen a step for as long as f falls further, by more than its noise there."""
        best = None
        for _ in range(MOST_STRIDES):
            is_lower = self._gains(found) and (best is None or found.change < GAIN * best.change)
            if not is_lower or self._is_noise(found, -best.change if best else self._least_gain):
                break
            with quietly():
                step = GROWTH * found.step
            best, found = found, self._sample(step)
        if best is None or has_vanished(self._problem, best.step, -best.change, False, True):
            return None
        return best.step

    def _is_noise(self, found: Sample, usual: float = math.inf) -> bool:
        x = self._here.x + found.step
        f = self._here.f + found.change
        return is_only_noise(self._problem, self._here, x, f, usual)

    def _gains(self, found: Sample) -> bool:
        return found.change < -max(self._least_gain, self._error_at(found.step))

    def _error_at(self, step: Array) -> float:
        """In f, a step away. It grows with the terms that cancel along a flat direction."""
        cancelling = spread_curvature(step, self._hessian.frame.diagonal)
        return self._error + self._problem.functions.eps * cancelling
