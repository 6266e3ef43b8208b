"""A Hessian that the user returned as a dense or sparse matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._kernels.jit import Array
from .._kernels.krylov import multiply
from .returns import as_array

_NO_INDICES = np.empty(0, dtype=np.uint32)


class Matrix:
    """Our own float64 copy: ``stored`` for scipy, and ``arrays`` for the kernels."""

    def __init__(self, name: str, returned: Any, n: int) -> None:
        self.dense = not sparse.issparse(returned)
        self.stored: Any
        self.arrays: tuple[Array, NDArray[np.uint32], NDArray[np.uint32]]
        if self.dense:
            self.stored = np.array(as_array(name, returned, (n, n)), dtype=float, order="C")
            self.arrays = (self.stored.reshape(-1), _NO_INDICES, _NO_INDICES)
            return
        if returned.shape != (n, n) or returned.dtype.kind == "c":
            raise ValueError(
                f"`{name}` returned a {returned.dtype} matrix of shape {returned.shape}; "
                f"expected a real one of shape {(n, n)}."
            )
        self.stored = sparse.csr_array(returned, dtype=float, copy=True)
        self.stored.sum_duplicates()
        self.arrays = (
            np.ascontiguousarray(self.stored.data),
            self.stored.indices.astype(np.uint32),
            self.stored.indptr.astype(np.uint32),
        )

    def __call__(self, v: Array) -> Array:
        out = np.empty(v.size)
        multiply(*self.arrays, v, out)
        return out

    def dense_block(self, chosen: np.ndarray) -> Array:
        """The rows and columns of the chosen variables."""
        block = self.stored[chosen][:, chosen]
        return np.asarray(block if self.dense else block.toarray())
