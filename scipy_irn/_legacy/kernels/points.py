"""The run's points: what follows from a gradient, and moving from one point to the next."""

from ..._kernels.jit import Array
from .jit import helper, kernel
from .metric import FADING, Metric, grain, length
from .precision import note_value, rounding
from .state import (
    BELOW,
    GIVEN,
    HERE,
    LOWER,
    MOVE,
    POINTS,
    PROJECTED,
    TRIAL,
    UPPER,
    G,
    PointState,
    RunState,
    Work,
    X,
)
from .vectors import all_finite, copy, follow, largest, norm, project_gradient, sensitivity


@helper
def box(work: Work) -> tuple[Array, Array]:
    """The bounds, which are empty if there are none."""
    state, _, vectors = work
    n = vectors.shape[1] if state[0].bounded else 0
    return vectors[LOWER, :n], vectors[UPPER, :n]


@helper
def projected_row(run: RunState, slot: int) -> int:
    """With no bounds, the gradient is its own projection."""
    return (PROJECTED if run.bounded else G) + slot


@helper
def renew(run: RunState, point: PointState) -> None:
    """Take note that the point's x is new."""
    run.stamps += 1
    point.stamp, point.has_gradient = run.stamps, False
    point.g_error = point.sensitivity = point.grain = 0.0


@kernel
def measure(work: Work, metric: Metric, slot: int) -> None:
    """Work out what follows from the point's gradient and the metric."""
    state, points, vectors = work
    point, x, projected = points[slot], vectors[X + slot], vectors[projected_row(state[0], slot)]
    if state[0].bounded:
        project_gradient(vectors[G + slot], x, vectors[LOWER], vectors[UPPER], projected)
    point.g_max, point.g_length = largest(projected), norm(projected)
    point.sensitivity, point.x_max = sensitivity(projected, x), largest(x)
    point.grain, point.has_gradient = grain(metric, x), True


@kernel
def replace_gradient(work: Work, metric: Metric, slot: int, g: Array, error: float) -> None:
    """Give the point a better gradient, unless it has one and this is not finite."""
    _, points, vectors = work
    if all_finite(g) or not points[slot].has_gradient:
        copy(vectors[G + slot], g)
        points[slot].g_error = error
        measure(work, metric, slot)


@kernel
def copy_point(work: Work, target: int, source: int) -> None:
    state, points, vectors = work
    for row in (X, G, PROJECTED):
        if row != PROJECTED or state[0].bounded:
            copy(vectors[row + target], vectors[row + source])
    points[target] = points[source]


@kernel
def arrive(work: Work, metric: Metric) -> bool:
    """Move to the trial point. Return whether the noise in f leaves curvature to learn from it."""
    state, points, vectors = work
    run, known, gain = state[0], metric[0][0], points[HERE].f - points[TRIAL].f
    if points[HERE].f <= run.start_value < points[TRIAL].f:
        copy_point(work, BELOW, HERE)
        run.has_below = True
    error = rounding(run, points[HERE])
    if points[HERE].f <= run.lowest_f:
        run.lowest_error = error
    if len(points) > POINTS and abs(gain) > error:
        slot = POINTS + run.trail_count % (len(points) - POINTS)
        copy(vectors[slot - len(points)], vectors[X + HERE])
        points[slot].f, run.trail_count = points[HERE].f, run.trail_count + 1
    follow(vectors[X + HERE], vectors[X + TRIAL], vectors[MOVE])
    follow(vectors[G + HERE], vectors[G + TRIAL], vectors[MOVE + 1])
    if run.bounded:
        copy(vectors[PROJECTED + HERE], vectors[PROJECTED + TRIAL])
    points[HERE] = points[TRIAL]
    way = length(metric, vectors[MOVE]) if known.has_widths else points[HERE].length
    known.proven = max(way, FADING * known.proven)
    note_value(run, points[HERE].f)
    return run.scheme == GIVEN or abs(gain) > run.value_noise
