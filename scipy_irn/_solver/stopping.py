"""The tests for success, and for an objective with no lower bound."""

import math
from dataclasses import dataclass

import numpy as np

from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.verdict import Halt, Status
from .._steps.rule import Iteration
from .minimum import Minimum
from .saddles import Saddles

DEFAULT_GTOL = 1e-5
FAR = 1e20  # times the starting scale, of f or of x


@dataclass(frozen=True)
class Tolerances:
    """A gtol of None asks for the default rule; the other tests are off at 0."""

    gtol: float | None = None
    norm: float = math.inf
    ftol: float = 0.0
    xtol: float = 0.0
    xrtol: float = 0.0


class Stopping:
    def __init__(
        self, start: Point, tolerances: Tolerances, minimum: Minimum, saddles: Saddles
    ) -> None:
        self._tolerances, self._minimum, self._saddles = tolerances, minimum, saddles
        self._problem = minimum.problem
        self.gtol = DEFAULT_GTOL if tolerances.gtol is None else tolerances.gtol
        self._tests_steps = max(tolerances.ftol, tolerances.xtol, tolerances.xrtol) > 0.0
        self._previous = start
        self._first_size = max(1.0, start.x_max)
        self._floor = -FAR * max(1.0, abs(start.f), start.g_max * self._first_size)

    def review(self, point: Point, last: Iteration | None) -> Iteration | None:
        """Raise ``Halt`` if the run is over. Return the way on if the point is a saddle."""
        if last is not None and not last.accepted:
            return None
        previous, self._previous = self._previous, point
        if point.f < self._floor or self._problem.extent > FAR * self._first_size:
            raise unbounded(point)
        if point.g_max <= self.gtol and (passed := self._gradient_test(point)):
            if self._tolerances.gtol is not None:
                return self._succeed(point, passed)
            found = self._minimum.examine(point, last)
            if isinstance(found, str):
                return self._succeed(point, f"{passed}, and {found}")
            if found is not None:
                return found
        # A step that had to be cut short is no sign of convergence.
        if self._tests_steps and last is not None and not last.shortened:
            if passed := self._step_test(previous, point):
                return self._succeed(point, passed)
        return None

    def review_stall(self, point: Point) -> Iteration | None:
        """As ``review``, where no step is left: rounding may then excuse the gradient."""
        if self._problem.extent > 1e12 * self._first_size:
            raise unbounded(point)
        if self._tolerances.gtol is not None:
            return None
        passed = self._gradient_test(point)
        found = self._minimum.examine_stall(point, bool(passed))
        if not isinstance(found, str):
            return found
        excuse = f"rounding keeps max|g| = {point.g_max:.3g} from gtol = {self.gtol:.3g}"
        return self._succeed(point, f"{passed}, and {found}" if passed else f"{found}; {excuse}")

    def _succeed(self, point: Point, reason: str) -> Iteration:
        if detour := self._saddles.search(point, self._problem.rounding(point)):
            return detour
        raise Halt(Status.SUCCESS, f"Converged: {reason}{self._saddles.finding}.")

    def _gradient_test(self, point: Point) -> str | None:
        if self._problem.sharpen(point):  # forward differences are too biased to pass a test
            self._minimum.models.discard()
        order, size, name = self._tolerances.norm, point.g_max, "max|g|"
        if order != math.inf:
            with quietly():
                size, name = float(np.linalg.norm(point.projected, order)), f"norm(g, {order:g})"
        if max(size, point.g_error) <= self.gtol:
            return f"{name} = {size:.3g} <= gtol = {self.gtol:.3g}"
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


def unbounded(point: Point) -> Halt:
    return Halt(
        Status.UNBOUNDED,
        f"The objective appears unbounded below: f = {point.f:.3g} and still falling at "
        f"max|x| = {point.x_max:.3g}. Check its sign, or add bounds.",
    )
