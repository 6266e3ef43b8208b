"""Searches along a line, for steps that come with no model of their own."""

from ..._curvature import kinds
from ..._kernels.jit import Array
from ..kernels import search as kernels
from ..kernels.iteration import OBSERVE, TAKEN
from ..kernels.state import FAILED
from ..problem.problem import Problem
from .rule import Iteration
from .trial import Trial, try_step

ESCAPE_GROWTH, ESCAPE_GAIN = 4.0, 1.01  # of the step, and what that must do to its decrease


def line_search(problem: Problem, kind: int, flatter: float, refines: bool) -> Iteration | None:
    """The kernel's search along ``problem.step``. None if it finds no sufficient decrease."""
    return searched(
        problem, kind, problem.run(kernels.search, problem.metric.arrays, flatter, refines)
    )


def searched(problem: Problem, kind: int, ending: int) -> Iteration | None:
    """What a job that searched a line has left, given its ending."""
    if ending == kernels.ALARMED:
        raise problem.take_alarm()
    if ending == FAILED:
        return None
    trial, is_taken = problem.trial, ending in (TAKEN, OBSERVE)
    sizes = trial.length, trial.decrease, 0.0, 0.0
    point = problem.here if is_taken else trial
    return Iteration(point, True, kind, *sizes, problem.state.shortened, 0, is_taken)


def descend(problem: Problem, step: Array) -> Iteration | None:
    """Take a step that is known to lower f, and lengthen it for as long as f falls further."""
    trial = try_step(problem, step)
    for count in range(1, kernels.MOST_TRIALS):
        decrease = trial.decrease
        trial.keep()
        trial = try_step(problem, step, ESCAPE_GROWTH**count, trial.length)
        if not trial.decrease > ESCAPE_GAIN * decrease:
            trial.restore()
            break
    return if_lower(trial, kinds.ESCAPE)


def escape(problem: Problem, step: Array) -> Iteration | None:
    """Take such a step as it is."""
    return if_lower(try_step(problem, step), kinds.ESCAPE)


def if_lower(trial: Trial, kind: int) -> Iteration | None:
    """Accept a trial that lowers f at all, unless its gradient is not finite."""
    if trial.decrease > 0.0 and trial.differentiate():
        return Iteration(trial, True, kind, trial.length, trial.decrease)
    return None
