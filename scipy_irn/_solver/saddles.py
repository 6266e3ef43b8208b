"""Finding negative curvature at a stationary point, and leaving along it."""

import contextlib
import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import dot, norm
from .._problem.differences import quietly
from .._problem.point import Point
from .._problem.verdict import Halt, Stall, Status
from .._steps.rule import Iteration
from .._steps.trial import Trial
from .._subproblem import probe
from .._subproblem.metric import euclidean
from .._subproblem.models import Models


class Saddles:
    def __init__(self, models: Models, curvature_tol: float | None) -> None:
        self._models, self._problem, self._tolerance = models, models.problem, curvature_tol
        self._searched: Point | None = None
        self._least = math.nan
        self.finding = ""  # for the message

    def least_curvature(self, point: Point) -> float:
        """The full search's estimate, or NaN if it was not made at this point."""
        return self._least if point is self._searched else math.nan

    def glance(self, point: Point, size: int) -> probe.Probe | None:
        """A short, preconditioned probe; None if no variable is free."""
        # Symmetry can hold a run on a saddle, so look hardest along variables that never moved.
        with quietly():
            moved = np.abs(point.x - self._problem.x0)
            emphasis = np.where(moved <= 1e-5 * moved.max(), 100.0, 1.0)
        space, free = self._models.random_space(point, self._models.preconditioner, emphasis)
        if free == 0:
            return None
        exact = self._models.hessians.name is not None
        accuracy = 1e-10 if exact else math.sqrt(self._problem.gradient_accuracy)
        return probe.glance(space, min(size, free), accuracy)

    def search(self, point: Point, bar: float) -> Iteration | None:
        """The full search that ``curvature_tol`` asks for. Return the way down, if there is one."""
        if self._tolerance is None:
            return None
        space, free = self._models.random_space(point, euclidean)
        found = probe.search(space, free, self._tolerance) if free else None
        self._searched, self._least = point, found.least if found else math.inf
        limit = f"-curvature_tol = {-self._tolerance:.3g}"
        if found is None or found.direction is None:
            self.finding = f"; least curvature = {self._least:.3g} >= {limit}"
            return None
        if way := self.descend(point, found.direction, found.least, bar):
            return way
        raise Halt(
            Status.STALLED,
            f"Least curvature = {found.least:.3g} < {limit}, but f does not fall measurably "
            "along it. Raise `curvature_tol`, or run scipy_irn.check_derivatives.",
        )

    def descend(
        self, point: Point, direction: Array, curvature: float, bar: float
    ) -> Iteration | None:
        """A step along ±direction that lowers f by more than ``bar``, if there is one."""
        slope, bend = dot(point.g, direction), max(0.0, -curvature)
        longest = max(1.0, self._problem.extent, norm(point.x)) / norm(direction)
        if bend > 0.0:
            longest = min(max(longest, math.sqrt(200.0 * bar / bend)), 1e8 * longest)
        downhill = -math.copysign(1.0, slope)
        for sign in (downhill, -downhill) if self._problem.bounded else (downhill,):
            with contextlib.suppress(Stall):
                for step in (longest * 0.25**j for j in range(40)):
                    predicted = step * (0.5 * step * bend - sign * slope)
                    if predicted <= bar:
                        break
                    trial = Trial(self._problem, point, direction, sign * step)
                    needed = bar if trial.clipped else max(bar, 0.1 * predicted)
                    if trial.decrease > needed and trial.has_gradient():
                        return Iteration(trial.point, True, "escape", trial.length, trial.decrease)
        return None
