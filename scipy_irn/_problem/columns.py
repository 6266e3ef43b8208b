"""Which variables are differenced together, and where their changes go in the Jacobian."""

from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array, Indices
from .._kernels.sparse import colour
from .matrices import AnyMatrix, parts


class Columns:
    """A dense Jacobian. Each variable has a colour of its own."""

    def __init__(self, n: int) -> None:
        self.colours, self.is_joint = np.arange(n), False  # whether any move together

    def blank(self, m: int) -> Array:
        return np.zeros((self.colours.size, m))

    def put(self, entries: Array, colours: Indices, changes: Array) -> None:
        entries[colours] = changes

    def failed(self, entries: Array) -> np.ndarray:
        """Which variables have an entry that is not finite."""
        return np.count_nonzero(~np.isfinite(entries), axis=1) > 0

    def matrix(self, entries: Array, factors: Array) -> AnyMatrix:
        """With each column times its factor. It may use up the entries."""
        entries *= factors[:, None]
        return entries.T


class Coloured(Columns):
    """A sparse Jacobian. Variables that share no row have one colour, and need one call.

    A variable with no entry has the colour -1, and is never moved.
    """

    def __init__(self, pattern: Any, colours: Indices) -> None:
        self.pattern, self.colours, self.is_joint = pattern, colours, True
        self.count = int(colours.max(initial=-1)) + 1
        self.rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        own = colours[pattern.indices]
        self._places = np.argsort(own, kind="stable")  # of the entries, by colour
        self._starts = np.searchsorted(own[self._places], np.arange(self.count + 1))

    def blank(self, m: int) -> Array:
        return np.zeros(self.rows.size)

    def put(self, entries: Array, colours: Indices, changes: Array) -> None:
        for each, change in zip(colours.tolist(), changes, strict=True):
            places = self._places[self._starts[each] : self._starts[each + 1]]
            entries[places] = change[self.rows[places]]

    def failed(self, entries: Array) -> np.ndarray:
        return np.bincount(self.pattern.indices, ~np.isfinite(entries), self.colours.size) > 0

    def matrix(self, entries: Array, factors: Array) -> AnyMatrix:
        pattern = self.pattern
        data = entries * factors[pattern.indices]
        return sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)


def coloured(pattern: Any, alone: np.ndarray | None = None) -> Indices:
    """Curtis, Powell and Reid's greedy colours for a CSR pattern.

    The variables that are ``alone`` each get a colour of their own, after the others.
    """
    colours = np.full(pattern.shape[1], -1, dtype=np.intp)
    if alone is not None:
        pattern = kept_entries(pattern, ~alone[pattern.indices])
    colour(parts(pattern)[1:], parts(pattern.tocsc())[1:], colours)
    if alone is not None:
        colours[alone] = colours.max() + 1 + np.arange(np.count_nonzero(alone))
    return colours


def kept_entries(matrix: Any, is_kept: np.ndarray) -> Any:
    """A CSR matrix with only these of its stored entries."""
    starts = np.append(0, np.cumsum(is_kept))[matrix.indptr].astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[is_kept], matrix.indices[is_kept], starts), matrix.shape)


def kept_rows(matrix: Any, is_kept: np.ndarray) -> Any:
    """The same, with the other rows left empty."""
    return kept_entries(matrix, np.repeat(is_kept, np.diff(matrix.indptr)))
