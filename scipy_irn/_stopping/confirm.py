"""Confirming a minimum by a measured Hessian, and by f itself wherever that Hessian is flat."""

import math

import numpy as np

from .._curvature import kinds
from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._kernels.jit import Array
from .._problem.degeneracy import Degeneracy
from .._problem.endings import Finding, Kinked, Status, Verdict
from .._problem.noise import NO_NOISE
from .._steps.rule import Iteration
from .._steps.search import descend
from .._steps.trial import Trial
from . import negligible
from .final import final_hessian
from .hessian import Hessian
from .messages import AT_MINIMUM, prediction
from .negligible import COURTESY_GTOL, NEARLY_ZERO
from .remedies import Remedies
from .run_off import drift
from .spot_checks import down_the_slope
from .verify import MOST_MEASUREMENTS, Verifier, newton_search
from .walks import Walker

HOLDS_OVER = 0.1  # of the rise that a Hessian was checked over, for a later decrease in f
MOST_STEPS, CHEAP = 8, 0.25  # on one Hessian; each must leave at most this share of the decrease
MOST_IDLE = 2  # checks in a row, with little gained between them, before the run settles for less
MASKING = 100.0  # times the error in f: a decrease that is made before flat directions are walked
AT_REST = 1e-3  # of its way so far: a variable with a longer Newton step may be on its way still


