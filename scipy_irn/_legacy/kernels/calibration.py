"""Reading a variable's scale from one value of f along it, given the slope there."""

import numpy as np

from ..._kernels.jit import Array
from . import stencil as at
from .jit import helper, kernel
from .vectors import largest

VISIBLE = 4.0  # times the noise: a smaller change in f shows nothing
CLEAR = 30.0  # a second difference must be this many times its own noise,
GENTLE = 1e-3  # and at most this share of |f|,
STRAIGHT = 1e-2  # or of the change that the slope accounts for
MARGIN = 100.0  # a resized step aims this far inside those limits
STEEP = 1e-3  # of |f|; a change this large sets the width, with no second difference at all
MOST_STIFFENING = 1e6  # of the curvature by the slope, as f may be near 0 by chance
DOUBTFUL = 100.0  # times the width that x suggests; rounding alone gives thousands
FAINT = 1e3  # times the gradient's error, as the terms that cancel in it can be larger than f
TINY, HUGE = 1e-300, 1e300
ALIKE = 1e3  # the most that the entries of x, or of g, differ by if they share their units
PLAUSIBLE = 1e3  # the most that |f|/max|g|, which is a distance, then differs from max|x|


@helper
def read(
    table: Array, offsets: Array, slopes: Array, near: Array, noise: float, eps: float, low: Array
) -> None:
    """Fill in each pending second difference, and in ``low`` the least that is clear of the noise.

    The slopes came from forward steps ``near``, or are exact where those are 0.
    """
    steps = offsets[:, 0]
    for j in range(steps.size):
        if table[at.PENDING, j] > 0.0:
            change, slope = table[at.NEAR, j], slopes[j] * steps[j]
            table[at.SLOPE, j] = slope
            table[at.SECOND_DIFF, j] = 2.0 * (change - slope) / (1.0 - near[j] / steps[j])
            leverage = max(1.0, abs(steps[j] / near[j])) if near[j] != 0.0 else 1.0
            low[j] = max(TINY, CLEAR * leverage * (noise + eps * abs(change)))


@helper
def resize(table: Array, low: Array, noise: float, size: float, blind: float, x: Array) -> None:
    """Resize the steps whose second differences do not suit an f of this size.

    One that has not changed f at all grows no further than ``blind`` times max(|x|, 1).
    """
    for j in range(low.size):
        if table[at.PENDING, j] == 0.0:
            continue
        high = max(GENTLE * size, STRAIGHT * abs(table[at.SLOPE, j]), MARGIN * MARGIN * low[j])
        high = high if size > 0.0 else np.inf
        aim = high / MARGIN if abs(table[at.SECOND_DIFF, j]) > high else MARGIN * low[j]
        longest = max(blind * max(abs(x[j]), 1.0), abs(table[at.LENGTH, j]))
        table[at.RATIO, j] = at.ONE_SIDE
        if not abs(table[at.SECOND_DIFF, j]) <= high:
            table[at.LENGTH, j] *= -1.0  # there may be a wall on this side
        steep = max(STEEP * size, low[j])  # a slope has as much noise as a second difference
        at.resize_one(table, j, at.Window(low[j], aim, high, steep))
        if abs(table[at.NEAR, j]) <= VISIBLE * noise and table[at.SLOPE, j] == 0.0:
            table[at.LENGTH, j] = min(max(table[at.LENGTH, j], -longest), longest)


@helper
def curvatures(table: Array, low: Array, noise: float, size: float, out: Array) -> None:
    """Each variable's curvature, or 0 if it shows none.

    It is raised where the slope is so steep that Newton's step would lower f by over |f|/2.
    """
    for j in range(low.size):
        second_diff, slope = max(abs(table[at.SECOND_DIFF, j]), low[j] / CLEAR), table[at.SLOPE, j]
        if size > 0.0:
            second_diff = max(second_diff, min(slope / size * slope, MOST_STIFFENING * second_diff))
        found = second_diff / table[at.LENGTH, j] / table[at.LENGTH, j]
        known = abs(table[at.NEAR, j]) > VISIBLE * noise and np.isfinite(table[at.SECOND_DIFF, j])
        out[j] = found if known and TINY < found < HUGE else 0.0


@kernel
def scales(curvatures: Array, size: float, sizes: Array) -> None:
    """Guess each curvature that is 0 from its variable's size.

    The sizes then become the widths over which the curvatures change f by its own size.
    """
    if size == 0.0:
        for j in range(sizes.size):
            if TINY < curvatures[j] < HUGE:
                size = max(size, curvatures[j] * sizes[j] * sizes[j])
    size = size if size != 0.0 else 1.0
    for j in range(sizes.size):
        if not TINY < curvatures[j] < HUGE:
            curvatures[j] = min(max(size / sizes[j] / sizes[j], TINY), HUGE)
        sizes[j] = np.sqrt(size) / np.sqrt(curvatures[j])


@kernel
def common_size(x: Array, g: Array, f: float) -> float:
    """One size for all the variables, if x and g give no sign that their units differ; else 0."""
    size, steepest = largest(x), largest(g)
    size = size if size > 0.0 else 1.0
    for j in range(x.size):
        if 0.0 < abs(x[j]) < size / ALIKE or not 0.0 < steepest / ALIKE <= abs(g[j]):
            return 0.0
    return size if size / PLAUSIBLE < abs(f) / steepest < size * PLAUSIBLE else 0.0


@helper
def curves_down(table: Array, offsets: Array, slopes: Array) -> bool:
    for j in range(slopes.size):
        if table[at.PENDING, j] > 0.0 and table[at.NEAR, j] < slopes[j] * offsets[j, 0]:
            return True
    return False


@helper
def looks_noisy(table: Array, slopes: Array, near: Array, leverage: float, noise: float) -> bool:
    """Whether f changed as much over a short step as over one thousands of times as long."""
    for j in range(slopes.size):
        change = abs(slopes[j] * near[j])
        is_odd = abs(table[at.NEAR, j]) < np.sqrt(leverage) * change and change > CLEAR * noise
        if is_odd and table[at.PENDING, j] > 0.0:
            return True
    return False


@kernel
def doubtful(curvatures: Array, size: float, x: Array, g: Array, accuracy: float) -> Array:
    """1 for each variable far wider than max(|x|, 1), whose slope could be an error; else 0.

    A constant in f widens them all, so the narrowest sets the standard if it is wide too.
    ``accuracy`` is the gradient's relative error.
    """
    narrowest, out = np.inf, np.empty(x.size)
    for j in range(x.size):
        is_known = TINY < curvatures[j] < HUGE
        out[j] = np.sqrt(size) / np.sqrt(curvatures[j]) / max(abs(x[j]), 1.0) if is_known else 0.0
        narrowest = min(narrowest, out[j]) if is_known else narrowest
    for j in range(x.size):
        is_faint = abs(g[j]) * max(abs(x[j]), 1.0) <= FAINT * accuracy * size
        out[j] = 1.0 if is_faint and out[j] > DOUBTFUL * max(narrowest, 1.0) else 0.0
    return out
