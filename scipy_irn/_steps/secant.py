"""Secant steps: a line search along the limited-memory BFGS direction."""

import math

from .._kernels.jit import Array
from .._kernels.vectors import add_multiple
from .._problem.point import Point
from .._problem.verdict import Stall
from .._subproblem.models import Models
from .interpolation import hermite, parabola
from .rule import Iteration, Rule
from .trial import Trial

SUFFICIENT = 1e-4  # Armijo's share of the slope
FLATTER = 0.9  # Wolfe's
FIRST_FLATTER = 0.3  # the first search sets the scale, so it is more careful
MOST_TRIALS = 40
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
            try:
                return self._search(point)
            except Stall:
                pass
        if self._spell == 0:
            self.restart()
            self._spell = SPELL
        iteration = self._newton.advance(point)
        self._spell -= iteration.accepted
        return iteration

    def _direction(self, point: Point) -> tuple[Array, float]:
        """An uphill direction, and the first step to try against it."""
        self._models.discard()
        memory, face = self._models.memory, self._models.face(point)
        if not memory.learned:
            if point.g_length == 0.0:
                raise Stall
            return point.projected, max(1.0, 1e-3 * point.x_max) / point.g_length
        if not self._problem.bounded:
            return memory.solve(point.g, memory.diagonal), 1.0
        uphill = memory.solve(point.g, memory.diagonal * face.free)
        add_multiple(uphill, -1.0, face.landing)
        return uphill, 1.0

    def _search(self, point: Point) -> Iteration:
        """Find a sufficient decrease, lengthening the step while f stays as steep as it began."""
        uphill, scale = self._direction(point)
        flatter = FLATTER if self._models.memory.learned else FIRST_FLATTER
        best: Trial | None = None
        shortened = False
        for _ in range(MOST_TRIALS):
            trial = Trial(self._problem, point, uphill, -scale, best.length if best else 0.0)
            floor = best.decrease if best else 0.0
            if trial.decrease > max(floor, -SUFFICIENT * trial.slope) and trial.has_gradient():
                best, end = trial, trial.end_slope()
                if shortened or end >= flatter * trial.slope or trial.decrease < trial.rounding:
                    break
                scale *= min(10.0, max(2.0, hermite(trial.slope, -trial.decrease, end)))
            elif best or -trial.slope < 1e-3 * trial.rounding > -trial.decrease:
                shortened = True
                break
            else:
                shortened = True
                scale *= min(0.5, max(0.1, self._shorter(trial)))
        if best is None:
            raise Stall
        return Iteration(
            best.point, True, "secant", best.length, best.decrease, 0.0, 0.0, shortened
        )

    def _shorter(self, trial: Trial) -> float:
        """The gradient at a failed trial is worth its cost, unless it must be differenced."""
        if self._problem.differences is None and trial.has_gradient():
            return hermite(trial.slope, -trial.decrease, trial.end_slope())
        return parabola(trial.slope, -trial.decrease)
