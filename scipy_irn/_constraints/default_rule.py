"""The default rule under constraints: by the reduced Hessian, or else by a subproblem's verdict."""

import math
from typing import cast

import numpy as np

from .._curvature import kinds
from .._kernels.constraints import stationarity
from .._kernels.jit import Array
from .._kernels.points import DEVIATIONS, ROUNDINGS
from .._kernels.quadratic_program import BOTH
from .._kernels.vectors import all_finite, dot, largest, largest_ratio
from .._problem.endings import Stall, Status, Verdict
from .._problem.functions import DOUBLE_EPS
from .._problem.precision import ESTIMATED_SHARE, MEASURED_SHARE
from .._steps.rule import Iteration
from .._stopping import negligible
from .._stopping.confirm import CHEAP, MOST_STEPS
from .._stopping.default_rule import DUE
from .._stopping.messages import AT_MINIMUM, prediction
from .answer import Answer
from .diagnosis import diagnose_rows
from .factored import FactoredHessian
from .filter import Filter
from .iterate import Iterate
from .merit import Merit
from .model import Lagrangian
from .multiplier_method import MultiplierMethod
from .precision import f_error
from .qp_step import QpStep
from .reduced import Reduced, ReducedHessian
from .sqp import Sqp
from .tangent_space import TangentSpace

NEAR, NEAR_AT_A_STALL = 1e-7, 1e-4  # of the sizes: how far from its limits a verdict may start
FAR_OFF = 1e-2  # of f's scale: with this much predicted, there is no need to weigh the rest
SMALL_PENALTY, LARGE_PENALTY = 1e2, 1e4  # in the scales, for a subproblem that is the verdict
WILDEST = 1e10  # a scaled multiplier beyond this leaves no digit of f in the Lagrangian
SURPRISE = 100.0  # times the decrease that the model predicted; its curvature is then stale
SMALL_SHARE = 1e-9  # of f: as ``ESTIMATED_SHARE``, for the gap that a measured verdict leaves
POLISHED = 1e-8  # of the widths; a shorter last step is not worth its calls
MEASUREMENTS = 2  # the second is along the directions that the first found
VERTEX = Verdict(Status.SUCCESS, "Converged: the active constraints fix x.")
SLOPING = Verdict(Status.STALLED, "f still falls along the constraints.")
LOOSE = Verdict(
    Status.SUCCESS, "Converged: the active constraints fix every variable that matters."
)


