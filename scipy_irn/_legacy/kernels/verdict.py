"""The default rule, as pure functions of the evidence. Nothing here has the units of x."""

import math
from typing import NamedTuple

from . import shapes
from .jit import helper

COURTESY_GTOL = 1e-5  # scipy's default: it has units, so no run fails for missing it

# Shares of f, or of its total decrease if that is less, that do not matter. A measured Hessian
# makes the last digits cheap. An estimate is used where they are dear.
MEASURED_SHARE, ESTIMATED_SHARE = 1e-10, 2e-8
NEARLY_THERE = 1e3  # times the tolerance; one step on a measured Hessian then ends the run
SHOWING = 100.0  # times the tolerance: the change in f that a check of the model aims at
NEARLY_NOISE = 10.0  # the same, times a tolerance that the noise has set
SLIGHT = 10.0  # times the tolerance, as a gain from one measurement to the next
STALLED_NOISES = 3.0  # likewise, times the floor that the noise sets
STALLED_ROUNDINGS = 10.0  # a gain of fewer roundings than this is too small for a line search

# Where f tends to 0 it has no scale of its own, and only the start can give one.
MEASURED_ZERO, NEARLY_ZERO, ESTIMATED_ZERO = 1e-22, 1e-10, 1e-10  # of the total decrease
ESTIMATED_CEILING = 1e-7  # an estimate does not know the step, so a huge f(x0) excuses no more
# Limits on ``relative_step``. Newton's method converges fast at a regular minimum, so more can be
# asked there.
SETTLED, SETTLED_REGULAR = 1e-4, 1e-8
VANISHING = 1e-2  # of f; with a smaller predicted decrease, its minimum is not 0
UNDERFLOW = 1e-60  # a minimum at infinity never settles


class Evidence(NamedTuple):
    """What is known at one point. Unless it says otherwise, it is in the units of f."""

    f: float
    total_decrease: float  # since x0
    rounding: float
    noise: float  # the least decrease that a measured noise lets f and g show
    g_max: float
    predicted: float  # the decrease that the model still predicts
    stalled: bool = False  # no step along the model's direction lowered f
    shape: int = shapes.UNMEASURED
    relative_step: float = math.inf  # the model's: max over i of |s_i| / |x_i - x0_i|
    exhausted: bool = False  # going on from one irregular Hessian to the next has stopped paying


@helper
def has_vanished(evidence: Evidence, stalled: bool) -> bool:
    """Whether f is on its way to 0, and near enough. A large decrease is not enough by itself."""
    size = abs(evidence.f)
    if evidence.shape == shapes.UNMEASURED:
        return size <= _estimated_zero(evidence)
    if size > MEASURED_ZERO * evidence.total_decrease:
        is_irregular = evidence.exhausted and evidence.shape != shapes.QUADRATIC
        return is_irregular and size <= _estimated_zero(evidence)
    last = stalled or evidence.exhausted
    settled = SETTLED_REGULAR if evidence.shape == shapes.QUADRATIC and not last else SETTLED
    over = evidence.relative_step <= settled and (last or evidence.predicted >= VANISHING * size)
    return size <= UNDERFLOW or (over and evidence.g_max <= COURTESY_GTOL)


@helper
def _estimated_zero(evidence: Evidence) -> float:
    return min(ESTIMATED_ZERO * evidence.total_decrease, ESTIMATED_CEILING)


@helper
def negligible(evidence: Evidence) -> float:
    """The largest decrease that is not worth making."""
    return _negligible(evidence, evidence.noise, evidence.stalled)


@helper
def last_chance(evidence: Evidence, noise: float) -> float:
    """The same at a stall, with this noise."""
    return _negligible(evidence, noise, True)


@helper
def _negligible(evidence: Evidence, noise: float, stalled: bool) -> float:
    measured = evidence.shape != shapes.UNMEASURED
    last = max(STALLED_ROUNDINGS * evidence.rounding, STALLED_NOISES * noise)
    floor = last if stalled or evidence.exhausted else max(evidence.rounding, noise)
    if has_vanished(evidence, stalled):
        if measured:
            return max(floor, abs(evidence.f) / VANISHING)
        return max(floor, _estimated_zero(evidence))
    if measured and evidence.shape != shapes.QUADRATIC and not evidence.exhausted:
        return last  # the model does not bound the decrease
    share = MEASURED_SHARE if measured else ESTIMATED_SHARE
    return max(floor, share * min(abs(evidence.f), evidence.total_decrease))


@helper
def is_slight(gain: float, f: float, total: float) -> bool:
    """Whether a stretch of the run gained too little to be worth repeating."""
    near_zero = abs(f) <= MEASURED_ZERO * total
    if abs(f) <= NEARLY_ZERO * total and gain <= abs(f):  # it has not even halved
        return True
    return gain <= (abs(f) if near_zero else MEASURED_SHARE * min(abs(f), total)) * SLIGHT


@helper
def within_a_step(evidence: Evidence, noise: float) -> float:
    """The largest decrease that Newton steps can finish off, with no new Hessian."""
    if evidence.shape != shapes.QUADRATIC:
        return _negligible(evidence, noise, evidence.stalled)
    size = abs(evidence.f)
    closing_in = size <= NEARLY_ZERO * evidence.total_decrease and evidence.relative_step <= SETTLED
    quiet = _negligible(evidence, 0.0, evidence.stalled)
    return max(NEARLY_THERE * quiet, NEARLY_NOISE * noise, size / VANISHING if closing_in else 0.0)


@helper
def is_minimum(evidence: Evidence) -> bool:
    return evidence.shape != shapes.ROUGH and evidence.predicted <= negligible(evidence)
