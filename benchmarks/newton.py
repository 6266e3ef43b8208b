"""The damped Newton solver that a user with a sparse Hessian would write, as a peer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from .meter import Meter
from .problems.bands import banded

# Given H, g and how far the gradient has fallen since x0: Newton's step.
LinearSolver = Callable[[Any, np.ndarray, float], np.ndarray]

ARMIJO, MOST_HALVINGS = 1e-4, 50
FIRST_SHIFT = 1e-6  # of the diagonal, when Newton's step is not downhill


def by_superlu(matrix: Any, g: np.ndarray, fall: float) -> np.ndarray:
    """With the settings that are fastest for a symmetric matrix."""
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return factor.solve(-g)


def by_multigrid(matrix: Any, g: np.ndarray, fall: float) -> np.ndarray:
    import pyamg

    cycle = pyamg.smoothed_aggregation_solver(sparse.csr_matrix(matrix)).aspreconditioner()
    return cg(matrix, -g, rtol=min(0.1, fall**0.5), maxiter=500, M=cycle)[0]


def solve(meter: Meter, linear_solver: LinearSolver) -> np.ndarray:
    """Backtrack along Newton's step, taken over the variables that no bound holds."""
    x, bounds = meter.problem.x0, meter.problem.bounds
    lower, upper = (bounds.lb, bounds.ub) if bounds else (-np.inf, np.inf)
    f, first = meter.fun(x), 0.0
    while True:
        g, step = meter.jac(x), np.zeros(x.size)
        free = ~(((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0)))
        matrix = meter.hess(x) if free.all() else meter.hess(x)[free][:, free]
        size = np.linalg.norm(g[free])
        first, shift = first or size, FIRST_SHIFT
        step[free] = linear_solver(matrix, g[free], size / first)
        while not g @ step < 0.0:
            shifted = matrix + banded(shift * np.abs(matrix.diagonal()))
            step[free], shift = linear_solver(shifted, g[free], size / first), 10 * shift
        for halvings in range(MOST_HALVINGS):
            trial = np.clip(x + 0.5**halvings * step, lower, upper)
            value = meter.fun(trial)
            # The last term lets steps pass whose gain is lost in the rounding of f.
            if value <= f + ARMIJO * g @ (trial - x) + 1e-14 * abs(f):
                break
        else:
            return x
        x, f, meter.nit = trial, value, meter.nit + 1
