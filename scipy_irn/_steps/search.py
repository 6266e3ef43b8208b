"""Searches along a line, for steps that come with no model of their own."""

import math

from .._kernels.jit import Array, portable
from .._kernels.records import Record, record
from .._problem.point import Point
from .._problem.problem import Problem
from .._subproblem import kinds
from .interpolation import hermite, parabola
from .rule import Iteration
from .trial import Trial, try_step

SUFFICIENT = 1e-4  # Armijo's share of the slope
FLATTER = 0.9  # Wolfe's
MOST_TRIALS = 40
LEAST_GROWTH, MOST_GROWTH = 2.0, 10.0
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1
ESCAPE_GROWTH, ESCAPE_GAIN = 4.0, 1.01  # of the step, and what that must do to its decrease
OFF_CENTRE = 1.5  # a parabola's minimum this many times nearer or further is worth a value
RESOLVED = 1e3  # roundings, for a decrease to shape a parabola
HOPELESS = 1e-3  # of f's rounding; a slope this small cannot give a decrease
BY_VALUES = 0.8  # of the decrease that the slope predicts; a step that gains it is lengthened


@record
class LineSearch(Record):
    """Finds a sufficient decrease, lengthening the step while f stays as steep as it began."""

    _problem: Problem
    first: Trial
    second: Trial
    shortened: bool  # whether the latest search met a failure or a limit

    def __init__(self, problem: Problem, first: Point) -> None:
        """``first`` is the room for the first trial, which is usually the one that is accepted."""
        self._problem, self.first = problem, Trial(problem, problem.here, first)
        self.second = Trial(problem, problem.here, problem.new_point())

    def along(self, step: Array, flatter: float, refines: bool) -> Trial:
        """The best trial, with its gradient. If none is good, its decrease is -inf."""
        problem, trial, best = self._problem, self.first, self.second
        scale, shortened, found = problem.metric.allowed(step, trial.start.x), False, False
        for _ in range(MOST_TRIALS):
            if not trial.attempt(step, scale, best.length if found else 0.0, 1.0):
                break
            gains = trial.decrease > max(best.decrease if found else 0.0, -SUFFICIENT * trial.slope)
            if gains and not problem.has_gradient:  # values are far cheaper than gradients
                best, trial, found = trial, best, True
                further = parabola(best.slope, -best.decrease)
                if shortened or best.decrease < max(best.rounding, -BY_VALUES * best.slope):
                    if refines and not shortened and _is_off_centre(best, further):
                        trial.attempt(step, scale * further, 0.0, 1.0)
                        best = trial if trial.decrease > best.decrease else best
                    break
            elif gains and trial.has_gradient():
                best, trial, found = trial, best, True
                end = best.end_slope()
                if shortened or end >= flatter * best.slope or best.decrease < best.rounding:
                    break
                further = hermite(best.slope, -best.decrease, end)
            elif found or -trial.slope < HOPELESS * trial.rounding > -trial.decrease:
                shortened = True
                break
            else:
                problem.symptoms.sound()
                shortened = True
                scale *= min(LEAST_SHRINK, max(MOST_SHRINK, self._shorter(trial)))
                continue
            scale *= min(MOST_GROWTH, max(LEAST_GROWTH, further))
        if not (found and best.has_gradient()):
            best.decrease = -math.inf
        self.shortened = shortened or best.limited
        return best

    def _shorter(self, trial: Trial) -> float:
        """The gradient at a failed trial is worth its cost, unless it must be differenced."""
        if self._problem.has_gradient and trial.has_gradient():
            return hermite(trial.slope, -trial.decrease, trial.end_slope())
        return parabola(trial.slope, -trial.decrease)


@portable
def _is_off_centre(trial: Trial, further: float) -> bool:
    """Whether the minimum of a trial's parabola is well away from it."""
    near = 1.0 / OFF_CENTRE < further < OFF_CENTRE
    return not (near or trial.decrease < RESOLVED * trial.rounding)


def descend(problem: Problem, point: Point, step: Array) -> Iteration | None:
    """Take a step that is known to lower f, and lengthen it for as long as f falls further."""
    best = try_step(problem, point, step)
    for count in range(1, MOST_TRIALS):
        trial = try_step(problem, point, step, ESCAPE_GROWTH**count, best.length)
        if not trial.decrease > ESCAPE_GAIN * best.decrease:
            break
        best = trial
    if best.decrease > 0.0 and best.has_gradient():
        return Iteration(best.point, True, kinds.ESCAPE, best.length, best.decrease)
    return None
