"""The tests for success, and for an objective with no lower bound."""

import math
from dataclasses import dataclass

import numpy as np

from .._problem.differences import quietly
from .._problem.endings import Halt, Status, Verdict
from .._problem.point import Point
from .._steps.rule import Iteration
from .._subproblem.models import Models
from .default_rule import DefaultRule
from .findings import unbounded
from .saddles import Saddles

FAR = 1e20  # times the starting scale, of f or of x
FAR_AT_A_STALL = 1e12  # times the starting scale of x, if no minimum is confirmed there


@dataclass(frozen=True)
class Tolerances:
    """A gtol of None asks for the default rule; the other tests are off at 0."""

    gtol: float | None = None
    norm: float = math.inf
    ftol: float = 0.0
    xtol: float = 0.0
    xrtol: float = 0.0
    strict: bool = True  # False lets a confirmed minimum excuse a gtol that is out of reach


class Stopping:
    """The caller's tolerances, or else the default rule."""

    def __init__(
        self,
        start: Point,
        tolerances: Tolerances,
        models: Models,
        default: DefaultRule,
        saddles: Saddles,
    ) -> None:
        self._tolerances, self._models, self._problem = tolerances, models, models.problem
        self._default, self._saddles, self.gtol = default, saddles, tolerances.gtol
        self._tests_steps = max(tolerances.ftol, tolerances.xtol, tolerances.xrtol) > 0.0
        self._previous, self._undefined = start, 0
        self._beside_wall: Point | None = None  # where the run stood when f was last not finite
        self._first_size = max(1.0, start.x_max, float(models.metric.sizes(start.x).max()))
        self._floor = -FAR * max(1.0, abs(start.f), start.g_max * self._first_size)

    def review(self, point: Point, last: Iteration | None) -> Iteration | None:
        """Raise ``Halt`` if the run is over. Return the way on if the examination found one."""
        if last is not None and not last.accepted:
            return None
        previous, self._previous = self._previous, point
        if self._undefined < self._problem.functions.undefined:
            self._undefined, self._beside_wall = self._problem.functions.undefined, point
        if point.f < self._floor or point.x_max > FAR * self._first_size:
            raise unbounded(point)
        found: str | Iteration | None
        if self.gtol is None:
            found = self._default.examine(point, last)
        else:
            found = self._gradient_test(point, self.gtol)
        # A step that was cut short is no sign of convergence, nor is one beside a wall.
        if not found and self._tests_steps and last is not None and not last.shortened:
            if not (self._beside_wall and self._step_test(self._beside_wall, point)):
                found = self._step_test(previous, point)
        return self._succeed(point, found) if isinstance(found, str) else found

    def review_stall(self, point: Point) -> Iteration | None:
        """As ``review``, where no step is left: a confirmed minimum may then excuse `tol`."""
        found: str | Iteration | None
        if self.gtol is not None and self._tolerances.strict:
            found = self._default.find_step(point)
        else:
            found = self._default.examine_now(point, stalled=True)
        if found is None and point.x_max > FAR_AT_A_STALL * self._first_size:
            raise unbounded(point)
        if not isinstance(found, str):
            return found
        if self.gtol is not None:
            found += f"; rounding keeps max|g| = {point.g_max:.3g} from tol = {self.gtol:.3g}"
        return self._succeed(point, found)

    def at_limit(self, verdict: Verdict) -> Verdict:
        """A budget that runs out while the last digits are pursued leaves a success."""
        earned = self.gtol is None and not self._saddles.is_asked and self._default.earned
        return Verdict(Status.SUCCESS, f"Converged: {earned}.") if earned else verdict

    def _succeed(self, point: Point, reason: str) -> Iteration:
        if detour := self._saddles.search(point, self._problem.precision.rounding(point)):
            return detour
        raise Halt(Status.SUCCESS, f"Converged: {reason}{self._saddles.finding}.")

    def _gradient_test(self, point: Point, gtol: float) -> str | None:
        if point.g_max > gtol:
            return None
        self._models.sharpen(point)  # forward differences are too biased to pass a test
        order, size, name = self._tolerances.norm, point.g_max, "max|g|"
        if order != math.inf:
            with quietly():
                size, name = float(np.linalg.norm(point.projected, order)), f"norm(g, {order:g})"
        if max(size, point.g_error) <= gtol:
            return f"{name} = {size:.3g} <= gtol = {gtol:.3g}"
        return None

    def _step_test(self, previous: Point, point: Point) -> str | None:
        """Each test has the meaning that it has in the scipy method that owns it."""
        limits = self._tolerances
        fall = (previous.f - point.f) / max(abs(previous.f), abs(point.f), 1.0)
        if limits.ftol > 0.0 and fall <= limits.ftol:
            return f"relative fall in f = {fall:.3g} <= ftol = {limits.ftol:.3g}"
        if limits.xtol == limits.xrtol == 0.0:
            return None
        with quietly():
            step = np.abs(point.x - previous.x)
            mean, relative = step.mean(), step.max() / (limits.xrtol + point.x_max)
        if limits.xtol > 0.0 and mean <= limits.xtol:
            return f"mean|step| = {mean:.3g} <= xtol = {limits.xtol:.3g}"
        if limits.xrtol > 0.0 and relative <= limits.xrtol:
            return f"relative step = {relative:.3g} <= xrtol = {limits.xrtol:.3g}"
        return None
