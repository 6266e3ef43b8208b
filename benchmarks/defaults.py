"""Larger problems as a user would run them: no options, so each solver stops by its own rule."""

import contextlib
import warnings
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

from . import report
from .honesty import MATTERS, polished
from .meter import Finished, Meter
from .problems import Problem, applied, fields
from .solvers import LARGEST_DENSIFIED
from .workers import in_workers

PEERS = {"gradient": "L-BFGS-B", "hessp": "trust-ncg", "hess": "trust-exact", "sparse": "Newton-CG"}
MESH_SIZE = 20_000
MOST_SECONDS = 20.0
REPEATS, LONG_RUN = 3, 1.0  # a run of this many seconds is not repeated
POLISH = {"seconds": 0.5, "calls": 200}


def names(given: str) -> list[str]:
    """The problems that have these derivatives, and that the peer can take."""
    if given == "sparse":
        return [name for name in fields.REGISTRY if fields.load(name, 100).bounds is None]
    sizes = applied.sizes(bounded=False)
    if given == "hess":
        small = (name for name, n in sizes.items() if n <= LARGEST_DENSIFIED)
        return [name for name in small if applied.load(name).hess]
    return [*sizes, *(applied.sizes(bounded=True) if given == "gradient" else ())]


def load(name: str, given: str) -> Problem:
    problem = fields.load(name, MESH_SIZE) if given == "sparse" else applied.load(name)
    if given == "hess" and sparse.issparse(problem.hess(problem.x0)):
        return replace(problem, hess=lambda x: problem.hess(x).toarray())
    return problem


def solve(problem: Problem, method: Any, given: str) -> tuple[float, int, Any]:
    """The seconds, the calls, and the result, which is None if the time ran out."""
    meter, result = Meter(problem, 0.0, np.inf, MOST_SECONDS), None
    second = {"gradient": {}, "hessp": {"hessp": meter.hessp}}.get(given, {"hess": meter.hess})
    parts = {"jac": meter.unjudged_jac, "bounds": problem.bounds, **second}
    start = perf_counter()
    with contextlib.suppress(Finished):
        result = minimize(meter.fun, problem.x0, method=method, **parts)
    return perf_counter() - start, meter.calls, result


def race(name: str, given: str) -> list[report.Record]:
    """An answer is right if polishing it gains nothing that matters."""
    problem, records = load(name, given), []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for solver, method in {"irn_hybrid": irn_hybrid, PEERS[given]: PEERS[given]}.items():
            seconds, calls, result = solve(problem, method, given)
            for _ in range(REPEATS - 1 if seconds < LONG_RUN else 0):
                seconds = min(seconds, solve(problem, method, given)[0])
            f = result.fun if result else np.nan
            left = f - polished(problem, result.x, **POLISH) if result else np.nan
            records.append({
                **{"problem": name, "solver": solver, "calls": calls, "seconds": seconds, "f": f},
                "success": bool(result and result.success),
                "solved": bool(left <= MATTERS * max(1.0, abs(f))),
            })  # fmt: skip
    return records


def main(given: str) -> list[report.Record]:
    races = in_workers(partial(race, given=given), names(given), 1)
    rows = [
        [
            *(ours["problem"], report.verdict(ours), report.verdict(theirs)),
            *(ours["calls"], theirs["calls"], ours["seconds"] / theirs["seconds"]),
            f"{(ours['f'] - theirs['f']) / max(1.0, abs(theirs['f'])):.1e}",
        ]
        for ours, theirs in races
    ]
    header = ["problem", "ours", "its", "our calls", "its", "time", "our f less its"]
    print(report.markdown(header, rows), end="\n\n")
    for title, group in {"All": races, "The held-out half": races[1::2]}.items():
        print(title, report.verdicts(run for pair in group for run in pair), sep="\n", end="\n\n")
    return [run | {"held out": k % 2 == 1} for k, pair in enumerate(races) for run in pair]
