"""The sparse system [[B, Aᵀ], [A, -δ]] of a step, where δ is 1/penalty; and its factor."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.jit import Array
from .._kernels.vectors import all_finite
from .._problem.matrices import AnyMatrix, diagonal_matrix
from .._problem.metric import Product
from .ldl import Elimination, Ldl
from .matrix import Matrix

LEAST_SHIFT, FIRST_SHIFT, MOST_SHIFT = 1e-12, 1e-5, 1e12  # in the scales
SHIFT_GROWTH, SHIFT_DECAY = 8.0, 0.25  # from one try to the next, and from one point to the next
ENTRY_BYTES = 80  # for each entry of the Jacobian: its copies, the system, and ordering that
FREE_ENTRIES = 4  # for each row and variable
MOST_REFINEMENTS, REFINED = 12, 1e-13  # the second is a share of the right-hand side


def spare_bytes(max_memory: float, jacobian: AnyMatrix) -> float:
    """What is left for a factor. As without constraints, a few vectors are not counted."""
    if isinstance(jacobian, np.ndarray):
        return max_memory
    needed = ENTRY_BYTES * max(0, jacobian.nnz - FREE_ENTRIES * sum(jacobian.shape))
    if needed > max_memory:
        raise ValueError(
            f"The constraints' Jacobian has {jacobian.nnz:,} entries, and working with them needs "
            f"{needed / 2**20:.4g} MiB; `max_memory` is {max_memory / 2**20:.4g} MiB. Raise that "
            f"to at least {math.ceil(needed):,}, or use fewer or sparser constraints."
        )
    return max_memory - needed


class Compact(NamedTuple):
    """A Hessian B, stored sparsely as matrix + rowsᵀ·diag(signs)·rows."""

    matrix: AnyMatrix
    rows: Array
    signs: Array

    @classmethod
    def identity(cls, n: int) -> "Compact":
        return cls(diagonal_matrix(np.ones(n)), np.empty((0, n)), np.empty(0))

    def __call__(self, v: Array) -> Array:
        return self.matrix @ v + (self.signs * (self.rows @ v)) @ self.rows


class Ordering:
    """One order of elimination for all the systems of a run."""

    def __init__(self, most_bytes: float) -> None:
        self._most_bytes = most_bytes
        self._factor: Ldl | None = None

    def for_matrix(self, matrix: Matrix) -> Elimination | None:
        """None if its factor would not fit in memory."""
        self._factor = self._factor or Ldl(matrix, self._most_bytes)
        return self._factor.elimination(matrix)


class Kkt:
    """Factorises the linear system of a step, for any set of active constraints.

    Vectors hold the rows and then the variables, as those of a ``Program`` do.
    """

    def __init__(self, curvature: Compact, normals: AnyMatrix, ordering: Ordering) -> None:
        self.curvature, self._m = curvature, normals.shape[0]
        normals, hessian = sparse.csr_array(normals), sparse.csr_array(curvature.matrix)
        blocks: Any = [[sparse.csr_array((self._m,) * 2), normals], [normals.T.tocsr(), hessian]]
        self._matrix = Matrix(sparse.csr_array(sparse.bmat(blocks, "csr", dtype=float)))
        self._factor = ordering.for_matrix(self._matrix)
        self._diagonal = self._matrix.stored.diagonal()
        self._rows = np.pad(curvature.rows, ((0, 0), (self._m, 0)))

    @property
    def fits(self) -> bool:
        return self._factor is not None

    def product(self, v: Array) -> Array:
        if not len(self._rows):
            return self._matrix(v)
        return self._matrix(v) + (self.curvature.signs * (self._rows @ v)) @ self._rows

    def inverse(
        self, added: Array, chosen: np.ndarray, accuracy: float = REFINED
    ) -> Product | None:
        """The inverse of the chosen block, with ``added`` on the diagonal; 0 elsewhere.

        None unless B is positive definite on the null space of the chosen rows.
        """
        assert self._factor is not None
        signs = np.repeat([-1.0, 1.0], [self._m, chosen.size - self._m])
        diagonal = np.where(chosen, self._diagonal + added, signs)
        solve, pivots = self._factor.factorise(diagonal, 1.0 * chosen, signs)
        if not all_finite(pivots) or np.count_nonzero(pivots < 0.0) > self._m:
            return None
        rough = _with_low_rank(solve, self._rows * chosen, self.curvature.signs)
        return lambda v: _refined(
            lambda u: (self.product(u) + added * u) * chosen, rough, v * chosen, accuracy
        )


class Shifting:
    """Inverts the system, adding ``shift`` times the identity to B while that is indefinite."""

    most_shift = MOST_SHIFT

    def __init__(self, kkt: Kkt, inverse_penalty: Array, last_shift: float) -> None:
        self.kkt, self._inverse_penalty, self._m = kkt, inverse_penalty, inverse_penalty.size
        self.shift, self._next_shift = (
            0.0,
            max(LEAST_SHIFT, SHIFT_DECAY * last_shift or FIRST_SHIFT),
        )

    def inverse(self, added: Array, chosen: np.ndarray, accuracy: float = REFINED) -> Product:
        """As ``Kkt.inverse``. Raise ``LinAlgError`` if no shift will do."""
        m = self._m
        while self.shift <= self.most_shift:
            shifted = np.concatenate([added[:m] - self._inverse_penalty, added[m:] + self.shift])
            if solve := self.kkt.inverse(shifted, chosen, accuracy):
                return solve
            self.raise_shift()
        raise np.linalg.LinAlgError("The Hessian cannot be made positive definite.")

    def on_face(self, is_held: np.ndarray, stiffness: Array | None = None) -> Product:
        """With these rows and variables held. The others may have some curvature of their own."""
        m, added, chosen = self._m, np.zeros(is_held.size), is_held.copy()
        chosen[m:] = ~is_held[m:]
        if stiffness is not None:
            added, chosen[:m] = np.append(-1.0 / stiffness[:m], stiffness[m:]) * ~is_held, True
        return self.inverse(added, chosen)

    def raise_shift(self) -> None:
        self.shift = max(self._next_shift, SHIFT_GROWTH * self.shift)

    def forget_shift(self, least: float) -> None:
        """Another block may need none. If it does, the last one is the first to be tried."""
        self.shift, self._next_shift = least, max(self._next_shift, self.shift)

    def curvature(self, step: Array) -> float:
        return float(step @ (self.kkt.curvature(step) + self.shift * step))


def _with_low_rank(solve: Product, rows: Array, signs: Array) -> Product:
    """Woodbury's formula."""
    if not len(rows):
        return solve
    images = np.array([solve(row) for row in rows])
    middle = np.diag(signs) + rows @ images.T
    mixing = np.linalg.pinv(np.nan_to_num(middle), hermitian=True, rcond=1e-15)
    return lambda v: solve(v) - (mixing @ (images @ v)) @ images


def _refined(product: Product, rough: Product, v: Array, accuracy: float) -> Array:
    """Generalised conjugate residuals, with the rough inverse as the preconditioner."""
    solution, residual, enough = np.zeros(v.size), v.copy(), accuracy * np.linalg.norm(v)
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
