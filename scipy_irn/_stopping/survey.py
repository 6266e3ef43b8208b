"""Evidence from a measured Hessian, and the steps that it suggests."""

import math
from collections.abc import Iterable

import numpy as np

from .._kernels.hessian import least_if_regular
from .._kernels.jit import Array
from .._kernels.records import Record, python, record
from .._kernels.vectors import add_multiple, copy, share_of_way
from .._metric.frame import Frame
from .._problem.endings import Kinked
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Outcome
from .._steps.search import FLATTER, LineSearch, descend
from .._subproblem import kinds
from .._subproblem.model import Model
from .._subproblem.scales import calibrate
from . import shapes
from .auditor import Auditor
from .curvature import Curvature, classify
from .hessian import Instrument
from .spot_checks import bounds_bind
from .verdict import GO_ON, MINIMUM, STEP, Evidence, is_slight, last_chance, within_a_step
from .walks import Walker

MOST_LOOKS = 6  # each resolves four more decades of the Hessian's spectrum
# The Hessian is checked over this many times the decrease left. In a curved valley of minima
# it looks definite from just off the floor, but not from so far.
CHECKED_OVER = 30.0
POOR_FRAME = 0.1  # an eigenvalue in the frame below this magnifies the errors of measurement
LAST_PLACES = 2.0  # a step within this many of x cannot be taken
MOST_IDLE = 2  # surveys in a row, with little gained between them, before the run settles for less
NOISY = 300.0  # times the noise; a rise below this leaves no room for a closer look


