"""The line search, along the run's STEP row. It ends with its best point as the trial point."""

import math

from .interpolation import hermite, parabola
from .jit import helper, kernel
from .metric import Metric, allowed
from .points import copy_point
from .state import (
    DONE,
    FAILED,
    GIVEN,
    GRADIENT,
    HERE,
    SPARE,
    START,
    STEP,
    TRIAL,
    PointState,
    Work,
    X,
)
from .trial import attempt, end_slope, lacks_gradient, take_gradient

SUFFICIENT = 1e-4  # Armijo's share of the slope
FLATTER = 0.9  # Wolfe's
MOST_TRIALS = 40
LEAST_GROWTH, MOST_GROWTH = 2.0, 10.0
LEAST_SHRINK, MOST_SHRINK = 0.5, 0.1
OFF_CENTRE = 1.5  # a parabola's minimum this many times nearer or further is worth a value
RESOLVED = 1e3  # roundings, for a decrease to shape a parabola
HOPELESS = 1e-3  # of f's rounding; a slope this small cannot give a decrease
BY_VALUES = 0.8  # of the decrease that the slope predicts; a step that gains it is lengthened

ALARMED = -2  # an ending: a trial has set off the alarm
TRYING, JUDGING, REFINING, ENDING = range(4)  # stages


@helper
def is_sufficient(decrease: float, slope: float) -> bool:
    """Armijo's test."""
    return decrease > -SUFFICIENT * slope


@helper
def backtracked(minimiser: float, least: float) -> float:
    """The share of a failed step to try next, given where interpolation puts the minimum."""
    return min(LEAST_SHRINK, max(least, minimiser))


@kernel
def search(answered: int, work: Work, metric: Metric, flatter: float, refines: bool) -> int:
    """Job: find a sufficient decrease, lengthening the step while f stays as steep as it began.

    With ``refines``, a search by values alone may try one more, at its parabola's minimum.
    """
    state, points, vectors = work
    run, trial, best, step = state[0], points[TRIAL], points[SPARE], vectors[STEP]
    if answered == START:
        run.search_stage, run.multiple = TRYING, allowed(metric, step, vectors[X + HERE])
        run.trials, run.found, run.shortened = 0, False, False
    while True:
        stage = run.search_stage
        if stage == TRYING or stage == REFINING:
            beyond = best.length if run.found and stage == TRYING else 0.0
            report = attempt(answered, work, metric, step, run.multiple, beyond, 1.0)
            if report > DONE:
                return report
            if stage == TRYING and report == DONE:
                run.search_stage = JUDGING
            else:
                _end(work, stage == REFINING and trial.decrease > best.decrease)
        elif stage == JUDGING:
            if answered == GRADIENT:
                take_gradient(work, metric)
            report = _judge(work, metric, flatter, refines)
            if report != DONE:
                return report
        elif answered != GRADIENT and lacks_gradient(run, trial):
            return GRADIENT
        else:
            run.shortened = run.shortened or trial.limited
            return DONE if take_gradient(work, metric) else FAILED
        answered = START


@helper
def _judge(work: Work, metric: Metric, flatter: float, refines: bool) -> int:
    """Choose the next stage. It changes nothing before asking for a gradient, so it can rerun."""
    run, trial, best = work[0][0], work[1][TRIAL], work[1][SPARE]
    by_values = run.scheme != GIVEN  # they are far cheaper than differenced gradients
    gains = is_sufficient(trial.decrease, trial.slope)
    gains = gains and trial.decrease > (best.decrease if run.found else 0.0)
    if gains and not by_values:
        if lacks_gradient(run, trial):
            return GRADIENT
        gains = take_gradient(work, metric)
    if gains:
        if by_values:
            further = parabola(trial.slope, -trial.decrease)
            is_enough = trial.decrease < max(trial.rounding, -BY_VALUES * trial.slope)
        else:
            end = end_slope(work)
            further = hermite(trial.slope, -trial.decrease, end)
            is_enough = end >= flatter * trial.slope or trial.decrease < trial.rounding
        if not (run.shortened or is_enough):
            _keep(work)
            _try_again(work, min(MOST_GROWTH, max(LEAST_GROWTH, further)))
        elif by_values and refines and not run.shortened and _is_off_centre(trial, further):
            _keep(work)
            run.search_stage, run.multiple = REFINING, run.multiple * further
        else:
            _end(work, True)
    elif run.found or -trial.slope < HOPELESS * trial.rounding > -trial.decrease:
        run.shortened = True
        _end(work, False)
    elif run.alarm > 0.0:
        return ALARMED
    elif not by_values and lacks_gradient(run, trial):
        return GRADIENT
    else:
        if not by_values and take_gradient(work, metric):
            nearer = hermite(trial.slope, -trial.decrease, end_slope(work))
        else:
            nearer = parabola(trial.slope, -trial.decrease)
        run.shortened = True
        _try_again(work, backtracked(nearer, MOST_SHRINK))
    return DONE


@helper
def _is_off_centre(trial: PointState, further: float) -> bool:
    """Whether the minimum of a trial's parabola is well away from it."""
    near = 1.0 / OFF_CENTRE < further < OFF_CENTRE
    return not (near or trial.decrease < RESOLVED * trial.rounding)


@helper
def _keep(work: Work) -> None:
    copy_point(work, SPARE, TRIAL)
    work[0][0].found = True


@helper
def _try_again(work: Work, factor: float) -> None:
    run = work[0][0]
    run.search_stage, run.multiple, run.trials = TRYING, run.multiple * factor, run.trials + 1
    if run.trials == MOST_TRIALS:
        _end(work, False)


@helper
def _end(work: Work, is_best: bool) -> None:
    """Unless the latest trial is the best, go back to the one that was kept, or fail."""
    run = work[0][0]
    run.search_stage = ENDING
    if run.found and not is_best:
        copy_point(work, TRIAL, SPARE)
    elif not is_best:
        work[1][TRIAL].decrease = -math.inf
