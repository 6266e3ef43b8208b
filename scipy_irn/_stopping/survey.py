"""Evidence from a measured Hessian, and the steps that it suggests."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from .._kernels.jit import Array
from .._kernels.records import Record, record
from .._kernels.vectors import share_of_way
from .._metric.frame import Frame
from .._metric.metric import Metric
from .._problem.differences import quietly
from .._problem.endings import Kinked
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration
from .._steps.search import descend, search
from .._subproblem.models import Models
from .auditor import Auditor
from .curvature import Curvature, classify
from .hessian import Instrument
from .spot_checks import bounds_bind
from .verdict import Evidence, Shape, is_slight, negligible, within_a_step
from .walks import Walker, rounding_at

MOST_LOOKS = 6  # each resolves four more decades of the Hessian's spectrum
# The Hessian is checked over this many times the decrease left. In a curved valley of minima
# it looks definite from just off the floor, but not from so far.
CHECKED_OVER = 30.0
POOR_FRAME = 0.1  # an eigenvalue in the frame below this magnifies the errors of measurement
LAST_PLACES = 2.0  # a step within this many of x cannot be taken
MOST_IDLE = 2  # surveys in a row, with little gained between them, before the run settles for less
NOISY = 300.0  # times the noise; a rise below this leaves no room for a closer look


@dataclass
class _Look:
    """One measurement."""

    curvature: Curvature
    walker: Walker
    step: Array | None  # Newton's, if it promises too much for this Hessian to see the run out
    least: float  # the smallest size of an eigenvalue within reach; 0 if it is not resolved
    faint: bool  # it is not definite, and promises less than the rise that it is checked over
    confirmed: bool = False

    def checked(self, point: Point) -> Curvature:
        found = self.curvature
        return found if self.confirmed else found.sorted_by_shape(self.walker, point.x)


def newton_step(problem: Problem, point: Point, found: Curvature, step: Array) -> Iteration | None:
    """A search along the step, if that gains more than rounding could."""
    way = search(problem, point, step)
    if way is None:
        return None
    made = (way.point.x - point.x) * (not found.is_regular)
    return way if point.f - way.point.f > rounding_at(problem, point, found.frame, made) else None


@record
class Survey(Record):
    """Measures the Hessian, again in its own frame if need be, until f bears it out."""

    _problem: Problem
    in_doubt: bool  # f has not looked quadratic, so the run must go to its rounding
    _idle: int  # surveys in a row that gained little

    def __init__(self, models: Models, auditor: Auditor) -> None:
        self._models, self._problem, self._auditor = models, models.problem, auditor
        self._frame: Frame | None = None
        self._last_f = math.inf  # at the last survey

    def weigh(
        self, point: Point, frame: Frame, shape: Shape, stalled: bool = False
    ) -> tuple[Evidence, Array]:
        """What a frame says of this point, and its Newton step."""
        step, left = frame.step(point.g, point.x, *self._problem.box)
        return self.evidence(point, frame, step, left, shape, stalled), step

    def evidence(
        self, point: Point, frame: Metric, step: Array, left: float, shape: Shape, stalled: bool
    ) -> Evidence:
        """The same, given that step and the decrease that it promises."""
        problem, precision = self._problem, self._problem.precision
        if (
            share_of_way(step, point.x, problem.x0, 0.0)
            <= LAST_PLACES * problem.functions.value_eps
        ):
            left = 0.0
        return Evidence(
            point.f,
            precision.fall(point),
            precision.own_rounding(point),
            precision.noise_floor(point, frame),
            point.g_max,
            max(0.0, left),
            stalled,
            shape,
            share_of_way(step, point.x, problem.x0, 1.0),
            self._idle >= MOST_IDLE,
        )

    def conduct(self, point: Point, stalled: bool, most: int) -> Curvature | Iteration | None:
        """The Hessian here, or a step that makes it needless. None if there is neither.

        With fewer than ``MOST_LOOKS``, only a definite Hessian that f confirms is returned.
        """
        look, stuck = None, False
        gain, self._last_f = self._last_f - point.f, point.f
        self._idle = (
            self._idle + 1 if is_slight(gain, point.f, self._problem.precision.fall(point)) else 0
        )
        if not stalled and self._problem.symptoms.has_met_kink and self._auditor.is_at_kink(point):
            raise Kinked
        for look in self._looks(point, stalled, most, precise=False):
            if look.step is not None and not stuck:
                if way := newton_step(self._problem, point, look.curvature, look.step):
                    self.in_doubt |= self._problem.precision.is_close
                    return way
                stuck = not (self._problem.is_differenced and self._problem.precision.come_closer())
            if way := self._way_down(point, map(look.walker.way_down, look.curvature.falling)):
                return way
        if look is None or (
            most < MOST_LOOKS and not (look.confirmed and look.curvature.is_regular)
        ):
            return None
        if not look.confirmed or (self._problem.bounded and not bounds_bind(self._problem, point)):
            self._auditor.check_gradient(point)
        if not look.confirmed and self._auditor.is_at_kink(point):
            return None
        found = look.checked(point)
        if len(found.flat):
            walker = look.walker
            steps = chain(map(walker.way_down, found.flat), map(walker.way_back, [found.flat]))
            if len(found.firm) == 0:  # f bore out no part of the frame, as happens at a wall
                steps = chain(steps, walker.ways_along_axes())
            if way := self._way_down(point, steps):
                self.in_doubt = True
                return way
        found = found.flattened([True] * len(found.falling))
        return found._replace(shape=Shape.ROUGH) if look.walker.walled else found

    def measure(self, point: Point) -> Curvature | None:
        """The Hessian by central differences, at a point that need not be a minimum."""
        looks = list(self._looks(point, False, MOST_LOOKS, precise=True))
        if not looks:
            return None
        found, walker = looks[-1].checked(point), looks[-1].walker
        return found.flattened([walker.way_down(z) is None for z in found.falling])

    def _looks(self, point: Point, stalled: bool, most: int, precise: bool) -> Iterator[_Look]:
        """Measure until f confirms the Hessian, or there is no way left to measure it better."""
        precision, auditor = self._problem.precision, self._auditor
        instrument = Instrument(self._problem, self._models.hessians, precise)
        for _ in range(most):
            close, look = precision.is_close, self._look(point, instrument, stalled)
            if look is None:
                precision.come_closer()
                continue
            # A small promise from an irregular Hessian may be noise, and must not be chased.
            if look.faint and auditor.raise_noise(point):
                continue
            yield look
            if precision.is_close != close:
                continue
            if look.least > 0.0 and look.walker.confirms(look.curvature.firm):
                # After a doubt, one value is not enough: a quartic can pass it by chance.
                look.confirmed = not close
                if close or precise or len(look.curvature.falling) == 0:
                    return
            elif look.least < POOR_FRAME:
                continue
            if auditor.raise_noise(point) or auditor.doubt_hessian(point):
                continue
            noisy = look.curvature.rise <= NOISY * precision.rounding(point)
            if noisy or auditor.is_at_kink(point) or not precision.come_closer():
                return

    def _look(self, point: Point, instrument: Instrument, stalled: bool) -> _Look | None:
        problem, precision, frame = self._problem, self._problem.precision, self._own_frame(point)
        noise = precision.likely_noise(point)
        aim = precision.bend(point, noise)
        spectrum = instrument.measure(point, frame, aim, noise)
        if spectrum is None:
            return None
        # Walks read values of f, which the noise in g does not touch.
        by_values = self.weigh(point, frame, Shape.QUADRATIC, stalled)[0]
        by_values = by_values._replace(noise=precision.rounding(point))
        rise = max(0.5 * aim, CHECKED_OVER * min(by_values.left, within_a_step(by_values)))
        walker = Walker(problem, point, frame, rise, negligible(by_values._replace(stalled=True)))
        found, least = classify(spectrum, frame, walker, point)
        if precision.noise.errors is not None:  # a flat direction would magnify it without limit
            frame = frame.without(found.flat)
        shape = Shape.QUADRATIC if found.is_regular and not precision.is_close else Shape.FLAT
        evidence, step = self.weigh(point, frame, shape, stalled)
        promising = evidence.left > within_a_step(evidence)
        faint = promising and not found.is_regular and evidence.left < rise
        return _Look(found, walker, step if promising else None, least, faint)

    def _own_frame(self, point: Point) -> Frame:
        """The run's frame; or, beside another metric, one that starts from its diagonal."""
        self._models.discard()
        metric = self._problem.metric
        if isinstance(metric, Frame):
            if not metric.is_calibrated:
                self._models.calibrate(point)
            return metric
        if self._frame is None:
            self._frame, sizes = Frame(metric.x0, metric.max_step), metric.sizes(point.x)
            with quietly():
                guess = (self._problem.precision.spread(point) or 1.0) / sizes / sizes
                self._frame.calibrate(1.0 / metric.diagonal if metric.learned else guess, sizes)
            self._frame.learn(metric.stored(np.ones(point.x.size))[0])
        return self._frame

    def _way_down(self, point: Point, steps: Iterable[Array | None]) -> Iteration | None:
        """Take the first step that is found. The gradient did not show it, so check that first."""
        for step in (step for step in steps if step is not None):
            self._auditor.check_gradient(point)
            if way := descend(self._problem, point, step):
                return way
        return None
