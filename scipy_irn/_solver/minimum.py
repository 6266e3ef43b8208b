"""The default rule's unit-free half: is there any decrease left that matters?"""

import math

from .._kernels.vectors import sensitivity
from .._problem.point import Point
from .._steps.rule import Iteration
from .._subproblem.model import Model
from .._subproblem.models import Models
from .._subproblem.step import Accuracy
from .auditor import Auditor
from .saddles import Saddles
from .spot_checks import bounds_bind, f_agrees, f_turns_up

RELATIVE = 2e-8  # share of f that does not matter
VANISHED = 1e-10  # share of the decrease so far, below which f counts as zero
CAP = 1e-7  # a huge f(x0) must not excuse a decrease above this
CONDITION = 1e6  # allowed for in what a truncated solve has not seen
CLOSE = 0.1  # share of the bar, above which a solve that was cut short is taken further
SOLVE_SHARE = 0.05  # of the calls so far
PROBE_SHARE = 0.02
SECANT_GATE = 100.0  # secant steps go on unexamined while they gain this many times the bar
SMALL = 12  # variables; up to here the solve may span them all
LEAST_SOLVE = 4
LEAST_PROBE, LONG_PROBE = 2, 20


class Minimum:
    """Each examination gives the reason to stop, a step to take, or None to carry on."""

    def __init__(self, models: Models, saddles: Saddles, auditor: Auditor) -> None:
        self.models, self.problem = models, models.problem
        self._saddles, self._auditor = saddles, auditor
        self._resume = 0  # calls

    def negligible(self, point: Point) -> float:
        """The largest decrease that is not worth making."""
        size, fall = abs(point.f), self.problem.first_value - point.f
        zero = min(VANISHED * fall, CAP)
        wanted = zero if size <= zero else RELATIVE * min(size, fall)
        return max(wanted, self.problem.rounding(point))

    def examine(self, point: Point, last: Iteration | None) -> str | Iteration | None:
        bar, calls = self.negligible(point), self.problem.calls
        # A Newton step reuses the products spent here; a secant step does not, so it waits.
        secant = last is not None and last.kind == "secant" and point.g_max > 0.0
        if last and secant and (last.decrease > SECANT_GATE * bar or calls < self._resume):
            return None
        found = self._examine(point, bar, SOLVE_SHARE)
        self._resume = self.problem.calls + 3 * (self.problem.calls - calls)
        return found

    def examine_stall(self, point: Point, gradient_passed: bool) -> str | Iteration | None:
        problem = self.problem
        bar = 10.0 * problem.rounding(point)
        if problem.differences is not None:  # a step this short is below their resolution
            slope = sensitivity(point.projected, problem.sizes(point.x))
            bar = max(bar, math.sqrt(problem.functions.value_eps) * slope)
        if gradient_passed:
            bar = max(bar, self.negligible(point))
        elif problem.noise > 1e-6 * problem.spread(point):
            return None  # that is more than rounding
        self._auditor.check_gradient(point, bar)
        if not f_turns_up(self.problem, point, bar):
            return None
        return self._examine(point, bar, 1.0)

    def _promise(self, model: Model, bar: float, effort: float) -> tuple[float, bool]:
        """Solve only as far as it takes to tell whether the decrease is over the bar."""
        promise, definite = model.promise(Accuracy(limit=1))
        if not (definite and 0.0 < promise <= bar):
            return promise, definite
        least = SMALL if model.face.size <= SMALL else LEAST_SOLVE
        forcing = min(0.1, math.sqrt(bar / promise / CONDITION))
        accuracy = Accuracy(forcing, ceiling=bar, limit=max(least, effort * self.problem.calls))
        if model.promise(accuracy)[0] > CLOSE * bar:
            accuracy = accuracy._replace(limit=4 * accuracy.limit, progress=0.2)
            model.promise(accuracy)
        # Those tests are in the preconditioner's norm, and a skewed one can hide part of g.
        halved = accuracy._replace(step_share=0.0, enough=0.5 * model.point.g_max, progress=0.0)
        return model.promise(halved)

    def _examine(self, point: Point, bar: float, effort: float) -> str | Iteration | None:
        model = self.models.measured_at(point)
        promise, definite = self._promise(model, bar, effort)
        if not promise <= bar:
            return None
        if not definite:
            way = self._saddles.descend(point, *model.bent_direction(), bar)
            if way or not self._is_level(point, bar):
                return way
        probe = self._saddles.glance(point, self._probe_size(point, model.size, model.face.size))
        if probe and probe.direction is not None:
            if way := self._saddles.descend(point, probe.direction, probe.least, bar):
                return way
        if probe and not f_agrees(self.problem, point, probe, bar):
            if self._auditor.replace_hessian(point):
                return self._examine(point, bar, effort)
            self._auditor.check_gradient(point, bar)
        elif self.problem.bounded and not bounds_bind(self.problem, point):
            self._auditor.check_gradient(point, bar)
        return f"the decrease left is about {promise:.3g} <= {bar:.3g}"

    def _is_level(self, point: Point, bar: float) -> bool:
        """With no positive curvature to bound the decrease, the slope itself must be negligible."""
        slope = sensitivity(point.projected, self.problem.sizes(point.x))
        return point.g_max <= 1e-6 * self.problem.first_g_max or 1e-4 * slope <= bar

    def _probe_size(self, point: Point, explored: int, free: int) -> int:
        if explored >= free:
            return 1  # the solve has seen every direction
        if point.f >= self.problem.first_value or self.models.products_are_free(point):
            return LONG_PROBE
        return int(min(LONG_PROBE, max(LEAST_PROBE, PROBE_SHARE * self.problem.calls)))
