"""What a whole step asks of the metric, for a frame and for stored pairs.

``ring`` holds the pairs and their weights, and is None for a frame. Only the version that fits it
is compiled.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numba import types
from numba.extending import overload

from ..._kernels.jit import Array
from . import check, estimate, frame, pairs, precision
from .interpolation import end_curvature
from .jit import STRICT
from .krylov import Preconditioner
from .metric import Metric
from .points import box
from .search import RESOLVED
from .state import FREE, GIVEN, HERE, MOVE, STEP, G, Work, X
from .vectors import dot

Ring: TypeAlias = Any

# Of Biggs's factor. One nearer to 1 is not applied, as exact pairs end a quadratic in n steps.
QUADRATIC, MOST_FACTOR = 0.25, 2.5


def _either(for_frame: Callable[..., Any], for_pairs: Callable[..., Any]) -> Callable[..., Any]:
    def call(work: Work, metric: Metric, ring: Ring, given: Any) -> Any:
        return (for_frame if ring is None else for_pairs)(work, metric, ring, given)

    @overload(call, jit_options=STRICT, strict=False)  # type: ignore[arg-type]
    def choose(work: Any, metric: Any, ring: Any, given: Any) -> Any:
        return for_frame if ring == types.none else for_pairs

    return call


def _frames_step(work: Work, metric: Metric, ring: Ring, given: None) -> float:
    return check.predict(work, metric)


def _pairs_step(work: Work, metric: Metric, ring: Ring, given: None) -> float:
    x, g, (lower, upper) = work[2][X + HERE], work[2][G + HERE], box(work)
    return pairs.newton_step(metric, ring[0], ring[1], g, x, lower, upper, work[2][STEP])


def _frames_update(work: Work, metric: Metric, ring: Ring, given: None) -> None:
    """A pair holds the mean curvature of a step. Biggs's factor gives that at its end instead."""
    run, here, move = work[0][0], work[1][HERE], work[2][MOVE : MOVE + 2].copy()
    if run.scheme == GIVEN and not metric[0][0].sampled and run.gain > RESOLVED * here.rounding:
        factor = end_curvature(dot(move[0], work[2][G + HERE]), run.gain, dot(move[0], move[1]))
        if abs(factor - 1.0) > QUADRATIC:
            for i in range(move.shape[1]):
                move[1, i] *= min(max(factor, 1.0 / MOST_FACTOR), MOST_FACTOR)
    frame.update_by_move(metric, move)


def _pairs_update(work: Work, metric: Metric, ring: Ring, given: None) -> None:
    pairs.remember_move(metric, ring[0], ring[1], work[2][MOVE : MOVE + 2])


def _frames_samples(work: Work, metric: Metric, ring: Ring, given: Array) -> None:
    frame.update_by_each(metric, given)


def _pairs_samples(work: Work, metric: Metric, ring: Ring, given: Array) -> None:
    pairs.remember_each(metric, ring[0], ring[1], given)


def _frames_inverse(work: Work, metric: Metric, ring: Ring, given: Preconditioner) -> None:
    frame.as_pairs(metric[2], work[2][FREE], given[1], given[2])


def _pairs_inverse(work: Work, metric: Metric, ring: Ring, given: Preconditioner) -> None:
    pairs.restrict(ring[0], ring[1], metric[1][pairs.FREE], work[2][FREE])


def _frames_screen(work: Work, metric: Metric, ring: Ring, given: bool) -> int:
    return check.screen(work, metric, work[0][0].bias, work[1][HERE].decrease)


def _pairs_screen(work: Work, metric: Metric, ring: Ring, given: bool) -> int:
    run, here = work[0][0], work[1][HERE]
    return estimate.screen(work, precision.noise_floor(run, here, run.bias), here.decrease, given)


# Put the quasi-Newton step in the STEP row, and return the decrease that it predicts.
predict = _either(_frames_step, _pairs_step)
# Take in the run's last move; or the given pairs (p, H p).
learn_move, learn = _either(_frames_update, _pairs_update), _either(_frames_samples, _pairs_samples)
# Bring the given preconditioner up to date, on the face in the FREE row.
precondition = _either(_frames_inverse, _pairs_inverse)
# Whether the default rule is due, given whether the last step was a secant step.
screen = _either(_frames_screen, _pairs_screen)
