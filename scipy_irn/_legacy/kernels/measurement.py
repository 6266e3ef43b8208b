"""Measuring the Hessian at the run's point, in a frame where it is near the identity.

A measurement leaves ``free_count`` conjugate directions, each of unit length in the frame that it
gave. Their eigenvalues are relative to the frame before, and 0 where unresolved.
"""

import math
from typing import TypeAlias

import numpy as np

from ..._kernels.jit import Array, Indices
from . import frame as frames
from . import hessian, precision
from . import probes as reading
from . import stencil as at
from .differences import LEEWAY, second_diff_window
from .jit import helper, kernel
from .metric import DIAGONAL, WIDTHS, Metric, reach
from .points import box, measure, replace_gradient
from .state import DONE, FAILED, HERE, PROBE_GRADIENTS, PROBE_VALUES, START, G, Probes, Work, X
from .stencil import DIRECTIONS, OFFSETS, Stencil, Window
from .vectors import largest_ratio

# The least eigenvalue that can be told from 0, in a matrix with a unit diagonal.
BY_PRODUCTS, BY_DIFFERENCES = 1e-12, 1e-4
MARGIN = 10.0  # over the error of an entry, for an eigenvalue to count as resolved
REUSABLE = 10.0  # how far the aim of a central gradient may be from ours, for its values to serve
GRADIENT_LEEWAY = 1e4  # of a second difference, before a step for the gradient is resized
BEST_CENTRAL = 30.0  # times the forward step, for central differences of the gradient

JACOBI_UP_TO = 32  # directions; beyond this LAPACK is faster, and is left to the caller

# Its n×n matrices, its vectors, and the stencil's directions that no bound holds.
Measurement: TypeAlias = tuple[Array, Array, Indices]
CONJUGATE, MATRIX, IMAGES, EIGENVECTORS, MATRICES = range(5)  # MATRIX is over the kept offsets
AHEAD, BEHIND = IMAGES, EIGENVECTORS  # the changes in f at each pair of offsets, until it is formed
EIGENVALUES, SCALE, VECTORS = range(3)
PARABOLAS, PAIRS_AHEAD, PAIRS_BEHIND = range(3)  # stages, by values


def new(n: int) -> Measurement:
    return np.empty((MATRICES, n, n)), np.empty((VECTORS, n)), np.empty(n, dtype=np.intp)


@helper
def _set_aim(work: Work, metric: Metric) -> bool:
    """Return whether the run's stencil holds parabolas that will serve. It is theirs no more."""
    run, here = work[0][0], work[1][HERE]
    run.hessian_noise = precision.likely_noise(work, metric, HERE)
    run.hessian_aim = aim = precision.second_difference(run, here, run.hessian_noise)
    is_current, run.parabolas_at = run.parabolas_at == here.stamp, 0
    return is_current and aim / REUSABLE <= run.aim <= aim * REUSABLE


@kernel
def begin_products(work: Work, metric: Metric, frame: Metric, stencil: Stencil) -> None:
    """Set the offsets, with no rounding to the grid of x. IMAGES is to get H times each."""
    (table, lines, _), run = stencil, work[0][0]
    _set_aim(work, metric)
    reading.align(work, HERE, stencil, frame, math.sqrt(run.hessian_aim))
    reading.fit(work, HERE, stencil)
    for j in range(lines.shape[1]):
        for k in range(lines.shape[2]):
            lines[OFFSETS, j, k] = lines[DIRECTIONS, j, k] * table[at.LENGTH, j]


@kernel
def keep_products(work: Work, stencil: Stencil, found: Measurement) -> None:
    """Choose the directions over which MATRIX is then to be formed."""
    hessian.read_images(stencil[1][OFFSETS], found[0][IMAGES], work[2][G + HERE], stencil[0])
    _keep(work, stencil, found, 0.0, 1.0)


@kernel
def end_products(work: Work, frame: Metric, stencil: Stencil, found: Measurement) -> int:
    """A second difference counts as at least the faintest that would show within reach.

    Else the frame could stretch along a flat direction until rounding in H swamped the rest.
    """
    (_, vectors, kept), run = found, work[0][0]
    limits = reach(frame, work[2][X + HERE], frame[1][WIDTHS])
    for a in range(run.free_count):
        share = largest_ratio(stencil[1][OFFSETS, kept[a]], limits)
        vectors[SCALE, a] = share * share
    return _balance(work, found, 1e-300, run.hessian_aim, BY_PRODUCTS)