class ConstrainedDefaultRule:
    """Decides whether the run's point is a minimum, when the caller gives no tolerance.

    A confirmed minimum of a merit function bounds f from below on the feasible points nearby.
    So it holds at any later point where f is no more than that, give or take the default rule's
    negligible decrease.
    """

    _examined = -1  # the count of progress, at the latest measurement or subproblem
    mends = 0  # steps in a row that only mended the violation
    _saddle = math.inf, -1  # f at the latest, and the count of progress
    _confirmed: Answer | None = None
    _last_subproblem: Iterate | None = None  # another from there takes its multipliers
    _hessian: Reduced | None = None  # while its Newton steps are cheap
    _predicted, _newton_steps = math.inf, 0  # by it, at the latest point; and so far

    def __init__(
        self, model: Lagrangian, progress: Filter, sqp: Sqp, fallback: MultiplierMethod
    ) -> None:
        self._model, self._progress, self._sqp, self._fallback = model, progress, sqp, fallback

    @property
    def answer(self) -> Answer | None:
        """The verdict that confirmed a minimum, if it holds at the run's point."""
        if self._confirmed is None:
            return None
        model, point, found = self._model, self._model.point, self._confirmed
        if model.problem.is_idle is not None and found.y[model.problem.is_idle].any():
            return None  # it rested on a slope that has proved to be noise
        level, noise = model.precision.errors(point, found.y)
        share, total_change = (
            SMALL_SHARE if model.problem.is_small else ESTIMATED_SHARE,
            model.total_change,
        )
        allowed = max(
            share * min(level, total_change),
            negligible.REGULAR_ZERO * total_change,
            f_error(level, noise),
        )
        allowed = max(allowed, found.tolerance)
        gap = abs(point.f + dot(found.y, model.problem.rows.excess(point.c)) - found.least)
        if not gap <= allowed:
            return None
        if found.directions is None or not len(found.directions):
            return found
        message = f"{AT_MINIMUM} {prediction('The measured Hessian', gap, allowed)}"
        return found._replace(verdict=Verdict(Status.SUCCESS, message))

    def review(self, point: Iterate, last: Iteration | None) -> Iteration | None:
        """Examine the point if the model or a subproblem says that it is time. Return any step."""
        ended = self._fallback.answer if last and last.kind == kinds.SUBPROBLEM else None
        if ended and ended.is_minimum:
            if self._model.qp is None:  # subproblems are all that there is
                self._confirmed = ended
            self._examined = -1
            return self.review_stall(point)
        if self._confirmed and self.answer is not None:
            return None if last and last.shortened else self._mend_violation(point)
        return self._examine(point, False) if self._is_due(point) else None

    def review_stall(self, point: Iterate) -> Iteration | None:
        is_due = self.answer is None and self._model.optimality.distance <= NEAR_AT_A_STALL
        return self._examine(point, True) if is_due else None

    def _mend_violation(self, point: Iterate) -> Iteration | None:
        """At a minimum, a move along the constraints would only add to their violation."""
        model, qp, hessian = self._model, self._model.qp, self._hessian
        if model.optimality.is_feasible or not (qp and isinstance(hessian, ReducedHessian)):
            return None
        self._hessian, self.mends = None, self.mends + 1
        if self.mends > MOST_STEPS:  # the rounding of x undoes them
            raise Stall
        is_held, is_fixed = np.split(qp.sides != 0.0, [point.c.size])
        excess, widths = model.problem.rows.excess(point.c), model.scales.widths * ~is_fixed
        step = model.qp_solver.shortest_move(point.jacobian, -excess, is_held, widths)
        return self._search(point, qp, step, hessian)

    def _is_due(self, point: Iterate) -> bool:
        model, qp = self._model, self._model.qp
        if qp is None or qp.elasticity or not model.optimality.distance <= NEAR:
            return False
        predicted = 0.5 * abs(qp.curvature)
        if predicted > FAR_OFF * max(abs(point.f), model.total_change) > 0.0:
            return False
        is_near = predicted <= DUE * self._tolerances(qp.step, predicted, False)[1]
        return is_near or self._hessian is not None

    def _tolerances(self, step: Array, predicted: float, is_last: bool) -> tuple[float, float]:
        """The negligible decrease, and the most that Newton steps can finish with no new Hessian.

        The rule is that of a regular minimum with no constraints, for the Lagrangian's terms.
        """
        model, size, total = self._model, self._model.optimality.level, self._model.total_change
        rounding, noise = ROUNDINGS * DOUBLE_EPS * size, DEVIATIONS * model.noise
        least = rounding * (negligible.STALLED_ROUNDINGS if is_last else 1.0)
        least, closing = max(least, MEASURED_SHARE * min(size, total)), 0.0
        if size <= negligible.NEARLY_ZERO * total:
            way = largest_ratio(step, np.abs(model.point.x - model.x0))
            closing = size / negligible.VANISHING if way <= negligible.SETTLED else 0.0
            is_over = is_last or (
                way <= negligible.SETTLED_REGULAR and predicted >= negligible.VANISHING * size
            )
            is_over = is_over and closing > 0.0 and model.point.g_max <= negligible.COURTESY_GTOL
            if size <= negligible.REGULAR_ZERO * total and (
                is_over or size <= negligible.UNDERFLOW
            ):
                least = size / negligible.VANISHING
        tolerance = max(least, noise * (negligible.STALLED_NOISES if is_last else 1.0))
        within = max(negligible.NEARLY_THERE * least, negligible.NEARLY_NOISE * noise, closing)
        return tolerance, within

    def _examine(self, point: Iterate, stalled: bool) -> Iteration | None:
        """Gather the verdict, once for each gain. Return the step, if that moved the point."""
        model, qp, (_, sizes, f_scale) = self._model, self._model.qp, self._model.scales
        is_known = model.problem.is_small or model.hessian.is_whole
        is_regular = qp is not None and is_known and not qp.elasticity
        hessian, self._hessian = self._hessian, None
        if qp and is_regular and hessian and hessian.holds():
            if (step := self._finish(hessian, qp, stalled)) or self.answer:
                return step
        is_wild = largest(model.multipliers * sizes) > WILDEST * f_scale
        if self._examined == self._progress.count or is_wild:
            return None
        if (
            is_regular and not model.problem.is_small and model.refine_differences()
        ):  # its steps are the proof
            return self._examine(point, stalled) if stalled or self._is_due(point) else None
        self._examined = self._progress.count
        found = self._measure(qp) if qp and is_regular else None
        if isinstance(found, Iterate):
            self._examined = -1
            return point.step_to(found, kinds.ESCAPE)
        if qp and (hessian := found):
            self._predicted, self._newton_steps = math.inf, 0
            if (step := self._finish(hessian, qp, stalled)) or self.answer:
                return step
        if (
            model.leave_singular_bounds()
            or (is_regular and model.measure_noise())
            or diagnose_rows(model)
        ):
            self._examined = -1
            return None
        return self._by_subproblem(point)

    def _measure(self, qp: QpStep) -> Reduced | Iterate | None:
        """A positive definite Hessian that the functions confirm, or a point off a saddle."""
        if not self._model.problem.is_small:
            factored = FactoredHessian(self._model)
            decrease = self._at_stake(qp.step, 0.5 * abs(qp.curvature))
            return factored if factored.is_confirmed(decrease) else None
        space = TangentSpace(self._model, may_call=True)
        hessian, directions = ReducedHessian(self._model, space), space.directions
        if not hessian.slopes_agree(space.inward):
            return None
        for _ in range(MEASUREMENTS):
            if not hessian.measure(directions):
                return self._off_saddle(hessian)
            if hessian.agrees(self._at_stake(*hessian.along())):
                return hessian
            directions = hessian.directions
        return None

    def _off_saddle(self, hessian: ReducedHessian) -> Iterate | None:
        """Only after a gain, as constraints with no multiplier may send the run back."""
        (before, count), f = self._saddle, self._model.point.f
        self._saddle = f, self._progress.count
        has_gained = before - f > ESTIMATED_SHARE * max(abs(f), self._model.total_change)
        return hessian.way_off_saddle() if has_gained and count < self._progress.count else None

    def _at_stake(self, step: Array, predicted: float) -> float:
        """The decrease that Newton's steps may make, with no new Hessian."""
        return min(predicted, self._tolerances(step, predicted, False)[1])

    def _finish(self, hessian: Reduced, qp: QpStep, stalled: bool) -> Iteration | None:
        """Judge the point by a Hessian that holds there, and take Newton's step if that is cheap.

        Callers of SLSQP expect more digits of x than a negligible decrease implies.
        """
        model, point = self._model, self._model.point
        (step, across, predicted, least), self.mends = hessian.newton(qp), 0
        is_cheap = self._newton_steps < MOST_STEPS and predicted < CHEAP * self._predicted
        self._predicted, self._newton_steps = predicted, self._newton_steps + 1
        tolerance, within = self._tolerances(step, predicted, stalled or not is_cheap)
        is_earned = predicted <= tolerance
        if predicted <= within:
            found_there = least, hessian.y, hessian.directions, tolerance
            fields = {"hess_inv_kind": "measured" if hessian.is_regular else "singular"}
            self._confirmed = Answer(
                VERTEX if hessian.is_regular else LOOSE, point.x, fields, *found_there
            )
        step = step + across
        is_there = is_earned and model.optimality.is_feasible and self.answer is not None
        length = largest_ratio(step, model.scales.widths)
        if not is_cheap or (is_there and length <= POLISHED):
            return None
        found = self._search(point, qp, step, hessian)
        return found if found or stalled else self._finish(hessian, qp, True)

    def _search(
        self, point: Iterate, qp: QpStep, step: Array, hessian: Reduced
    ) -> Iteration | None:
        """Negative curvature raises the penalty, until it pays for the part across the tangents."""
        length = largest_ratio(step, self._model.scales.widths)
        newton = qp._replace(step=step, curvature=-abs(qp.curvature), length=length)
        try:
            found = self._sqp.search(point, newton, kinds.REDUCED)
        except Stall:
            return None
        self._hessian = hessian
        self._progress.admits(cast(Iterate, found.point))
        return found

    def _by_subproblem(self, point: Iterate) -> Iteration | None:
        """The fallback, which holds however degenerate the point is."""
        model, is_small = self._model, self._model.problem.is_small
        predicted = abs(model.qp.curvature) if model.qp else 0.0
        penalty = LARGE_PENALTY
        if is_small:
            model.restart()  # a stale f_scale would make the penalty so stiff that it hid a slope
            penalty = SMALL_PENALTY * max(1.0, model.curvature() / model.scales.f_scale)
        is_next = self._last_subproblem is not None and (self._last_subproblem.x == point.x).all()
        y = (
            self._last_subproblem.y
            if self._last_subproblem and is_next
            else model.least_multipliers()
        )
        trial, answer = self._fallback.minimise(y, penalty, True)
        self._fallback.answer, self._last_subproblem = None, trial
        if trial is not None and answer.is_minimum:
            if self._still_slopes(trial, model.merit(y, penalty)):
                answer, predicted = answer._replace(verdict=SLOPING), 0.0
            else:
                self._confirmed = answer
        if trial is None or (trial.x == point.x).all():
            return None
        if not (self._progress.admits(trial) or answer.is_minimum):
            return None
        decrease = point.f - trial.f
        trial.resets_hessian = not answer.is_minimum and decrease > SURPRISE * predicted
        return point.step_to(trial, kinds.SUBPROBLEM)

    def _still_slopes(self, point: Iterate, merit: Merit) -> bool:
        """Whether the merit function gains what its slope along the constraints promises.

        A subproblem cannot tell, as the penalty's slope across them may swamp that one.
        """
        model, problem, widths = self._model, self._model.problem, self._model.scales.widths
        is_held = merit.stiffness(point.c) > 0.0, problem.is_pressed(point, -merit.gradient(point))
        y = model.qp_solver.fitted_multipliers(point, model.scales, BOTH * np.concatenate(is_held))
        slopes = stationarity(point.x, point.g, y, point.entries, problem.limits)[0]
        level, noise = model.precision.errors(point, y)
        least = ESTIMATED_SHARE * max(level, model.total_change) + f_error(level, noise)
        way = slopes * widths * widths
        step = way * np.divide(-negligible.SHOWING * least, dot(way, slopes))
        if not (
            all_finite(step) and largest_ratio(step, np.minimum(widths, problem.max_step)) <= 1.0
        ):
            return False
        near = problem.evaluate(problem.box.clip(point.x + step))
        return bool(
            near and merit.value(point) - merit.value(near) > 0.5 * negligible.SHOWING * least
        )