class Confirmer:
    """Judges the run's point, and keeps the Hessian that it has measured for as long as that holds.

    The ``frame`` is the basis: the Hessian is measured along its directions, and replaces it. Along
    directions that curve up, Newton's decrement bounds the decrease. Along the rest f is tried.
    """

    hessian: Hessian | None = None
    earned: Verdict | None = None  # a success, while the last digits are pursued
    is_in_doubt = False  # f has not looked quadratic, so a check must wait until the very end
    _checked_at, _idle = math.inf, 0  # f at the last check; and idle checks in a row
    # Of the Hessian in hand:
    _steps, _predicted = 0, math.inf  # Newton steps taken, and the decrease that the last predicted
    _runaway: Array | None = None  # directions along which f levels off, once they are walked

    def __init__(self, curvature: Curvature, remedies: Remedies, frame: Frame) -> None:
        self._curvature, self._problem = curvature, curvature.problem
        self._remedies, self._frame = remedies, frame
        self._verifier = Verifier(curvature, remedies, frame, MOST_MEASUREMENTS, is_final=False)

    @property
    def holds(self) -> bool:
        """Whether there is a measured Hessian, and f has not fallen far since."""
        known = self.hessian
        if known is None:
            return False
        return abs(known.point.f - self._problem.here.f) <= HOLDS_OVER * known.rise

    def forget(self) -> None:
        self.hessian = self.earned = None

    def confirm(self, stalled: bool, most: int = MOST_MEASUREMENTS) -> Verdict | Iteration | None:
        """A minimum, a way down, or None for "unknown". It measures at most this many times.

        With fewer than ``MOST_MEASUREMENTS``, only a Hessian that f bears out will do.
        """
        if self.hessian and not stalled and self.holds:
            if found := self._judge(self.hessian, False):
                return found
        problem, found = self._problem, None
        self._begin_check(stalled)
        verifier = self._verifier
        verifier.left, verifier.is_thorough = most, most == MOST_MEASUREMENTS
        while verifier.left and not (found or self.hessian):
            known = verifier.verify(stalled)
            if not isinstance(known, Hessian):
                found, self.is_in_doubt = known, self.is_in_doubt or problem.precision.is_close
                break
            self.hessian, self._steps, self._predicted, self._runaway = known, 0, math.inf, None
            found = self._judge(known, stalled)
        if not found and (known := self.hessian) and not (known.is_regular and known.is_confirmed):
            self.hessian, self.is_in_doubt = None, True
        return found

    def measure(self) -> Hessian | None:
        """As ``final_hessian``."""
        was_singular = self.hessian is not None and not self.hessian.is_regular
        return final_hessian(self._curvature, self._remedies, self._frame, was_singular)

    def _begin_check(self, stalled: bool) -> None:
        problem, symptoms = self._problem, self._problem.symptoms
        gain, self._checked_at = self._checked_at - problem.here.f, problem.here.f
        if gain < math.inf:
            self._idle = self._idle + 1 if negligible.is_slight(problem, gain) else 0
            if not negligible.is_slight(problem, gain / negligible.NEARLY_THERE):
                self._verifier.may_doubt = True
        self.hessian = self.earned = None
        # Differences that straddle a kink can predict f by chance.
        was_rough = problem.is_differenced and symptoms.alarming < math.inf
        was_rough = was_rough and not problem.precision.noise.value
        if not stalled and (symptoms.has_met_kink or was_rough):
            if self._remedies.treat(Finding.KINK) is Finding.KINK:
                raise Kinked

    def _judge(self, known: Hessian, stalled: bool) -> Verdict | Iteration | None:
        """By a Hessian that holds here. Its steps are taken for as long as they are cheap.

        Once success is earned, they are taken only to meet scipy's gtol.
        """
        problem, here = self._problem, self._problem.here
        if here.eps != problem.functions.eps:  # the check has shown that f has more digits
            here = problem.renew()
        step, predicted = (known.point is here and known.step) or known.newton_step(problem)
        is_clean = problem.precision.noise is NO_NOISE
        floor = here.error if is_clean else problem.precision.floor(here, known.clear)
        is_cheap = self._steps < MOST_STEPS and predicted < CHEAP * self._predicted
        self._steps, self._predicted = self._steps + 1, predicted
        tolerance = self._tolerance(known, step, floor, stalled)
        must_walk = self._runaway is None and not (known.is_regular and known.is_confirmed)
        if must_walk and self._steps == 1 and (found := self._before_walks(known, floor)):
            return found
        if predicted > tolerance and is_cheap:
            problem.turn_central()
            if found := newton_search(problem, step):
                return found
            tolerance, is_cheap = self._tolerance(known, step, floor, True), False
            if predicted > tolerance and problem.is_differenced:
                problem.precision.come_closer()
        if predicted > tolerance and stalled and must_walk and not known.is_confirmed:
            # Neither values of f nor Newton's step bear the prediction out, so f alone must decide.
            least_gain = negligible.tolerance(problem, floor, True)
            return self._by_walks(known.doubting_all(problem), least_gain, True)
        if predicted > tolerance:
            self.earned = None
            self._verifier.may_doubt &= not known.soft.size
            return None
        if must_walk:
            least_gain = negligible.tolerance(problem, floor, True) + 2.0 * predicted
            least_gain = max(least_gain, tolerance if self._idle >= MOST_IDLE else 0.0)
            if negligible.is_as_good_as_zero(problem):
                least_gain = max(least_gain, 0.5 * abs(here.f))
            return self._by_walks(known, least_gain, stalled)
        self.earned = self._verdict(known, step, tolerance)
        if is_cheap and here.g_error <= COURTESY_GTOL < here.g_max:
            if CHEAP * predicted > problem.precision.hidden(here, known.clear):
                problem.turn_central()
                return Trial(problem, step).if_lower(kinds.NEWTON) or self.earned
        return self.earned

    def _before_walks(self, known: Hessian, floor: float) -> Iteration | None:
        """A flat direction is never quite pure, so a slope along the others could hide its own.

        Soft directions get their chance too, as Newton's step follows a valley better than a walk.
        """
        problem, here = self._problem, self._problem.here
        is_soft = not (known.null.size or known.negative.size)
        step, gain = (known.frame if is_soft else known.clear).step(here.g, here.x, problem.box)
        if gain <= MASKING * floor or not (is_soft or gain < CHEAP * abs(here.f)):  # f tends to 0
            return None
        problem.turn_central()
        if found := newton_search(problem, step):
            self._predicted = math.inf
        return found

    def _tolerance(self, known: Hessian, step: Array, floor: float, stalled: bool) -> float:
        problem, size, is_spent = self._problem, abs(self._problem.here.f), self._idle >= MOST_IDLE
        is_regular = known.is_borne_out and not (known.null.size or known.negative.size)
        usual = negligible.tolerance(problem, floor, is_last := stalled or is_spent)
        if size > NEARLY_ZERO * (problem.precision.first_value - problem.here.f):
            return usual
        if not (known.is_regular and known.is_confirmed):
            if is_last and negligible.is_as_good_as_zero(problem):
                return max(usual, self._predicted)  # which no step has borne out
            if is_spent and size <= negligible.nearly_zero(problem):
                return max(usual, size / negligible.VANISHING)
        if negligible.has_vanished(problem, step, self._predicted, is_regular, is_last):
            return max(usual, size / negligible.VANISHING)
        return usual

    def _by_walks(
        self, known: Hessian, least_gain: float, stalled: bool
    ) -> Verdict | Iteration | None:
        """Once nothing is left to gain along the curved directions."""
        problem, self.hessian = self._problem, None
        if (step := down_the_slope(problem, least_gain)) is not None:
            return descend(problem, step, Trial(problem, step))
        survey = Walker(problem, known, least_gain).survey(True)
        if survey.way_down is not None:
            self._remedies.treat(Finding.WRONG_GRADIENT)  # which did not show this step
            self.is_in_doubt = True
            return Trial(problem, survey.way_down).if_lower(kinds.ESCAPE)
        nullity = len(known.negative) + len(known.null)
        may_give_up = stalled or self._idle > 0
        if survey.is_walled or self._verifier.must_measure_again(
            known, survey.is_curved, may_give_up
        ):
            return None
        known = known._replace(null=known.flat[:nullity], negative=known.negative[:0])
        if known.is_confirmed or not stalled:
            known = known.trusting(survey.is_curved, problem)
        self.hessian = known
        self._runaway, self._predicted = survey.runaway, math.inf
        return self._judge(known, stalled)

    def _verdict(self, known: Hessian, step: Array, tolerance: float) -> Verdict:
        problem = self._problem
        numbers = prediction("The measured Hessian", self._predicted, tolerance)
        if known.is_regular and known.is_confirmed:
            if (np.abs(step) <= AT_REST * np.abs(problem.here.x - problem.metric.x0)).all():
                return Verdict(Status.SUCCESS, f"{AT_MINIMUM} {numbers}")
        flat, rank, sizes = known.flat, len(known.curved), known.frame.sizes(problem.here.x)
        way = drift(problem, sizes)
        if known.is_regular and not way.size:
            return Verdict(Status.SUCCESS, f"{AT_MINIMUM} {numbers}")
        numbers += f" It is singular (rank {rank} of {rank + len(flat)})." * bool(flat.size)
        # The run's own path shows the way to infinity better, and noise blurs the Hessian's.
        if way.size and (len(flat) <= 1 or problem.precision.noise.value):
            return Verdict(Status.SUCCESS, numbers, Degeneracy(way, way, sizes))
        runaway = flat[:0] if self._runaway is None else self._runaway
        return Verdict(Status.SUCCESS, numbers, Degeneracy(flat, runaway, sizes))
