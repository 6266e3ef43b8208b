"""The frame, kept as its inverse: an upper triangular ``root`` R, with RᵀR near the Hessian.

A change of units scales a column of R and nothing else, so no result here depends on units.
"""

import numpy as np

from ..._kernels.jit import Array, Indices
from . import metric as metrics
from .jit import helper, kernel
from .metric import DIAGONAL, OWN, WIDTHS, Metric
from .pairs import conjugate
from .stencil import clear, gradient
from .vectors import OVERSHOOT, add_multiple, all_finite, copy, dot, fill, norm

LAST = OWN  # the rows of the latest pair
SOFTEST = 0.5  # the most that a secant step softens the directions that it did not measure
LEAST_PIVOT = 1e-14  # of its column; a smaller one is rounding, and 0 would make R singular
STIFFEST = 1e300  # a curvature beyond this, or its inverse, is about to overflow
# A variable is probed from one side if a bound is nearer than the frame's steps would move it.
# Nearly flat directions move it far, so only this many times its own step is counted.
MOST_CORRELATED = 1e3


@helper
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


@helper
def times(root: Array, v: Array) -> Array:
    image = np.empty(v.size)
    for i in range(v.size):
        image[i] = dot(root[i], v)
    return image


@kernel
def curvature_along(root: Array, v: Array) -> float:
    """v·RᵀRv."""
    image = times(root, v)
    return dot(image, image)


@kernel
def update(frame: Metric, pair: Array, softest: float) -> None:
    """The BFGS update, after which RᵀR s = y, unless s·y is not positive.

    BFGS is slow to correct a curvature that is too high. So where R has too much along s,
    the other directions are softened with it, down to ``softest`` of their curvature.
    The first pair also scales R.
    """
    state, vectors, root = frame
    s, y = pair[0], pair[1]
    curvature = dot(s, y)
    if not 1e-300 < curvature < np.inf:
        return
    for i in range(0 if state[0].learned else s.size):
        root[i, i] = norm(y) / np.sqrt(curvature)
    image = times(root, s)
    expected = dot(image, image)
    if not 1e-300 < expected < np.inf:
        return
    copy(vectors[LAST], s)
    copy(vectors[LAST + 1], y)
    # Turn the rows until the first alone sees s, and then replace that row.
    for i in range(s.size - 1, 0, -1):
        if image[i] != 0.0:
            image[i - 1] = rotate(root, i - 1, i, image[i - 1], image[i], i - 1)
    softening = np.sqrt(min(1.0, max(softest, curvature / expected)))
    for i in range(s.size):
        for k in range(s.size):
            root[i, k] = softening * root[i, k] if i else y[k] / np.sqrt(curvature)
    finish(frame)
    state[0].learned = True


@kernel
def update_by_each(frame: Metric, pairs: Array) -> None:
    """``update`` with pairs (p, H p)."""
    frame[0][0].sampled = True
    for j in range(len(pairs)):
        update(frame, pairs[j], 1.0)


@kernel
def update_by_move(frame: Metric, move: Array) -> None:
    """``update`` with the changes of x and g in one move."""
    state, vectors, _ = frame
    pair, last = np.empty(move.shape), vectors[LAST : LAST + 2]
    copy_rows(pair, move)
    before = dot(last[0], last[1])
    quadratic = before > 0.0 and conjugate(pair, last, 1.0 / before)
    update(frame, pair, 1.0 if quadratic or state[0].sampled else SOFTEST)
    state[0].sampled = False


@kernel
def finish(frame: Metric) -> None:
    """Triangulate a changed root, and bring the diagonal up to date."""
    _, vectors, root = frame
    triangulate(root)
    for k in range(len(root)):
        total = 0.0
        for i in range(k + 1):
            total += root[i, k] * root[i, k]
        vectors[DIAGONAL, k] = 1.0 / min(max(total, 1.0 / STIFFEST), STIFFEST)


@helper
def _reorder(root: Array, free: Array, order: Indices) -> tuple[Array, int]:
    """List the variables in ``order``, the free ones first. Return their root, and count those."""
    count = 0
    for i in range(free.size):
        order[i] = i
        count += free[i] > 0.0
    if count == free.size:
        return root, count
    work, first, second = np.empty(root.shape), 0, count
    for i in range(free.size):
        j = first if free[i] > 0.0 else second
        first, second = first + (free[i] > 0.0), second + (free[i] <= 0.0)
        order[j] = i
        for row in range(free.size):
            work[row, j] = root[row, i]
    triangulate(work)
    return work, count


@kernel
def directions(root: Array, free: Array, order: Indices, rows: Array) -> int:
    """A direction of unit curvature for each variable in ``order``. Count the free ones.

    Those of the free variables come first, and are the frame of that face. Each later one
    moves one held variable, and the free ones so as to keep their gradient unchanged.
    """
    work, count = _reorder(root, free, order)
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


