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

from . import report, runner
from .meter import Meter
from .problems import Problem, terms
from .workers import in_workers

PEERS = {"hessp": "trust-ncg", "gradient": "L-BFGS-B"}
FIRST_SOLVE = """
import time
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod
start = time.perf_counter()
from scipy_irn import irn_hybrid
minimize(rosen, [0.0] * 10, jac=rosen_der, hessp=rosen_hess_prod, method=irn_hybrid)
print(time.perf_counter() - start)
"""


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


def start_up() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        command, root = [sys.executable, "-c", FIRST_SOLVE], Path(__file__).parents[1]
        first, *later = (
            float(subprocess.check_output(command, env=environment, cwd=root)) for _ in range(4)
        )
    return [first, min(later)]


def main() -> None:
    tasks = [(n, given) for given in PEERS for n in (10, 1000, 100_000)]
    header = ["given", "peer", "n", "our µs per call", "the peer's", "ratio"]
    print(report.markdown(header, in_workers(own_time, tasks, 1)), end="\n\n")
    print(
        report.markdown(["first solve ever, s", "import and solve later, s"], [start_up()]),
        end="\n\n",
    )
    rows = [in_workers(at_scale, [n], 1)[0] for n in (100_000, 1_000_000)]
    print(report.markdown(["n", "products", "ms per product", "peak GiB"], rows))
