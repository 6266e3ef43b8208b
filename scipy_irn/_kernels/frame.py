"""The frame, kept as its inverse: an upper triangular ``root`` R, with RᵀR near the Hessian.

A change of units scales a column of R and nothing else, so no result here depends on units.
"""

import numpy as np

from .jit import Array, Indices, kernel
from .pairs import conjugate
from .stencil import clear, gradient
from .vectors import add_multiple, all_finite, copy, dot, norm

LEAST_PIVOT = 1e-14  # of its column; a smaller one is rounding, and 0 would make R singular
STIFFEST = 1e300  # a curvature beyond this, or its inverse, is about to overflow
# A variable is probed from one side if a bound is nearer than the frame's steps would move it.
# Nearly flat directions move it far, so only this many times its own step is counted.
MOST_CORRELATED = 1e3
LANDING = 1.0 + 1e-15  # a step to a bound overshoots by this, so that clipping makes it exact


@kernel
def rotate(matrix: Array, kept: int, cleared: int, a: float, b: float, first: int) -> float:
    """Turn two rows, from column ``first`` on, as (a, b) turns into (r, 0). Return r."""
    r = np.hypot(a, b)
    cosine, sine = a / r, b / r
    for k in range(first, matrix.shape[1]):
        upper, lower = matrix[kept, k], matrix[cleared, k]
        matrix[kept, k] = cosine * upper + sine * lower
        matrix[cleared, k] = cosine * lower - sine * upper
    return r


@kernel
def triangulate(matrix: Array) -> None:
    """Make a square matrix upper triangular, keeping MᵀM. Zeros below the diagonal cost nothing."""
    for j in range(len(matrix)):
        for i in range(j + 1, len(matrix)):
            if matrix[i, j] != 0.0:
                rotate(matrix, j, i, matrix[j, j], matrix[i, j], j)
                matrix[i, j] = 0.0
        for i in range(j):
            if abs(matrix[j, j]) < LEAST_PIVOT * abs(matrix[i, j]):
                matrix[j, j] = LEAST_PIVOT * abs(matrix[i, j])


@kernel
def curvature_along(root: Array, v: Array, image: Array) -> float:
    """v·RᵀRv. ``image`` gets R v."""
    for i in range(v.size):
        image[i] = dot(root[i], v)
    return dot(image, image)


@kernel
def update(
    root: Array, diagonal: Array, pair: Array, softest: float, last: Array, learned: bool
) -> bool:
    """The BFGS update, after which RᵀR s = y, unless s·y is not positive. Return whether it is.

    BFGS is slow to correct a curvature that is too high. So where R has too much along s,
    the other directions are softened with it, down to ``softest`` of their curvature.
    ``last`` keeps the pair, and its third row is scratch. The first pair also scales R.
    """
    s, y, image = pair[0], pair[1], last[2]
    curvature = dot(s, y)
    if not 1e-300 < curvature < np.inf:
        return False
    for i in range(0 if learned else s.size):
        root[i, i] = norm(y) / np.sqrt(curvature)
    expected = curvature_along(root, s, image)
    if not 1e-300 < expected < np.inf:
        return False
    copy(last[0], s)
    copy(last[1], y)
    # Turn the rows until the first alone sees s, and then replace that row.
    for i in range(s.size - 1, 0, -1):
        if image[i] != 0.0:
            image[i - 1] = rotate(root, i - 1, i, image[i - 1], image[i], i - 1)
    softening = np.sqrt(min(1.0, max(softest, curvature / expected)))
    for i in range(s.size):
        for k in range(s.size):
            root[i, k] = softening * root[i, k] if i else y[k] / np.sqrt(curvature)
    finish(root, diagonal)
    return True


@kernel
def update_by_move(
    root: Array,
    diagonal: Array,
    pair: Array,
    last: Array,
    learned: bool,
    softest: float,
    move: Array,
) -> bool:
    """``update`` with the changes of x and g in one move. ``pair`` is scratch."""
    copy(pair[0], move[0])
    copy(pair[1], move[1])
    before = dot(last[0], last[1])
    quadratic = before > 0.0 and conjugate(pair, last, 1.0 / before)
    return update(root, diagonal, pair, 1.0 if quadratic else softest, last, learned)


