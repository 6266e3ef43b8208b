"""The tests for success, and for an objective with no lower bound."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.endings import Halt, Status, Verdict
from ..._problem.returns import quietly
from ..._stopping.conditions import Grounds, Value
from ..._stopping.messages import SHORT_STEP, SMALL_GAIN
from ..._stopping.tolerances import Tolerances
from ..kernels import check
from ..kernels.iteration import PATIENCE
from ..kernels.precision import DEVIATIONS, own_rounding
from ..kernels.progress import has_diverged, is_productive
from ..kernels.verdict import is_slight
from ..problem.point import Point
from ..steps.rule import Iteration
from ..subproblem.model import Model
from .default_rule import DefaultRule
from .found import GO_ON, MINIMUM, Found
from .messages import unbounded
from .saddles import Saddles

FAR_AT_A_STALL = 1e12  # times the starting scale of x, if no minimum is confirmed there


class Stopping:
    """Ends a run by the caller's tolerances, or else by the default rule."""

    _is_confirmed = False  # by the default rule, while the run goes on for xtol's sake
    _confirmed_f: float
    _by_gradient = False  # whether gtol gave the success
    _size: float  # of the gradient, in the caller's norm
    _reason: str | None = None  # the message of a success by a step test
    _undefined = 0  # values of f that were not finite, at the last review
    _beside_wall: tuple[float, Array] | None = None  # f and x, when f was last not finite

    def __init__(
        self, tolerances: Tolerances, model: Model, default: DefaultRule, saddles: Saddles
    ) -> None:
        self._tolerances, self._model, self._problem = tolerances, model, model.problem
        self._default, self._saddles, self.gtol = default, saddles, tolerances.gtol
        self._tests_steps = max(tolerances.ftol, tolerances.xtol, tolerances.xrtol) > 0.0
        if self._tests_steps:
            self._problem.state.tests_steps = True
        if self.gtol is not None:
            self._problem.state.gtol = self.gtol

    def begin(self, start: Point) -> None:
        self._previous_f = start.f

    def review(self, point: Point, last: Iteration | None) -> Found:
        """After an iteration, or else at the start or after a stall. An unbounded f halts."""
        if last and not last.accepted:
            return GO_ON
        problem = self._problem
        if self._tests_steps:
            previous_f, self._previous_f = self._previous_f, point.f
            if self._undefined < problem.functions.undefined:
                self._undefined = problem.functions.undefined
                self._beside_wall = point.f, point.x.copy()
        if self._is_confirmed and not self._still_holds(point):
            self._withdraw()
        if has_diverged(problem.state, point):
            if self._is_confirmed:
                return MINIMUM
            raise unbounded(point)
        found = GO_ON if self._is_confirmed else self._examine(point, last)
        # A step that was cut short is no sign of convergence.
        if found is GO_ON and self._tests_steps and last and not last.shortened:
            found = MINIMUM if self._is_short(point, previous_f) else GO_ON
        found = self._unless_saddle(point) if found is MINIMUM else found
        return self._watched(found) if isinstance(found, Iteration) else found

    def _watched(self, step: Iteration) -> Found:
        """The watchdog counts these steps too, and none is taken once its patience has run out."""
        state = self._problem.state
        if state.unproductive >= PATIENCE:
            return GO_ON
        is_gain = step.accepted and is_productive(self._problem.work)
        state.unproductive = 0 if is_gain else state.unproductive + 1
        return step

    def _examine(self, point: Point, last: Iteration | None) -> Found:
        if self.gtol is not None:
            self._by_gradient = self._meets_gtol(point, self.gtol)
            return MINIMUM if self._by_gradient else GO_ON
        found = self._default.examine(point, last)
        if found is MINIMUM and self._tolerances.xtol and not self._default.has_run_off:
            self._is_confirmed, self._confirmed_f = True, point.f
            return GO_ON
        return found

    def success(self) -> Verdict:
        """After a review that found a minimum."""
        if self._by_gradient:
            order = self._tolerances.norm
            name = f"norm(g, {order:g})" if order != math.inf else "max|g|"
            numbers = f"{name} = {self._size:.3g} <= gtol = {self.gtol:.3g}"
            verdict = Verdict(Status.SUCCESS, f"Converged: the gradient is small. {numbers}.")
        else:
            verdict = (
                Verdict(Status.SUCCESS, self._reason) if self._reason else self._default.verdict
            )
        if self._saddles.finding:
            return verdict._replace(message=verdict.message + self._saddles.finding)
        return verdict

    def grounds(self) -> Grounds:
        problem, state = self._problem, self._problem.state
        error, noise = problem.precision.rounding(problem.here), state.value_noise
        earlier = [Value(state.lowest_f, max(state.lowest_error, error))]
        if not noise:
            return Grounds(Value(problem.here.f, error), earlier, problem.metric.is_inherited)
        least = max(own_rounding(state, problem.here), problem.precision.negligible(problem.here))
        places = problem.trail.measured.values()
        earlier += [Value(place.f, max(least, DEVIATIONS * place.noise)) for place in places]
        degeneracy = self.success().degeneracy
        return Grounds(
            Value(problem.here.f, error),
            earlier,
            problem.metric.is_inherited,
            is_noisy=True,
            has_seen_curvature=degeneracy is None or len(degeneracy.null) < state.free_count,
            total_decrease=problem.precision.total_decrease(problem.here),
        )

    def _unless_saddle(self, point: Point) -> Found:
        if self._saddles.is_asked:
            if way := self._saddles.search(point, self._problem.precision.rounding(point)):
                self._withdraw()
                return way
        return MINIMUM

    def _still_holds(self, point: Point) -> bool:
        """Whether f has hardly fallen since the minimum was confirmed."""
        precision, gain = self._problem.precision, self._confirmed_f - point.f
        is_hidden = not precision.has_moved_on(point, self._confirmed_f)
        return is_hidden or is_slight(gain, self._confirmed_f, precision.total_decrease(point))

    def _withdraw(self) -> None:
        self._by_gradient, self._is_confirmed, self._reason = False, False, None
        self._default.withdraw()

    def _is_short(self, point: Point, previous_f: float) -> bool:
        if not self._is_beside_wall(point):
            self._reason = self._step_test(previous_f, self._problem.move[0], point)
        return self._reason is not None

    def _is_beside_wall(self, point: Point) -> bool:
        """Whether the run has hardly moved since f was last not finite."""
        if self._beside_wall is None:
            return False
        f, x = self._beside_wall
        with quietly():
            return bool(self._step_test(f, point.x - x, point))

    def review_stall(self, point: Point) -> Iteration | None:
        """As ``review``, where no step is left: a confirmed minimum may then excuse `tol`.

        Raise ``Halt`` at a minimum, and return a way on if there is one.
        """
        found: Found
        if self._is_confirmed:
            found = MINIMUM
        elif self.gtol is not None and self._tolerances.strict:
            found = self._default.find_step(point)
        else:
            found = self._default.examine_now(point, True)
        if found is GO_ON and point.x_max > FAR_AT_A_STALL * self._problem.state.first_size:
            raise unbounded(point)
        found = self._unless_saddle(point) if found is MINIMUM else found
        if found is not MINIMUM:
            return found or None
        status, message, degeneracy = self.success()
        if self.gtol is not None:
            message += f" But rounding keeps max|g| = {point.g_max:.3g} from tol = {self.gtol:.3g}."
        raise Halt(status, message, degeneracy)

    def at_limit(self, verdict: Verdict) -> Verdict:
        """A budget that runs out while the last digits are pursued leaves a success."""
        earned = self._is_confirmed or (self.gtol is None and self._problem.state.is_earned)
        return self.success() if earned and not self._saddles.is_asked else verdict

    def _meets_gtol(self, point: Point, gtol: float) -> bool:
        while (
            status := check.gtol_status(self._problem.state, point, gtol)
        ) == check.NEEDS_CENTRAL:
            self._model.refine_differences(point)
        if status != check.MET:
            return False
        order, self._size = self._tolerances.norm, point.g_max
        if order != math.inf:
            with quietly():
                self._size = float(np.linalg.norm(point.projected, order))
        return self._size <= gtol

    def _step_test(self, previous_f: float, step: Array, point: Point) -> str | None:
        """Each test has the meaning that it has in the scipy method that owns it."""
        limits = self._tolerances
        decrease = (previous_f - point.f) / max(abs(previous_f), abs(point.f), 1.0)
        if limits.ftol > 0.0 and decrease <= limits.ftol:
            return (
                f"{SMALL_GAIN} Its relative decrease = {decrease:.3g} <= ftol = {limits.ftol:.3g}."
            )
        if limits.xtol == limits.xrtol == 0.0:
            return None
        with quietly():
            mean, relative = np.abs(step).mean(), np.abs(step).max() / (limits.xrtol + point.x_max)
        if limits.xtol > 0.0 and mean <= limits.xtol:
            return f"{SHORT_STEP} mean|step| = {mean:.3g} <= xtol = {limits.xtol:.3g}."
        if limits.xrtol > 0.0 and relative <= limits.xrtol:
            return f"{SHORT_STEP} Its relative size = {relative:.3g} <= xrtol = {limits.xrtol:.3g}."
        return None
