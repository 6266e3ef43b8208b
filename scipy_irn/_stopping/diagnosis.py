"""Why f does not behave as its model says: one finding, from tests in one order."""

import math
from typing import NamedTuple

import numpy as np

from .._curvature.hessians import Hessians
from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.comparisons import (
    TOLERANCE,
    Comparison,
    compare_product,
    compare_slope,
    inward,
    jump_near,
    roughness,
    seeded_direction,
)
from .._problem.endings import Finding
from .._problem.noise import seeded_vector
from .._problem.noise_estimator import NoiseEstimator
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._problem.singular import clear_of_singularities

INEXACT = 0.03  # the relative error of a gradient that is only approximate
HIDES = 1e3  # times the negligible decrease: an error in the gradient that hides less is let pass
# An error or a jump counts as noise if it hides no more than these shares of f's total decrease
# and of f. The third is of that decrease alone, for an f that tends to 0.
SLIGHT_OF_DECREASE, SLIGHT_OF_VALUE, SLIGHT_AT_ZERO = 1e-4, 1e-2, 1e-7


class Diagnosis(NamedTuple):
    """A finding, with what its remedy or its message needs."""

    finding: Finding = Finding.UNKNOWN
    size: float = 0.0  # of a jump or a kink, or of the gradient's relative error
    x: Array | None = None  # clear of singular bounds


