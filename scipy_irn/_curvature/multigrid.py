"""An approximate inverse by algebraic multigrid, on the hierarchy that pyamg builds."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._extras import import_extra
from .._kernels.jit import Array
from .._problem.matrices import diagonal_matrix
from .._problem.metric import Product
from .factors import Cost
from .matrix import Matrix

SETTING_UP, CYCLING = 40.0, 4.0  # Krylov steps' worth of work
ENTRY_BYTES = 80  # for each entry of the matrix, while the hierarchy is set up
COARSEST = 300  # variables, which are solved for exactly
MOST_LEVELS = 40  # each at least halves the size, so the coarsest is always reached
# pyamg's default weight comes from a random vector, drawn from numpy's global state.
SMOOTHING = "jacobi", {"weighting": "local"}


class Multigrid:
    """Inverts a sparse Hessian roughly, by one V-cycle of smoothed aggregation."""

    def __init__(self) -> None:
        self._pyamg = import_extra("pyamg", "amg")

    def cost(self, matrix: Matrix) -> Cost:
        work = matrix.step_work
        return Cost(SETTING_UP * work, CYCLING * work, ENTRY_BYTES * matrix.arrays[0].size)

    def invert(self, matrix: Matrix, diagonal: Array, free: Array) -> Product | None:
        chosen = np.flatnonzero(free)
        block = matrix.stored if free.all() else matrix.block(chosen)
        block = sparse.csr_array(block + diagonal_matrix(diagonal[chosen] - block.diagonal()))
        hierarchy = self._pyamg.smoothed_aggregation_solver(
            block,
            smooth=SMOOTHING,
            max_coarse=COARSEST,
            max_levels=MOST_LEVELS,
            improve_candidates=None,
        )
        levels = [(level.A.tocsr(), level.P.tocsr()) for level in hierarchy.levels[:-1]]
        coarsest = hierarchy.levels[-1].A.toarray()
        coarsest += np.diag(~coarsest.any(axis=1))  # uncoupled variables leave an empty row
        factor, failed = lapack.dpotrf(coarsest, lower=1)
        # With mirrored sweeps, these two conditions make the cycle positive definite.
        if failed or not all((level[0].diagonal() > 0.0).all() for level in levels):
            return None
        sweep = self._pyamg.relaxation.relaxation.gauss_seidel

        def solve(v: Array) -> Array:
            out = v / diagonal
            out[chosen] = _cycle(levels, factor, sweep, v[chosen])
            return out

        return solve


def _cycle(levels: list[tuple[Any, Any]], factor: Array, sweep: Any, v: Array) -> Array:
    if not levels:
        return lapack.dpotrs(factor, v, lower=1)[0]
    (matrix, prolongation), x = levels[0], np.zeros(v.size)
    sweep(matrix, x, v, sweep="forward")
    x += prolongation @ _cycle(levels[1:], factor, sweep, (v - matrix @ x) @ prolongation)
    sweep(matrix, x, v, sweep="backward")
    return x
