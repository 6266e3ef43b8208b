"""The state of a constrained run: its point, multipliers, scales and next step."""

import math

import numpy as np

from .._kernels.active_set import BOTH
from .._kernels.jit import NOTHING, Array
from .._kernels.precision import ROUNDINGS
from .._kernels.state import DOUBLE_EPS
from .._kernels.vectors import largest
from .._problem.endings import Halt, Status
from .hessian import Hessian
from .merit import Merit
from .plan import Plan, Planner
from .problem import Constrained, Steps
from .scales import Ruler, Scales
from .site import Site
from .sizing import Sizing, guess_widths
from .tolerance import Tolerance

FIRST_CURVATURE, LEAST_FIRST_CURVATURE = (
    0.5,
    0.1,
)  # in the scales: unless a probe saw one, and if so
AS_GOOD, FITTED = 10.0, 1e-6  # times another residual, and of f's slope
MOST_LEVERAGE = 1e6
LEAST_STEP = 1e-3  # of a plain step for differences, however sharp the curvature
GRAINS = 1e3  # of x, so that such a step is made to three digits


class Lagrangian:
    """Holds a constrained run's point, multipliers, scales and next step.

    It also opens the run. ``plan`` is None where the model has no step.

    ``y`` came with the point. ``sides`` is the working set: of the rows, then of the variables.
    """

    scales: Scales

    def __init__(
        self, problem: Constrained, hessian: Hessian, x0: Array, noise: float, most_bytes: float
    ) -> None:
        self.problem, self.hessian, self.metric = problem, hessian, hessian.metric
        self.point, self.x0 = Site(x0), x0
        self.planner = Planner(problem, hessian, most_bytes)
        self.tolerance = Tolerance(problem, noise)
        self.y = self.sides = NOTHING
        self.plan: Plan | None = None
        self.steepest = 0.0  # max|g|, at its largest so far

    @property
    def fall(self) -> float:
        """How far f has moved. It may have had to rise."""
        return max(self._highest - self.point.f, self.point.f - self._lowest)

    def evaluate(self) -> None:
        """Evaluate x0 whatever the budget, so that there is always a whole point to return."""
        problem, start = self.problem, self.point
        start.take(problem.start(self.x0))
        self.x0, self._ruler = start.x, Ruler(problem.rows)
        self.y, self.sides = np.zeros(start.c.size), np.zeros(start.c.size + problem.n)
        if not math.isfinite(problem.value(start)):
            raise _not_finite(f"f(x0) = {start.f}")
        if (undefined := np.flatnonzero(~np.isfinite(start.c))).size:
            raise _not_finite(f"The value of {problem.rows.named(undefined)} at x0")
        steps = Steps.plain(guess_widths(problem, start.x), self.tolerance.accuracy(start))
        problem.functions.is_clocked = problem.is_differenced
        if not problem.differentiate(start, steps):
            raise _not_finite("The gradient of f or of a constraint at x0")
        self._start, self._lowest, self._highest = start.twin(), start.f, start.f
        problem.functions.is_limited = problem.functions.is_clocked = True

    def find_scales(self) -> None:
        self._measure_scales(False, 0.0, keeps_metric=self.metric.learned)

    def restart(self) -> None:
        """Forget the curvature. No width shrinks, as f would make them tiny near a minimum."""
        self._measure_scales(True, self.scales.widths)

    def start_over(self) -> None:
        """Go back to x0, with nothing learned."""
        self.point.take(self._start)
        self.y, self.sides = np.zeros(self.y.size), np.zeros(self.sides.size)
        self._measure_scales(False, 0.0)

    def arrive(self, site: Site) -> None:
        """Move to an accepted site, with the multipliers that it carries."""
        start, plan, hessian = self.point.twin(), self.plan, self.hessian
        self.point.take(site)
        self.y, is_working = site.y, self.sides[: site.c.size] != 0.0
        self._lowest, self._highest = min(self._lowest, site.f), max(self._highest, site.f)
        if site.surprises:
            return self.restart()
        if site.teaches and self.problem.is_small:
            if self._ruler.is_too_wide(start, site, self.scales, is_working):
                return self._measure_scales(True, self._ruler.narrowest)
        if site.teaches and hessian.weighs_rows and plan and (plan.is_shifted or plan.is_elastic):
            self.y = self.planner.fitted_multipliers(site, self.scales, self.sides)
        hessian.arrive(self.point, self.y)
        if site.teaches:
            change = site.g - start.g + self.y @ (site.jacobian - start.jacobian)
            hessian.learn(site.x - start.x, change)
        return self._replan()

    def halt_at(self, site: Site) -> None:
        """Move to the run's last point, where f need not be finite."""
        self.point.take(site)
        self.plan, self.y = None, np.zeros(self.y.size)

    def sharpen(self) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.problem.is_central or not self.problem.is_differenced:
            return False
        self.problem.is_central = True
        self.refresh()
        return True

    def refresh(self) -> None:
        """Difference the derivatives again, with the steps that now seem best."""
        self._difference_again(self.steps(self.point))
        self._replan()

    @property
    def multipliers(self) -> Array:
        """The best estimate here."""
        return self.plan.y if self.plan and not self.plan.is_elastic else self.y

    def least_multipliers(self) -> Array:
        """The same, less any part that redundant rows leave undetermined. A verdict uses these."""
        site, widths, sides = self.point, self.scales.widths, self.sides[self.y.size :]

        def residual(y: Array) -> float:
            slopes = (site.g + y @ site.jacobian) * widths
            return largest(slopes * ((sides != BOTH) & (sides * slopes >= 0.0)))

        fitted = self.planner.fitted_multipliers(site, self.scales, self.sides)
        allowed = AS_GOOD * residual(self.multipliers) + FITTED * largest(site.g * widths)
        return fitted if residual(fitted) <= allowed else self.multipliers

    def stationarity(self, y: Array) -> tuple[Array, Array]:
        """The Lagrangian's gradient, bounds included; and the multipliers of the bounds."""
        site = self.point
        pull = -(site.g + y @ site.jacobian)
        reactions = pull * self.problem.is_pressed(site.x, pull)
        return reactions - pull, reactions

    def gradient_error(self) -> float:
        """What rounding and noise may do to that gradient, if it is differenced."""
        if not self.problem.is_differenced:
            return 0.0
        steps = self.steps(self.point)
        lengths = steps.central if self.problem.is_central else steps.forward
        return self.tolerance.blur(self.point, self.y) / ROUNDINGS / lengths.min()

    def merit(self, y: Array, penalty: float) -> Merit:
        """With a penalty of this weight in the scales, or of more where multipliers are large.

        Those show how far x must move to mend a small violation.
        """
        rows, (_, sizes, height) = self.problem.rows, self.scales
        leverage = min(max(largest(y * sizes) / height, 1.0), MOST_LEVERAGE)
        return Merit(rows.low, rows.high, y, sizes * sizes / (penalty * leverage**2 * height))

    def differentiate(self, site: Site) -> bool:
        return self.problem.differentiate(site, self.steps(site))

    def differentiate_rows(self, site: Site) -> bool:
        return self.problem.differentiate_rows(site, self.steps(site))

    def completes(self, site: Site) -> bool:
        """Give it f and the derivatives; return whether they are finite."""
        return math.isfinite(self.problem.value(site)) and self.differentiate(site)

    def steps(self, site: Site) -> Steps:
        """For differences, to balance the noise in the Lagrangian against its curvature."""
        if not self.problem.is_differenced:
            return Steps(NOTHING, NOTHING, NOTHING)
        here, tolerance, widths = self.point, self.tolerance, self._ruler.widths_at(site)
        plain = Steps.plain(widths, tolerance.accuracy(here, self.scales))
        radii = np.sqrt(tolerance.level(here, self.y) / self.hessian.diagonal())
        share = np.maximum(np.fmin(2.0 * radii / widths, 1.0), LEAST_STEP)
        least = GRAINS * DOUBLE_EPS * np.abs(site.x)
        return Steps(widths, *(np.maximum(share * steps, least) for steps in plain[1:]))

    def _measure_scales(
        self, probes_all: bool, least: Array | float, keeps_metric: bool = False
    ) -> None:
        problem, site, accuracy = self.problem, self.point, self.tolerance.accuracy(self.point)
        sizing = Sizing(problem, site, probes_all, accuracy)
        widths = np.maximum(sizing.widths(), least)
        if sizing.was_resized:
            self._difference_again(Steps.plain(widths, accuracy))
        self._ruler.set(site, widths)
        scales = self._ruler.scales_at(site, 0.0)
        if not (keeps_metric and self.metric.has_widths_like(widths)):
            seen, usual = sizing.curvatures, scales.height / widths / widths
            floors = np.where(seen > 0.0, LEAST_FIRST_CURVATURE, FIRST_CURVATURE) * usual
            self.hessian.start_afresh(np.maximum(seen, floors), widths)
        self.metric.is_inherited = False
        if self.hessian.weighs_rows:
            violated = np.append(np.sign(problem.rows.excess(site.c)), np.zeros(problem.n))
            sides = np.where(self.sides != 0.0, self.sides, violated)
            sides[np.equal(*problem.limits)] = BOTH
            self.y = self.planner.fitted_multipliers(site, scales, sides)
        self.hessian.arrive(site, self.y)
        self._replan()

    def _difference_again(self, steps: Steps) -> None:
        """The old derivatives stay, unless the new are finite."""
        site = self.point.twin()
        site.jacobian, site.has_gradient = None, self.problem.functions.has_gradient
        if self.problem.differentiate(site, steps):
            self.point.take(site)

    def _replan(self) -> None:
        site = self.point
        self.scales = self._ruler.scales_at(site, self.hessian.diagonal())
        self.tolerance.note(self.scales.sizes)
        self.plan = self.planner.plan(site, self.scales, self.y, self.sides)
        self.sides = self.plan.sides if self.plan else self.sides
        self.steepest = max(self.steepest, largest(site.g))
        site.g_max = largest(self.stationarity(self.multipliers)[0])


def _not_finite(what: str) -> Halt:
    return Halt(Status.NOT_FINITE, f"{what} is not finite. Try another `x0`.")
