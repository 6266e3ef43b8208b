"""Many runs side by side, each in a *lane* with arrays of its own.

A lane calls the same kernels, in the same order, as the solver's parts do when nothing is amiss.
It makes no decision of its own. At the first sign of trouble it gives its row up to ``minimize``.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._kernels.jit import Array
from . import (
    calibration,
    check,
    differences,
    face,
    iteration,
    measurement,
    precision,
    progress,
    scales,
    search,
    secant,
)
from . import frame as frames
from .jit import NO, YES, helper, kernel
from .measurement import CONJUGATE, Measurement
from .metric import X0, Metric
from .points import arrive, measure, renew, replace_gradient
from .state import (
    CENTRAL,
    DONE,
    FAILED,
    GIVEN,
    GRADIENT,
    HERE,
    MOVE,
    NOISE_TEST,
    PROBE_GRADIENTS,
    PROBE_VALUES,
    SINGLE_EPS,
    START,
    STEP,
    TRIAL,
    VALUE,
    G,
    Probes,
    Scalars,
    Work,
    X,
)
from .stencil import Stencil
from .trial import attempt, lacks_gradient, take_gradient
from .vectors import all_finite, copy, fill, largest

# Stages of the opening, of an iteration, and of the final check.
STARTING, TESTING_DIGITS, FIRST_GRADIENT, SCALING, SCALED = range(5)
WATCHING, REVIEWING, SECANT_SEARCH, TAKING = range(5, 9)
MEASURING, NEWTON_SEARCH, MIXING, BINDING, JUDGING, POLISHING, POLISHED = range(9, 16)
SOLVED = -2  # an ending; with FAILED, the row is given up
ZERO: Any = np.intp(0)  # no literal, for the same reason as YES

Stacked: TypeAlias = Any  # a tuple of three arrays, each with a leading axis for the lane
_BYTE = np.dtype([("first", np.uint8, (1,))])


class Lane(Scalars):
    """Where a lane is with its row."""

    row: int = -1  # if it has none
    stage: int
    request: int
    slot: int  # of the point that VALUE or GRADIENT is about
    is_differencing: bool
    count: int  # of probes, at which the caller is to evaluate
    wants_gradients: bool
    has_failed: bool  # set by the caller, if the user's function raised
    measurements: int
    least: float  # eigenvalue
    is_fresh: bool  # whether the Hessian was measured at this point


class Settings(Scalars):
    """What all the rows share."""

    may_assume: bool  # that the variables share their units
    maxfun: float
    next_row: int


@kernel
def advance(
    lanes: np.ndarray,
    shared: np.ndarray,
    stacks: tuple[Stacked, ...],
    scaling: Array,
    given: Array,
    starts: Array,
    results: tuple[np.ndarray, ...],
) -> bool:
    """Take each lane as far as its next evaluations; return whether any has some.

    ``stacks`` are of the work, the frame, the measured frame, the probes, the measurement and three
    stencils. They have one lane more, which holds a run that has not started.
    """
    settings, is_busy = shared[0], False
    a, b, c, d, e, f, g, h = stacks
    stacks = _lent(a), _lent(b), _lent(c), _lent(d), _lent(e), _lent(f), _lent(g), _lent(h)
    for k in range(len(lanes)):
        lane, work, frame = lanes[k], _of(stacks[0], k), _of(stacks[1], k)
        probes = _of(stacks[3], k)
        while lane.row >= 0 or settings.next_row < len(starts):
            if lane.row < 0:
                _reset(lane, work, frame, _of(stacks[0], -1), _of(stacks[1], -1), starts, settings)
            answered, request = lane.request, _take_answer(lane, work, probes, settings)
            while request == DONE:
                if lane.is_differencing:
                    parts = (
                        _of(stacks[5], k),
                        _of(stacks[6], k),
                        probes,
                        given,
                        lane.slot,
                        lane.slot,
                    )
                    request = max(differences.estimate(answered, work, frame, *parts), FAILED)
                elif lane.stage <= SCALED:
                    scratch = _of(stacks[7], k), _of(stacks[6], k), probes, given, scaling[k]
                    request = _open(answered, lane, settings, work, frame, scratch)
                elif lane.stage <= TAKING:
                    request = _iterate(answered, lane, work, frame)
                else:
                    measured, found = _of(stacks[2], k), _of(stacks[4], k)
                    request = _check(
                        answered, lane, work, frame, measured, _of(stacks[5], k), probes, found
                    )
                answered = GRADIENT if lane.is_differencing else START
                lane.is_differencing = lane.is_differencing and request != DONE
                if request == GRADIENT and work[0][0].scheme != GIVEN:
                    lane.is_differencing, request = True, DONE
            if request > DONE and request != NOISE_TEST:
                _ask(request, lane, work, probes)
                is_busy = True
                break
            if request == SOLVED:
                _write(lane, work, frame, _of(stacks[2], k), results)
            lane.row = -1
    return is_busy


@helper
def _lent(stacked: Stacked) -> Stacked:
    return _uncounted(stacked[0]), _uncounted(stacked[1]), _uncounted(stacked[2])


@helper
def _uncounted(array: Any) -> Any:
    """A view of the whole array, which must not outlive it.

    numba counts the references to an array atomically, at each slice and each call. On Intel
    processors that took most of a batch's time. It counts none to a view of a record's field.
    """
    first = array.reshape(-1).view(_BYTE)[0]["first"]
    every = np.ascontiguousarray(as_strided(first, (array.size * array.itemsize,), (1,)))
    return every.view(array.dtype).reshape(array.shape)


@helper
def _of(stacked: Stacked, k: int) -> Any:
    return stacked[0][k], stacked[1][k], stacked[2][k]


@helper
def _reset(
    lane: Lane,
    work: Work,
    frame: Metric,
    new_work: Work,
    new_frame: Metric,
    starts: Array,
    settings: Settings,
) -> None:
    (state, points, _), (known, vectors, root) = new_work, new_frame
    work[0][0], work[1][HERE], frame[0][0] = state[0], points[HERE], known[0]
    frames.copy_rows(frame[1], vectors)
    frames.copy_rows(frame[2], root)
    lane.row, settings.next_row = settings.next_row, settings.next_row + 1
    copy(frame[1][X0], starts[lane.row])
    copy(work[2][X + HERE], starts[lane.row])
    lane.stage, lane.request, lane.slot, lane.is_differencing = STARTING, START, HERE, False
    lane.count = 0
    lane.has_failed = not all_finite(starts[lane.row])


@helper
def _ask(request: int, lane: Lane, work: Work, probes: Probes) -> None:
    """Every request becomes a count of probes."""
    run, is_of_point = work[0][0], request == VALUE or request == GRADIENT
    if is_of_point:
        copy(probes[0][0], work[2][X + lane.slot])
    lane.request, lane.count = request, 1 if is_of_point else run.probe_count
    lane.wants_gradients = request == GRADIENT or request == PROBE_GRADIENTS
    lane.wants_gradients |= request == VALUE and run.combined


@helper
def _take_answer(lane: Lane, work: Work, probes: Probes, settings: Settings) -> int:
    """Count the calls, and note how many digits they gave."""
    run, (places, values, _) = work[0][0], probes
    has_values = run.combined or not lane.wants_gradients
    run.nfev += lane.count if has_values else 0
    run.njev += lane.count if run.combined or lane.wants_gradients else 0
    for k in range(lane.count):
        if has_values and run.value_eps == SINGLE_EPS:
            run.value_eps = precision.eps_of(values[k])
        if lane.wants_gradients and run.combined and not math.isfinite(values[k]):
            fill(places[k], math.nan)
        elif lane.wants_gradients and run.gradient_eps == SINGLE_EPS:
            run.gradient_eps = precision.eps_of_all(places[k])
    if lane.request == VALUE:
        work[1][lane.slot].f = values[0]
    if lane.wants_gradients and (lane.request == VALUE or lane.request == GRADIENT):
        copy(work[2][G + lane.slot], places[0])
    return FAILED if lane.has_failed or run.nfev > settings.maxfun else DONE


@helper
def _probe(work: Work, probes: Probes, x: Array) -> int:
    copy(probes[0][0], x)
    work[0][0].probe_count = 1
    return PROBE_VALUES


@helper
def _go(lane: Lane, stage: int) -> int:
    lane.stage = stage
    return DONE


@helper
def _open(
    answered: int, lane: Lane, settings: Settings, work: Work, frame: Metric, scratch: Any
) -> int:
    """As ``Opening``."""
    run, here, (far, near, probes, given, found) = work[0][0], work[1][HERE], scratch
    if lane.stage == STARTING:
        renew(run, here)
        lane.stage = TESTING_DIGITS
        return VALUE
    if lane.stage == TESTING_DIGITS:
        if answered == VALUE:
            run.start_value = here.f
            precision.note_value(run, here.f)
            if not math.isfinite(here.f):
                return FAILED
            if run.scheme != GIVEN and run.value_eps == SINGLE_EPS:
                return _probe(work, probes, differences.untidy_point(work, frame))
        lane.stage = FIRST_GRADIENT
        return DONE if run.combined else GRADIENT
    if lane.stage == FIRST_GRADIENT:
        measure(work, frame, HERE)
        if not here.g_length < math.inf:
            return FAILED
        is_assumed = settings.may_assume and scales.can_assume(work, frame, run.gtol)
        return _go(lane, SCALED if is_assumed else SCALING)
    if lane.stage == SCALED:
        progress.begin(work, frame)
        return _go(lane, REVIEWING)
    curvatures = found[scales.CURVATURES]
    request = scales.probe(answered, work, frame, far, near, probes, given, found)
    if request != DONE:
        return max(request, FAILED)
    x, g, accuracy = work[2][X + HERE], work[2][G + HERE], precision.gradient_accuracy(run)
    if largest(calibration.doubtful(curvatures, abs(here.f), x, g, accuracy)) > 0.0:
        return FAILED
    calibration.scales(curvatures, abs(here.f), found[scales.SIZES])
    frames.calibrate(frame, curvatures, found[scales.SIZES])
    lane.stage = SCALED
    if run.scheme == CENTRAL:
        return GRADIENT
    replace_gradient(work, frame, HERE, found[scales.SLOPES], here.g_error)
    return DONE


@helper
def _iterate(answered: int, lane: Lane, work: Work, frame: Metric) -> int:
    """As ``Run``, with ``Secant`` under the ``Watchdog``."""
    run, here = work[0][0], work[1][HERE]
    may_step = run.nit < run.maxiter and run.unproductive < iteration.PATIENCE
    if lane.stage == SECANT_SEARCH:
        if answered == START and not (may_step and secant.is_in_window(run, here)):
            return FAILED
        lane.slot, request = TRIAL, secant.advance(answered, work, frame, None, YES)
        return _go(lane, WATCHING) if request == iteration.TAKEN else max(request, FAILED)
    if lane.stage == TAKING:
        if arrive(work, frame):
            frames.update_by_move(frame, work[2][MOVE : MOVE + 2])
        run.nit += 1
        run.sign = progress.watch(ZERO, work, YES, here.length, ZERO)
        return _go(lane, WATCHING) if may_step else FAILED
    lane.slot = HERE
    if lane.stage == WATCHING:
        if run.sign != progress.BY_FORWARD:
            return _go(lane, REVIEWING) if run.sign == DONE else FAILED
        if answered == START and progress.outruns_differences(
            work, frame, check.predict(work, frame)
        ):
            run.scheme = CENTRAL
            secant.restart(run)
            return GRADIENT
        run.sign = progress.watch(run.sign, work, YES, here.length, ZERO)
        return DONE
    if progress.has_diverged(run, here):
        return FAILED
    if run.gtol >= 0.0:
        status = check.gtol_status(run, here, run.gtol)
        if status == check.NEEDS_CENTRAL:
            run.scheme = CENTRAL
            return GRADIENT
        return SOLVED if status == check.MET else _go(lane, SECANT_SEARCH)
    found = check.screen(work, frame, 0.0, here.decrease if run.nit else math.inf)
    if found == check.MAY_RUN_OFF:
        return FAILED
    if found == check.EARLY:
        return _go(lane, SECANT_SEARCH)
    lane.is_fresh = False
    return _go(lane, JUDGING) if found == check.HOLDS else _start_check(lane, work)


@helper
def _start_check(lane: Lane, work: Work) -> int:
    check.begin_check(work)
    lane.measurements, lane.is_fresh = 0, True
    return _go(lane, MEASURING)


@helper
def _check(
    answered: int,
    lane: Lane,
    work: Work,
    frame: Metric,
    measured: Metric,
    stencil: Stencil,
    probes: Probes,
    found: Measurement,
) -> int:
    """As ``MeasuredHessian`` and ``Decrement``, for a regular Hessian."""
    run, here, trial = work[0][0], work[1][HERE], work[1][TRIAL]
    lane.slot = TRIAL
    if run.is_close:
        return FAILED
    if lane.stage == MEASURING:
        parts = work, frame, frame, stencil, probes, found
        if run.scheme == GIVEN:
            request = measurement.by_gradients(answered, *parts, (0.0, 0.0))
        else:
            request = measurement.by_values(answered, *parts, YES)
        if request != DONE:
            return request
        if not measurement.adopt(work, frame, frame, stencil, found):
            return FAILED
        lane.least, unfinished = check.take_in(work, frame, measured, found, 0.0, NO)
        if lane.least == 0.0:
            return FAILED
        lane.measurements += 1
        return _go(lane, NEWTON_SEARCH if unfinished else MIXING if run.free_count else BINDING)
    if lane.stage == NEWTON_SEARCH:
        request = search.search(answered, work, frame, search.FLATTER, NO)
        if request > DONE or request == search.ALARMED:
            return max(request, FAILED)
        if request == DONE and here.f - trial.f > precision.rounding(run, here):
            return _go(lane, TAKING)
        if run.has_curvature:
            check.weigh_success(work, frame, measured, 0.0, YES)
        return SOLVED if run.is_earned else FAILED
    if lane.stage == MIXING:
        x, made = check.mixture(work, frame, found[0][CONJUGATE, : run.free_count])
        if answered == START:
            return _probe(work, probes, x) if largest(made) > 0.0 else FAILED
        if check.agrees(work, frame, made, probes[1][0] - here.f, run.free_count, 0.0):
            return _go(lane, BINDING)
        may_repeat = lane.least < check.POOR_FRAME and lane.measurements < check.MOST_MEASUREMENTS
        return _go(lane, MEASURING) if may_repeat else FAILED
    if lane.stage == BINDING:
        if answered == START and run.bounded:
            x = check.inward_point(work, frame)
            if x.size:
                return _probe(work, probes, x)
        if answered != START and not check.bounds_bind(run, here, probes[1][0]):
            return FAILED
        run.has_curvature = True
        return _go(lane, JUDGING)
    if lane.stage == JUDGING:
        action = check.judge(work, frame, measured, 0.0, NO)
        if action != check.STOP:
            return _go(lane, POLISHING if action == check.POLISH else NEWTON_SEARCH)
        if run.is_earned:
            return SOLVED
        return _go(lane, SECANT_SEARCH) if lane.is_fresh else _start_check(lane, work)
    if lane.stage == POLISHED:
        return _go(lane, TAKING) if take_gradient(work, frame) else SOLVED
    request = attempt(answered, work, frame, work[2][STEP], 1.0, 0.0, 1.0)
    if request > DONE:
        return request
    if not trial.decrease > 0.0:
        return SOLVED
    lane.stage = POLISHED
    return GRADIENT if lacks_gradient(run, trial) else DONE


@helper
def _write(lane: Lane, work: Work, frame: Metric, measured: Metric, results: Any) -> None:
    """A row whose Hessian leaves out a variable that is not at a bound is given up."""
    x, jac, fun, hess_inv, nit, nfev, njev, is_measured, is_solved = results
    run, here, row = work[0][0], work[1][HERE], lane.row
    is_measured[row] = check.holds(run, here)
    copy(x[row], work[2][X + HERE])
    copy(jac[row], work[2][G + HERE])
    root = measured[2] if is_measured[row] else frame[2]
    frames.copy_rows(hess_inv[row], frames.inverse(root, face.exact(work))[2])
    fun[row], nit[row], nfev[row], njev[row] = (
        here.f,
        run.nit,
        run.nfev,
        run.njev,
    )
    is_solved[row] = run.is_whole or not is_measured[row]
