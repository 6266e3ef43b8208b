"""A Hessian measured along a stencil's offsets, and its eigenvalues.

Only the ``kept`` directions take part, and the matrices use their leading rows and columns.
"""

import numpy as np

from ..._kernels.jit import Array, Indices
from . import stencil as at
from .jit import helper
from .vectors import add_multiple, dot, fill, spread_curvature

BINDING = (
    2.0  # a bound holds its variable if the slope along a step is this many second differences
)
NEGLIGIBLE = 2.0**-56  # of the diagonal entries beside it: an entry that needs no rotation
MOST_SWEEPS = 30  # Jacobi's method converges quadratically, and seldom needs ten


@helper
def take_change(image: Array, g: Array, centre: Array, ratio: float) -> None:
    """``image`` gets the change of gradient at the near offset, if ``ratio`` is 1.

    Otherwise g is from the far offset, and the two changes give a second-order estimate.
    """
    for i in range(g.size):
        change, square = g[i] - centre[i], ratio * ratio
        image[i] = change if ratio == 1.0 else (square * image[i] - change) / (square - ratio)


@helper
def read_images(offsets: Array, images: Array, g: Array, table: Array) -> None:
    """Each direction's slope and second difference, from g and the Hessian times its offset."""
    for j in range(len(offsets)):
        table[at.SLOPE, j] = dot(offsets[j], g)
        table[at.SECOND_DIFF, j] = table[at.NEAR, j] = dot(offsets[j], images[j])


@helper
def keep(
    table: Array,
    pivots: Indices,
    x: Array,
    lower: Array,
    upper: Array,
    shortest: float,
    longer: float,
    kept: Indices,
) -> int:
    """Count the directions with room to be measured, less those that f rises along from a bound.

    That rise is judged over steps this many times ``longer``.
    """
    count = 0
    for j in range(x.size):
        i, left_out = pivots[j], False
        if lower.size:
            rises = table[at.SLOPE, j] > BINDING * longer * abs(table[at.SECOND_DIFF, j])
            cramped = table[at.CRAMPED, j] > 0.0 and abs(table[at.LENGTH, j]) <= shortest
            held = lower[i] == upper[i] or (rises and (x[i] <= lower[i] or x[i] >= upper[i]))
            left_out = cramped or held
        if not left_out:
            kept[count], count = j, count + 1
    return count


@helper
def from_images(
    offsets: Array, images: Array, diagonal: Array, kept: Indices, spans: Array, matrix: Array
) -> None:
    """Each entry is read twice. The shorter offset magnifies the noise in g less, and weighs more.

    ``spans`` gets the squared length of each offset, with every variable in its own scale.
    """
    for a in range(kept.size):
        spans[a] = spread_curvature(offsets[kept[a]], diagonal)
    for a in range(kept.size):
        for b in range(kept.size):
            weight = 2.0 * spans[b] / (spans[a] + spans[b])
            matrix[a, b] = weight * dot(offsets[kept[a]], images[kept[b]])


@helper
def from_values(table: Array, kept: Indices, ahead: Array, behind: Array, matrix: Array) -> None:
    """Given the changes in f at plus and minus each sum of two offsets, by pairs a < b.

    Both are used where both are finite.
    """
    for a in range(kept.size):
        matrix[a, a] = table[at.SECOND_DIFF, kept[a]]
        for b in range(a + 1, kept.size):
            slope = table[at.SLOPE, kept[a]] + table[at.SLOPE, kept[b]]
            own = 0.5 * (table[at.SECOND_DIFF, kept[a]] + table[at.SECOND_DIFF, kept[b]])
            one, other = ahead[a, b] - slope - own, behind[a, b] + slope - own
            if np.isfinite(other):
                one = 0.5 * (one + other) if np.isfinite(one) else other
            matrix[a, b] = matrix[b, a] = one


@helper
def balance(matrix: Array, count: int, floor: float, share: float, scale: Array) -> bool:
    """Make the matrix symmetric, with a diagonal of about 1. Return whether it is finite.

    ``scale`` comes in with each direction's span, and leaves with the root of its diagonal entry.
    That entry counts as at least ``floor``, and at least this share of the span.
    """
    for a in range(count):
        scale[a] = np.sqrt(max(abs(matrix[a, a]), floor, share * scale[a] if share else 0.0))
    for a in range(count):
        for b in range(a + 1):
            if not (np.isfinite(matrix[a, b]) and np.isfinite(matrix[b, a])):
                return False
            mean = 0.5 * (matrix[a, b] / scale[a] / scale[b] + matrix[b, a] / scale[a] / scale[b])
            matrix[a, b] = matrix[b, a] = mean
    return True


@helper
def diagonalise(matrix: Array, count: int, values: Array, vectors: Array) -> None:
    """Eigenvalues, and eigenvectors by rows, by Jacobi's rotations. The matrix is destroyed."""
    for a in range(count):
        for b in range(count):
            vectors[a, b] = a == b
    for _ in range(MOST_SWEEPS):
        turned = False
        for a in range(count):
            for b in range(a + 1, count):
                entry, first, second = matrix[a, b], matrix[a, a], matrix[b, b]
                if not abs(entry) > NEGLIGIBLE * (abs(first) + abs(second)):
                    continue
                turned, cotangent = True, 0.5 * (second - first) / entry
                tangent = 1.0 / (abs(cotangent) + np.sqrt(1.0 + cotangent * cotangent))
                tangent = -tangent if cotangent < 0.0 else tangent
                cosine = 1.0 / np.sqrt(1.0 + tangent * tangent)
                sine = tangent * cosine
                for k in range(count):
                    u, v = vectors[a, k], vectors[b, k]
                    vectors[a, k], vectors[b, k] = cosine * u - sine * v, sine * u + cosine * v
                    u, v = matrix[a, k], matrix[b, k]
                    matrix[a, k], matrix[b, k] = cosine * u - sine * v, sine * u + cosine * v
                for k in range(count):
                    matrix[k, a], matrix[k, b] = matrix[a, k], matrix[b, k]
                matrix[a, a], matrix[b, b] = first - tangent * entry, second + tangent * entry
                matrix[a, b] = matrix[b, a] = 0.0
        if not turned:
            break
    for a in range(count):
        values[a] = matrix[a, a]


@helper
def conjugate_directions(
    values: Array,
    vectors: Array,
    scale: Array,
    resolution: float,
    kept: Indices,
    offsets: Array,
    rows: Array,
    root: Array,
    directions: Array,
) -> bool:
    """The eigenvectors in the variables, at unit |curvature|. Return whether none has vanished.

    An eigenvalue that is not resolved becomes 0. ``rows`` gets the kept offsets, and ``root``
    the root of |H| in the coordinates of those rows.
    """
    least, whole = resolution, True
    for a in range(kept.size):
        least = max(least, resolution * abs(values[a]))
    for j in range(len(root)):
        fill(root[j], 0.0)
        root[j, j] = 1.0
    for a in range(kept.size):
        size = np.sqrt(max(abs(values[a]), least))
        values[a] = values[a] if abs(values[a]) > least else 0.0
        fill(directions[a], 0.0)
        for b in range(kept.size):
            root[kept[a], kept[b]] = vectors[a, b] * size * scale[b]
            add_multiple(directions[a], vectors[a, b] / size / scale[b], offsets[kept[b]])
        moves = False
        for k in range(len(root)):
            rows[kept[a], k], moves = offsets[kept[a], k], moves or directions[a, k] != 0.0
        whole = whole and moves
    return whole
