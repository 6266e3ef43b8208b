"""Jobs that read f, or g, at a stencil's offsets. They ask for as many probes at once as fit."""

import numpy as np

from ..._kernels.jit import Array
from . import stencil as at
from .frame import probing_directions
from .jit import helper, kernel
from .metric import DIAGONAL, WIDTHS, Metric, reach
from .points import box
from .state import DONE, PROBE_VALUES, START, Probes, Work, X
from .stencil import DIRECTIONS, OFFSETS, Stencil, Window
from .vectors import copy

MOST_ROUNDS = 14  # of resizing: enough to cross 40 decades, and then to close a bracket
RETRIES = (-1.0, -1e-3, -1.0)  # each times the last forward step: f may be undefined on one side


@kernel
def align(work: Work, slot: int, stencil: Stencil, metric: Metric, length: float) -> None:
    """Start afresh at a point, with steps of this length along a calibrated metric's directions."""
    (_, lines, pivots), (_, vectors, root) = stencil, metric
    x, (lower, upper) = work[2][X + slot], box(work)
    if root.size:
        probing_directions(metric, x, lower, upper, length, pivots, lines[DIRECTIONS])
    else:
        for i in range(x.size):
            lines[DIRECTIONS, i, 0] = np.sqrt(vectors[DIAGONAL, i])
    _begin(work, stencil, length, reach(metric, x, vectors[WIDTHS]))


@helper
def align_axes(work: Work, axes: Stencil, lengths: Array, reach: Array) -> None:
    """Start afresh, with steps of these lengths along the variables."""
    _begin(work, axes, 0.0, reach)
    copy(axes[0][at.LENGTH], lengths)


@helper
def _begin(work: Work, stencil: Stencil, length: float, reach: Array) -> None:
    at.begin(stencil, length, reach)
    run = work[0][0]
    run.cursor = run.rounds = run.retries = 0


@helper
def fit(work: Work, slot: int, stencil: Stencil) -> bool:
    """Make the pending offsets; return whether there are any."""
    lower, upper = box(work)
    return at.fit(stencil, work[2][X + slot], lower, upper)


@helper
def next_round(work: Work, slot: int, stencil: Stencil, window: Window) -> bool:
    """Resize what was read and does not suit; return whether there is more to read."""
    run = work[0][0]
    run.rounds += 1
    if run.rounds > MOST_ROUNDS:
        return False
    if run.rounds > 1:
        at.resize(stencil[0], window)
    return fit(work, slot, stencil)


@helper
def post(work: Work, slot: int, stencil: Stencil, probes: Probes, sides: int) -> bool:
    """Place the next probes; return False once every pending direction has had its own.

    Direction j has the label j at its near offset, and with two ``sides``, n + j at its far one.
    """
    (table, lines, pivots), (places, _, labels) = stencil, probes
    run, x, (lower, upper) = work[0][0], work[2][X + slot], box(work)
    count, width = 0, lines.shape[2]
    while run.cursor < sides * x.size and count < len(places):
        label, run.cursor = run.cursor, run.cursor + 1
        j = label if label < x.size else label - x.size
        if table[at.PENDING, j] > 0.0:
            copy(places[count], x)
            for k in range(width):
                i = pivots[j] if width == 1 else k
                moved = x[i] + (1.0 if label == j else table[at.RATIO, j]) * lines[OFFSETS, j, k]
                places[count, i] = min(max(moved, lower[i]), upper[i]) if lower.size else moved
            labels[count], count = label, count + 1
    run.probe_count, run.cursor = count, run.cursor if count else 0
    return count > 0


@helper
def take_values(work: Work, slot: int, stencil: Stencil, probes: Probes) -> None:
    """The table gets the change in f at each of the probes."""
    table, (_, values, labels) = stencil[0], probes
    n, f = table.shape[1], work[1][slot].f
    for k in range(work[0][0].probe_count):
        if labels[k] < n:
            table[at.NEAR, labels[k]] = values[k] - f
        else:
            table[at.FAR, labels[k] - n] = values[k] - f


@helper
def read_once(answered: int, work: Work, slot: int, stencil: Stencil, probes: Probes) -> int:
    """Job: the change in f at each offset, which is turned round or shortened at a wall."""
    run = work[0][0]
    if answered != START:
        take_values(work, slot, stencil, probes)
    elif not fit(work, slot, stencil):
        return DONE
    while not post(work, slot, stencil, probes, 1):
        if run.retries == len(RETRIES) or not at.retry(stencil[0], run.wall, RETRIES[run.retries]):
            return DONE
        run.retries += 1
        if not fit(work, slot, stencil):
            return DONE
    return PROBE_VALUES


@helper
def read_parabolas(
    answered: int, work: Work, slot: int, stencil: Stencil, probes: Probes, window: Window
) -> int:
    """Job: a slope from each two values, at lengths that put their second difference in range."""
    if answered != START:
        take_values(work, slot, stencil, probes)
    elif not next_round(work, slot, stencil, window):
        return DONE
    while not post(work, slot, stencil, probes, 2):
        at.read_parabolas(stencil[0])
        if not next_round(work, slot, stencil, window):
            return DONE
    return PROBE_VALUES


@helper
def gradient(stencil: Stencil, row: int) -> Array:
    """The gradient that has that row of the table as its slopes along the offsets."""
    table, lines, pivots = stencil
    return at.gradient(lines[OFFSETS], pivots, table[row])