@kernel
def by_gradients(
    answered: int,
    work: Work,
    metric: Metric,
    frame: Metric,
    stencil: Stencil,
    probes: Probes,
    found: Measurement,
    noise_lengths: tuple[float, float],
) -> int:
    """Job: form the balanced matrix from differences of the gradient. It fails if not finite.

    ``noise_lengths`` are the lengths of the gradient's noise, in the run's metric and in the frame.
    """
    (table, lines, _), (matrices, vectors, kept), (gradients, _, labels) = stencil, found, probes
    run, g, images = work[0][0], work[2][G + HERE], matrices[IMAGES]
    if answered == START:
        _set_aim(work, metric)
        run.hessian_step = precision.gradient_step(work, metric, HERE, noise_lengths[0])
        run.hessian_step *= BEST_CENTRAL if run.precise else 1.0
        run.hessian_accuracy = precision.gradient_accuracy(run)
        reading.align(work, HERE, stencil, frame, run.hessian_step)
        at.clear(images)
    length, accuracy = run.hessian_step, run.hessian_accuracy
    second_diff = length * length
    window = Window(
        second_diff / GRADIENT_LEEWAY, second_diff, second_diff * GRADIENT_LEEWAY, math.inf
    )
    for k in range(0 if answered == START else run.probe_count):
        j = labels[k] % g.size
        ratio = 1.0 if labels[k] == j else table[at.RATIO, j]
        hessian.take_change(images[j], gradients[k], g, ratio)
    is_mid_round = answered != START
    while is_mid_round or reading.next_round(work, HERE, stencil, window):
        if reading.post(work, HERE, stencil, probes, 2 if run.precise else 1):
            return PROBE_GRADIENTS
        hessian.read_images(lines[OFFSETS], images, g, table)
        is_mid_round = False
    _keep(work, stencil, found, length / LEEWAY, math.sqrt(run.hessian_aim) / length)
    chosen, diagonal = kept[: run.free_count], frame[1][DIAGONAL]
    hessian.from_images(lines[OFFSETS], images, diagonal, chosen, vectors[SCALE], matrices[MATRIX])
    resolution = max(
        BY_DIFFERENCES, MARGIN * math.sqrt(accuracy), 2.0 * (noise_lengths[1] / length)
    )
    # Along a flat direction, what is left of the terms that cancel is rounding.
    return _balance(work, found, second_diff / LEEWAY, accuracy / resolution, resolution)


