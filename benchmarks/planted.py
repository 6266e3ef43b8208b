"""Seeded constrained problems, built from their optimality conditions: is each verdict true?"""

import warnings

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

from . import report
from .fuzz import outcome
from .problems import planted
from .workers import in_workers

GIVEN = "function", "gradient", "hess"
STATUSES = {"unbounded": 4, "infeasible": 7}  # that are right where there is no minimum
MOST_CALLS = 20_000


def solve(seed: int, **options: object) -> report.Record:
    """The seed also chooses the kind of problem and the derivatives."""
    kind, given = planted.KINDS[seed % len(planted.KINDS)], GIVEN[seed // len(planted.KINDS) % 3]
    trial, options = planted.plant(seed, kind), {"maxfun": MOST_CALLS, **options}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        result = minimize(method=irn_hybrid, options=options, **trial.arguments(given))
        run = {"seed": seed, "kind": kind, "given": given, "calls": result.nfev}
        run |= {"message": result.message, "success": result.success}
        run["right"] = kind not in STATUSES and trial.is_optimal(result.x)
    return run | {"outcome": "right" if result.status == STATUSES.get(kind) else outcome(run)}


def main(first: int, count: int, workers: int) -> list[report.Record]:
    runs = in_workers(solve, range(first, first + count), workers)
    outcomes, rows = ["right", "false success", "false failure", "failure"], []
    for kind in (*planted.KINDS, "all"):
        group = [run for run in runs if kind in (run["kind"], "all")]
        counts = map([run["outcome"] for run in group].count, outcomes)
        rows.append([kind, len(group), *counts, int(np.median([run["calls"] for run in group]))])
    print(report.markdown(["kind", "runs", *outcomes, "median calls"], rows))
    for run in runs:
        if run["outcome"] != "right":
            where = f"{run['seed']}, {run['kind']}, {run['given']}, {run['calls']} calls"
            print(f"{run['outcome']}: {where}. {run['message'][:70]}")
    return runs
