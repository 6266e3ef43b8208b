"""Finding negative curvature at a stationary point, and leaving along it."""

import contextlib
import math

import numpy as np

from ..._kernels.jit import Array
from ..._problem.endings import Halt, Motionless, Status
from ..._problem.noise import seeded_vector
from ..._problem.returns import quietly
from ..curvature.preconditioner import Preconditioner, euclidean
from ..kernels import face
from ..kernels.search import MOST_TRIALS
from ..kernels.vectors import dot
from ..kernels.verdict import SHOWING
from ..problem.point import Point
from ..steps.rule import Iteration
from ..steps.search import descend
from ..steps.trial import try_step
from ..subproblem import probe
from ..subproblem.model import Model
from ..subproblem.space import Space

UNMOVED, EMPHASIS = 1e-5, 100.0  # of the longest way that a variable has come; its extra weight
EXACT_PRODUCTS = 1e-10  # their relative error
FIRST_SHARE, FURTHEST = 1e-3, 1e8  # its least and its most, over the variables' sizes
SHRINK, SUFFICIENT = 0.25, 0.1  # of the step; and of the predicted decrease


class Saddles:
    """Probes for negative curvature where the Hessian is not measured, or the caller asks."""

    def __init__(self, model: Model, curvature_tol: float | None) -> None:
        self._model, self._problem, self._tolerance = model, model.problem, curvature_tol
        self._searched = 0  # a stamp
        self._least = math.nan
        self.finding = ""  # for the message

    @property
    def is_asked(self) -> bool:
        """Whether success needs the full search."""
        return self._tolerance is not None

    def least_curvature(self, point: Point) -> float:
        """The full search's estimate, or NaN if it was not made at this point."""
        return self._least if point.stamp == self._searched else math.nan

    def short_search(self, point: Point, size: int) -> probe.Probe | None:
        """A short, preconditioned probe; None if no variable is free."""
        # Symmetry can hold a run on a saddle, so look hardest along variables that never moved.
        with quietly():
            moved = np.abs(point.x - self._problem.x0)
            emphasis = np.where(moved <= UNMOVED * moved.max(), EMPHASIS, 1.0)
            if self._problem.metric.widths is not None:
                emphasis /= self._problem.metric.widths
        space, free = self._random_space(point, self._model.preconditioning.current, emphasis)
        if free == 0:
            return None
        exact = self._model.hessians.source.is_exact
        accuracy = EXACT_PRODUCTS if exact else math.sqrt(self._problem.gradient_accuracy)
        return probe.short_search(space, min(size, free), accuracy)

    def search(self, point: Point, tolerance: float) -> Iteration | None:
        """The full search that ``curvature_tol`` asks for. Return the way down, if there is one."""
        if self._tolerance is None:
            return None
        space, free = self._random_space(point, euclidean, 1.0)
        found = probe.search(space, free, self._tolerance) if free else None
        self._searched, self._least = point.stamp, found.least if found else math.inf
        limit = f"-curvature_tol = {-self._tolerance:.3g}"
        if found is None or found.direction is None:
            self.finding = f" The least curvature = {self._least:.3g} >= {limit}."
            return None
        if way := self.descend(point, found.direction, found.least, tolerance):
            return way
        raise Halt(
            Status.STALLED,
            "Least curvature is negative, but f does not fall measurably along it. It is "
            f"{found.least:.3g} < {limit}. Raise `curvature_tol`, or run "
            "scipy_irn.check_derivatives.",
        )

    def _random_space(
        self, point: Point, chosen: Preconditioner, emphasis: Array | float
    ) -> tuple[Space, int]:
        """The space of a seeded random start, and the number of variables that it spans."""
        space, free = self._model.hand_over_space(), face.exact(self._problem.work)
        hessian = self._model.hessians.measured(point)
        start = emphasis * seeded_vector(point.x.size)
        for used in (chosen, euclidean):  # the first may not be positive definite
            if 0.0 < space.begin(hessian, used(point, hessian, free), start, free) < math.inf:
                break
        return space, int(free.sum())

    def descend(
        self, point: Point, direction: Array, curvature: float, tolerance: float
    ) -> Iteration | None:
        """A step along ±direction that lowers f by more than ``tolerance``, if there is one."""
        problem, metric = self._problem, self._problem.metric
        slope, rise = dot(point.g, direction), max(0.0, -curvature)
        longest = metric.span(point.x) / metric.length(direction)
        # The curvature may be noise, so start no further out than it takes to show.
        showing = math.sqrt(2.0 * SHOWING * tolerance / rise) if rise > 0.0 else math.inf
        first = min(max(showing, FIRST_SHARE * longest), (FURTHEST if rise else 1.0) * longest)
        downhill = -math.copysign(1.0, slope)
        for sign in (downhill, -downhill) if problem.bounded else (downhill,):
            with contextlib.suppress(Motionless):
                for step in (first * SHRINK**j for j in range(MOST_TRIALS)):
                    predicted = step * (0.5 * step * rise - sign * slope)
                    if predicted <= tolerance:
                        break
                    trial = try_step(problem, direction, sign * step)
                    if trial.decrease > (
                        tolerance if trial.clipped else max(tolerance, SUFFICIENT * predicted)
                    ):
                        return descend(problem, sign * step * direction)
        return None
