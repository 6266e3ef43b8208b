"""Searches along a line, for steps that come with no model of their own."""

from collections.abc import Callable

from .._curvature import kinds
from .._curvature.curvature import RESOLVED
from .._kernels.jit import Array
from .._problem.problem import Problem
from .interpolation import hermite, parabola
from .rule import Iteration
from .trial import Trial

SUFFICIENT = 1e-4  # Armijo's share of the slope
FLATTER = 0.9  # Wolfe's
MOST_TRIALS = 40
LEAST_GROWTH, MOST_GROWTH = 2.0, 10.0
LEAST_SHRINK = 0.5
# Of the slope. With a decrease between these, a parabola's minimum is within a factor of 1.5.
CENTRED = 0.25, 2.0 / 3.0
HOPELESS = 1e-3  # of f's error; a slope this small cannot give a decrease
BY_VALUES = 0.8  # of the decrease that the slope predicts; a step that gains it is lengthened
ESCAPE_GROWTH, ESCAPE_GAIN = 4.0, 1.01  # of the step, and what that must do to its decrease


def line_search(
    problem: Problem,
    step: Array,
    kind: int,
    multiple: float,
    flatter: float = FLATTER,
    refines: bool = False,
    new_trial: Callable[..., Trial] = Trial,
) -> Iteration | None:
    """Find a sufficient decrease, lengthening the step while f stays as steep as it began.

    The first trial is this ``multiple`` of the step, and ``new_trial`` may read a merit function.
    A gradient that is given is read at each trial, and a differenced one only at the last. With
    ``refines``, a search by values alone may try one more, at its parabola's minimum. Return None
    if no length gains, and raise ``Rough`` at an alarm.
    """
    best: Trial | None = None
    is_cut = False  # whether a trial has failed
    for _ in range(MOST_TRIALS):
        trial = new_trial(problem, step, multiple, best.length if best else 0.0)
        by_slopes = trial.by_slopes
        gains = trial.decrease > max(-SUFFICIENT * trial.slope, best.decrease if best else 0.0)
        if gains and (not by_slopes or trial.point or trial.differentiate()):
            best = trial
            if by_slopes:
                is_enough = trial.end_slope >= flatter * trial.slope
            else:
                is_enough = trial.decrease < -BY_VALUES * trial.slope
            if is_cut or is_enough or trial.decrease < trial.error:
                is_centred = -CENTRED[0] * trial.slope < trial.decrease < -CENTRED[1] * trial.slope
                is_fine = trial.decrease >= RESOLVED * trial.error  # enough to place a minimum
                if refines and is_fine and not (by_slopes or is_cut or is_centred):
                    other = Trial(problem, step, multiple * parabola(trial.slope, -trial.decrease))
                    best = other if other.decrease > trial.decrease else trial
                break
            multiple *= min(MOST_GROWTH, max(LEAST_GROWTH, _minimiser(trial, by_slopes)))
            continue
        is_cut, hopeless = True, HOPELESS * trial.error
        if best or trial.is_motionless or max(-trial.slope, -trial.decrease) < hopeless:
            break
        if problem.symptoms.alarm:
            raise problem.symptoms.sound()
        if by_slopes:
            trial.differentiate()
        multiple *= min(LEAST_SHRINK, max(trial.most_shrink, _minimiser(trial, by_slopes)))
    if best is None or not (best.point or (best.differentiate() and best.point)):
        return None
    return Iteration(best.point, True, kind, best.length, best.decrease, is_cut or best.limited)


def _minimiser(trial: Trial, by_slopes: bool) -> float:
    """Where interpolation puts the least f, as a multiple of the trial's step."""
    if by_slopes and trial.point:
        return hermite(trial.slope, -trial.decrease, trial.end_slope)
    return parabola(trial.slope, -trial.decrease)


def descend(problem: Problem, step: Array, trial: Trial) -> Iteration | None:
    """Take a step whose trial lowers f, and lengthen it for as long as f falls further."""
    for count in range(1, MOST_TRIALS):
        longer = Trial(problem, step, ESCAPE_GROWTH**count, trial.length)
        if not longer.decrease > ESCAPE_GAIN * trial.decrease:
            break
        trial = longer
    return trial.if_lower(kinds.ESCAPE)
