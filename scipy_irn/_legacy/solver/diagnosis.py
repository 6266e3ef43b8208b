"""Why f does not behave as its model says: one finding, from tests in one order."""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.jit import Array
from ..._problem.comparisons import TOLERANCE, Comparison
from ..._problem.endings import Finding
from ..._problem.noise import seeded_vector
from ..._problem.returns import quietly
from ..._problem.singular import clear_of_singularities
from ..kernels.state import FORWARD
from ..kernels.vectors import largest_ratio
from ..problem.comparisons import (
    compare_product,
    compare_slope,
    inward,
    jump_near,
    roughness,
    seeded_direction,
)
from ..problem.point import Point
from ..problem.trail import Place
from ..subproblem.model import Model

INEXACT = 0.03  # the relative error of a gradient that is only approximate
HIDES = 1e3  # times the negligible decrease: an error in the gradient that hides less is let pass
# An error or a jump counts as noise if it hides no more than these shares of f's total decrease
# and of f. The third is of that decrease alone, for an f that tends to 0.
SLIGHT_OF_DECREASE, SLIGHT_OF_VALUE, SLIGHT_AT_ZERO = 1e-4, 1e-2, 1e-7


class Diagnosis(NamedTuple):
    """A finding, with what its remedy or its message needs."""

    finding: Finding = Finding.UNKNOWN
    size: float = 0.0  # of a jump or a kink, or of the gradient's relative error
    place: Place | None = None  # before a runaway, or clear of singular bounds


