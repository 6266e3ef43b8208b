"""The tests for success that a regular minimum needs: gtol, or a Hessian that predicts f.

``hidden`` is the decrease that the gradient's error predicts by itself, in the frame beside it.
A weighing leaves that frame's Newton step in the run's STEP row.
"""

import math

import numpy as np

from ..._kernels.jit import Array
from . import precision, shapes, verdict
from .frame import become, curvature_along, newton_step
from .jit import YES, helper, kernel
from .measurement import CONJUGATE, EIGENVALUES, Measurement
from .metric import WIDTHS, X0, Metric, permitted, reach, sizes
from .points import box, projected_row
from .state import CENTRAL, FORWARD, HERE, STEP, G, PointState, RunState, Work, X
from .vectors import add_multiple, dot, fill, largest, largest_ratio, move, share_of_way
from .verdict import COURTESY_GTOL, Evidence

MOST_STEPS = 8  # on one measured Hessian
CHEAP = 0.25  # each must leave at most this share of the predicted decrease
DUE = 0.1  # of what one step can finish, as the run's own frame may predict too little
FAR_OFF = 1e-2  # of f's scale: with this much predicted, there is no need to weigh the rest
HOLDS_OVER = 0.1  # of the rise that a Hessian was checked over, for a later decrease in f
# The Hessian is checked over this many times the predicted decrease. In a curved valley of minima
# it looks definite from just off the floor, but not from so far.
CHECKED_OVER = 30.0
MOST_MEASUREMENTS = 6  # each resolves four more decades of the Hessian's spectrum
POOR_FRAME = 0.1  # an eigenvalue in the frame below this magnifies the errors of measurement
LAST_PLACES = 2.0  # a step within this many of x cannot be taken
MOST_IDLE = 2  # checks in a row, with little gained between them, before the run settles for less
AGREEMENT = 0.05  # between f's rise and the model's, as a share of one direction's
LEAST_WEIGHT, WEIGHT_RANGE, GOLDEN = 0.6, 0.3, 0.6180339887  # of the directions in a mixture
INWARD = 1e-6  # of the variables' sizes, for the value that checks the bounds
SLOW = 1e-3  # a step that leaves less of f than this is closing in on a finite minimum
RETRY = 1e-4  # of f at the last search for a minimum at infinity

UNMET, MET, NEEDS_CENTRAL = range(3)  # of gtol
EARLY, IS_DUE, HOLDS, MAY_RUN_OFF = range(4)  # what ``screen`` finds
STOP, POLISH, SEARCH = range(3)  # what ``judge`` does next


@helper
def gtol_status(run: RunState, here: PointState, gtol: float) -> int:
    """Forward differences are too biased to pass."""
    if here.g_max > gtol:
        return UNMET
    if run.scheme == FORWARD:
        return NEEDS_CENTRAL
    return MET if here.g_error <= gtol else UNMET


@helper
def may_run_off(run: RunState, here: PointState, decrease: float) -> bool:
    """Whether f is near 0, with a small gradient, and the last step's decrease was slight."""
    if not (here.g_max <= COURTESY_GTOL and here.f > SLOW * decrease):
        return False
    near = min(verdict.ESTIMATED_ZERO * precision.total_decrease(run, here), RETRY * run.run_off_f)
    return 0.0 < here.f <= near


@helper
def holds(run: RunState, here: PointState) -> bool:
    """Whether there is a measured Hessian, and f has not fallen far since."""
    return run.has_curvature and abs(run.measured_f - here.f) <= HOLDS_OVER * run.rise


@helper
def forget(run: RunState) -> None:
    run.has_curvature = run.is_earned = False
    run.newton_steps, run.predicted_before = 0, math.inf


@kernel
def predict(work: Work, frame: Metric) -> float:
    """The decrease that the frame's Newton step predicts."""
    vectors, (lower, upper) = work[2], box(work)
    return newton_step(frame[2], vectors[G + HERE], vectors[X + HERE], lower, upper, vectors[STEP])


