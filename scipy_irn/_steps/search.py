"""Searches along a line, for steps that come with no model of their own."""

from .._kernels.jit import Array
from .._problem.endings import Motionless
from .._problem.point import Point
from .._problem.problem import Problem
from .interpolation import hermite, parabola
from .rule import Iteration
from .trial import Trial

SUFFICIENT = 1e-4  # Armijo's share of the slope
FLATTER = 0.9  # Wolfe's
MOST_TRIALS = 40
LEAST_GROWTH, MOST_GROWTH = 2.0, 10.0
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1
ESCAPE_GROWTH, ESCAPE_GAIN = 4.0, 1.01  # of the step, and what that must do to its decrease
OFF_CENTRE = 1.5  # a parabola's minimum this many times nearer or further is worth a value
RESOLVED = 1e3  # roundings, for a decrease to shape a parabola
HOPELESS = 1e-3  # of f's rounding; a slope this small cannot give a decrease
BY_VALUES = (
    0.8  # of the decrease that the slope predicts; a step that gains this much is lengthened
)


def search(
    problem: Problem, point: Point, step: Array, kind: str, flatter: float = FLATTER
) -> Iteration | None:
    """Find a sufficient decrease, lengthening the step while f stays as steep as it began."""
    best: Trial | None = None
    scale, shortened = problem.metric.allowed(step, point.x), False
    try:
        for _ in range(MOST_TRIALS):
            trial = Trial(problem, point, step, scale, best.length if best else 0.0)
            floor = best.decrease if best else 0.0
            gains = trial.decrease > max(floor, -SUFFICIENT * trial.slope)
            if gains and problem.scheme is not None:  # values are far cheaper than gradients
                best, further = trial, parabola(trial.slope, -trial.decrease)
                if shortened or trial.decrease < max(trial.rounding, -BY_VALUES * trial.slope):
                    if not shortened and kind == "secant":
                        best = _refined(problem, best, step, scale, further)
                    break
                scale *= min(MOST_GROWTH, max(LEAST_GROWTH, further))
            elif gains and trial.has_gradient():
                best, end = trial, trial.end_slope()
                if shortened or end >= flatter * trial.slope or trial.decrease < trial.rounding:
                    break
                further = hermite(trial.slope, -trial.decrease, end)
                scale *= min(MOST_GROWTH, max(LEAST_GROWTH, further))
            elif best or -trial.slope < HOPELESS * trial.rounding > -trial.decrease:
                shortened = True
                break
            else:
                problem.symptoms.sound()
                shortened = True
                scale *= min(LEAST_SHRINK, max(MOST_SHRINK, _shorter(problem, trial)))
    except Motionless:
        pass
    if best is None or not best.has_gradient():
        return None
    return Iteration(
        best.point, True, kind, best.length, best.decrease, 0.0, 0.0, shortened or best.limited
    )


def descend(problem: Problem, point: Point, step: Array) -> Iteration | None:
    """Take a step that is known to lower f, and lengthen it for as long as f falls further."""
    best = Trial(problem, point, step)
    for count in range(1, MOST_TRIALS):
        trial = Trial(problem, point, step, ESCAPE_GROWTH**count, best.length)
        if not trial.decrease > ESCAPE_GAIN * best.decrease:
            break
        best = trial
    if best.decrease > 0.0 and best.has_gradient():
        return Iteration(best.point, True, "escape", best.length, best.decrease)
    return None


def _refined(problem: Problem, trial: Trial, step: Array, scale: float, further: float) -> Trial:
    """The better of a trial and the minimum of its parabola, if that is well away from it."""
    if 1.0 / OFF_CENTRE < further < OFF_CENTRE or trial.decrease < RESOLVED * trial.rounding:
        return trial
    other = Trial(problem, trial.start, step, scale * further)
    return other if other.decrease > trial.decrease else trial


def _shorter(problem: Problem, trial: Trial) -> float:
    """The gradient at a failed trial is worth its cost, unless it must be differenced."""
    if problem.scheme is None and trial.has_gradient():
        return hermite(trial.slope, -trial.decrease, trial.end_slope())
    return parabola(trial.slope, -trial.decrease)
