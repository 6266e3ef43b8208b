"""Whole tuned steps: Newton's if the model is trusted that far, else a shorter or regularised one.

Python grows the Krylov space between calls. The step is in the STEP row, and its ``step_`` scalars.
"""

import math

from ..._curvature import kinds
from . import bfgs, crawl, face, iteration, krylov
from . import layout as at
from . import trial as trials
from .bfgs import Ring
from .interpolation import longer, shorter
from .iteration import OBSERVE, TAKEN, UNTAKEN
from .jit import NO, helper, kernel
from .krylov import Preconditioner, Space
from .metric import Metric, allowed, length
from .points import copy_point
from .search import RESOLVED
from .state import (
    DONE,
    FAILED,
    FREE,
    GRADIENT,
    HERE,
    LINE,
    SPARE,
    START,
    STEP,
    TRIAL,
    G,
    RunState,
    Work,
    X,
)
from .vectors import combine, copy

# Ratios of actual to predicted decrease.
ACCEPT, GOOD = 0.01, 0.75
ACCEPT_ALONG_LINE = 0.6  # a trial is cheap beside a solve, and an overshoot costs more solves
EXACT = 0.01  # from 1
GROWTH, EXACT_GROWTH = 2.5, 10.0

FORCING = 0.1
MATRIX_FORCING = 1e-3  # a matrix's products cost no calls,
LARGE_MATRIX_FORCING = 0.03  # though those of a large one take time
PROGRESS = 0.35
STILL_STEEP = 0.15  # share of the first slope, at the end of a step that is worth extending
AS_STEEP, CLIPPED_EXTENSION = 0.9, 4.0  # the same for a clipped step, and how far that then goes
LEAST_EXTENSION = 2.0

# Endings from which the job goes on, once Python has: grown the space until it has an answer; put
# that in STEP, by replaying the recurrence; opened the model; improved its preconditioner; or set
# the first radius.
SOLVE, REPLAY, OPEN, IMPROVE, FIRST_RADIUS = range(-6, -1)
PROPOSING, SOLVING_LINE, SOLVING, TRYING, GRADING, EXTENDING, EXTENDED = range(7)  # stages
ENDING, REVIEWING = 7, 8


@helper
def restart(run: RunState) -> None:
    run.reach, run.forcing = 0.0, FORCING
    crawl.restart(run)


@kernel
def advance(
    answered: int,
    work: Work,
    metric: Metric,
    ring: Ring,
    space: Space,
    inverse: Preconditioner,
    may_take: bool,
) -> int:
    """Job: try a step of the open model. With ``may_take``, take it, and go on if all is well.

    It fails if the model has no step that moves x.
    """
    run, trial = work[0][0], work[1][TRIAL]
    if answered == START:
        run.tuned_stage = PROPOSING
    while True:
        stage, request = run.tuned_stage, DONE
        if stage == PROPOSING:
            request = _propose(work, metric, space)
        elif stage == SOLVING_LINE or stage == SOLVING:
            request = _take_solution(answered, work, space)
        elif stage == TRYING or stage == EXTENDING:
            step, share = work[2][STEP], 1.0
            if answered == START and stage == TRYING and not run.has_given_curvature:
                share = allowed(metric, step, work[2][X + HERE])  # it may be all noise
            beyond = work[1][SPARE].length if stage == EXTENDING else 0.0
            request = trials.attempt(answered, work, metric, step, run.multiple, beyond, share)
            if request == DONE or (request == FAILED and stage == EXTENDING):
                request, run.tuned_stage = DONE, stage + 1
        elif stage == GRADING:
            request = _grade(answered, work, metric, space)
        elif stage == EXTENDED:
            is_lower = trial.decrease > work[1][SPARE].decrease
            if is_lower and answered != GRADIENT and trials.lacks_gradient(run, trial):
                return GRADIENT
            if not (is_lower and trials.take_gradient(work, metric)):
                copy_point(work, TRIAL, SPARE)
                run.multiple = 1.0
            _accept(work, space)
        elif stage == ENDING:
            if not may_take:
                return UNTAKEN
            if run.step_accepted:  # the metric learns the curvature that the solves saw
                bfgs.learn(work, metric, ring, space[3][: int(space[4][at.SAMPLES])])
                run.is_open = False
            iteration.take(work, metric, ring, run.step_accepted)
            request, run.tuned_stage = OBSERVE if run.is_observed else DONE, REVIEWING
        elif (
            iteration.is_uneventful(work, metric, ring, run.step_accepted, NO)
            and run.nit % iteration.PATIENCE
        ):
            run.tuned_stage = PROPOSING
            if run.step_accepted and not (
                run.may_reopen and _open(work, metric, ring, space, inverse)
            ):
                return OPEN
        else:
            return TAKEN
        if request != DONE:
            return request
        answered = START