@kernel
def sizes(
    x: Array, x0: Array, widths: Array, least_share: float, factor: float, out: Array
) -> None:
    """A factor times the largest of each variable's width, its way so far, and a share of it."""
    for i in range(x.size):
        out[i] = factor * max(widths[i], abs(x[i] - x0[i]), least_share * abs(x[i]))


@kernel
def finish(root: Array, diagonal: Array) -> None:
    """Triangulate a changed root, and put 1 over each variable's own curvature in ``diagonal``."""
    triangulate(root)
    for k in range(len(root)):
        total = 0.0
        for i in range(k + 1):
            total += root[i, k] * root[i, k]
        diagonal[k] = 1.0 / min(max(total, 1.0 / STIFFEST), STIFFEST)


@kernel
def _reorder(root: Array, free: Array, work: Array, order: Indices) -> int:
    """``work`` gets the root for the variables in ``order``, the free ones first. Count those."""
    count = 0
    for i in range(free.size):
        count += free[i] > 0.0
    first, second = 0, count
    for i in range(free.size):
        j = first if free[i] > 0.0 else second
        first, second = first + (free[i] > 0.0), second + (free[i] <= 0.0)
        order[j] = i
        for row in range(free.size):
            work[row, j] = root[row, i]
    if count < free.size:
        triangulate(work)
    return count


@kernel
def directions(root: Array, free: Array, work: Array, order: Indices, rows: Array) -> int:
    """A direction of unit curvature for each variable in ``order``. Count the free ones.

    Those of the free variables come first, and are the frame of that face. Each later one
    moves one held variable, and the free ones so as to keep their gradient unchanged.
    """
    count = _reorder(root, free, work, order)
    for j in range(free.size):
        z, followers, size = rows[j], min(j, count), 0.0
        for i in range(free.size):
            z[i] = 0.0
        for i in range(followers, j + 1):
            size = np.hypot(size, work[i, j])
        z[order[j]] = 1.0 / size
        for i in range(followers - 1, -1, -1):
            total = work[i, j] / size
            for k in range(i + 1, followers):
                total += work[i, k] * z[order[k]]
            z[order[i]] = -total / work[i, i]
    return count


@kernel
def as_pairs(rows: Array, count: int, pairs: Array, weights: Array) -> None:
    """The first ``count`` rows become the steps of pairs of weight 1, and the rest empty slots."""
    for j in range(len(rows)):
        copy(pairs[j, 0], rows[j])
        weights[0, j] = j < count


@kernel
def find_roomy(
    rows: Array, diagonal: Array, x: Array, lower: Array, upper: Array, length: float, free: Array
) -> bool:
    """``free`` gets 1 where steps of this length along the rows clear the bounds. Do all?"""
    everywhere = True
    for k in range(x.size):
        moves = 0.0
        for j in range(len(rows)):
            moves = max(moves, abs(rows[j, k]))
        moves = min(moves, MOST_CORRELATED * np.sqrt(diagonal[k]))
        roomy = min(x[k] - lower[k], upper[k] - x[k]) > 2.0 * length * moves
        free[k], everywhere = roomy, everywhere and roomy
    return everywhere


@kernel
def _face_minimum(work: Array, order: Indices, count: int, g: Array, s: Array, out: Array) -> None:
    """``out`` gets the model's minimiser, in ``order``, with the held variables moved as in s."""
    for j in range(g.size):
        total = -g[order[j]]
        for i in range(min(j, count)):
            total -= work[i, j] * out[i]
        out[j] = total / work[j, j] if j < count else s[order[j]]
    for i in range(count - 1, -1, -1):
        total = out[i]
        for k in range(i + 1, g.size):
            total -= work[i, k] * out[k]
        out[i] = total / work[i, i]