class Diagnostics:
    """Tests f and its derivatives against each other. It changes nothing but the known noise."""

    # No test is repeated at one x, unless the noise has changed.
    _passed: tuple[Array | None, float] = None, 0.0  # an x, and the decrease that g did not hide
    _rough: tuple[Array | None, Diagnosis] = None, Diagnosis()
    _searched: Array | None = None  # for a jump

    def __init__(self, problem: Problem, hessians: Hessians, estimator: NoiseEstimator) -> None:
        self._problem, self._hessians, self._estimator = problem, hessians, estimator

    def diagnose(
        self, suspects: Finding, size: float, along: Array | None, insist: bool
    ) -> Diagnosis:
        """Test the suspects. ``size`` is the change in f that the model missed, or may neglect.

        A Hessian is tried ``along`` that direction first, or else along the last step.
        A derivative is blamed only once every other cause is ruled out.
        """
        problem, here = self._problem, self._problem.here
        if Finding.SINGULAR_BOUND in suspects and (x := self._clear_of_bounds(here)) is not None:
            return Diagnosis(Finding.SINGULAR_BOUND, x=x)
        if Finding.NOISE in suspects and self._is_noisier(here, size, insist):
            return self._of_noise()
        if Finding.ROUNDING in suspects and problem.is_forward:
            return Diagnosis(Finding.ROUNDING)
        slope = self._gradient_error(here, size) if Finding.WRONG_GRADIENT in suspects else None
        is_wrong = slope or (Finding.WRONG_HESSIAN in suspects and self._misfits(here, along))
        if is_wrong and suspects != Finding.ANY:
            return self.diagnose(Finding.ANY, size, along, insist)
        if Finding.KINK in suspects and (rough := self._roughness(here)).finding:
            return rough
        if slope:
            return self._of_gradient(here, slope)
        return Diagnosis(Finding.WRONG_HESSIAN if is_wrong else Finding.UNKNOWN)

    def _clear_of_bounds(self, point: Point) -> Array | None:
        """Differences span a singularity, so only a given gradient can be misled by one."""
        problem = self._problem
        if not (problem.has_gradient and problem.bounded):
            return None
        scale = problem.precision.scale(point) or abs(point.f)
        known = point.x, point.g, problem.metric.sizes(point.x), scale
        return clear_of_singularities(problem.box, *known, problem.functions.gradient)

    def _is_noisier(self, point: Point, miss: float, insist: bool) -> bool:
        """Measure the noise where f curves by as much as it missed.

        Slight jumps spoil differences as noise does, though f is smooth between them.
        """
        problem, precision = self._problem, self._problem.precision
        aim = precision.second_difference(point.f, precision.likely_noise(point.f, point.grain))
        is_news = self._estimator.raise_noise(point, math.sqrt(max(miss, aim)), insist)
        if problem.is_differenced and point.x is not self._searched:
            self._searched = point.x
            for direction in self._directions(point, self._downhill(point)):
                if (jump := jump_near(problem, point, direction)) and self._is_slight(point, jump):
                    self._estimator.allow_for(point, jump)
                    return True
        return is_news

    def _of_noise(self) -> Diagnosis:
        self._rough = None, Diagnosis()
        return Diagnosis(Finding.NOISE)

    def _gradient_error(self, point: Point, negligible: float) -> Comparison | None:
        """A comparison in which ``jac`` hides a decrease that matters."""
        problem, (x, passed) = self._problem, self._passed
        negligible = max(negligible, problem.precision.floor(point, problem.metric))
        if not problem.has_gradient or (point.x is x and negligible >= passed):
            return None
        for direction in self._directions(point, self._downhill(point)):
            found = compare_slope(problem, point, direction, TOLERANCE)
            if found.disagrees(TOLERANCE) and found.hidden > HIDES * negligible:
                return found
        self._passed = point.x, negligible
        return None

    def _of_gradient(self, point: Point, slope: Comparison) -> Diagnosis:
        """An integrator's gradient is slightly wrong, and that counts as its noise."""
        precision = self._problem.precision
        if not (self._is_slight(point, slope.hidden) and self._agreed_at_start()):
            return Diagnosis(Finding.WRONG_GRADIENT, slope.relative_error)
        precision.noise = precision.noise._replace(bias=slope.hidden)
        return Diagnosis(Finding.NOISE)

    def _misfits(self, point: Point, along: Array | None) -> bool:
        """Whether a Hessian that was taken as exact disagrees with the gradient."""
        problem, source = self._problem, self._hessians.source
        if along is None:
            along = np.zeros(problem.n) if problem.move is None else problem.move[0]
        return source.is_exact and any(
            compare_product(problem, point, source.at(point), v, TOLERANCE).disagrees(TOLERANCE)
            for v in self._directions(point, along)
        )

    def _roughness(self, point: Point) -> Diagnosis:
        """A kink or a jump. A slight jump counts as noise."""
        if point.x is not self._rough[0]:
            directions = self._directions(point, self._downhill(point))
            tests = (Diagnosis(*roughness(self._problem, point, v)) for v in directions)
            self._rough = point.x, next((each for each in tests if each.finding), Diagnosis())
        found = self._rough[1]
        if found.finding is Finding.JUMP and self._is_slight(point, found.size):
            self._estimator.allow_for(point, found.size)
            return self._of_noise()
        return found

    def _is_slight(self, point: Point, hidden: float) -> bool:
        total = self._problem.precision.total_decrease(point)
        allowed = min(SLIGHT_OF_DECREASE * total, SLIGHT_OF_VALUE * abs(point.f))
        return hidden <= max(allowed, SLIGHT_AT_ZERO * total)

    def _agreed_at_start(self) -> bool:
        """Whether the gradient was nearly right where it was large, as an inexact one is."""
        problem, x0 = self._problem, self._problem.metric.x0
        start = problem.differentiate(x0, problem.functions.value(x0))
        ways = problem.here.x - x0, np.where(x0 != 0.0, x0, 1.0) * seeded_vector(problem.n)
        return not any(
            compare_slope(problem, start, inward(problem, x0, way), INEXACT).disagrees(INEXACT)
            for way in ways
        )

    def _directions(self, point: Point, suspect: Array) -> list[Array]:
        """The suspect one, unless it is 0, and a random one."""
        problem = self._problem
        with quietly():
            scaled = suspect / largest_ratio(suspect, problem.metric.sizes(point.x))
        first = [inward(problem, point.x, scaled)] if np.isfinite(scaled).all() else []
        return [*first, seeded_direction(problem, point.x)]

    def _downhill(self, point: Point) -> Array:
        with quietly():
            return -point.projected * self._problem.metric.diagonal
