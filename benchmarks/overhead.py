"""The solvers' own costs: time per call, start-up, and memory at a million variables."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod

from scipy_irn import irn_hybrid

from . import many, report, runner
from .meter import Meter
from .problems import Problem, terms
from .workers import in_workers

PEERS = {"hessp": "trust-ncg", "gradient": "L-BFGS-B"}
FIRST_SOLVE = """
import time
from scipy.optimize import minimize, rosen, rosen_der
start = time.perf_counter()
from scipy_irn import irn_hybrid
minimize(rosen, [0.0] * {n}, jac=rosen_der, method=irn_hybrid)
print(time.perf_counter() - start)
"""
FIRST_FITS = """
import time
import numpy as np
from scipy.optimize import minimize
start = time.perf_counter()
from scipy_irn import irn_hybrid
times, rng = np.linspace(0, 4, 24), np.random.default_rng(0)
for _ in range({n}):
    seen = rng.normal(3 * np.exp(-times) + 0.5, 0.05)
    fun = lambda p: np.sum((p[0] * np.exp(-p[1] * times) + p[2] - seen) ** 2)
    minimize(fun, [1.0, 1.0, 0.0], method=irn_hybrid)
print(time.perf_counter() - start)
"""
FIRST_RUNS = {
    "a solve at n = 2": FIRST_SOLVE.format(n=2),
    "a solve at n = 300": FIRST_SOLVE.format(n=300),
    "300 small fits": FIRST_FITS.format(n=300),
    "3,000 small fits": FIRST_FITS.format(n=3000),
}


def chain(n: int, stiffness: float = 1e3) -> Problem:
    """Stiff springs in a row, each end in its own soft well: cheap, and ill-conditioned."""
    rng = np.random.default_rng(0)
    wells, springs = terms.pseudo_huber(3 * rng.normal(size=n)), stiffness * rng.random(n - 1)

    def pull(v: np.ndarray) -> np.ndarray:
        return -np.diff(springs * np.diff(v), prepend=0, append=0)

    return Problem(
        "chain",
        rng.normal(size=n),
        lambda x: wells.value(x).sum() + 0.5 * springs @ np.diff(x) ** 2,
        lambda x: wells.slope(x) + pull(x),
        lambda x, p: wells.curvature(x) * p + pull(p),
    )


def timed_run(method: Any, given: str, x0: np.ndarray) -> float:
    """Microseconds per call that a whole ``minimize`` spends outside Rosenbrock's functions."""
    inside, counts = 0.0, {"fun": 0, "jac": 0, "hessp": 0}

    def timed(name: str, function: Any) -> Any:
        def call(*vectors: np.ndarray) -> Any:
            nonlocal inside
            start = perf_counter()
            counts[name] += 1
            value = function(*vectors)
            inside += perf_counter() - start
            return value

        return call

    parts = {"fun": timed("fun", rosen), "jac": timed("jac", rosen_der)}
    if given == "hessp":
        parts["hessp"] = timed("hessp", rosen_hess_prod)
    options = {"gtol": 1e-5, "maxiter": 100} | ({"ftol": 0.0} if method == "L-BFGS-B" else {})
    start = perf_counter()
    minimize(x0=x0, method=method, options=options, **parts)
    own = perf_counter() - start - inside
    return 1e6 * own / (max(counts["fun"], counts["jac"]) + counts["hessp"])


def own_time(task: tuple[int, str]) -> list[object]:
    n, given = task
    x0, methods = np.resize([-1.2, 1.0], n), (irn_hybrid, PEERS[given])
    runs = [[timed_run(m, given, x0) for m in methods] for _ in range(2 if n > 10_000 else 30)]
    ours, theirs = np.min(runs, axis=0).tolist()
    return [given, PEERS[given], n, ours, theirs, ours / theirs]


def at_scale(n: int) -> list[object]:
    problem = chain(n, stiffness=1e6)
    runner.run_once(runner.Job("", "", "irn_hybrid", "hessp", "1e-5", 50, 60, 1), chain(10), 50)
    meter = Meter(problem, 0.0, np.inf, np.inf)

    def enough(x: np.ndarray) -> None:
        if meter.nhev >= 2000:
            raise StopIteration

    minimize(
        meter.fun, problem.x0, jac=meter.jac, hessp=meter.hessp, method=irn_hybrid, callback=enough
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return [n, meter.nhev, 1e3 * meter.elapsed() / meter.nhev, peak]


def whole_fit(has_gradient: bool) -> list[object]:
    """A three-parameter fit in numpy, at default options."""
    seen = many.pixels(1)[0]

    def misses(p: np.ndarray) -> np.ndarray:
        return p[0] * np.exp(-p[1] * many.TIMES) + p[2] - seen

    def jac(p: np.ndarray) -> np.ndarray:
        shares, twice = np.exp(-p[1] * many.TIMES), 2 * misses(p)
        return np.array([shares @ twice, -p[0] * (many.TIMES * shares) @ twice, twice.sum()])

    def timed(method: Any) -> float:
        start = perf_counter()
        minimize(lambda p: (r := misses(p)) @ r, many.START, (), method, has_gradient and jac)
        return 1e6 * (perf_counter() - start)

    ours, theirs = np.min([[timed(irn_hybrid), timed("L-BFGS-B")] for _ in range(300)], 0).tolist()
    return ["gradient" if has_gradient else "function", ours, theirs, ours / theirs]


def start_up(name: str) -> list[object]:
    """The import and a first run: with an empty cache, and with the one that is installed."""
    command, root = [sys.executable, "-c", FIRST_RUNS[name]], Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as cache:
        environments = {**os.environ, "NUMBA_CACHE_DIR": cache}, None
        return [
            name,
            *(float(subprocess.check_output(command, env=e, cwd=root)) for e in environments),
        ]


def main() -> None:
    tasks = [(n, given) for given in PEERS for n in (10, 1000, 100_000)]
    header = ["given", "peer", "n", "our µs per call", "the peer's", "ratio"]
    print(report.markdown(header, in_workers(own_time, tasks, 1)), end="\n\n")
    header = ["given", "our µs a fit", "L-BFGS-B's", "ratio"]
    print(report.markdown(header, in_workers(whole_fit, [False, True], 1)), end="\n\n")
    header = ["a new process", "with no cache, s", "with a full one, s"]
    print(report.markdown(header, map(start_up, FIRST_RUNS)), end="\n\n")
    rows = [in_workers(at_scale, [n], 1)[0] for n in (100_000, 1_000_000)]
    print(report.markdown(["n", "products", "ms per product", "peak GiB"], rows))
