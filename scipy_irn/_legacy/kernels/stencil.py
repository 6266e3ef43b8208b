"""Differences along a set of directions: where to evaluate f, and what its values say.

Direction j is ``lines[DIRECTIONS, j]``. It moves the variable ``pivots[j]``, and otherwise only the
pivots of earlier directions. Lines of width 1 move their pivots alone. Column j of ``table`` holds
the rest of what is known about it. No offset leaves the box.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..._kernels.jit import Array, Indices
from .jit import helper, kernel

# Rows of ``table``.
LENGTH = 0  # the multiple of the direction that is the near offset
RATIO = 1  # the far offset over the near one: BOTH_SIDES or ONE_SIDE
NEAR, FAR = 2, 3  # the changes in f at the two offsets
SLOPE, SECOND_DIFF = 4, 5  # the first and second derivatives of f, per near offset
TOO_SHORT, TOO_LONG = 6, 7  # the lengths that are known to be so
PENDING = 8  # 1 until the direction has its reading
CRAMPED = 9  # 1 if the box cut the offset short
REACH = 10  # how far variable j may move
TABLE_ROWS = 11
DIRECTIONS, OFFSETS = 0, 1  # the two layers of ``lines``

Stencil: TypeAlias = tuple[Array, Array, Indices]  # table, lines and pivots

BOTH_SIDES, ONE_SIDE = -1.0, 2.0
LEAST_OFFSET = 2.0**-50  # of the pivot variable: four units in its last place
MOST_RESIZING = 1e4  # at one time
PAST_STEEP = 10.0  # a step that is lengthened for its slope aims this far past ``steep``
RETREAT = 1e-2  # of the length, from a value that is not finite
LOPSIDED = 1e4  # a change this much larger than on the other side has crossed a wall
NARROWEST_BRACKET = 1.5  # the ratio of a length that is too long to one that is too short


class Window(NamedTuple):
    """The second differences that are acceptable, and a slope that excuses a low one."""

    low: float
    aim: float
    high: float
    steep: float


def new(n: int, width: int) -> Stencil:
    """A stencil along the axes, if its width is 1; otherwise one that has no directions yet."""
    lines = np.empty((2, n, width))
    lines[DIRECTIONS] = 1.0
    return np.empty((TABLE_ROWS, n)), lines, np.arange(n)


@helper
def clear(rows: Array) -> None:
    for j in range(len(rows)):
        for k in range(rows.shape[1]):
            rows[j, k] = 0.0


@helper
def begin(stencil: Stencil, length: float, reach: Array) -> None:
    """Make every direction pending at this length, on both sides, with no bracket."""
    table, lines, _ = stencil
    clear(table)
    clear(lines[OFFSETS])
    for j in range(table.shape[1]):
        table[LENGTH, j], table[REACH, j] = length, reach[j]
        table[RATIO, j], table[TOO_LONG, j], table[PENDING, j] = BOTH_SIDES, np.inf, 1.0


@helper
def fit(stencil: Stencil, x: Array, lower: Array, upper: Array) -> bool:
    """Give each pending direction an offset that is exact in floating point. Is any pending?

    It is within reach, and at most half the way to a bound, so two may be added. It
    turns round, or to one side, where that gives more room. If the offset is 0, or has been
    read already, the direction is pending no more.
    """
    table, lines, pivots = stencil
    rows, offsets = lines[DIRECTIONS], lines[OFFSETS]
    alone, any_pending = rows.shape[1] == 1, False
    for j in range(len(rows)):
        if table[PENDING, j] == 0.0:
            continue
        own = 0 if alone else pivots[j]
        sign, length = np.sign(table[LENGTH, j]), abs(table[LENGTH, j])
        ahead = behind = np.inf
        for k in range(rows.shape[1]):
            i, z = pivots[j] if alone else k, sign * rows[j, k]
            if z != 0.0:
                length = min(length, table[REACH, i] / abs(z))
                if lower.size:
                    above, below = (upper[i] - x[i]) / z / 2, (lower[i] - x[i]) / z / 2
                    ahead, behind = min(ahead, max(above, below)), min(behind, -min(above, below))
        length = max(length, LEAST_OFFSET * abs(x[pivots[j]] / rows[j, own]))
        if length > min(ahead, behind):
            table[RATIO, j] = ONE_SIDE
        if length > ahead and behind > ahead:
            sign, ahead = -sign, behind
        table[CRAMPED, j] = length > ahead
        table[LENGTH, j], before = sign * min(length, ahead), offsets[j, own]
        for k in range(rows.shape[1]):
            size, wanted = abs(x[pivots[j] if alone else k]), table[LENGTH, j] * rows[j, k]
            offsets[j, k] = np.sign(wanted) * ((size + abs(wanted)) - size)
        known = offsets[j, own] == before and np.isfinite(table[SECOND_DIFF, j])
        if known or offsets[j, own] == 0.0:
            table[PENDING, j] = 0.0
        else:
            any_pending = True
    return any_pending


@helper
def was_resized(table: Array) -> bool:
    for j in range(table.shape[1]):
        if table[TOO_SHORT, j] > 0.0 or table[TOO_LONG, j] < np.inf:
            return True
    return False


@helper
def retry(table: Array, jump: float, factor: float) -> bool:
    """Rescale each step whose change in f is not below ``jump``; return whether there is one."""
    found = False
    for j in range(table.shape[1]):
        failed = not abs(table[NEAR, j]) < jump
        table[PENDING, j], found = failed, found or failed
        table[LENGTH, j] *= factor if failed else 1.0
    return found


@helper
def read_slopes(table: Array) -> None:
    """Each slope from one change in f, less the part that a unit curvature gives."""
    for j in range(table.shape[1]):
        table[SLOPE, j] = table[NEAR, j] - 0.5 * table[LENGTH, j] * table[LENGTH, j]


@helper
def read_parabolas(table: Array) -> None:
    """The slope and second difference of the parabola through the centre and the two changes."""
    for j in range(table.shape[1]):
        ratio, near = table[RATIO, j], table[NEAR, j]
        table[SECOND_DIFF, j] = 2.0 * (table[FAR, j] - ratio * near) / (ratio * ratio - ratio)
        table[SLOPE, j] = near - 0.5 * table[SECOND_DIFF, j]


@helper
def resize_one(table: Array, j: int, window: Window) -> None:
    """Leave a direction pending, with a new length, unless its second difference suits.

    A second difference that is too low is also accepted once the slope reaches ``steep``.
    """
    low, aim, high, steep = window
    length, second_diff, slope = (
        abs(table[LENGTH, j]),
        abs(table[SECOND_DIFF, j]),
        abs(table[SLOPE, j]),
    )
    near, far = abs(table[NEAR, j]), abs(table[FAR, j])
    ahead, behind = near < np.inf, far < np.inf
    if ahead and behind:
        ahead, behind = near < LOPSIDED * (far + high), far < LOPSIDED * (near + high)
    if table[RATIO, j] == BOTH_SIDES and ahead != behind:  # keep away from the wall
        table[RATIO, j], table[SECOND_DIFF, j] = ONE_SIDE, np.nan
        table[LENGTH, j] *= 1.0 if ahead else -1.0
        return
    if not second_diff < np.inf:
        table[TOO_LONG, j], table[RATIO, j], factor = length, BOTH_SIDES, RETREAT
    elif second_diff > high:
        table[TOO_LONG, j], factor = length, max(1.0 / MOST_RESIZING, np.sqrt(aim / second_diff))
    elif second_diff < low and slope < steep:
        table[TOO_SHORT, j] = length
        factor = min(MOST_RESIZING, np.sqrt(aim / second_diff), PAST_STEEP * steep / slope)
    else:
        table[PENDING, j] = 0.0
        return
    shortest, longest = table[TOO_SHORT, j], table[TOO_LONG, j]
    if longest < NARROWEST_BRACKET * shortest and second_diff < np.inf:
        table[PENDING, j] = 0.0
    elif shortest < factor * length < longest or shortest == 0.0 or longest == np.inf:
        table[LENGTH, j] *= factor
    else:
        table[LENGTH, j] *= np.sqrt(shortest / length) * np.sqrt(longest / length)


@helper
def resize(table: Array, window: Window) -> None:
    for j in range(table.shape[1]):
        if table[PENDING, j] > 0.0:
            resize_one(table, j, window)


@kernel
def gradient(offsets: Array, pivots: Indices, slopes: Array) -> Array:
    """The g with these slopes along the offsets. A variable that could not move gets 0."""
    alone, g = offsets.shape[1] == 1, np.empty(slopes.size)
    for i in range(g.size):
        g[i] = 0.0
    for j in range(len(offsets)):
        rest, own = slopes[j], offsets[j, 0 if alone else pivots[j]]
        for k in range(0 if alone else g.size):
            rest -= offsets[j, k] * g[k]
        g[pivots[j]] = rest / own if own != 0.0 else 0.0
    return g


@helper
def gradient_error(stencil: Stencil, noise: float) -> float:
    """The most that this noise in f changes a component of g, over the uncramped directions."""
    table, lines, pivots = stencil
    rows, worst = lines[DIRECTIONS], 0.0
    for j in range(len(rows)):
        own = abs(table[LENGTH, j] * rows[j, 0 if rows.shape[1] == 1 else pivots[j]])
        if own > 0.0 and table[CRAMPED, j] == 0.0:
            worst = max(worst, noise / own)
    return worst
