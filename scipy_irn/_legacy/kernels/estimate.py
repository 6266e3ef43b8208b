"""When a run of many variables has slowed enough for the default rule to examine it."""

import math

from . import check, precision, shapes, verdict
from .jit import helper, kernel
from .points import projected_row
from .state import HERE, STEEPEST, PointState, RunState, Work
from .vectors import count_above, keep_largest
from .verdict import COURTESY_GTOL, Evidence

# An examination is due once a step gains less than this times the negligible decrease. A secant
# step gains a small share of what is left, and a Newton step nearly all of it.
SECANT_GATE, NEWTON_GATE = 0.03, 100.0
LEAST_COURTESY, COURTESY_SHARE = 8, 0.03  # calls, or this share of them, may go to scipy's gtol
SAMPLING = 4  # steps, from one look at the slopes to the next
LAGGING = 0.1  # of its steepest slope, which a variable that has converged is far below


@helper
def calls(run: RunState) -> int:
    """The work so far, in gradients and products."""
    return run.earlier_calls + run.njev + run.nhev


@helper
def evidence(
    run: RunState, here: PointState, floor: float, predicted: float, stalled: bool
) -> Evidence:
    """For an estimate of the remaining decrease. ``floor`` is the least that f and g can show."""
    total, rounding = precision.total_decrease(run, here), precision.own_rounding(run, here)
    return Evidence(
        here.f, total, rounding, floor, here.g_max, predicted, stalled, shapes.UNMEASURED,
        math.inf, False,
    )  # fmt: skip


@kernel
def count_laggards(work: Work, floor: float) -> int:
    """How many variables have a slope above this, and are nearly as steep as they ever were."""
    return count_above(work[2][projected_row(work[0][0], HERE)], LAGGING, work[2][STEEPEST], floor)


@kernel
def screen(work: Work, floor: float, decrease: float, is_secant: bool) -> int:
    """As ``check.screen``. ``decrease`` is the last step's, or inf at the start or a stall."""
    run, here = work[0][0], work[1][HERE]
    if run.steps % SAMPLING == 0:
        keep_largest(work[2][STEEPEST], work[2][projected_row(run, HERE)])
    if check.holds(run, here):
        return check.HOLDS
    check.forget(run)
    if check.may_run_off(run, here, decrease):
        return check.MAY_RUN_OFF
    return check.IS_DUE if _has_slowed(work, floor, decrease, is_secant) else check.EARLY


@helper
def _has_slowed(work: Work, floor: float, decrease: float, is_secant: bool) -> bool:
    """Whether steps have stopped gaining, and scipy's gtol is met or too far off."""
    run, here = work[0][0], work[1][HERE]
    if decrease == math.inf or here.g_max == 0.0:
        return here.g_max <= COURTESY_GTOL
    if calls(run) < run.next_check:
        return False
    negligible = verdict.negligible(evidence(run, here, floor, math.inf, False))
    if here.g_max <= COURTESY_GTOL:
        return not is_secant or decrease <= NEWTON_GATE * negligible
    if decrease > (SECANT_GATE if is_secant else NEWTON_GATE) * negligible:
        return False
    if run.has_noisy_gradient:
        return True
    if here.g_max >= run.first_g_max or count_laggards(work, COURTESY_GTOL) > 0:
        return False
    to_go = math.log(here.g_max / COURTESY_GTOL) / math.log(run.first_g_max / here.g_max)
    return to_go * calls(run) > max(LEAST_COURTESY, COURTESY_SHARE * calls(run))
