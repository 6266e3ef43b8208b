"""Measuring the Hessian at the run's point, in a frame where it is near the identity."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._curvature.frame import Frame
from .._curvature.hessians import Hessians
from .._kernels.jit import Array, Indices
from .._kernels.stencil import BOTH_SIDES
from .._kernels.vectors import spread_curvature
from .._problem.choices import BATCH_BYTES
from .._problem.differences import LEEWAY
from .._problem.endings import BadProduct
from .._problem.noise import NO_NOISE
from .._problem.probe import Aim, probe
from .._problem.problem import Problem
from .._problem.returns import quietly
from .._problem.stencil import Stencil

# The least eigenvalue that can be told from 0, in a matrix with a unit diagonal.
BY_PRODUCTS, BY_DIFFERENCES = 1e-12, 1e-4
MARGIN = 10.0  # over the error of an entry, for an eigenvalue to count as resolved
GRADIENT_LEEWAY = 1e4  # of a second difference, before a step for the gradient is resized
STIFFER = 0.1  # of a variable's inverse curvature
BEST_CENTRAL = 30.0  # times the forward step, for central differences of the gradient
BINDING = 2.0  # a bound holds its variable if a step's slope is this many second differences
# Where f tends to 0, its own rounding would allow steps that the rounding of x spoils. So they are
# at least 1e-10 of x, as long as that changes f by no more than a slight share of its decrease.
CLEAR_OF_X, LOST_IN_DECREASE = 1e-20, 1e-14


class Spectrum(NamedTuple):
    """Conjugate directions of unit |curvature|, by rows, that span the variables left free.

    Their eigenvalues ascend. They are relative to the frame before, and 0 where unresolved.
    """

    directions: Array
    values: Array
    aim: float  # the second difference at which f is still a parabola, and clear of its noise
    reach: Array  # of the variables


class _Entries(NamedTuple):
    """The Hessian between some of a stencil's steps."""

    stencil: Stencil
    kept: Indices
    steps: Array
    matrix: Array
    floor: Array | float  # for its diagonal, below which an entry is no guide to scale
    resolution: float


def measure_hessian(
    problem: Problem, hessians: Hessians, frame: Frame, is_precise: bool
) -> Spectrum | None:
    """From the best derivatives at hand. The frame becomes |H|. None if that is not finite.

    Values of f also improve the point's gradient. If it ``is_precise``, differences are central.
    """
    here, precision = problem.here, problem.precision
    noise = precision.likely_noise(here.f, here.grain)
    grain = here.grain if frame is problem.metric else spread_curvature(here.x, frame.diagonal)
    least = min(CLEAR_OF_X * grain, LOST_IN_DECREASE * (precision.first_value - here.f))
    aim = max(precision.second_difference(here.f, noise), least)
    if hessians.source.is_exact:
        entries = _by_products(problem, hessians, frame, aim)
    elif problem.is_differenced:
        entries = _by_values(problem, frame, aim, noise, is_precise)
    else:
        entries = _by_gradients(problem, frame, aim, is_precise)
    stencil, kept, steps, matrix, floor, resolution = entries
    if not kept.size:
        return Spectrum(steps, np.empty(0), aim, stencil.reach)
    with quietly():
        scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), floor))
        matrix = matrix / scale / scale[:, None]
        if not np.isfinite(matrix).all():
            return None
        values, vectors, _ = lapack.dsyevd(0.5 * (matrix + matrix.T))
        sizes = np.abs(values)
        least = resolution * max(1.0, sizes[0], sizes[-1])
        values[sizes <= least] = 0.0
        sizes = np.sqrt(np.maximum(sizes, least))[:, None]
        directions, image = vectors.T / sizes / scale @ steps, vectors.T * sizes * scale
    if kept.size < problem.n:  # the other directions keep their unit curvature
        whole, steps = np.eye(problem.n), stencil.directions.copy()
        whole[np.ix_(kept, kept)], steps[kept] = image, entries.steps
        image = whole
    stiffer = STIFFER * frame.diagonal
    if not frame.adopt(steps, stencil.pivots, image):
        return None
    if (frame.diagonal < stiffer).any():  # the rounding of x then changes f by more
        problem.renew()
    return Spectrum(directions, values, aim, stencil.reach)


def _stencil(problem: Problem, frame: Frame, length: float) -> Stencil:
    x, box = problem.here.x, problem.box
    return Stencil(x, box, frame.reach(x), *frame.directions(x, box, length), length)


def _by_products(problem: Problem, hessians: Hessians, frame: Frame, aim: float) -> _Entries:
    """A second difference counts as at least the faintest that would show within reach.

    Else the frame could stretch along a flat direction until rounding in H swamped the rest.
    """
    stencil, product = _stencil(problem, frame, math.sqrt(aim)), hessians.source.at(problem.here)
    with quietly():
        steps = stencil.directions * stencil.lengths[:, None]  # not rounded to the grid of x
    images = np.array([product(step) for step in steps])
    with quietly():
        matrix = steps @ images.T
        kept = _kept(problem, stencil, steps @ problem.here.g, matrix.diagonal(), 0.0)
        steps, matrix = steps[kept], matrix[kept][:, kept]
        floor = np.maximum(aim * np.abs(steps / stencil.reach).max(axis=1) ** 2, 1e-300)
    if not np.isfinite(matrix).all():
        raise BadProduct
    return _Entries(stencil, kept, steps, matrix, floor, BY_PRODUCTS)


