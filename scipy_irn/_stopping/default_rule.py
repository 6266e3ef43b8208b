"""The rule for a caller who gives no tolerance: when to gather evidence, and of which kind."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._curvature import kinds
from .._curvature.curvature import Curvature
from .._curvature.frame import Frame
from .._curvature.pairs import Pairs
from .._problem.endings import Verdict
from .._problem.noise import NO_NOISE
from .._problem.precision import MEASURED_SHARE
from .._problem.returns import quietly
from .._problem.sizes import ALWAYS_MEASURED, SMALL
from .._steps.rule import Iteration
from . import negligible
from .confirm import Confirmer
from .estimate import Estimate
from .negligible import COURTESY_GTOL, NEARLY_THERE, NEARLY_ZERO
from .remedies import Remedies
from .run_off import RunOff
from .verify import MOST_MEASUREMENTS

DUE = 0.1  # of what one step can finish, as the run's own frame may predict too little

MATRICES = 12  # of n×n, that a measurement holds at once
MODEST = 64  # gradients; a Hessian that costs no more may cost as much as the run has,
DEAR_SHARE = 0.2  # and a dearer one this share of that
CONVERGES_IN = 0.125  # times n products; by values, they cost half as much as the Hessian
RESPITE = 3  # times the calls of an examination that failed, before the next
# An examination is due once a step gains less than this times the tolerance. A secant step gains a
# small share of what is left, and a Newton step nearly all of it.
SECANT_GATE, NEWTON_GATE = 0.03, 100.0
LEAST_COURTESY, COURTESY_SHARE = 8, 0.03  # calls, or this share of them, may go to scipy's gtol
SAMPLING = 4  # steps, from one look at the slopes to the next


class DefaultRule(ABC):
    """Decides whether the run's point is a minimum. It answers as ``Confirmer.confirm`` does."""

    confirmer: Confirmer | None = None  # once a Hessian is wanted
    has_run_off = False  # whether the latest success has no finite minimiser
    _run_off: RunOff | None = None

    def __init__(self, curvature: Curvature, remedies: Remedies) -> None:
        self._curvature, self._problem, self._remedies = curvature, curvature.problem, remedies

    def examine(self, last: Iteration | None) -> Verdict | Iteration | None:
        """Look at the point, if the run's own metric or its progress says that it is time."""
        if self.confirmer:
            if self.confirmer.holds:
                return self._allowing_for_noise(self.confirmer.confirm(False, self._affordable()))
            self.confirmer.forget()
        problem, metric, here = self._problem, self._problem.metric, self._problem.here
        if not metric.ahead and metric.learned and isinstance(metric, Frame):
            metric.look_ahead(here, problem.box)
        if abs(here.f) > NEARLY_ZERO * (problem.precision.first_value - here.f):
            # Most iterations end here: the frame's own step predicts far more than is negligible.
            far_off = DUE * NEARLY_THERE * max(here.error, MEASURED_SHARE * abs(here.f))
            if metric.ahead and metric.ahead[1] > far_off and problem.precision.noise is NO_NOISE:
                return None
        elif last and here.g_max <= COURTESY_GTOL:
            self._run_off = self._run_off or RunOff()
            if verdict := self._run_off.success(self._problem, last.decrease):
                self.has_run_off = True
                return verdict
        return self._examine_if_due(last)

    def examine_now(self, stalled: bool) -> Verdict | Iteration | None:
        found = self.measuring().confirm(stalled)
        is_clean = self._problem.precision.noise is NO_NOISE
        return found if is_clean else self._allowing_for_noise(found)

    def find_step(self) -> Iteration | None:
        """A way on from a stall, for a run that only its own gtol can end."""
        most = self._affordable()
        found = self.measuring().confirm(True, most) if most else None
        return found if isinstance(found, Iteration) else None

    def measuring(self) -> Confirmer:
        if self.confirmer is None:
            metric = self._problem.metric
            frame = metric if isinstance(metric, Frame) else _frame_like(self._curvature)
            self.confirmer = Confirmer(self._curvature, self._remedies, frame)
        return self.confirmer

    @abstractmethod
    def _examine_if_due(self, last: Iteration | None) -> Verdict | Iteration | None: ...

    @abstractmethod
    def _affordable(self) -> int:
        """How often the Hessian may be measured."""

    def _allowing_for_noise(self, found: Verdict | Iteration | None) -> Verdict | Iteration | None:
        """A success names any noise that it allows for, and falls if that noise has shrunk."""
        noise = self._problem.precision.noise
        if noise is NO_NOISE or not isinstance(found, Verdict):
            return found
        self._remedies.leave_noisy_ground()
        if noise.value and self._curvature.estimator.has_shrunk(self._problem.here):
            if self.confirmer:
                self.confirmer.forget()
            return None
        return found._replace(message=f"{found.message} That allows for {noise.level}.")


