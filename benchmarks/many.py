"""``minimize_many`` and ``curve_fit_many``, against loops over L-BFGS-B and ``curve_fit``."""

import math
import tracemalloc
from time import perf_counter

import numba
import numpy as np
from scipy.optimize import curve_fit, minimize

from scipy_irn import curve_fit_many, minimize_many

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


def model(t: np.ndarray, height: float, rate: float, floor: float) -> np.ndarray:
    return height * np.exp(-rate * t) + floor


def pixels(count: int, times: np.ndarray = TIMES) -> np.ndarray:
    rng = np.random.default_rng(0)
    height, rate, floor = rng.uniform([1, 0.4, 0], [5, 2, 1], (count, 3)).T[:, :, None]
    seen = rng.normal(floor, 0.05, (count, times.size))
    for k, time in enumerate(times):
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


def race_curves(points: int) -> list[object]:
    times, best = np.linspace(0.0, 4.0, points), np.full(2, np.inf)
    curve_fit_many(model, times, (seen := pixels(20_000, times))[:LOOPED], START)
    for _ in range(REPEATS):
        started = perf_counter()
        looped = [curve_fit(model, times, row, START)[0] for row in seen[:LOOPED]]
        middle, result = perf_counter(), curve_fit_many(model, times, seen, START)
        best = np.minimum(
            best, [(middle - started) / LOOPED, (perf_counter() - middle) / len(seen)]
        )
    apart = np.max(np.abs(result.x[:LOOPED] - looped) / result.errors[:LOOPED])
    peer, ours = (1e6 * best).tolist()
    return [
        points,
        f"{result.success.sum()} of {len(seen)}",
        f"{apart:.0e}",
        peer,
        ours,
        peer / ours,
    ]


def at_scale(task: tuple[str, int]) -> list[object]:
    def solve(seen: np.ndarray) -> dict:
        if task[0] == "minimize_many":
            return minimize_many(decay, START, (seen,))
        return curve_fit_many(model, TIMES, seen, START)

    solve((seen := pixels(task[1]))[:LOOPED])
    started = perf_counter()
    size = sum(field.nbytes for field in solve(seen).values())
    seconds = perf_counter() - started
    tracemalloc.start()
    solve(seen)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [*task, seconds, size / 2**20, peak / 2**20]


def main() -> None:
    header = ["given", "successes", "f above the peer's", "rows left to Python", "peer's µs a row"]
    header += ["ours", "times as fast", "two threads over one"]
    print(report.markdown(header, in_workers(race, [(False, 20_000), (True, 20_000)], 1)), "\n")
    header = ["points", "successes", "errors apart", "peer's µs a row", "ours", "times as fast"]
    print(report.markdown(header, in_workers(race_curves, [30, 200], 1)), "\n")
    tasks = [(name, 10**k) for name in ("minimize_many", "curve_fit_many") for k in (5, 6)]
    header = ["function", "rows", "seconds", "result, MiB", "peak, MiB"]
    print(report.markdown(header, in_workers(at_scale, tasks, 1)))