@record
class Survey(Record):
    """Measures the Hessian, again in its own frame if need be, until f bears it out.

    A regular Hessian is positive definite, with every direction's curvature within reach. Any
    other is dealt with in Python.
    """

    _problem: Problem
    _model: Model
    _instrument: Instrument
    _line: LineSearch
    walker: Walker
    frame: Frame  # the run's own, if it has one
    firm: Frame  # a copy from the latest look; after a survey, less the flat directions
    step: Array  # Newton's, from the latest weighing
    _x: Array
    _sizes: Array
    in_doubt: bool  # f has not looked quadratic, so the run must go to its rounding
    has_left_plateau: bool  # with the latest step
    _last_f: float  # at the last survey
    _idle: int  # surveys in a row that gained little
    # The latest look:
    f: float
    is_regular: bool
    is_plain: bool  # regular, and needing no more than the instrument holds
    shape: int
    _least: float  # the smallest size of an eigenvalue within reach; 0 if it is not resolved
    _promising: bool  # its step promises too much for this Hessian to see the run out
    _faint: bool  # it is not definite, and promises less than the rise that it is checked over
    _falls: bool  # it has negative curvature
    _confirmed: bool
    _stuck: bool  # Newton's step has failed in this survey

    def __init__(self, model: Model, auditor: Auditor, frame: Frame, line: LineSearch) -> None:
        problem = self._problem = model.problem
        self._model, self._auditor, self._line, self._last_f = model, auditor, line, math.inf
        self.frame, self.firm = frame, Frame(frame.x0, frame.max_step)
        self._instrument = Instrument(problem, model.hessians, frame)
        self.walker = Walker(problem, frame)
        self.step, self._x, self._sizes = np.empty((3, problem.n))
        self._has_rescaled = False
        self._found: Curvature  # unless it is plain

    @property
    def is_whole(self) -> bool:
        """Whether ``firm`` is the measured Hessian over every variable that is free."""
        return self.is_plain and self._instrument.is_whole

    def curvature(self) -> Curvature:
        if not self.is_plain:
            return self._found
        firm = self._instrument.directions[: self._instrument.count].copy()
        return Curvature(self.firm.copy(), firm, firm[:0], firm[:0], shapes.QUADRATIC)

    def promise(self, point: Point, frame: Frame) -> float:
        """The decrease that a frame's Newton step promises. That step is left in ``step``."""
        return frame.fill_step(
            point.g, point.x, self._problem.lower, self._problem.upper, self.step
        )

    def weigh(self, point: Point, frame: Frame, left: float, shape: int, stalled: bool) -> Evidence:
        """What a frame says of this point, given its ``promise``."""
        problem, precision, step = self._problem, self._problem.precision, self.step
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

    def search(self, point: Point, last: Outcome) -> bool:
        """Search along ``step``; return whether that gains more than rounding could."""
        best, made = self._line.along(self.step, FLATTER, False), self._x
        if best.decrease == -math.inf:
            return False
        rounding = self._problem.precision.rounding(point)
        if not self.is_regular:
            copy(made, best.point.x)
            add_multiple(made, -1.0, point.x)
            rounding = self.walker.rounding_at(made)
        if not point.f - best.point.f > rounding:
            return False
        best.report(last, kinds.NEWTON, self._line.shortened)
        return True

    def conduct(self, point: Point, last: Outcome, stalled: bool, most: int) -> int:
        """MINIMUM for a Hessian to judge the point by, STEP for a step that makes that needless.

        With fewer than ``MOST_LOOKS``, only a definite Hessian that f confirms will do.
        """
        problem, gain = self._problem, self._last_f - point.f
        self._idle = (
            self._idle + 1 if is_slight(gain, point.f, problem.precision.fall(point)) else 0
        )
        self._last_f, self._stuck = point.f, False
        if not stalled and problem.symptoms.has_met_kink:
            self._refuse_kink(point)
        found = self._look_until_confirmed(point, last, stalled, most)
        if found != MINIMUM:
            return found
        is_sound = self._confirmed and self.is_regular
        if most < MOST_LOOKS and not is_sound:
            return GO_ON
        binds = not (self._confirmed and problem.bounded) or self._bounds_bind(point)
        return MINIMUM if is_sound and binds else self._conclude(point, last, binds)

    def measure(self, point: Point, last: Outcome) -> Curvature | None:
        """The Hessian by central differences, at a point that need not be a minimum."""
        self._instrument.precise = True
        if self._look_until_confirmed(point, last, False, MOST_LOOKS) != MINIMUM:
            return None
        found = self._checked(point)
        return self._keep(found.flattened([self.walker.way_down(z) is None for z in found.falling]))

    def _look_until_confirmed(self, point: Point, last: Outcome, stalled: bool, most: int) -> int:
        """Measure until f confirms the Hessian, or there is no way left to measure it better."""
        precision, precise, found = self._problem.precision, self._instrument.precise, GO_ON
        for _ in range(most):
            close, found = precision.is_close, GO_ON
            if not self._look(point, stalled):
                precision.come_closer()
                continue
            # A small promise from an irregular Hessian may be noise, and must not be chased.
            if self._faint and self._raise_noise(point):
                continue
            found = MINIMUM
            if not precise and self._finds_step(point, last):
                return STEP
            if precision.is_close != close:
                continue
            if self._least > 0.0 and self._is_borne_out():
                # After a doubt, one value is not enough: a quartic can pass it by chance.
                self._confirmed = not close
                if close or precise or not self._falls:
                    break
            elif self._least < POOR_FRAME:
                continue
            if not self._can_look_better(point):
                break
        return found

    def _look(self, point: Point, stalled: bool) -> bool:
        """One measurement; False if it is not finite."""
        precision, frame, walker = self._problem.precision, self.frame, self.walker
        self._model.close()
        if not frame.is_calibrated:
            self._calibrate(point)
        instrument, noise = self._instrument, precision.likely_noise(point)
        aim = precision.bend(point, noise)
        if not instrument.measure(point, aim, noise):
            return False
        self.firm.become(frame)
        self.f, self.shape, self._confirmed, self._falls = point.f, shapes.QUADRATIC, False, False
        left = self.promise(point, frame)
        # Walks read values of f, which the noise in g does not touch.
        evidence = self.weigh(point, frame, left, shapes.QUADRATIC, stalled)
        rounding = precision.rounding(point)
        promised = min(evidence.left, within_a_step(evidence, rounding))
        walker.begin(max(0.5 * aim, CHECKED_OVER * promised), last_chance(evidence, rounding))
        self._least = least_if_regular(
            instrument.values, instrument.directions, instrument.count, walker.length, walker.reach
        )
        self.is_regular = self.is_plain = self._least > 0.0
        if not self.is_plain:
            self._classify()
            left = self.promise(point, self.firm)
        shape = shapes.QUADRATIC if self.is_regular and not precision.is_close else shapes.FLAT
        evidence = self.weigh(point, self.firm, left, shape, stalled)
        self._promising = evidence.left > within_a_step(evidence, evidence.noise)
        self._faint = self._promising and not self.is_regular and evidence.left < walker.rise
        return True

    def _finds_step(self, point: Point, last: Outcome) -> bool:
        problem = self._problem
        if self._promising and not self._stuck:
            if self.search(point, last):
                self.in_doubt |= problem.precision.is_close
                return True
            self._stuck = not (problem.is_differenced and problem.precision.come_closer())
        return self._falls and self._descends(point, last)

    def _is_borne_out(self) -> bool:
        if self.is_plain:
            return self.walker.confirms(self._instrument.directions, self._instrument.count)
        return self._confirms_firm()

    def _bounds_bind(self, point: Point) -> bool:
        self.frame.fill_sizes(point.x, self._sizes)
        return bounds_bind(self._problem, point, self._sizes, self._x)

    @python
    def _calibrate(self, point: Point) -> None:
        calibrate(self._model, point)

    @python
    def _raise_noise(self, point: Point) -> bool:
        return self._auditor.raise_noise(point)

    @python
    def _refuse_kink(self, point: Point) -> None:
        if self._auditor.is_at_kink(point):
            raise Kinked

    @python
    def _classify(self) -> None:
        instrument, count = self._instrument, self._instrument.count
        spectrum = instrument.directions[:count], instrument.values[:count]
        found, self._least = classify(*spectrum, self.frame, self.walker)
        self._keep(found)
        # A flat direction would magnify the gradient's noise, and lies outside the gradients' span.
        if self._problem.precision.has_noisy_gradient or self._model.preconditioning.is_refused:
            self._leave_out_flat(found)

    def _leave_out_flat(self, found: Curvature) -> None:
        scaled = not self._model.preconditioning.is_refused
        self.firm.become(found.frame.without(found.flat, scaled))

    @python
    def _confirms_firm(self) -> bool:
        return self.walker.confirms(np.ascontiguousarray(self._found.firm), len(self._found.firm))

    @python
    def _descends(self, point: Point, last: Outcome) -> bool:
        return self._way_down(point, last, map(self.walker.way_down, self._found.falling))

    @python
    def _can_look_better(self, point: Point) -> bool:
        auditor, precision = self._auditor, self._problem.precision
        if auditor.raise_noise(point) or auditor.doubt_hessian(point):
            return True
        noisy = self.walker.rise <= NOISY * precision.rounding(point)
        return not (noisy or auditor.is_at_kink(point)) and precision.come_closer()

    @python
    def _conclude(self, point: Point, last: Outcome, bounds_do_bind: bool) -> int:
        """Test what is left in doubt: the gradient, a kink, and each direction by itself."""
        walker = self.walker
        if not (self._confirmed and bounds_do_bind):
            self._auditor.check_gradient(point)
        if not self._confirmed and self._auditor.is_at_kink(point):
            return GO_ON
        found = self._checked(point)
        if len(found.flat) and self._rescales(point):
            return GO_ON
        if len(found.flat) and self._leaves_flat(point, last, found):
            self.in_doubt = True
            return STEP
        found = found.flattened([True] * len(found.falling))
        self._keep(found._replace(shape=shapes.ROUGH) if walker.walled else found)
        self._leave_out_flat(found)
        return MINIMUM

    def _leaves_flat(self, point: Point, last: Outcome, found: Curvature) -> bool:
        walker = self.walker
        if self._way_down(point, last, map(walker.way_down, found.flat)):
            return True
        if self._way_down(point, last, [walker.way_back(found.flat, found.firm)]):
            self.has_left_plateau = self.frame is self._problem.metric
            return True
        # If f bore out no part of the frame, as happens at a wall, do without it.
        return len(found.firm) == 0 and self._way_down(point, last, walker.ways_along_axes())

    @python
    def forget_plateau(self, point: Point) -> None:
        """The scales that were learned there are far too wide for anywhere else."""
        self.has_left_plateau = False
        self._auditor.start_afresh(point)

    def _rescales(self, point: Point) -> bool:
        """Measure the variables' scales again, once, if the gradient is noisy.

        Its noise can have passed for curvature, and so have cut the reach of the walks.
        """
        is_noisy = self._problem.precision.has_noisy_gradient and self.frame is self._problem.metric
        is_due, self._has_rescaled = is_noisy and not self._has_rescaled, is_noisy
        if is_due:
            self._auditor.start_afresh(point)
        return is_due

    def _checked(self, point: Point) -> Curvature:
        found = self.curvature()
        return found if self._confirmed else found.sorted_by_shape(self.walker, point.x)

    def _keep(self, found: Curvature) -> Curvature:
        self._found, self.shape, self._falls = found, found.shape, len(found.falling) > 0
        self.is_plain, self.is_regular = False, found.is_regular
        return found

    def _way_down(self, point: Point, last: Outcome, steps: Iterable[Array | None]) -> bool:
        """Take the first step that is found. The gradient did not show it, so check that first."""
        for step in (step for step in steps if step is not None):
            self._auditor.check_gradient(point)
            if way := descend(self._problem, point, step):
                last.adopt(way)
                return True
        return False
