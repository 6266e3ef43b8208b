"""The caller's constraints, stacked as one function with low <= c(x) <= high."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._kernels.jit import Array, Indices
from .degeneracy import listed
from .matrices import AnyMatrix, own_copy
from .returns import FLOAT, BadReturn, as_array


@dataclass(frozen=True)
class Block:
    """One of the caller's constraints, which may have many rows. A linear one has ``matrix``."""

    name: str
    low: Array
    high: Array
    fun: Callable[[Any], Any]
    jac: Callable[[Array], Any] | None = None
    hess: Callable[[Array, Array], Any] | None = None
    matrix: AnyMatrix | None = None
    kept: np.ndarray | None = None  # the rows that no evaluation may violate
    scheme: str | None = None  # these three are for differences
    relative_step: Array | None = None
    pattern: AnyMatrix | None = None
    wants_differenced_hessian: bool = False

    @property
    def is_differenced(self) -> bool:
        return self.matrix is None and self.jac is None

    def values(self, x: Array, size: int) -> Array:
        return self.checked(self.fun(x.copy()), size)

    def checked(self, returned: Any, size: int | None) -> Array:
        """With no size yet known, any number of values will do."""
        if isinstance(returned, float) and size in (1, None):
            return np.array([returned])
        if type(returned) is np.ndarray and returned.shape == (size,) and returned.dtype == FLOAT:
            return returned.copy()
        if size is None:
            try:
                size = int(np.prod(getattr(returned, "shape", None) or np.shape(returned)))
            except ValueError:
                raise BadReturn(f"`{self.name}` returned values of unequal shapes.") from None
        return np.array(as_array(self.name, returned, (size,)), dtype=float)

    def jacobian(self, x: Array, size: int) -> AnyMatrix:
        if self.jac is None:
            return self.matrix
        return self.checked_jacobian(self.jac(x.copy()), (size, x.size))

    def checked_jacobian(self, returned: Any, shape: tuple[int, int]) -> AnyMatrix:
        name = f"{self.name}.jac"
        if isinstance(returned, LinearOperator):
            returned = (returned.T @ np.eye(returned.shape[0])).T
        if not sparse.issparse(returned):
            return np.array(as_array(name, returned, shape), dtype=float)
        if (matrix := own_copy(returned)).shape != shape:
            raise BadReturn(f"`{name}` returned shape {matrix.shape}; expected shape {shape}.")
        return matrix


class Rows:
    """All the constraints as one vector function, with its limits.

    The number of rows is known only from their values at the start, which are ``first``.
    """

    def __init__(self, blocks: list[Block], x0: Array) -> None:
        self.is_differenced = False
        self.blocks, self.spans, values, m = blocks, list[slice](), [], 0
        for block in blocks:
            values.append(block.checked(block.fun(x0.copy()), None))
            self.spans.append(slice(m, m := m + values[-1].size))
        self.first = np.concatenate(values)
        self.low, self.high = np.empty((2, m))
        self.is_kept, self.is_linear, self.has_jacobian = np.zeros((3, m), dtype=bool)
        for block, span in zip(blocks, self.spans, strict=True):
            if block.low.size not in (1, size := span.stop - span.start):
                raise ValueError(
                    f"`{block.name}` returned {size} values, but has {block.low.size} limits."
                )
            if block.pattern is not None and block.pattern.shape != (size, x0.size):
                raise ValueError(
                    f"`{block.name}.finite_diff_jac_sparsity` has shape {block.pattern.shape}; "
                    f"expected shape {(size, x0.size)}."
                )
            self.low[span], self.high[span] = block.low, block.high
            self.is_kept[span] = False if block.kept is None else block.kept
            self.is_differenced |= block.matrix is None and block.jac is None
            self.is_linear[span] = block.matrix is not None
            self.has_jacobian[span] = block.jac is not None  # as a function of the caller's
        self.is_equality = self.low == self.high

    def drop_jacobian(self, row: int) -> None:
        """Have the block that holds this row differenced."""
        k = self._block_of(row)
        self.blocks[k] = replace(self.blocks[k], jac=None)
        self.has_jacobian[self.spans[k]], self.is_differenced = False, True

    def excess(self, c: Array) -> Array:
        """How far each value is above its upper limit; negative if it is below the lower."""
        return c - np.minimum(np.maximum(c, self.low), self.high)

    def named(self, rows: Indices) -> str:
        """These rows, as the caller would index them."""
        return listed(rows, self._name)

    def _block_of(self, row: int) -> int:
        return next(k for k, span in enumerate(self.spans) if row < span.stop)

    def _name(self, row: int) -> str:
        block, span = self.blocks[k := self._block_of(row)], self.spans[k]
        return block.name if span.stop - span.start == 1 else f"{block.name}[{row - span.start}]"
