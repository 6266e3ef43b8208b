"""The tests for success, and for an objective with no lower bound."""

from .._curvature.curvature import Curvature
from .._kernels.points import DEVIATIONS
from .._problem.endings import Status, Verdict
from .._problem.point import Point
from .._problem.precision import ESTIMATED_SHARE
from .._steps.rule import Iteration
from .conditions import Grounds, Value
from .default_rule import DefaultRule
from .messages import unbounded
from .negligible import is_slight
from .saddles import CurvatureTest
from .tolerances import Tolerances

FAR = 1e20  # times the starting scale, of f or of x
FAR_AT_A_STALL = 1e12  # times that of x, if no minimum is confirmed there


class Stopping:
    """Ends a run by the caller's tolerances, or else by the default rule."""

    _confirmed: tuple[Verdict, float] | None = None  # and f, while the run goes on for xtol's sake
    _undefined = 0  # values of f that were not finite, at the last review
    _beside_wall: Point | None = None  # where the run stood when f was last not finite

    def __init__(
        self,
        tolerances: Tolerances,
        curvature: Curvature,
        default: DefaultRule,
        test: CurvatureTest | None,
    ) -> None:
        self._tolerances, self._curvature, self._problem = tolerances, curvature, curvature.problem
        self._default, self._test, self.gtol = default, test, tolerances.gtol
        self._tests_steps = max(tolerances.ftol, tolerances.xtol, tolerances.xrtol) > 0.0
        start = self._previous = curvature.problem.here
        widths = curvature.problem.metric.widths
        self._size = max(1.0, start.x_max, 0.0 if widths is None else widths.max())
        # Beyond these, f has no lower bound.
        self.least_f = -FAR * max(1.0, abs(start.f), start.g_max * self._size)
        self.most_x = FAR * self._size
        has_own_test = self._tests_steps or tolerances.wants_digits or test
        # With no test of the caller's, this one stands in for ``review``.
        self.default = None if has_own_test or self.gtol is not None else default

    def end_unbounded(self) -> Verdict:
        """Halt, unless the run was only going on from a minimum for xtol's sake."""
        if self._confirmed and self._still_holds(self._confirmed[1]):
            return self._confirmed[0]
        raise unbounded(self._problem.here)

    def review(self, last: Iteration | None) -> Verdict | Iteration | None:
        """After a step, or else at the start or after a stall."""
        here, gtol = self._problem.here, self.gtol
        found: Verdict | Iteration | None = None
        if self._confirmed and not self._still_holds(self._confirmed[1]):
            self._confirmed = None
        if gtol is not None:
            found = self._by_gradient(gtol) if here.g_max <= gtol else None
        elif not self._confirmed:
            found = self._default.examine(last)
            if self._tolerances.wants_digits and isinstance(found, Verdict):
                if not self._default.has_run_off:
                    self._confirmed = found, here.f
                    found = None
        if self._tests_steps:
            found = self._by_step(last, found)
        return self._unless_saddle(found) if self._test and isinstance(found, Verdict) else found

    def review_stall(self) -> Verdict | Iteration | None:
        """As ``review``, where no step is left: a confirmed minimum may then excuse `tol`."""
        found: Verdict | Iteration | None
        if self._confirmed:
            found = self._confirmed[0]
        elif self.gtol is not None and self._tolerances.strict:
            found = self._default.find_step()
        else:
            found = self._default.examine_now(True)
        here = self._problem.here
        if found is None and here.x_max > FAR_AT_A_STALL * self._size:
            raise unbounded(here)
        if not isinstance(found, Verdict):
            return found
        if self.gtol is not None:
            excuse = f" But rounding keeps max|g| = {here.g_max:.3g} from tol = {self.gtol:.3g}."
            found = found._replace(message=found.message + excuse)
        return self._unless_saddle(found)

    def forget(self) -> None:
        """Drop all evidence, as the run has jumped to another point."""
        self._confirmed = None
        if self._default.confirmer:
            self._default.confirmer.forget()

    def earned(self) -> Verdict | None:
        """The success that a run has if its budget ends while the last digits are pursued."""
        confirmer = self._default.confirmer
        if self._test or self.gtol is not None:
            return None
        if self._confirmed:
            return self._confirmed[0]
        return confirmer.earned if confirmer and confirmer.holds else None

    def grounds(self) -> Grounds:
        """What a success here rests on."""
        problem, precision, here = self._problem, self._problem.precision, self._problem.here
        now = Value(here.f, error := here.error)
        earlier = [Value(precision.lowest, max(precision.lowest_error, error))]
        if not precision.noise.value:
            return Grounds(now, earlier, problem.metric.is_inherited)
        least = ESTIMATED_SHARE * precision.scale(here)
        for point, noise in self._curvature.estimator.elsewhere(here):
            earlier.append(Value(point.f, max(least, DEVIATIONS * noise.value)))
        hessian = self._default.confirmer and self._default.confirmer.hessian
        return Grounds(
            *(now, earlier, problem.metric.is_inherited),
            is_noisy=True,
            has_seen_curvature=not hessian or hessian.is_regular or hessian.curved.size > 0,
            total_decrease=precision.total_decrease(here),
        )

    def _by_gradient(self, gtol: float) -> Verdict | None:
        """Forward differences are too biased to pass."""
        self._curvature.refine_differences()
        here = self._problem.here
        message = self._tolerances.by_gradient(here) if here.g_max <= gtol else None
        return Verdict(Status.SUCCESS, message) if message else None

    def _by_step(
        self, last: Iteration | None, found: Verdict | Iteration | None
    ) -> Verdict | Iteration | None:
        """A step that was cut short is no sign of convergence, and nor is one beside a wall."""
        here, undefined = self._problem.here, self._problem.functions.undefined
        test = self._tolerances.by_step
        previous, self._previous = self._previous, here
        if self._undefined < undefined:
            self._undefined, self._beside_wall = undefined, here
        if found or not last or last.shortened:
            return found
        if (wall := self._beside_wall) and test(wall.f, wall.x, here):
            return None
        message = test(previous.f, previous.x, here)
        return Verdict(Status.SUCCESS, message) if message else None

    def _unless_saddle(self, verdict: Verdict) -> Verdict | Iteration:
        if self._test is None:
            return verdict
        if way := self._test.way_down():
            self._confirmed = None
            return way
        return verdict._replace(message=verdict.message + self._test.finding)

    def _still_holds(self, f: float) -> bool:
        """Whether f has hardly fallen from this value, at which the minimum was confirmed."""
        problem = self._problem
        return not problem.precision.has_moved_on(problem.here, f) or is_slight(
            problem, f - problem.here.f
        )
