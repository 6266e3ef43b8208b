"""The applied problems as a user would run them: a gradient, and default options on both sides."""

import warnings
from time import perf_counter

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

from . import report
from .problems import applied
from .workers import in_workers

METHODS = {"irn_hybrid": irn_hybrid, "L-BFGS-B": "L-BFGS-B"}
REPEATS = 3
SAME_F = 1e-6  # of max(|f|, 1)


def race(name: str) -> list[report.Record]:
    problem, best = applied.load(name), {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for solver, method in [*METHODS.items()] * REPEATS:
            start = perf_counter()
            result = minimize(
                problem.fun, problem.x0, jac=problem.jac, bounds=problem.bounds, method=method
            )
            seconds = min(perf_counter() - start, best.get(solver, {}).get("seconds", np.inf))
            best[solver] = {
                **{"problem": name, "solver": solver, "solved": result.success, "f": result.fun},
                **{"calls": max(result.nfev, result.njev), "seconds": seconds},
            }
    return list(best.values())


def main() -> None:
    names = [*applied.sizes(bounded=False), *applied.sizes(bounded=True)]
    races = in_workers(race, names, 1)
    rows = [
        [
            *(ours["problem"], ours["solved"], theirs["solved"], ours["calls"], theirs["calls"]),
            ours["seconds"] / theirs["seconds"],
            f"{(ours['f'] - theirs['f']) / max(1.0, abs(theirs['f'])):.1e}",
        ]
        for ours, theirs in races
    ]
    header = ["problem", "we succeed", "it does", "our calls", "its", "time", "our f less its"]
    print(report.markdown(header, rows), end="\n\n")
    rows = []
    for title, group in {"all": races, "held out": races[1::2]}.items():
        ours, theirs = report.by_solver(run for pair in group for run in pair).values()
        gaps = [(a["f"] - b["f"]) / max(1.0, abs(b["f"])) for a, b in group]
        ends = f"{sum(gap > SAME_F for gap in gaps)} : {sum(gap < -SAME_F for gap in gaps)}"
        ratios = (report.ratio(ours, theirs, measure) for measure in ("calls", "seconds"))
        rows.append([title, len(group), *ratios, ends])
    print(report.markdown(["runs", "count", "calls", "time", "we end higher : lower"], rows))
