"""Deciding, on evidence, that f is noisy or not smooth, or that a derivative is wrong."""

import math
import warnings

import numpy as np
from scipy.optimize import OptimizeWarning

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.audit import (
    Comparison,
    asymmetry,
    compare_product,
    compare_slope,
    curvature_ratio,
    inward,
    seeded_direction,
)
from .._problem.differences import quietly
from .._problem.noise import seeded_vector
from .._problem.point import Point
from .._steps.rule import Rule
from .._subproblem.model import Model
from .._subproblem.scales import calibrate
from . import findings
from .findings import Finding

TOLERANCE = 0.1  # a derivative nearer than this does little harm
ON_PURPOSE = 50.0  # a Hessian that is approximate by design is nearer than this factor, and
LOPSIDED = 0.01  # its asymmetry is less than this
INEXACT = 0.03  # the relative error of a gradient that is only approximate
HIDES = 1e3  # times the bar: an error in the gradient that hides less is let pass
SURPRISE = 100.0  # times the noise that was assumed; the metric was then learned from noise
ASIDE = 1e-3  # of the variables' sizes: far enough from a kink for the gradient to be tested
# An error or a jump counts as noise if it hides no more than these shares of f's fall and of f.
# The third is of the fall alone, for an f that tends to 0.
SLIGHT_OF_FALL, SLIGHT_OF_VALUE, SLIGHT_AT_ZERO = 1e-4, 1e-2, 1e-7


