"""``minimize_many`` with a numba objective, against a loop over L-BFGS-B."""

import math
import resource
from time import perf_counter

import numba
import numpy as np
from scipy.optimize import minimize

from scipy_irn import minimize_many

from . import report
from .workers import in_workers

TIMES = np.linspace(0.0, 4.0, 24)
START = np.array([1.0, 1.0, 0.0])
LOOPED, REPEATS = 500, 3  # rows for the peer


@numba.njit
def decay(p: np.ndarray, seen: np.ndarray) -> float:
    """The squared residuals of an exponential decay on a background."""
    total = 0.0
    for k in range(seen.size):
        total += (p[0] * math.exp(-p[1] * TIMES[k]) + p[2] - seen[k]) ** 2
    return total


@numba.njit
def decay_and_slopes(p: np.ndarray, seen: np.ndarray) -> tuple[float, np.ndarray]:
    total, g = 0.0, np.zeros(3)
    for k in range(seen.size):
        share = math.exp(-p[1] * TIMES[k])
        miss = p[0] * share + p[2] - seen[k]
        total += miss * miss
        g[0] += 2 * miss * share
        g[1] -= 2 * miss * p[0] * TIMES[k] * share
        g[2] += 2 * miss
    return total, g


def pixels(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    height, rate, floor = rng.uniform([1, 0.4, 0], [5, 2, 1], (count, 3)).T[:, :, None]
    seen = rng.normal(floor, 0.05, (count, TIMES.size))
    for k, time in enumerate(TIMES):
        seen[:, k : k + 1] += height * np.exp(-rate * time)
    return seen


def race(task: tuple[bool, int]) -> list[object]:
    jac, count = task
    fun, seen = decay_and_slopes if jac else decay, pixels(count)
    minimize_many(fun, START, (seen[:LOOPED],), jac)
    best = np.full(3, np.inf)
    for _ in range(REPEATS):
        started = perf_counter()
        looped = [minimize(fun, START, (row,), "L-BFGS-B", jac).fun for row in seen[:LOOPED]]
        times = [(perf_counter() - started) / LOOPED]
        for workers in (1, 2):
            started = perf_counter()
            result = minimize_many(fun, START, (seen,), jac, workers=workers)
            times.append((perf_counter() - started) / count)
        best = np.minimum(best, times)
    peer, one, two = (1e6 * best).tolist()
    higher = int(np.sum(result.fun[:LOOPED] > np.array(looped) * (1 + 1e-6)))
    by_python = f"{np.mean(result.message != 'Converged.'):.2%}"
    counts = f"{result.success.sum()} of {count}", higher, by_python
    return ["gradient" if jac else "function", *counts, peer, one, peer / one, one / two]


def million(count: int) -> list[object]:
    seen = pixels(count)
    minimize_many(decay, START, (seen[:LOOPED],))
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, perf_counter()
    result = minimize_many(decay, START, (seen,), workers=2)
    seconds = perf_counter() - started
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10
    return [count, seconds, sum(field.nbytes for field in result.values()) / 2**20, grown]


def main() -> None:
    header = ["given", "successes", "f above the peer's", "rows left to Python", "peer's µs a row"]
    header += ["ours", "times as fast", "two threads over one"]
    print(report.markdown(header, in_workers(race, [(False, 20_000), (True, 20_000)], 1)), "\n")
    header = ["rows", "seconds on two threads", "result, MiB", "growth of the peak, MiB"]
    print(report.markdown(header, in_workers(million, [10**6], 1)))
