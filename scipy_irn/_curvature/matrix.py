"""A Hessian that the user returned as a dense or sparse matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.jit import Array, Positions
from .._kernels.sparse import multiply
from .._problem.matrices import NO_INDICES, parts
from .._problem.sizes import SMALL

PASSES = 10  # over a vector, that a Krylov step makes beside its product


class Matrix:
    """A Hessian matrix that can be called for its products.

    Our own float64 array or CSR matrix: ``stored`` for scipy, ``arrays`` for the kernels.
    """

    def __init__(self, stored: Any) -> None:
        self.stored, self.dense, self.n = stored, not sparse.issparse(stored), stored.shape[0]
        self.arrays: tuple[Array, Positions, Positions]
        self.arrays = (stored.reshape(-1), NO_INDICES, NO_INDICES) if self.dense else parts(stored)

    @property
    def is_large(self) -> bool:
        return self.n > SMALL

    @property
    def step_work(self) -> float:
        """The work of one Krylov step, where multiplying by one entry counts as 1."""
        return float(self.arrays[0].size + PASSES * self.n)

    def __call__(self, v: Array) -> Array:
        return multiply(*self.arrays, v)

    def block(self, chosen: np.ndarray) -> Any:
        """A copy of the rows and columns of the chosen variables."""
        return self.stored[chosen][:, chosen]

    def dense_block(self, chosen: np.ndarray) -> Array:
        return np.asarray(self.block(chosen) if self.dense else self.block(chosen).toarray())