@kernel
def _most_eager(
    root: Array, g: Array, x: Array, lower: Array, upper: Array, free: Array, s: Array, image: Array
) -> int:
    """The held variable that gains most by leaving its bound after the step s, or -1."""
    curvature_along(root, s, image)
    chosen, most = -1, 0.0
    for k in range(lower.size):
        if free[k] == 0.0 and lower[k] < upper[k]:
            slope, size = g[k], 0.0
            for i in range(k + 1):
                slope, size = slope + root[i, k] * image[i], np.hypot(size, root[i, k])
            on_lower = x[k] + s[k] - lower[k] < upper[k] - x[k] - s[k]
            gain = (-slope if on_lower else slope) / size
            if gain > most:
                chosen, most = k, gain
    return chosen


@kernel
def newton_step(
    root: Array,
    g: Array,
    x: Array,
    lower: Array,
    upper: Array,
    work: Array,
    order: Indices,
    scratch: Array,
    s: Array,
) -> float:
    """s gets the minimiser of g·s + ‖Rs‖²/2 in the box, by active sets. Return the decrease."""
    free, target = scratch[0], scratch[1]
    for i in range(g.size):
        s[i], free[i] = 0.0, 1.0
    for i in range(lower.size):
        if (g[i] >= 0.0 and x[i] <= lower[i]) or (g[i] <= 0.0 and x[i] >= upper[i]):
            free[i] = 0.0
    for _ in range(3 * g.size):  # enough for each variable to be held, freed and held again
        count = _reorder(root, free, work, order)
        _face_minimum(work, order, count, g, s, target)
        share, blocked, landing = 1.0, -1, 0.0
        for j in range(count if lower.size else 0):
            i = order[j]
            gap = lower[i] - x[i] if target[j] < s[i] else upper[i] - x[i]
            if abs(gap - s[i]) < share * abs(target[j] - s[i]):
                share, blocked, landing = abs((gap - s[i]) / (target[j] - s[i])), i, gap
        for j in range(count):
            s[order[j]] += share * (target[j] - s[order[j]])
        if blocked >= 0:
            s[blocked], free[blocked] = LANDING * landing, 0.0
            continue
        freed = _most_eager(root, g, x, lower, upper, free, s, target) if count < g.size else -1
        if freed < 0:
            break
        free[freed] = 1.0
    return -dot(g, s) - 0.5 * curvature_along(root, s, target)


@kernel
def start(root: Array, last: Array, curvatures: Array) -> None:
    """Become the diagonal matrix of these curvatures, with no latest pair."""
    clear(root)
    clear(last)
    for i in range(len(root)):
        root[i, i] = np.sqrt(curvatures[i])


@kernel
def adopt(
    offsets: Array, pivots: Indices, image: Array, work: Array, root: Array, diagonal: Array
) -> bool:
    """Become the root that maps each offset to its column of ``image``, if there is one."""
    for i in range(len(root)):
        gradient(offsets, pivots, image[i], work[i])
        if offsets[i, pivots[i]] == 0.0 or not all_finite(work[i]):
            return False
    copy_rows(root, work)
    finish(root, diagonal)
    return True


@kernel
def copy_rows(target: Array, rows: Array) -> None:
    for i in range(len(rows)):
        copy(target[i], rows[i])


@kernel
def is_in_range(diagonal: Array) -> bool:
    for i in range(diagonal.size):
        if not 2.0 / STIFFEST < diagonal[i] < STIFFEST / 2.0:
            return False
    return True


@kernel
def guess_sizes(x: Array, least: float, at_zero: float, out: Array) -> None:
    for i in range(x.size):
        out[i] = max(abs(x[i]), least) if x[i] != 0.0 else at_zero


@kernel
def inverse(root: Array, free: Array, work: Array, order: Indices, rows: Array, out: Array) -> int:
    """``out`` gets the inverse on a face, and ``rows`` that face's frame. Count its rows."""
    count = directions(root, free, work, order, rows)
    clear(out)
    for j in range(count):
        for i in range(len(out)):
            add_multiple(out[i], rows[j, i], rows[j])
    return count
