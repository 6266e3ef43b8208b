"""The scales of many variables at once, from a few random Hessian products."""

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest
from .._problem.metric import Product
from .._problem.noise import seeded_vector
from .._problem.returns import quietly

UNLIKE = 1e4  # between large and small entries of g, if the variables' units differ
SAMPLE = 1000  # entries are enough to tell
TAIL = 0.1  # the share of them that counts as small
MOST_ROUNDS, PROBES = 6, 2  # each round halves the error of a width, in decades
BALANCED = 100.0  # a row of the scaled Hessian may be this far from the typical one
MOST_CORRECTION = 1e12  # of a row, in one round
QUARTIC = 4  # the power by which f is taken to grow, where it outgrows its curvature
MINORITY = 0.5  # fewer long rows than this may be their neighbours' fault, and steps mend those
CONFIRMATIONS = 3
UNSEEN = 1e-3  # a row this small is all but invisible to a short Krylov solve


def are_unlike(entries: Array) -> bool:
    """Whether these entries, of g or of a product, are too far apart to share their units."""
    sample = np.abs(entries[:: 1 + entries.size // SAMPLE])
    sample = np.sort(sample[sample > 0.0])
    return bool(sample.size and largest(entries) / UNLIKE > sample[int(TAIL * sample.size)])


def rows_are_alike(product: Product, n: int) -> bool:
    """A gradient may be uneven by chance. The Hessian's rows settle it, for one product."""
    rows = row_sizes(product, np.ones(n), range(1))
    return bool(rows.any()) and not are_unlike(rows)


def first_widths(x: Array, f: float, g: Array) -> Array:
    """The lesser of |x| and the distance over which the slope would use up f."""
    with quietly():
        widths = np.abs([x, f / g])
        widths = np.where(widths > 0.0, widths, np.inf).min(axis=0)
    known = widths < np.inf
    return np.where(known, widths, np.median(widths[known]) if known.any() else 1.0)


def row_sizes(product: Product, widths: Array, seeds: range) -> Array:
    """About the size of each row of the Hessian, with the variables measured in these widths."""
    total = np.zeros(widths.size)
    for seed in seeds:
        image = product(widths * np.sign(seeded_vector(widths.size, seed)))
        with quietly():
            total = np.hypot(total, widths * image)
    return total / np.sqrt(len(seeds))


def balance(product: Product, widths: Array) -> tuple[Array, float] | None:
    """Widths that make the Hessian's rows alike, and their size; None if it shows no rows."""
    for count in range(MOST_ROUNDS):
        rows = row_sizes(product, widths, range(PROBES * count, PROBES * (count + 1)))
        seen = (0.0 < rows) & (rows < np.inf)
        if not seen.any():
            return None
        typical = float(np.median(rows[seen]))
        with quietly():
            errors = np.clip(
                np.where(seen, rows / typical, 1.0), 1 / MOST_CORRECTION, MOST_CORRECTION
            )
        astray = np.maximum(errors, 1 / errors) > BALANCED
        widths = widths / np.sqrt(errors)
        if astray.mean() <= 1 / BALANCED**2:  # as many as chance gives
            break
    return widths, typical


def narrowed(change: Product, g: Array, widths: Array, typical: float) -> Array:
    """The balanced widths, narrowed if most variables' curvature does not hold for one step.

    Beside a few huge terms of f, the other variables get huge widths, and steps would fling them
    far away unnoticed. So each is moved as far, in its own width, as Newton's step would move the
    average one. ``change`` gives the change of the gradient over a step.
    """
    with quietly():
        share = np.sqrt(np.mean((widths * g / typical) ** 2))
    tolerated = MINORITY
    for seed in range(MOST_ROUNDS if 0.0 < share < np.inf else 0):
        rows = row_sizes(lambda v: change(share * v), widths, range(seed, seed + 1))
        with quietly():
            errors = np.minimum(rows / share / typical, MOST_CORRECTION)
        if np.mean(errors > UNLIKE) <= tolerated:
            break
        widths, tolerated = widths / np.fmax(errors, 1.0) ** (1 / QUARTIC), 0.0
    return widths


def suits(product: Product, diagonal: Array, g: Array) -> bool:
    """Whether this is about the inverse of the Hessian's diagonal, wherever f has a slope."""
    rows = np.zeros(g.size)
    for seed in range(CONFIRMATIONS):
        rows = np.maximum(rows, row_sizes(product, np.sqrt(diagonal), range(seed, seed + 1)))
        if np.all((rows >= UNSEEN) | (g == 0.0)):
            return bool(np.all(UNSEEN * rows <= np.sqrt(g.size)))
    return False


def hides_decrease(product: Product, diagonal: Array, g: Array, tolerance: float) -> bool:
    """Whether a decrease that matters may lie in variables whose diagonal is far too small.

    One product usually says no. A row may look small by chance, so a yes takes several.
    """
    rows = np.full(g.size, 1 / MOST_CORRECTION**2)
    for seed in range(CONFIRMATIONS):
        rows = np.fmax(rows, row_sizes(product, np.sqrt(diagonal), range(seed, seed + 1)))
        with quietly():  # a diagonal entry may be as small as the square of its row
            if not np.sum((g * g * diagonal / rows / rows)[rows < UNSEEN]) > tolerance:
                return False
    return True