@helper
def _open(work: Work, metric: Metric, ring: Ring, space: Space, inverse: Preconditioner) -> bool:
    """Begin a solve with the metric as its preconditioner; return whether that is definite."""
    run, free = work[0][0], work[2][FREE]
    if run.bounded:
        face.find(work, metric)
    bfgs.precondition(work, metric, ring, inverse)
    g_norm = krylov.begin(work[2][G + HERE], free, space, inverse, metric[0][0].newest)
    if 0.0 < g_norm < math.inf:
        note_opening(run, g_norm)
    return run.is_open


@helper
def note_opening(run: RunState, g_norm: float) -> None:
    run.g_norm, run.longest, run.is_open, run.openings = g_norm, 0.0, True, run.openings + 1


@helper
def _propose(work: Work, metric: Metric, space: Space) -> int:
    run = work[0][0]
    if run.g_norm == 0.0:
        return FAILED
    if run.openings != run.tuned_opening:
        run.tuned_opening, run.was_rejected, run.has_line = run.openings, False, False
        if not run.reach > 0.0:
            return FIRST_RADIUS
        run.radius = run.reach / length(metric, space[0][0])
    if run.has_line:
        _cut_line(work)
        return DONE
    # Shortening Newton's step does better than regularising it, in a crawl or with a large matrix.
    if run.was_rejected or not (crawl.is_noticed(run) or run.has_large_matrix):
        return _solve(work, space, SOLVING, run.radius, run.solve_patience)
    limit = crawl.most_products(run) if crawl.is_noticed(run) else run.solve_patience
    return _solve(work, space, SOLVING_LINE, math.inf, limit)


@helper
def _solve(work: Work, space: Space, stage: int, radius: float, limit: float) -> int:
    """Pose the request. The space in hand may already answer it."""
    run, state, gtol = work[0][0], space[4], work[0][0].tuned_gtol
    forcing, enough, progress = (
        run.forcing,
        0.5 * gtol if work[1][HERE].g_max > gtol else 0.0,
        PROGRESS,
    )
    if run.has_matrix:
        forcing = min(forcing, LARGE_MATRIX_FORCING if run.has_large_matrix else MATRIX_FORCING)
        enough, progress = 0.1 * enough, 0.0
    limit = krylov.capped(limit, run.face_size, len(space[1]))
    krylov.pose(
        state, (0.0, radius, 0.0, forcing, 0.0, math.inf, enough, progress, math.inf, limit)
    )
    run.tuned_stage, size = stage, int(state[at.SIZE])
    return DONE if size and krylov.judge(space, size) != at.GO_ON else SOLVE


@helper
def _take_solution(answered: int, work: Work, space: Space) -> int:
    basis, vectors, table, _, state = space
    run, s, is_line = work[0][0], work[2][STEP], work[0][0].tuned_stage == SOLVING_LINE
    k = krylov.definite_part(table, int(state[at.SIZE])) - 1
    # After one step was cut short, the next seldom goes much further.
    was_cut = run.step_kind == kinds.DAMPED and run.step_accepted and not crawl.is_noticed(run)
    longest = EXACT_GROWTH * run.radius if was_cut else math.inf
    if krylov.has_step(state):
        count = int(state[at.DIMENSION])
        if state[at.REPORT] == at.BY_CG:
            copy(s, vectors[at.ITERATE])
        elif count < len(basis):
            copy(s, combine(basis, table[at.SOLUTION, :count]))
        elif answered != REPLAY:
            return REPLAY
        run.step_shift, run.step_length = state[at.SHIFT], state[at.LENGTH]
        run.step_descent, run.step_decrease = state[at.DESCENT], state[at.DECREASE]
        run.step_kind = kinds.RADIUS if run.step_shift != 0.0 else kinds.NEWTON
    elif not is_line:
        return FAILED
    elif crawl.is_noticed(run) and k >= 0 and 0.0 < table[at.STEP_SQUARE, k] < math.inf:
        copy(s, vectors[at.ITERATE])  # CG's last iterate before the negative curvature
        run.step_shift, run.step_length = 0.0, math.sqrt(table[at.STEP_SQUARE, k])
        run.step_descent, run.step_decrease = (
            2.0 * table[at.CG_DECREASE, k],
            table[at.CG_DECREASE, k],
        )
        run.step_kind = kinds.DAMPED
    else:
        return _solve(work, space, SOLVING, run.radius, run.solve_patience)
    gain = face.land(work, s, run.step_length)
    run.step_descent, run.step_decrease = run.step_descent + gain, run.step_decrease + 0.5 * gain
    if state[at.SIZE] >= run.solve_patience:  # a long solve may have earned a better factor
        run.tuned_stage = PROPOSING
        return IMPROVE
    if is_line:
        copy(work[2][LINE], s)
        run.has_line, run.line_length = True, run.step_length
        run.line_descent, run.line_curvature = run.step_descent, _curvature(run)
        run.radius = min(run.step_length, longest)
        if run.radius < run.line_length:
            _cut_line(work)
    run.tuned_stage, run.multiple = TRYING, 1.0
    return DONE


