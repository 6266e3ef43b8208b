"""Many starts in a process pool. Methods and results pickle, and workers share compiled code."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from scipy_irn import irn_hybrid


def styblinski_tang(x: np.ndarray) -> tuple[float, np.ndarray]:
    """It has 2ⁿ minima, and the lowest is -39.166 n."""
    return 0.5 * np.sum(x**4 - 16 * x**2 + 5 * x), 2 * x**3 - 16 * x + 2.5


def solve(start: np.ndarray) -> OptimizeResult:
    return minimize(styblinski_tang, start, jac=True, method=irn_hybrid)


if __name__ == "__main__":
    starts = np.random.default_rng(0).uniform(-5, 5, (200, 4))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(solve, starts, chunksize=20))
    best = min((result for result in results if result.success), key=lambda result: result.fun)
    print(f"Lowest of {len(results)} minima: {best.fun:.3f}")
