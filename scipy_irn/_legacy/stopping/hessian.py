"""Evidence from a measured Hessian, and the steps that it suggests."""

import math
from collections.abc import Iterable

import numpy as np

from ..._curvature import kinds
from ..._kernels.jit import Array
from ..._problem.endings import Finding, Kinked
from ..._problem.returns import quietly
from ..curvature.frame import Frame
from ..kernels import check, shapes
from ..kernels.check import MOST_MEASUREMENTS, POOR_FRAME
from ..kernels.search import FLATTER
from ..problem.point import Point
from ..steps.rule import Iteration
from ..steps.search import escape, line_search
from ..subproblem.model import Model
from ..subproblem.scales import calibrate
from .curvature import Curvature, classify
from .found import CURED, GO_ON, MINIMUM, Found, Treat
from .measurement import HessianMeasurement
from .spot_checks import bounds_bind
from .walks import Walker, change_at

UNCONFIRMED = Finding.ANY & ~Finding.ROUNDING  # the measurement takes central differences itself
NOISY = 300.0  # times the noise; a rise below this leaves no room for shorter differences


class MeasuredHessian:
    """Measures the Hessian, again in its own frame if need be, until it predicts f.

    A regular Hessian is positive definite, with every direction's curvature within reach.
    """

    _stuck = False  # Newton's step has failed in this check
    # The latest measurement:
    is_regular = False
    is_plain = False  # regular, and needing no more than the instrument holds
    _found: Curvature  # unless it is plain
    _least = 0.0  # the smallest size of an eigenvalue within reach; 0 if it is not resolved
    _unfinished = 0.0  # what its step predicts, if that is too much to see the run out
    _is_indefinite = False  # it has negative curvature
    runaway: Array  # null directions along which f levels off, as x goes on from x0
    _confirmed = False
    _walker: Walker | None = None

    def __init__(self, model: Model, treat: Treat, frame: Frame) -> None:
        problem = self._problem = model.problem
        self._model, self._treat, self._state = model, treat, problem.state
        self.frame = frame  # the run's own, if it has one
        # A copy from the latest measurement; after a check, less the null directions.
        self.measured = Frame(frame.x0, frame.max_step)
        self.measurement = HessianMeasurement(problem, model.hessians, frame)

    @property
    def is_whole(self) -> bool:
        """Whether ``measured`` is the measured Hessian over every variable that is free."""
        return self.is_plain and self._state.is_whole

    @property
    def walker(self) -> Walker:
        self._walker = self._walker or Walker(self._problem, self.frame)
        return self._walker

    def curvature(self) -> Curvature:
        if not self.is_plain:
            return self._found
        positive = self.measurement.directions.copy()
        return Curvature(
            self.measured.copy(), positive, positive[:0], positive[:0], shapes.QUADRATIC
        )

    def search(self, point: Point) -> Iteration | None:
        """Search along the latest weighing's step, for a gain that rounding could not make."""
        found = line_search(self._problem, kinds.NEWTON, FLATTER, False)
        if found is None:
            return None
        if self.is_regular:
            rounding = self._problem.precision.rounding(point)
        else:
            with quietly():
                rounding = self.walker.rounding_at(found.point.x - point.x)
        return found if point.f - found.point.f > rounding else None

    def check(self, point: Point, stalled: bool, most: int) -> Found:
        """MINIMUM for a Hessian to judge the point by, or a step that makes that needless.

        With fewer than ``MOST_MEASUREMENTS``, only a definite Hessian that f confirms will do.
        """
        problem, self._stuck = self._problem, False
        check.begin_check(problem.work)
        # Differences that straddle a kink can predict f by chance.
        was_rough = problem.is_differenced and self._state.alarming < math.inf
        was_rough = was_rough and not self._state.value_noise
        if not stalled and (self._state.has_met_kink or was_rough) and self._is_at_kink(point):
            raise Kinked
        found = self._measure_until_confirmed(point, stalled, most)
        if found is not MINIMUM:
            return found
        is_sound = self._confirmed and self.is_regular
        if most < MOST_MEASUREMENTS and not is_sound:
            return GO_ON
        binds = not (self._confirmed and problem.bounded) or bounds_bind(problem, self.frame)
        return MINIMUM if is_sound and binds else self._conclude(point, binds)

    def measure(self, point: Point) -> Curvature | None:
        """The Hessian by central differences, at a point that need not be a minimum."""
        self._state.precise = True
        if self._measure_until_confirmed(point, False, MOST_MEASUREMENTS) is not MINIMUM:
            return None
        found = self._checked(point)
        level = [self.walker.way_down(z) is None for z in found.negative]
        return self._keep(found.flattened(level))

    def _measure_until_confirmed(self, point: Point, stalled: bool, most: int) -> Found:
        """Measure until f confirms the Hessian, or there is no way left to measure it better."""
        state, precise, found = self._state, self._state.precise, False
        for _ in range(most):
            close, found = state.is_close, GO_ON
            if not self._measure_once(point, stalled):
                self._problem.precision.shrink_difference_step()
                continue
            # A small prediction from an irregular Hessian may be noise, and must not be chased.
            is_faint = not self.is_regular and 0.0 < self._unfinished < state.rise
            if is_faint and self._treat(point, Finding.NOISE):
                continue
            found = MINIMUM
            if not precise and (step := self._find_step(point)):
                return step
            if state.is_close != close:
                continue
            if self._least > 0.0 and self._f_agrees():
                # After a doubt, one value is not enough: a quartic can pass it by chance.
                self._confirmed = not close
                if close or precise or not self._is_indefinite:
                    break
            elif self._least < POOR_FRAME:
                continue
            if not self._can_measure_better(point):
                break
        return found

    def _measure_once(self, point: Point, stalled: bool) -> bool:
        """One measurement; False if it is not finite."""
        problem, frame, measured = self._problem, self.frame, self.measured
        self._model.close()
        if not frame.is_calibrated:
            calibrate(self._model, point)
        if not self.measurement.measure():
            return False
        self._confirmed, self._is_indefinite, self._walker = False, False, None
        hidden, parts = problem.precision.hidden, (problem.work, frame.arrays, measured.arrays)
        self._least, self._unfinished = check.take_in(
            *parts, self.measurement.arrays, hidden(point, frame), stalled
        )
        self.is_regular = self.is_plain = self._least > 0.0
        if not self.is_plain:
            self._classify()
            self._unfinished = check.unfinished(
                *parts, hidden(point, measured), self.is_regular, stalled
            )
        return True

    def _find_step(self, point: Point) -> Iteration | None:
        problem, state = self._problem, self._state
        if self._unfinished and not self._stuck:
            if step := self.search(point):
                state.in_doubt |= state.is_close
                return step
            may_improve = problem.is_differenced and problem.precision.shrink_difference_step()
            self._stuck = not may_improve
        if self._is_indefinite:
            return self._way_down(point, self._found.negative)
        return None

    def _f_agrees(self) -> bool:
        """Whether f follows the model along a mixture of the positive directions. One call."""
        problem, frame = self._problem, self.frame.arrays
        positive = self.measurement.directions if self.is_plain else self._found.positive
        if len(positive) == 0:
            return True
        x, made = check.mixture(problem.work, frame, np.ascontiguousarray(positive))
        change, slope_noise = change_at(problem, x, made), problem.precision.slope_noise(made)
        return check.agrees(problem.work, frame, made, change, len(positive), slope_noise)

    def _classify(self) -> None:
        spectrum = self.measurement.directions, self.measurement.values
        found, self._least = classify(*spectrum, self.frame, self.walker)
        self._keep(found)
        # A flat direction would magnify the gradient's error, and lies outside the gradients' span.
        is_level = not any(map(self.walker.has_slope, found.null))
        is_noisy = self._problem.precision.has_noisy_gradient
        if is_level or is_noisy or self._model.preconditioning.is_refused:
            self._leave_out_null(found)

    def _leave_out_null(self, found: Curvature) -> None:
        """A variable with no curvature of its own takes its scale from its size."""
        frame, here = found.frame, self._problem.here
        with quietly():
            by_size = frame.sizes(here.x) / math.sqrt(self._problem.precision.spread(here))
        scales = np.fmin(np.sqrt(frame.diagonal), by_size)
        if self._model.preconditioning.is_refused:
            scales[:] = scales.min()
        self.measured.become(frame.without(found.null, scales))

    def _can_measure_better(self, point: Point) -> bool:
        # A Hessian that was asked for after the run has no verdict to protect.
        suspects = Finding.NOISE | Finding.WRONG_HESSIAN if self._state.precise else UNCONFIRMED
        finding, precision = self._treat(point, suspects), self._problem.precision
        if finding & CURED:
            return True
        noisy = self._state.rise <= NOISY * precision.rounding(point)
        return not (noisy or finding is Finding.KINK) and precision.shrink_difference_step()

    def _is_at_kink(self, point: Point) -> bool:
        return self._treat(point, Finding.KINK) is Finding.KINK

    def _conclude(self, point: Point, bounds_do_bind: bool) -> Found:
        """Test what is left in doubt: the gradient, a kink, and each direction by itself."""
        if not (self._confirmed and bounds_do_bind):
            self._treat(point, Finding.WRONG_GRADIENT)
        if not self._confirmed and self._is_at_kink(point):
            return GO_ON
        found = self._checked(point)
        if step := self._way_down(point, found.null) or self._way_around(point, found):
            self._state.in_doubt = True
            return step
        found = found.flattened([True] * len(found.negative))
        self._keep(found._replace(shape=shapes.ROUGH) if self.walker.walled else found)
        self._leave_out_null(found)
        return MINIMUM

    def _checked(self, point: Point) -> Curvature:
        found = self.curvature()
        return found if self._confirmed else found.sorted_by_shape(self.walker, point.x)

    def _keep(self, found: Curvature) -> Curvature:
        self._found, self._state.form, self._is_indefinite = (
            found,
            found.shape,
            len(found.negative) > 0,
        )
        self.is_plain, self.is_regular = False, found.is_regular
        return found

    def _way_down(self, point: Point, directions: Array) -> Iteration | None:
        return self._take_first(point, map(self.walker.way_down, directions))

    def _way_around(self, point: Point, found: Curvature) -> Iteration | None:
        """Once the null directions have been walked. A run may have overshot onto a plateau."""
        self.runaway = self.walker.runaway(found.null)
        return self._take_first(point, self.walker.ways_around(self.runaway, found.positive))

    def _take_first(self, point: Point, steps: Iterable[Array | None]) -> Iteration | None:
        """The gradient did not show such a step, so check that first."""
        for step in steps:
            if step is not None:
                self._treat(point, Finding.WRONG_GRADIENT)
                if way := escape(self._problem, step):
                    return way
        return None