@helper
def _curvature(run: RunState) -> float:
    """s·Hs."""
    return 2.0 * (run.step_descent - run.step_decrease)


@helper
def _cut_line(work: Work) -> None:
    """The step becomes the part of Newton's that is within the radius."""
    run, s, line = work[0][0], work[2][STEP], work[2][LINE]
    share = run.radius / run.line_length
    for i in range(s.size):
        s[i] = share * line[i]
    run.step_length, run.step_descent = run.radius, share * run.line_descent
    run.step_decrease = run.step_descent - 0.5 * share * share * run.line_curvature
    run.step_kind, run.tuned_stage, run.multiple = kinds.DAMPED, TRYING, 1.0


@helper
def _grade(answered: int, work: Work, metric: Metric, space: Space) -> int:
    """Reject the trial, or accept it, or try further along its step.

    Newton's step falls short of singular minima and steep walls.
    """
    run, trial = work[0][0], work[1][TRIAL]
    run.ratio = trials.ratio(trial, run.step_descent, run.step_decrease)
    is_good = run.ratio >= (ACCEPT_ALONG_LINE if run.has_line and not trial.clipped else ACCEPT)
    if is_good and answered != GRADIENT and trials.lacks_gradient(run, trial):
        return GRADIENT
    run.stretch = length(metric, work[2][STEP]) / run.step_length
    if not (is_good and trials.take_gradient(work, metric)):
        run.radius = run.step_length * shorter(-run.step_descent, _curvature(run), -trial.decrease)
        run.reach, run.was_rejected = run.radius * run.stretch, True
        run.step_accepted, run.tuned_stage = False, ENDING
        return DONE
    run.step_doubt = trials.doubt(work, space[4][at.ASYMMETRY], _curvature(run))
    end, scale = trials.end_slope(work), 1.0
    is_done = trial.g_max <= run.tuned_gtol or trial.decrease < RESOLVED * trial.rounding
    if end < STILL_STEEP * trial.slope and not (is_done or run.was_rejected):
        if not trial.clipped:
            scale = longer(trial.slope, _curvature(run), -trial.decrease, end)
        elif run.step_shift > 0.0 and end < AS_STEEP * trial.slope:
            scale = CLIPPED_EXTENSION
    if scale < LEAST_EXTENSION:
        _accept(work, space)
    else:
        copy_point(work, SPARE, TRIAL)
        run.tuned_stage, run.multiple = EXTENDING, scale
    return DONE


@helper
def _accept(work: Work, space: Space) -> None:
    run, trial = work[0][0], work[1][TRIAL]
    if run.ratio > GOOD:
        growth = EXACT_GROWTH if abs(run.ratio - 1.0) < EXACT else max(GROWTH, run.multiple)
        run.radius = max(run.radius, growth * run.step_length)
    run.reach = run.radius * run.stretch
    crawl.note(run, trial, space[4][at.SIZE])
    reduction = trial.g_length / work[1][HERE].g_length  # Eisenstat and Walker's second choice
    run.forcing, run.step_accepted, run.tuned_stage = (
        min(FORCING, 0.9 * reduction * reduction),
        True,
        ENDING,
    )