@helper
def _weigh(
    work: Work, metric: Metric, predicted: float, hidden: float, shape: int, stalled: bool
) -> Evidence:
    state, points, vectors = work
    run, here, step, x, x0 = state[0], points[HERE], vectors[STEP], vectors[X + HERE], metric[1][X0]
    is_lost = share_of_way(step, x, x0, 0.0) <= LAST_PLACES * run.value_eps
    return Evidence(
        here.f,
        precision.total_decrease(run, here),
        precision.own_rounding(run, here),
        precision.noise_floor(run, here, hidden),
        here.g_max,
        0.0 if is_lost else max(0.0, predicted),
        stalled,
        shape,
        share_of_way(step, x, x0, 1.0),
        run.idle_checks >= MOST_IDLE,
    )


@kernel
def screen(work: Work, frame: Metric, hidden: float, decrease: float) -> int:
    """Whether it is time to measure the Hessian: the run's frame must show a minimum."""
    run, here = work[0][0], work[1][HERE]
    if holds(run, here):
        return HOLDS
    forget(run)
    if may_run_off(run, here, decrease):
        return MAY_RUN_OFF
    predicted = predict(work, frame)
    far = max(FAR_OFF * precision.spread(run, here), run.value_noise)
    if not frame[0][0].learned or predicted > far:
        return EARLY
    shape, share = (shapes.FLAT, 1.0) if run.in_doubt else (shapes.QUADRATIC, DUE)
    evidence = _weigh(work, frame, predicted, hidden, shape, False)
    is_near = evidence.predicted <= share * verdict.within_a_step(evidence, evidence.noise)
    return IS_DUE if is_near else EARLY


@kernel
def begin_check(work: Work) -> None:
    run, here = work[0][0], work[1][HERE]
    forget(run)
    is_idle = verdict.is_slight(run.checked_f - here.f, here.f, precision.total_decrease(run, here))
    run.idle_checks, run.checked_f = run.idle_checks + 1 if is_idle else 0, here.f


@kernel
def take_in(
    work: Work, frame: Metric, measured: Metric, found: Measurement, hidden: float, stalled: bool
) -> tuple[float, float]:
    """Copy a measured frame to ``measured``, and choose the rise over which f is to check it.

    If all its eigenvalues are positive and show within reach, return the least of them, up to 1,
    and what is ``unfinished``. Otherwise return zeros.
    """
    (matrices, vectors, _), run, here = found, work[0][0], work[1][HERE]
    become(measured, frame)
    run.measured_f, run.form = here.f, shapes.QUADRATIC
    # The check reads values of f, which the noise in g does not touch.
    evidence = _weigh(work, frame, predict(work, frame), 0.0, shapes.QUADRATIC, stalled)
    at_stake = min(evidence.predicted, verdict.within_a_step(evidence, evidence.noise))
    run.rise = max(0.5 * run.hessian_aim, CHECKED_OVER * at_stake)
    run.least_gain = verdict.last_chance(evidence, evidence.noise)
    limits, least = reach(frame, work[2][X + HERE], frame[1][WIDTHS]), 1.0
    for a in range(run.free_count):
        if not (vectors[EIGENVALUES, a] > 0.0 and can_reach(run, matrices[CONJUGATE, a], limits)):
            return 0.0, 0.0
        least = min(least, vectors[EIGENVALUES, a])
    return least, unfinished(work, frame, measured, hidden, YES, stalled)


@helper
def can_reach(run: RunState, direction: Array, limits: Array) -> bool:
    """Whether the model rises as far as it is checked, before a variable passes its limit."""
    return math.sqrt(2.0 * run.rise) * largest_ratio(direction, limits) <= 1.0


@kernel
def unfinished(
    work: Work, metric: Metric, measured: Metric, hidden: float, is_regular: bool, stalled: bool
) -> float:
    """The predicted decrease, if it is too large for this Hessian to see the run out; else 0."""
    shape = shapes.QUADRATIC if is_regular and not work[0][0].is_close else shapes.FLAT
    evidence = _weigh(work, metric, predict(work, measured), hidden, shape, stalled)
    is_far = evidence.predicted > verdict.within_a_step(evidence, evidence.noise)
    return evidence.predicted if is_far else 0.0