def _by_gradients(problem: Problem, frame: Frame, aim: float, is_precise: bool) -> _Entries:
    """Each entry is read twice. The shorter step magnifies the noise in g less, and weighs more."""
    here, n, accuracy = problem.here, problem.n, problem.gradient_accuracy
    length = problem.gradient_step(here) * (BEST_CENTRAL if is_precise else 1.0)
    stencil, images, square = _stencil(problem, frame, length), np.empty((n, n)), length * length

    def read(chosen: Indices) -> tuple[Array, Array]:
        labels = np.append(chosen, chosen + n) if is_precise else chosen
        gradients = problem.gradients_at(stencil.places(labels), here)
        with quietly():
            changes, steps = gradients - here.g, stencil.steps[chosen]
            if is_precise:  # of second order, from both sides or from two points on one
                far = stencil.far[chosen, None]
                changes = 0.5 * (far * far * changes[: chosen.size] - changes[chosen.size :])
            images[chosen] = changes
            return np.zeros(chosen.size), (steps * changes).sum(axis=1)

    aims = square / GRADIENT_LEEWAY, square, square * GRADIENT_LEEWAY, math.inf
    seconds, steps, kept = probe(read, stencil, Aim(*aims)).seconds, stencil.steps, stencil.every
    is_clean = problem.precision.noise is NO_NOISE
    noise = 0.0 if is_clean else problem.precision.noise_length(here, frame) / length
    resolution = max(BY_DIFFERENCES, MARGIN * math.sqrt(accuracy), 2.0 * noise)
    with quietly():
        if problem.bounded:  # a bound is judged over the steps that values of f would take
            slopes = steps @ here.g * length / math.sqrt(aim)
            kept = _kept(problem, stencil, slopes, seconds, length / LEEWAY)
            steps, images = steps[kept], images[kept]
        spans = (steps / frame.diagonal * steps).sum(axis=1)
        matrix = steps @ images.T * (2.0 * spans / (spans + spans[:, None]))
        # Along a flat direction, what is left of the terms that cancel is rounding.
        floor = np.maximum(square / LEEWAY, accuracy / resolution * spans)
    return _Entries(stencil, kept, steps, matrix, floor, resolution)


def _by_values(
    problem: Problem, frame: Frame, aim: float, noise: float, is_precise: bool
) -> _Entries:
    """A parabola along each direction, and a value at the sum of each two steps.

    It is taken behind x too, if both directions have a far side and the near one is not enough.
    """
    stencil, (slopes, seconds, _), _ = problem.differences.parabolas(
        *problem.here[:2], frame, aim, noise
    )
    problem.renew(*problem.differences.from_slopes(stencil, slopes, problem.here.f))
    shortest = math.sqrt(aim / LEEWAY)
    kept = _kept(problem, stencil, slopes, seconds, shortest) if problem.bounded else stencil.every
    steps, slopes, seconds = stencil.steps[kept], slopes[kept], seconds[kept]
    a, b = np.nonzero(kept[:, None] < kept)
    with quietly():
        slope, own = slopes[a] + slopes[b], 0.5 * (seconds[a] + seconds[b])
        expected = own + slope
    entries = _at_sums(problem, steps, a, b, expected)
    if is_precise or not np.isfinite(entries).all():
        is_centred = stencil.far[kept] == BOTH_SIDES
        due = np.flatnonzero(is_centred[a] & is_centred[b] & (is_precise | ~np.isfinite(entries)))
        with quietly():
            expected = (own - slope)[due]
        both = np.array([entries[due], _at_sums(problem, -steps, a[due], b[due], expected)])
        with quietly():
            entries[due] = np.where(np.isfinite(both), both, both[::-1]).mean(axis=0)
    matrix = np.diag(seconds)
    matrix[a, b] = matrix[b, a] = entries
    resolution = max(BY_DIFFERENCES, MARGIN * math.sqrt(kept.size) * noise / aim)
    return _Entries(stencil, kept, steps, matrix, aim / 3.0, resolution)


def _at_sums(problem: Problem, steps: Array, a: Indices, b: Indices, expected: Array) -> Array:
    """The change in f at each sum of two steps, beyond what is expected."""
    (x, f), changes = problem.here[:2], []
    count = BATCH_BYTES // (4 * x.nbytes) if problem.choices.workers else 2 * x.size
    for first in range(0, a.size, count):
        some = slice(first, first + count)
        points = x + (steps[a[some]] + steps[b[some]])
        points = problem.box.clip(points) if problem.bounded else points
        changes += problem.functions.changes(points, f, problem.choices.workers)
    with quietly():
        return changes - expected


def _kept(
    problem: Problem, stencil: Stencil, slopes: Array, seconds: Array, shortest: float
) -> Indices:
    """The directions with room to be measured, less those that f rises along from a bound."""
    if not problem.bounded:
        return stencil.every
    below, above = (room[stencil.pivots] for room in problem.box.room(stencil.x))
    with quietly():
        is_held = (slopes > BINDING * np.abs(seconds)) & (np.minimum(below, above) <= 0.0)
    is_cramped = (stencil.cramped > 0.0) & (np.abs(stencil.lengths) <= shortest)
    return np.flatnonzero(~(is_held | is_cramped))
