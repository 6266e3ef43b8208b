"""Reading a variable's scale from one value of f along it, given the slope there."""

import numpy as np

from . import stencil as at
from .jit import Array, kernel

VISIBLE = 4.0  # times the noise: a smaller change in f shows nothing
CLEAR = 30.0  # a bend must be this many times its own noise,
GENTLE = 1e-3  # and at most this share of |f|,
STRAIGHT = 1e-2  # or of the change that the slope accounts for
MARGIN = 100.0  # a resized step aims this far inside those limits
STEEP = 1e-3  # of |f|; a change this large sets the width, with no bend at all
MOST_STIFFENING = 1e6  # of the curvature by the slope, as f may be near 0 by chance
TINY, HUGE = 1e-300, 1e300


@kernel
def read(
    table: Array, steps: Array, slopes: Array, near: Array, noise: float, eps: float, low: Array
) -> None:
    """Fill in each pending bend, and in ``low`` the least that is clear of the noise.

    The slopes came from forward steps ``near``, or are exact where those are 0.
    """
    for j in range(steps.size):
        if table[at.PENDING, j] > 0.0:
            change, slope = table[at.NEAR, j], slopes[j] * steps[j]
            table[at.SLOPE, j] = slope
            table[at.BEND, j] = 2.0 * (change - slope) / (1.0 - near[j] / steps[j])
            leverage = max(1.0, abs(steps[j] / near[j])) if near[j] != 0.0 else 1.0
            low[j] = max(TINY, CLEAR * leverage * (noise + eps * abs(change)))


@kernel
def resize(table: Array, low: Array, noise: float, size: float, blind: Array) -> None:
    """Resize the steps whose bends do not suit an f of this size.

    One that has not changed f at all grows no further than ``blind``.
    """
    for j in range(low.size):
        if table[at.PENDING, j] == 0.0:
            continue
        high = max(GENTLE * size, STRAIGHT * abs(table[at.SLOPE, j]), MARGIN * MARGIN * low[j])
        high = high if size > 0.0 else np.inf
        aim = high / MARGIN if abs(table[at.BEND, j]) > high else MARGIN * low[j]
        longest = max(blind[j], abs(table[at.LENGTH, j]))
        table[at.RATIO, j] = at.ONE_SIDE
        if not abs(table[at.BEND, j]) <= high:
            table[at.LENGTH, j] *= -1.0  # there may be a wall on this side
        at.resize_one(table, j, low[j], aim, high, max(TINY, STEEP * size))
        if abs(table[at.NEAR, j]) <= VISIBLE * noise and table[at.SLOPE, j] == 0.0:
            table[at.LENGTH, j] = min(max(table[at.LENGTH, j], -longest), longest)


@kernel
def curvatures(table: Array, low: Array, noise: float, size: float, out: Array) -> None:
    """Each variable's curvature, or 0 if it shows none.

    It is raised where the slope is so steep that Newton's step would lower f by over |f|/2.
    """
    for j in range(low.size):
        bend, slope = max(abs(table[at.BEND, j]), low[j] / CLEAR), table[at.SLOPE, j]
        if size > 0.0:
            bend = max(bend, min(slope / size * slope, MOST_STIFFENING * bend))
        found = bend / table[at.LENGTH, j] / table[at.LENGTH, j]
        known = abs(table[at.NEAR, j]) > VISIBLE * noise and np.isfinite(table[at.BEND, j])
        out[j] = found if known and TINY < found < HUGE else 0.0
