"""Secant steps: a line search along the metric's quasi-Newton direction."""

import math

from .._problem.endings import BadPreconditioner, Kinked
from .._problem.point import Point
from .._subproblem.models import Models
from .._subproblem.preconditioner import Supplied
from .rule import Iteration, Rule
from .search import search

FIRST_FLATTER = 0.3  # the first search sets the scale, so it is more careful
FIRST_SHARE = 1e-3  # of max|x|, for a first step that is otherwise of length 1
WINDOW = 200  # steps in which ‖g‖ must halve
SPELL = 5  # accepted Newton steps


class Secant:
    """Hands over to ``newton`` for a spell when the line search fails or ‖g‖ stops falling."""

    def __init__(self, models: Models, newton: Rule) -> None:
        self._models, self._problem, self._newton = models, models.problem, newton
        self.restart()

    def restart(self) -> None:
        self._spell = self._since_halved = 0
        self._mark = math.inf
        self._newton.restart()

    def advance(self, point: Point) -> Iteration:
        if point.g_length < 0.5 * self._mark:
            self._mark, self._since_halved = point.g_length, 0
        if self._spell == 0 and self._since_halved < WINDOW:
            self._since_halved += 1
            if iteration := self._search(point):
                return iteration
            if self._problem.symptoms.has_met_kink:  # curvature from differences means nothing
                raise Kinked
        if self._spell == 0:
            self.restart()
            self._spell = SPELL
        iteration = self._newton.advance(point)
        self._spell -= iteration.accepted
        return iteration

    def _search(self, point: Point) -> Iteration | None:
        self._models.discard()
        problem, metric = self._problem, self._problem.metric
        if isinstance(given := self._models.preconditioner, Supplied):
            step = metric.step_over(given.at(point.x), point.g, point.x, *problem.box)
            if step is None:
                raise BadPreconditioner
            return search(problem, point, step, "secant")
        if metric.learned:
            return search(problem, point, metric.step(point.g, point.x, *problem.box)[0], "secant")
        if point.g_length == 0.0:
            return None
        step = point.projected / point.g_length * -max(1.0, FIRST_SHARE * point.x_max)
        return search(problem, point, step, "secant", FIRST_FLATTER)