class Diagnostics:
    """Tests f and its derivatives against each other. It changes nothing but the known noise."""

    def __init__(self, model: Model) -> None:
        self._model, self._problem = model, model.problem
        # No test is repeated at one point, unless the noise has changed.
        self._passed = 0, 0.0  # the stamp of a point, and the decrease that g did not hide there
        self._rough = 0, Diagnosis()
        self._searched = 0  # for a jump

    def diagnose(
        self, point: Point, suspects: Finding, size: float, along: Array | None, insist: bool
    ) -> Diagnosis:
        """Test the suspects. ``size`` is the change in f that the model missed, or may neglect.

        A Hessian is tried ``along`` that direction first, or else along the last step.
        A derivative is blamed only once every other cause is ruled out.
        """
        if Finding.SINGULAR_BOUND in suspects and (x := self._clear_of_bounds(point)) is not None:
            return Diagnosis(Finding.SINGULAR_BOUND, place=Place(x, math.nan, 0.0))
        if Finding.NOISE in suspects and self._is_noisier(point, size, insist):
            return self._of_noise(point)
        if Finding.ROUNDING in suspects and self._problem.state.scheme == FORWARD:
            return Diagnosis(Finding.ROUNDING)
        slope = self._gradient_error(point, size) if Finding.WRONG_GRADIENT in suspects else None
        along = self._problem.move[0] if along is None else along
        is_wrong = slope or (Finding.WRONG_HESSIAN in suspects and self._misfits(point, along))
        if is_wrong and suspects != Finding.ANY:
            return self.diagnose(point, Finding.ANY, size, along, insist)
        if Finding.KINK in suspects and (rough := self._roughness(point)).finding:
            return rough
        if slope:
            return self._of_gradient(point, slope)
        return Diagnosis(Finding.WRONG_HESSIAN if is_wrong else Finding.UNKNOWN)

    def _clear_of_bounds(self, point: Point) -> Array | None:
        """Differences span a singularity, so only a given gradient can be misled by one."""
        problem = self._problem
        if not (problem.has_gradient and problem.bounded):
            return None
        scale = min(abs(point.f), problem.precision.total_decrease(point) or math.inf)
        known = point.x, point.g, problem.metric.sizes(point.x), scale
        return clear_of_singularities(problem.box, *known, problem.functions.gradient)

    def _is_noisier(self, point: Point, miss: float, insist: bool) -> bool:
        """Measure the noise where f curves by as much as it missed.

        Slight jumps spoil differences as noise does, though f is smooth between them.
        """
        problem, precision = self._problem, self._problem.precision
        aim = precision.second_difference(point, precision.likely_noise(point))
        is_news = problem.noise_estimator.raise_noise(point, math.sqrt(max(miss, aim)), insist)
        if problem.is_differenced and point.stamp != self._searched:
            self._searched = point.stamp
            for direction in self._directions(point, self._downhill(point)):
                if (jump := jump_near(problem, point, direction)) and self._is_slight(point, jump):
                    problem.noise_estimator.allow_for(point, jump)
                    return True
        return is_news

    def _of_noise(self, point: Point) -> Diagnosis:
        self._rough = 0, Diagnosis()
        here = Place(point.x, point.f, self._problem.precision.noise.value)
        place = self._problem.trail.better_than(here, self._problem.precision.negligible(point))
        return Diagnosis(Finding.RUNAWAY if place else Finding.NOISE, place=place)

    def _gradient_error(self, point: Point, negligible: float) -> Comparison | None:
        """A comparison in which ``jac`` hides a decrease that matters."""
        problem, (stamp, passed) = self._problem, self._passed
        negligible = max(negligible, problem.precision.noise_floor(point, problem.metric))
        if not problem.has_gradient or (point.stamp == stamp and negligible >= passed):
            return None
        for direction in self._directions(point, self._downhill(point)):
            found = compare_slope(problem, point, direction, TOLERANCE)
            if found.disagrees(TOLERANCE) and found.hidden > HIDES * negligible:
                return found
        self._passed = point.stamp, negligible
        return None

    def _of_gradient(self, point: Point, slope: Comparison) -> Diagnosis:
        """An integrator's gradient is slightly wrong, and that counts as its noise."""
        precision = self._problem.precision
        if not (self._is_slight(point, slope.hidden) and self._agreed_at_start()):
            return Diagnosis(Finding.WRONG_GRADIENT, slope.relative_error)
        precision.noise = precision.noise._replace(bias=slope.hidden)
        return Diagnosis(Finding.NOISE)

    def _misfits(self, point: Point, along: Array) -> bool:
        """Whether a Hessian that was taken as exact disagrees with the gradient."""
        problem, source = self._problem, self._model.hessians.source
        return source.is_exact and any(
            compare_product(problem, point, source.at(point), v, TOLERANCE).disagrees(TOLERANCE)
            for v in self._directions(point, along)
        )

    def _roughness(self, point: Point) -> Diagnosis:
        """A kink or a jump. A slight jump counts as noise."""
        problem = self._problem
        if point.stamp != self._rough[0]:
            directions = self._directions(point, self._downhill(point))
            tests = (Diagnosis(*roughness(problem, point, v)) for v in directions)
            self._rough = point.stamp, next((each for each in tests if each.finding), Diagnosis())
        found = self._rough[1]
        if found.finding is Finding.JUMP and self._is_slight(point, found.size):
            problem.noise_estimator.allow_for(point, found.size)
            return self._of_noise(point)
        return found

    def _is_slight(self, point: Point, hidden: float) -> bool:
        total = self._problem.precision.total_decrease(point)
        allowed = min(SLIGHT_OF_DECREASE * total, SLIGHT_OF_VALUE * abs(point.f))
        return hidden <= max(allowed, SLIGHT_AT_ZERO * total)

    def _agreed_at_start(self) -> bool:
        """Whether the gradient was nearly right where it was large, as an inexact one is."""
        problem = self._problem
        start = problem.aside(problem.x0)
        problem.differentiate(start)
        path, sizes = problem.here.x - start.x, np.where(start.x != 0.0, start.x, 1.0)
        directions = (inward(problem, start.x, d) for d in (path, sizes * seeded_vector(problem.n)))
        return not any(
            compare_slope(problem, start, d, INEXACT).disagrees(INEXACT) for d in directions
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