@kernel
def displace(work: Work, step: Array, scale: float) -> tuple[Array, Array]:
    """The point x + scale·step in the box, and the step as it was made."""
    x, (lower, upper) = work[2][X + HERE], box(work)
    moved, made = np.empty(x.size), np.empty(x.size)
    move(x, step, step, scale, lower, upper, moved)
    for i in range(x.size):
        made[i] = moved[i] - x[i]
    return moved, made


@helper
def mixing_weight(index: int) -> float:
    """The weights differ, so no two errors cancel. None is 0 or 1, as at the points measured."""
    return LEAST_WEIGHT + WEIGHT_RANGE * (GOLDEN * (index + 1) % 1.0)


@kernel
def mixture(work: Work, frame: Metric, directions: Array) -> tuple[Array, Array]:
    """``displace`` along a mixture of the directions, on the side that the box distorts less."""
    run, root, step = work[0][0], frame[2], np.empty(directions.shape[1])
    fill(step, 0.0)
    for a in range(len(directions)):
        weight = -mixing_weight(a) if a % 3 == 1 else mixing_weight(a)
        add_multiple(step, math.sqrt(2.0 * run.rise) * weight, directions[a])
    sign = 1.0
    if run.bounded:
        wanted = curvature_along(root, step)
        behind = curvature_along(root, displace(work, step, -1.0)[1])
        ahead = curvature_along(root, displace(work, step, 1.0)[1])
        sign = -1.0 if abs(behind - wanted) < abs(ahead - wanted) else 1.0
    return displace(work, step, sign * permitted(frame, step, 1.0))


@kernel
def agrees(
    work: Work, frame: Metric, made: Array, change: float, count: int, slope_noise: float
) -> bool:
    """Whether f's change over a mixture of ``count`` directions is the model's."""
    run, here = work[0][0], work[1][HERE]
    rise, predicted = change - dot(work[2][G + HERE], made), 0.5 * curvature_along(frame[2], made)
    error = precision.rounding(run, here) + slope_noise / 2
    allowed = AGREEMENT * max(run.rise, predicted / math.sqrt(count)) + math.sqrt(count) * error
    return abs(rise - predicted) <= allowed


@kernel
def inward_point(work: Work, metric: Metric) -> Array:
    """x, with the variables that g holds at their bounds moved inside. Empty if there are none."""
    state, _, vectors = work
    step, projected = sizes(metric, vectors[X + HERE]), vectors[projected_row(state[0], HERE)]
    for i in range(step.size):
        step[i] *= INWARD * np.sign(vectors[G + HERE, i] - projected[i])
    moved, made = displace(work, step, permitted(metric, step, 1.0))
    return moved if largest(made) > 0.0 else moved[:0]


@helper
def bounds_bind(run: RunState, here: PointState, f_inward: float) -> bool:
    return f_inward >= here.f - precision.rounding(run, here)


@kernel
def judge(work: Work, metric: Metric, measured: Metric, hidden: float, stalled: bool) -> int:
    """Judge the point by a Hessian that holds there, and say whether to take its step.

    A step is taken while it is cheap, and once success is earned only to meet scipy's gtol.
    """
    run, here = work[0][0], work[1][HERE]
    predicted = weigh_success(work, metric, measured, hidden, stalled)
    is_cheap = run.newton_steps < MOST_STEPS and predicted < CHEAP * run.predicted_before
    run.newton_steps, run.predicted_before = run.newton_steps + 1, predicted
    can_polish = here.g_error <= COURTESY_GTOL < here.g_max and CHEAP * predicted > hidden
    if not is_cheap or (run.is_earned and not can_polish):
        return STOP
    run.scheme = CENTRAL if run.scheme == FORWARD else run.scheme
    return POLISH if run.is_earned else SEARCH


@kernel
def weigh_success(
    work: Work, metric: Metric, measured: Metric, hidden: float, stalled: bool
) -> float:
    """Set whether success is earned, and return the predicted decrease."""
    run = work[0][0]
    evidence = _weigh(work, metric, predict(work, measured), hidden, run.form, stalled)
    run.is_earned, run.tolerance = verdict.is_minimum(evidence), verdict.negligible(evidence)
    run.predicted = evidence.predicted
    return evidence.predicted