class Auditor:
    """Tests f and its derivatives against each other, and acts on what it finds."""

    def __init__(self, model: Model, rule: Rule) -> None:
        self._model, self._problem, self._rule = model, model.problem, rule
        self._passed = 0  # the stamp of the point where the gradient last passed, and the bar there
        self._passed_bar = 0.0
        self._seen_at = 0  # a stamp
        self._seen = Finding.NOTHING, 0.0

    def is_at_kink(self, point: Point) -> bool:
        return self.look_closely(point)[0] is Finding.KINK

    def check_gradient(self, point: Point, bar: float = 0.0) -> None:
        """Halt if ``jac`` hides a decrease over ``bar``, and noise or a kink is not the cause."""
        problem = self._problem
        bar = max(bar, problem.precision.noise_floor(point, problem.metric))
        if not problem.has_gradient or (point.stamp == self._passed and bar >= self._passed_bar):
            return None
        for direction in self._directions(point, self._downhill(point)):
            found = compare_slope(problem, point, direction, TOLERANCE)
            if not (found.disagrees(TOLERANCE) and found.hidden > HIDES * bar):
                continue
            if self.raise_noise(point):
                return self.check_gradient(point, bar)
            if self._agrees_aside(point, found, direction):
                self._see(point, Finding.KINK, 0.0)
            elif self._is_slight(point, found.hidden) and self._agreed_at_start(point):
                problem.precision.noise = problem.precision.noise._replace(
                    bias=max(problem.precision.noise.bias, found.hidden)
                )
            else:
                raise findings.wrong_gradient(found.relative_error, TOLERANCE)
        self._passed, self._passed_bar = point.stamp, bar
        return None

    def look_closely(self, point: Point) -> tuple[Finding, float]:
        """Whether a wall or a kink is in the way, and a wall's height."""
        problem = self._problem
        if point.stamp != self._seen_at:
            for direction in self._directions(point, self._downhill(point)):
                self._see(point, *findings.look_closely(problem, point, direction))
                if self._seen[0] is not Finding.NOTHING:
                    break
        return self._seen

    def absorb_jump(self, point: Point) -> bool:
        """Count a jump in f as noise, if it is slight; return whether that is news."""
        (finding, height), noise = self.look_closely(point), self._problem.precision.noise
        news = finding is Finding.WALL and height > noise.value and self._is_slight(point, height)
        if news:
            self._problem.precision.noise, self._seen_at = noise._replace(value=height), 0
        return news

    def _see(self, point: Point, finding: Finding, height: float) -> None:
        self._seen_at, self._seen = point.stamp, (finding, height)
        self._problem.state.has_met_kink |= finding is Finding.KINK

    def doubt_hessian(self, point: Point, suspect: Array | None = None) -> bool:
        """Stop taking the Hessian as exact if the gradient disagrees; return whether it does."""
        problem, hessians = self._problem, self._model.hessians
        if not hessians.source.is_exact:
            return False
        for direction in self._directions(point, suspect):
            found = compare_product(problem, point, hessians.source.at(point), direction, TOLERANCE)
            if found.disagrees(TOLERANCE):
                if self.raise_noise(point):
                    return self.doubt_hessian(point, suspect)
                self.check_gradient(point)
                self._model.close()
                hessians.source.doubt()
                if asymmetry(problem, point, hessians.source.at(point)) > LOPSIDED:
                    self.abandon_hessian(point, "is not symmetric")
                return True
        return False

    def retire_hessian(self, point: Point) -> bool:
        """Set aside a Hessian that is known to be approximate; return whether there was one.

        Only one that is too far off to be so on purpose earns a warning.
        """
        problem, hessians = self._problem, self._model.hessians
        if not hessians.source.is_approximate:
            return False
        ratio = curvature_ratio(problem, point, hessians.source.at(point), hessians.measured(point))
        fault = f"gives {ratio:.2g} times the curvature that the gradient shows"
        self.abandon_hessian(point, None if 1 / ON_PURPOSE < ratio < ON_PURPOSE else fault)
        return True

    def abandon_hessian(self, point: Point, fault: str | None) -> None:
        name = self._model.hessians.source.argument
        self._model.hessians.set_aside(point, is_wrong=fault is not None)
        self.start_afresh(point)
        if name and fault:
            warnings.warn(
                f"The Hessian (`{name}`) {fault}; carrying on from gradients alone. "
                "Run scipy_irn.check_derivatives.",
                OptimizeWarning,
                stacklevel=2,
            )

    def raise_noise(self, point: Point, bend: float = 0.0, insist: bool = False) -> bool:
        """Measure the noise where f bends by this much; return whether that is news."""
        problem = self._problem
        assumed = problem.precision.likely_noise(point)
        length = math.sqrt(max(bend, problem.precision.bend(point, assumed)))
        is_news = problem.gauge.raise_noise(point, length, insist)
        if problem.is_differenced:  # whose slopes are those of one tread, if f has stairs
            is_news |= problem.gauge.find_stairs(point, bend)
        if not is_news:
            return False
        self._model.close()
        self._seen_at, problem.state.has_met_kink = 0, False  # noise can look like one
        if problem.is_differenced and problem.precision.noise.value > SURPRISE * assumed:
            self.start_afresh(point)
        return True

    def start_afresh(self, point: Point) -> None:
        self._model.close()
        self._problem.metric.forget()
        calibrate(self._model, point)
        self._rule.restart()

    def _is_slight(self, point: Point, hidden: float) -> bool:
        fall = self._problem.precision.fall(point)
        allowed = min(SLIGHT_OF_FALL * fall, SLIGHT_OF_VALUE * abs(point.f))
        return hidden <= max(allowed, SLIGHT_AT_ZERO * fall)

    def _agreed_at_start(self, point: Point) -> bool:
        """Whether the gradient was nearly right where it was large, as an inexact one is."""
        problem = self._problem
        start = problem.aside(problem.x0)
        problem.differentiate(start)
        path, sizes = point.x - start.x, np.where(start.x != 0.0, start.x, 1.0)
        directions = (inward(problem, start.x, d) for d in (path, sizes * seeded_vector(problem.n)))
        return not any(
            compare_slope(problem, start, d, INEXACT).disagrees(INEXACT) for d in directions
        )

    def _agrees_aside(self, point: Point, here: Comparison, direction: Array) -> bool:
        """Whether the gradient's error is gone a little way off, as it is beside a kink."""
        problem = self._problem
        aside = problem.aside(problem.nearby(point, ASIDE * seeded_direction(problem, point.x, 2)))
        if not (math.isfinite(aside.f) and problem.differentiate(aside)):
            return False
        direction = inward(problem, aside.x, direction)
        close = TOLERANCE * TOLERANCE * here.error
        return compare_slope(problem, aside, direction, 0.0, close).error <= close

    def _directions(self, point: Point, suspect: Array | None) -> list[Array]:
        directions = [seeded_direction(self._problem, point.x)]
        if suspect is not None and suspect.any():
            with quietly():
                scaled = suspect / largest_ratio(suspect, self._problem.metric.sizes(point.x))
            if np.isfinite(scaled).all():
                directions.insert(0, inward(self._problem, point.x, scaled))
        return directions

    def _downhill(self, point: Point) -> Array:
        with quietly():
            return -point.projected * self._problem.metric.diagonal
