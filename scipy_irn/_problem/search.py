"""Finding which values depend on which variables, in far fewer calls than there are variables.

A value that does not depend on a variable repeats when that variable moves. So the variables
move in blocks, and each block that changes a value is split. Blocks that share no value move
together, which keeps the calls for each split near the number of colours.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.jit import Array
from .columns import Coloured, coloured, kept_entries, kept_rows
from .jacobian import Differences

SPLIT = 4  # blocks from each; halving would take as many calls, over twice the levels
LEAST_CROWD, CROWD = 20, 2.0  # the second is times √n; a row with more entries is *dense*


class Found(NamedTuple):
    """The entries of the sparse rows. For each dense row, the variables that it may depend on."""

    sparse_rows: Any
    dense_rows: Any


def is_dense(pattern: Any, n: int) -> np.ndarray:
    """For each row. Its variables could share no colour, so it is dealt with apart."""
    return np.diff(pattern.indptr) > crowd(n)


def crowd(n: int) -> float:
    return max(LEAST_CROWD, CROWD * math.sqrt(n))


def search(
    around: Differences, rows: np.ndarray, errors: Array | float, most_colours: float = math.inf
) -> Found | None:
    """The pattern of these rows, by the steps of ``around``. None if it takes too many colours.

    A change counts if it is over that row's error, or is not finite.
    """
    n, m, offsets = around.x.size, rows.size, around.made(around.steps)
    width = SPLIT ** max(1, math.ceil(math.log(n, SPLIT)))
    blocks, dense = sparse.csr_array(1.0 * rows[:, None]), sparse.csr_array((m, n))
    while width > 1:
        colours = coloured(blocks)
        if colours.max() >= most_colours:
            return None
        width //= SPLIT
        blocks = _split(blocks, SPLIT, -(-n // width))
        colours = np.where(colours[:, None] < 0, -1, SPLIT * colours[:, None] + np.arange(SPLIT))
        columns = Coloured(blocks, colours.ravel()[: blocks.shape[1]])
        changes = around.changes(columns, offsets, np.repeat(columns.colours, width)[:n])
        blocks = kept_entries(
            blocks, ~(np.abs(changes) <= np.broadcast_to(errors, m)[columns.rows])
        )
        crowded = np.diff(blocks.indptr) > min(crowd(n), 0.5 * most_colours)
        if np.count_nonzero(crowded) > most_colours:
            return None
        if crowded.any():
            dense = dense + _split(kept_rows(blocks, crowded), width, n)
            blocks = kept_rows(blocks, ~crowded)
    return Found(blocks, dense)


def _split(blocks: Any, count: int, size: int) -> Any:
    """The same pattern, with each column as ``count`` of them, and ``size`` in all."""
    indices = (count * blocks.indices[:, None] + np.arange(count)).ravel()
    arrays = np.ones(indices.size), np.minimum(indices, size - 1), count * blocks.indptr.astype(int)
    return kept_entries(sparse.csr_array(arrays, (blocks.shape[0], size)), indices < size)
