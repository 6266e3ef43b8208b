"""What every metric knows: a size for each variable, and so how long a step is."""

import math
from typing import TypeAlias

import numpy as np

from ..._kernels.jit import Array
from .jit import helper, kernel
from .state import Scalars
from .vectors import largest, largest_ratio, norm, scaled_norm, spread_curvature

LEAST_SIZE = 1e-5  # of |x|, so that a small share of a size still changes x
GROWTH = 30.0  # of a step, over the recent ones that worked
FADING = 0.7  # of their length, from each step to the next
REACH = 10.0  # times a variable's size: as far as a probe goes without a reason
NO_EXTENT = 1e-100  # an x this small says nothing of the variables' sizes

# Rows of a metric's vectors. Each kind of metric has three more of its own.
X0 = 0
DIAGONAL = 1  # about 1 over each variable's own curvature
WIDTHS = 2  # the distances over which f changes
LIMITS = 3  # on a step
OWN, ROWS = 4, 7

# Its scalars, its vectors, and the root of a frame, which is empty in any other metric.
Metric: TypeAlias = tuple[np.ndarray, Array, Array]


class MetricState(Scalars):
    """The scalars of a metric."""

    learned: bool  # whether the curvature has the units of f
    has_widths: bool
    has_limits: bool
    proven: float  # the length of the recent steps that worked
    sampled: bool  # whether products have shown the curvature since the last move
    newest: int  # the slot of the latest pair


@helper
def is_calibrated(known: MetricState) -> bool:
    """Whether the curvature is good enough to set the steps of differences."""
    return known.learned and known.has_widths


@kernel
def calibrate(metric: Metric, curvatures: Array, widths: Array) -> None:
    state, vectors, _ = metric
    for i in range(widths.size):
        vectors[DIAGONAL, i], vectors[WIDTHS, i] = 1.0 / curvatures[i], widths[i]
    known = state[0]
    known.learned, known.has_widths, known.proven = True, True, 0.0


@helper
def _widened(metric: Metric, x: Array, widths: Array, least_share: float, factor: float) -> Array:
    """A factor times the largest of each width, a share of |x| and, in a frame, the way so far."""
    _, vectors, root = metric
    out, counts_way = np.empty(x.size), root.size > 0
    for i in range(x.size):
        way = abs(x[i] - vectors[X0, i]) if counts_way else 0.0
        out[i] = factor * max(widths[i], way, least_share * abs(x[i]))
    return out


@kernel
def sizes(metric: Metric, x: Array) -> Array:
    """For each variable, a distance over which f may change its shape. |x| is the first guess."""
    state, vectors, root = metric
    if state[0].has_widths:
        return _widened(metric, x, vectors[WIDTHS], LEAST_SIZE, 1.0)
    least, at_zero, out = 0.0, 1.0, np.empty(x.size)
    if root.size == 0:  # many variables are taken to share their units
        extent = max(largest(vectors[X0]), largest(x))
        least = at_zero = min(1.0, extent) if extent > NO_EXTENT else 1.0
    for i in range(x.size):
        out[i] = max(abs(x[i]), least) if x[i] != 0.0 else at_zero
    return out


@kernel
def reach(metric: Metric, x: Array, widths: Array) -> Array:
    """How far each variable may move in a probe. Two such moves add up to ``max_step`` at most."""
    state, vectors, _ = metric
    out = _widened(metric, x, widths, 1.0, REACH)
    for i in range(x.size if state[0].has_limits else 0):
        out[i] = min(out[i], 0.5 * vectors[LIMITS, i])
    return out


@kernel
def length(metric: Metric, v: Array) -> float:
    """A norm for steps that changes slowly from point to point."""
    state, vectors, _ = metric
    return scaled_norm(v, vectors[WIDTHS]) if state[0].has_widths else norm(v)


@kernel
def span(metric: Metric, x: Array) -> float:
    """The length of a step as long as the variables' sizes."""
    _, vectors, root = metric
    way = np.empty(x.size)
    for i in range(x.size):
        way[i] = x[i] - vectors[X0, i] if root.size else x[i]
    return max(1.0, length(metric, way))


@kernel
def permitted(metric: Metric, step: Array, scale: float) -> float:
    """The share of scale·step, at most 1, that the caller's ``max_step`` permits."""
    state, vectors, _ = metric
    if not state[0].has_limits:
        return 1.0
    return 1.0 / max(1.0, abs(scale) * largest_ratio(step, vectors[LIMITS]))


@kernel
def allowed(metric: Metric, step: Array, x: Array) -> float:
    """The share of a step, at most 1, that is within reach and not far longer than the last."""
    state, vectors, _ = metric
    known = state[0]
    excess = length(metric, step) / (GROWTH * (known.proven or span(metric, x)))
    if known.has_widths:
        excess = max(excess, largest_ratio(step, _widened(metric, x, vectors[WIDTHS], 1.0, REACH)))
    return 1.0 / excess if 1.0 < excess < math.inf else 1.0


@helper
def grain(metric: Metric, x: Array) -> float:
    """The curvature along a relative change of 1 in each variable apart; 0 if unknown."""
    state, vectors, _ = metric
    return spread_curvature(x, vectors[DIAGONAL]) if is_calibrated(state[0]) else 0.0
