"""A small quadratic program, solved exactly by active sets."""

import numpy as np
from scipy.linalg import blas, lapack

from .._kernels import active_set
from .._kernels.jit import NOTHING, Array
from .program import Program, Solution

LEAST_GIVE = 1e-13  # of a row's length, so that rounding cannot make rows dependent
LEAST_ROOT = 1e-7  # of the root's diagonal; a softer direction would magnify rounding
LEAST_CURVATURE = 1e-8  # for a matrix that is not definite
STIFFENINGS = (0.0, 1.0, 1e2, 1e4)


class DenseSolver:
    """Solves small quadratic programs that share one Hessian B.

    B is rootᵀ·root, with ``root`` upper triangular.

    B may include the squares of the ``stiffened`` rows, which then pull towards the ``sides``.
    """

    def __init__(self, root: Array, stiffened: Array = NOTHING, sides: Array = NOTHING) -> None:
        is_soft = np.abs(root.diagonal()).min() < LEAST_ROOT
        self._root = _with_ridge(root, LEAST_ROOT**2) if is_soft else np.ascontiguousarray(root)
        self._stiffened, self._sides = stiffened, sides

    @classmethod
    def convexified(cls, matrix: Array, normals: Array, sides: Array) -> "DenseSolver":
        """Stiffening the working rows changes no step that keeps them, so that is tried first."""
        held = np.concatenate([normals, np.eye(len(matrix))])[sides != 0.0]
        squares = held.T @ held
        for stiffening in STIFFENINGS:
            root, failed = lapack.dpotrf(matrix + stiffening * squares)
            if not failed and root.diagonal().min() >= LEAST_ROOT:
                return cls(root, stiffening * held, sides)
        return cls(definite_root(matrix + squares, LEAST_CURVATURE), held, sides)

    def solve(self, program: Program, guess: Array, ridge: float = 0.0) -> Solution:
        (m, n), sides, slope = program.normals.shape, program.checked(guess), program.slope
        root = _with_ridge(self._root, ridge) if ridge else self._root
        if self._stiffened.size:
            slope = slope - program.ends(self._sides)[self._sides != 0.0] @ self._stiffened
        limited = (program.low > -np.inf) | (program.high < np.inf)
        limited[:m] = True
        rows = np.concatenate([program.normals, np.eye(n)[limited[m:]], slope[None]])
        rows = blas.dtrsm(1.0, root.T, rows.T, lower=1).T  # in the frame, where B is the identity
        lengths = np.sqrt(np.einsum("ij,ij->i", rows[:-1], rows[:-1]))
        give = np.maximum(np.sqrt(program.softness), LEAST_GIVE * lengths[:m])
        lengths[:m] = np.hypot(lengths[:m], give)
        limits = np.array([program.low[limited], program.high[limited]]) / lengths
        working, y, v = sides[limited], np.empty(lengths.size), np.empty(n + m)
        active_set.nearest(
            rows[-1], rows[:-1] / lengths[:, None], give / lengths[:m], limits, working, y, v,
            np.zeros((2, n + m, n + m)), np.empty(n + m, dtype=np.intp), np.empty((2, n + m + 1)),
        )  # fmt: skip
        multipliers, v = np.zeros(m + n), v[:n]
        multipliers[limited], sides[limited] = y / lengths, working
        return Solution(blas.dtrsv(root.T, v, lower=1, trans=1), multipliers, sides, float(v @ v))


def definite_root(matrix: Array, least: float) -> Array:
    """The triangular root of a symmetric matrix whose eigenvalues are made at least this large."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
    return _triangle(np.sqrt(np.maximum(np.abs(values), least))[:, None] * vectors.T)


def _with_ridge(root: Array, ridge: float) -> Array:
    return _triangle(np.concatenate([root, np.sqrt(ridge) * np.eye(len(root))]))


def _triangle(matrix: Array) -> Array:
    return np.ascontiguousarray(np.linalg.qr(matrix, mode="r"))