class ByFrame(DefaultRule):
    """The default rule for few variables: it measures the Hessian once little gain is expected."""

    def _examine_if_due(self, last: Iteration | None) -> Verdict | Iteration | None:
        problem, precision, here = self._problem, self._problem.precision, self._problem.here
        if not problem.metric.ahead:
            return None
        step, predicted, _ = problem.metric.ahead
        floor = here.error if precision.noise is NO_NOISE else precision.floor(here, problem.metric)
        bar = DUE * negligible.within_a_step(problem, floor, step)
        if predicted > bar and not negligible.is_lost(problem, step):
            return None
        if self.confirmer and self.confirmer.is_in_doubt:
            is_zero = negligible.has_vanished(problem, step, predicted, False, False)
            if not is_zero and predicted > negligible.tolerance(problem, floor, True):
                return None
        return self.examine_now(False)

    def _affordable(self) -> int:
        return MOST_MEASUREMENTS


class ByProgress(DefaultRule):
    """The default rule for many variables: once steps gain little, it measures or estimates."""

    _must_measure = False  # whatever that costs
    _spent = 0  # calls, on measurements
    _next_check = 0  # calls, before which no examination is due

    def __init__(self, curvature: Curvature, remedies: Remedies, max_memory: float) -> None:
        super().__init__(curvature, remedies)
        self._estimate, n = Estimate(curvature, remedies), curvature.problem.n
        self._fits = n <= SMALL and 8 * MATRICES * n * n <= max_memory

    def examine_now(self, stalled: bool) -> Verdict | Iteration | None:
        """Measure the Hessian if that is affordable; estimate if that settles nothing.

        Differences of differences cannot resolve a soft mode, so their estimate must converge.
        """
        problem, most = self._problem, self._affordable()
        if problem.is_differenced and self._fits and most < MOST_MEASUREMENTS:
            self._must_measure = self._estimate.is_inconclusive(stalled, CONVERGES_IN * problem.n)
            most = MOST_MEASUREMENTS if self._must_measure else most
        calls = problem.calls
        found = self.measuring().confirm(stalled, most) if most else None
        self._spent += problem.calls - calls
        if found is None and most < MOST_MEASUREMENTS:
            found = self._estimate.examine(stalled)
        return self._allowing_for_noise(found)

    def _examine_if_due(self, last: Iteration | None) -> Verdict | Iteration | None:
        problem = self._problem
        if problem.steps % SAMPLING == 0:
            slopes = np.abs(problem.here.projected)
            known = slopes if problem.steepest is None else problem.steepest
            problem.steepest = np.maximum(slopes, known, out=slopes)
        if not self._has_slowed(last):
            return None
        calls = problem.calls
        self._curvature.refine_differences()
        # A Newton step reuses an estimate's products. Otherwise they are lost, so wait a while.
        is_lost = self._affordable() or (last and last.kind == kinds.SECANT)
        found = self.examine_now(False)
        if is_lost and not (isinstance(found, Iteration) and found.kind == kinds.ESCAPE):
            self._next_check = problem.calls + RESPITE * (problem.calls - calls)
        return found

    def _has_slowed(self, last: Iteration | None) -> bool:
        """Whether steps have stopped gaining, and scipy's gtol is met or too far off."""
        problem, g_max = self._problem, self._problem.here.g_max
        if last is None or g_max == 0.0:
            return g_max <= COURTESY_GTOL
        if (calls := problem.calls) < self._next_check:
            return False
        tolerance, is_secant = self._estimate.tolerance(False), last.kind == kinds.SECANT
        if g_max <= COURTESY_GTOL:
            return not is_secant or last.decrease <= NEWTON_GATE * tolerance
        if last.decrease > (SECANT_GATE if is_secant else NEWTON_GATE) * tolerance:
            return False
        if problem.precision.noise.errors is not None:  # the tolerance is then generous already
            return last.decrease <= tolerance
        if g_max >= problem.first_g_max or self._estimate.count_laggards(COURTESY_GTOL):
            return False
        to_go = math.log(g_max / COURTESY_GTOL) / math.log(problem.first_g_max / g_max)
        return to_go * calls > max(LEAST_COURTESY, COURTESY_SHARE * calls)

    def _affordable(self) -> int:
        """Freely, or at a share of the calls so far."""
        problem, hessians = self._problem, self._curvature.hessians
        is_given = self._fits and hessians.source.is_exact and hessians.matrix(problem.here)
        if problem.n <= ALWAYS_MEASURED or is_given or self._must_measure:
            return MOST_MEASUREMENTS
        by_values = problem.is_differenced and not hessians.source.is_exact
        cost = problem.n // 2 + 2 if by_values else problem.n
        share, spent = 1.0 if cost <= MODEST else DEAR_SHARE, self._spent
        budget = share * (problem.calls - spent) - spent
        return min(MOST_MEASUREMENTS, int(max(0.0, budget) // cost)) if self._fits else 0


def _frame_like(curvature: Curvature) -> Frame:
    """A frame in which to measure, from a limited-memory metric's diagonal and pairs."""
    curvature.close()
    problem, metric = curvature.problem, curvature.problem.metric
    assert isinstance(metric, Pairs)
    frame, sizes = Frame(metric.x0, metric.max_step), metric.sizes(problem.here.x)
    with quietly():
        guess = (problem.precision.spread(problem.here) or 1.0) / sizes / sizes
        frame.calibrate(1.0 / metric.diagonal if metric.learned else guess, sizes)
    frame.learn(metric.stored(np.ones(problem.n)))
    return frame