@helper
def probing_directions(
    frame: Metric, x: Array, lower: Array, upper: Array, length: float, order: Indices, rows: Array
) -> None:
    """``directions``, with a variable held where steps of this length would not clear a bound."""
    _, vectors, root = frame
    free, everywhere = np.empty(x.size), True
    fill(free, 1.0)
    directions(root, free, order, rows)
    for k in range(lower.size):
        moves = 0.0
        for j in range(len(rows)):
            moves = max(moves, abs(rows[j, k]))
        moves = min(moves, MOST_CORRELATED * np.sqrt(vectors[DIAGONAL, k]))
        if not min(x[k] - lower[k], upper[k] - x[k]) > 2.0 * length * moves:
            free[k], everywhere = 0.0, False
    if not everywhere:
        directions(root, free, order, rows)


@helper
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


@helper
def _most_eager(
    root: Array, g: Array, x: Array, lower: Array, upper: Array, free: Array, s: Array
) -> int:
    """The held variable that gains most by leaving its bound after the step s, or -1."""
    image, chosen, most = times(root, s), -1, 0.0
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
def newton_step(root: Array, g: Array, x: Array, lower: Array, upper: Array, s: Array) -> float:
    """s gets the minimiser of g·s + ‖Rs‖²/2 in the box, by active sets. Return the decrease."""
    free, target, order = np.empty(g.size), np.empty(g.size), np.empty(g.size, np.intp)
    for i in range(g.size):
        s[i], free[i] = 0.0, 1.0
    for i in range(lower.size):
        if (g[i] >= 0.0 and x[i] <= lower[i]) or (g[i] <= 0.0 and x[i] >= upper[i]):
            free[i] = 0.0
    for _ in range(3 * g.size):  # enough for each variable to be held, freed and held again
        work, count = _reorder(root, free, order)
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
            s[blocked], free[blocked] = OVERSHOOT * landing, 0.0
            continue
        freed = _most_eager(root, g, x, lower, upper, free, s) if count < g.size else -1
        if freed < 0:
            break
        free[freed] = 1.0
    return -dot(g, s) - 0.5 * curvature_along(root, s)


@kernel
def calibrate(frame: Metric, curvatures: Array, widths: Array) -> None:
    """Become the diagonal matrix of these curvatures, with no latest pair."""
    _, vectors, root = frame
    metrics.calibrate(frame, curvatures, widths)
    clear(root)
    clear(vectors[LAST : LAST + 2])
    for i in range(len(root)):
        root[i, i] = np.sqrt(curvatures[i])


@kernel
def adopt(frame: Metric, offsets: Array, pivots: Indices, image: Array) -> None:
    """Become the root that maps each offset to its column of ``image``, if there is one."""
    state, vectors, root = frame
    found = np.empty(root.shape)
    for i in range(len(root)):
        copy(found[i], gradient(offsets, pivots, image[i]))
        if offsets[i, pivots[i]] == 0.0 or not all_finite(found[i]):
            return
    copy_rows(root, found)
    finish(frame)
    clear(vectors[LAST : LAST + 2])
    state[0].proven = 0.0


@kernel
def become(frame: Metric, other: Metric) -> None:
    copy_rows(frame[2], other[2])
    copy_rows(frame[1][DIAGONAL : WIDTHS + 1], other[1][DIAGONAL : WIDTHS + 1])
    frame[0][0].learned, frame[0][0].has_widths = other[0][0].learned, other[0][0].has_widths


@helper
def copy_rows(target: Array, rows: Array) -> None:
    for i in range(len(rows)):
        copy(target[i], rows[i])


@kernel
def columns(root: Array, free: Array) -> Array:
    """The frame of a face, by rows."""
    rows = np.empty(root.shape)
    return rows[: directions(root, free, np.empty(free.size, np.intp), rows)]


@kernel
def as_pairs(root: Array, free: Array, pairs: Array, weights: Array) -> None:
    """The frame of a face becomes the steps of pairs of weight 1, and the rest empty slots."""
    rows = columns(root, free)
    fill(weights[0], 0.0)
    for j in range(len(rows)):
        copy(pairs[j, 0], rows[j])
        weights[0, j] = 1.0


@kernel
def inverse(root: Array, free: Array) -> tuple[Array, Array, Array]:
    """The frame of a face by rows, the Hessian times each, and the inverse Hessian on that face."""
    rows, matrix = columns(root, free), np.empty(root.shape)
    images = np.empty(rows.shape)
    clear(matrix)
    clear(images)
    for j in range(len(rows)):
        for i in range(free.size):
            add_multiple(matrix[i], rows[j, i], rows[j])
            add_multiple(images[j], dot(root[i], rows[j]), root[i])
        for i in range(free.size):
            images[j, i] *= free[i]
    return rows, images, matrix
