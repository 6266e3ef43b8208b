"""The sparse system [[B, Aᵀ], [A, -softness]] of a step, and its factor."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._curvature.matrix import Matrix
from .._curvature.superlu import SuperLU
from .._kernels.jit import Array
from .._problem.metric import Product
from .matrices import AnyMatrix, own_copy

# The factor has no pivoting, so its diagonal is kept this far from 0. Refinement undoes that.
PIVOT_FLOOR = 1e-8
MOST_REFINEMENTS, REFINED = 12, 1e-13  # the second is a share of the right-hand side


class Curvature(NamedTuple):
    """A Hessian B, stored sparsely as matrix + rowsᵀ·diag(signs)·rows."""

    matrix: AnyMatrix
    rows: Array
    signs: Array

    @classmethod
    def identity(cls, n: int) -> "Curvature":
        return cls(sparse.identity(n), np.empty((0, n)), np.empty(0))

    def __call__(self, v: Array) -> Array:
        return self.matrix @ v + (self.signs * (self.rows @ v)) @ self.rows


class Ordering:
    """One order of elimination for all the systems of a run."""

    def __init__(self, most_bytes: float) -> None:
        self._most_bytes = most_bytes
        self._factor: SuperLU | None = None

    def for_matrix(self, matrix: Matrix) -> SuperLU | None:
        """None if its factor would not fit in memory."""
        if self._factor is None:
            self._factor = SuperLU(matrix, self._most_bytes)
        else:
            self._factor.update(matrix)
        return self._factor if self._factor.cost(matrix).making < math.inf else None


class Kkt:
    """Factorises the linear system of a step, for any set of active constraints.

    Vectors hold the rows and then the variables, as those of a ``Program`` do.
    """

    def __init__(self, curvature: Curvature, normals: AnyMatrix, ordering: Ordering) -> None:
        self.curvature, self._m = curvature, normals.shape[0]
        normals = sparse.csr_array(normals)
        blocks: Any = [[None, normals], [normals.T, sparse.csr_array(curvature.matrix)]]
        self._matrix = Matrix(own_copy(sparse.bmat(blocks, "csr")))
        self._factor = ordering.for_matrix(self._matrix)
        self._diagonal = self._matrix.stored.diagonal()
        self._rows = np.pad(curvature.rows, ((0, 0), (self._m, 0)))

    @property
    def fits(self) -> bool:
        return self._factor is not None

    def product(self, v: Array) -> Array:
        return self._matrix(v) + (self.curvature.signs * (self._rows @ v)) @ self._rows

    def inverse(self, added: Array, chosen: np.ndarray) -> Product | None:
        """The inverse of the chosen block, with ``added`` on the diagonal; 0 elsewhere.

        None unless B is positive definite on the null space of the chosen rows.
        """
        assert self._factor is not None
        m, diagonal = self._m, self._diagonal + added
        diagonal[:m] = np.minimum(diagonal[:m], -PIVOT_FLOOR)
        diagonal[m:] = np.where(np.abs(diagonal[m:]) < PIVOT_FLOOR, PIVOT_FLOOR, diagonal[m:])
        if not chosen.any():
            return np.zeros_like
        found = self._factor.factorise(self._matrix, diagonal, chosen)
        if found is None or np.count_nonzero(found[1] > 0.0) != np.count_nonzero(chosen[m:]):
            return None
        rough = _with_low_rank(found[0], self._rows * chosen, self.curvature.signs)
        return lambda v: _refined(
            lambda u: (self.product(u) + added * u) * chosen, rough, v * chosen
        )


def _with_low_rank(solve: Product, rows: Array, signs: Array) -> Product:
    """Woodbury's formula."""
    if not len(rows):
        return solve
    images = np.array([solve(row) for row in rows])
    middle = np.diag(signs) + rows @ images.T
    mixing = np.linalg.pinv(np.nan_to_num(middle), hermitian=True, rcond=1e-15)
    return lambda v: solve(v) - (mixing @ (images @ v)) @ images


def _refined(product: Product, rough: Product, v: Array) -> Array:
    """Generalised conjugate residuals, with the rough inverse as the preconditioner."""
    solution, residual, enough = np.zeros(v.size), v.copy(), REFINED * np.linalg.norm(v)
    earlier: list[tuple[Array, Array]] = []
    while len(earlier) < MOST_REFINEMENTS and np.linalg.norm(residual) > enough:
        direction = rough(residual)
        image = product(direction)
        for other, other_image in earlier:
            share = other_image @ image
            direction, image = direction - share * other, image - share * other_image
        if not 0.0 < (length := np.linalg.norm(image)) < math.inf:
            break
        earlier.append((direction / length, image / length))
        share = image @ residual / length / length
        solution += share * direction
        residual -= share * image
    return solution