@kernel
def by_values(
    answered: int,
    work: Work,
    metric: Metric,
    frame: Metric,
    stencil: Stencil,
    probes: Probes,
    found: Measurement,
    shares_stencil: bool,
) -> int:
    """Job: the same from second differences of f, which also give a better gradient."""
    (matrices, _, kept), (_, values, labels) = found, probes
    run, here, n = work[0][0], work[1][HERE], kept.size
    has_parabolas = False
    if answered == START:
        has_parabolas, run.measuring_stage = _set_aim(work, metric) and shares_stencil, PARABOLAS
        if not has_parabolas:
            reading.align(work, HERE, stencil, frame, math.sqrt(run.hessian_aim))
    aim, noise = run.hessian_aim, run.hessian_noise
    if run.measuring_stage == PARABOLAS:
        if not has_parabolas:
            window = second_diff_window(aim, noise)
            if reading.read_parabolas(answered, work, HERE, stencil, probes, window) != DONE:
                return PROBE_VALUES
            run.njev += 1
        error = at.gradient_error(stencil, precision.least_noise(run, here))
        replace_gradient(work, metric, HERE, reading.gradient(stencil, at.SLOPE), error)
        _keep(work, stencil, found, math.sqrt(aim / LEEWAY), 1.0)
        run.measuring_stage, run.cursor = PAIRS_AHEAD, 0
    else:
        changes = matrices[AHEAD if run.measuring_stage == PAIRS_AHEAD else BEHIND]
        for k in range(run.probe_count):
            changes[labels[k] // n, labels[k] % n] = values[k] - here.f
    while run.measuring_stage <= PAIRS_BEHIND:
        if _post_pairs(work, stencil, probes, found):
            return PROBE_VALUES
        run.measuring_stage, run.cursor = run.measuring_stage + 1, 0
    chosen = kept[: run.free_count]
    hessian.from_values(stencil[0], chosen, matrices[AHEAD], matrices[BEHIND], matrices[MATRIX])
    resolution = max(BY_DIFFERENCES, MARGIN * math.sqrt(run.free_count) * noise / aim)
    return _balance(work, found, aim / 3, 0.0, resolution)


@helper
def _post_pairs(work: Work, stencil: Stencil, probes: Probes, found: Measurement) -> bool:
    """Place the next probes at a sum of two kept offsets a < b, with the label a·n + b.

    Behind x, f is read if both directions have a far side, and the near side is not enough.
    """
    (table, lines, _), (places, _, labels), (matrices, _, kept) = stencil, probes, found
    run, x, (lower, upper) = work[0][0], work[2][X + HERE], box(work)
    count, is_ahead = 0, run.measuring_stage == PAIRS_AHEAD
    while run.cursor < run.free_count * x.size and count < len(places):
        label, run.cursor = run.cursor, run.cursor + 1
        a, b = label // x.size, label % x.size
        if not a < b < run.free_count:
            continue
        matrices[BEHIND, a, b] = math.nan
        centred = table[at.RATIO, kept[a]] == table[at.RATIO, kept[b]] == at.BOTH_SIDES
        if is_ahead or (centred and (run.precise or not math.isfinite(matrices[AHEAD, a, b]))):
            for i in range(x.size):
                offset = lines[OFFSETS, kept[a], i] + lines[OFFSETS, kept[b], i]
                moved = x[i] + offset if is_ahead else x[i] - offset
                places[count, i] = min(max(moved, lower[i]), upper[i]) if lower.size else moved
            labels[count], count = label, count + 1
    run.probe_count = count
    return count > 0


@helper
def _keep(work: Work, stencil: Stencil, found: Measurement, shortest: float, longer: float) -> None:
    (table, _, pivots), run, x, (lower, upper) = stencil, work[0][0], work[2][X + HERE], box(work)
    with_cramped = hessian.keep(table, pivots, x, lower, upper, -1.0, longer, found[2])
    run.free_count = hessian.keep(table, pivots, x, lower, upper, shortest, longer, found[2])
    run.is_whole = run.free_count == with_cramped


@helper
def _balance(work: Work, found: Measurement, least: float, share: float, resolution: float) -> int:
    run, (matrices, vectors, _) = work[0][0], found
    run.resolution = resolution
    is_finite = hessian.balance(matrices[MATRIX], run.free_count, least, share, vectors[SCALE])
    return DONE if is_finite else FAILED


@kernel
def adopt(work: Work, metric: Metric, frame: Metric, stencil: Stencil, found: Measurement) -> bool:
    """Put |H| in the frame. Return False if the curvature has overflowed or underflowed."""
    (_, lines, pivots), (matrices, vectors, kept), run = stencil, found, work[0][0]
    if run.free_count <= JACOBI_UP_TO:
        hessian.diagonalise(
            matrices[MATRIX], run.free_count, vectors[EIGENVALUES], matrices[EIGENVECTORS]
        )
    is_in_range = hessian.conjugate_directions(
        vectors[EIGENVALUES], matrices[EIGENVECTORS], vectors[SCALE], run.resolution,
        kept[: run.free_count], lines[OFFSETS], lines[DIRECTIONS], matrices[MATRIX],
        matrices[CONJUGATE],
    )  # fmt: skip
    frames.adopt(frame, lines[DIRECTIONS], pivots, matrices[MATRIX])
    for i in range(kept.size):
        if not 2.0 / frames.STIFFEST < frame[1][DIAGONAL, i] < frames.STIFFEST / 2.0:
            return False
    if is_in_range:
        measure(work, metric, HERE)  # its rounding follows the frame
    return is_in_range
