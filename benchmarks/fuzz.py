"""Seeded problems with known minima, at default options: is each verdict true?"""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems import troubled
from .solvers import OURS
from .workers import in_workers

GIVEN = {"function": (), "gradient": ("jac",), "hessp": ("jac", "hessp"), "hess": ("jac", "hess")}
LARGEST_DIFFERENCED = 48  # variables; a larger problem gets its gradient
LONG = 20_000  # calls


def solve(seed: int, noisy: bool = True, **options: Any) -> report.Record:
    """The seed also chooses the method and the derivatives."""
    trial = troubled.make(seed, noisy)
    problem, solver, given = trial.problem, OURS[seed // 4 % 4], list(GIVEN)[seed % 4]
    if given == "function" and problem.x0.size > LARGEST_DIFFERENCED:
        given = "gradient"
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        result = minimize(
            *(problem.fun, problem.x0),
            method=getattr(scipy_irn, solver),
            bounds=problem.bounds,
            options=options,
            **{name: getattr(problem, name) for name in GIVEN[given]},
        )
    excess = trial.excess(result.x)
    return {
        **{"seed": seed, "solver": solver, "given": given, "traits": trial.traits},
        **{"success": result.success, "right": excess <= 1.0, "excess": excess},
        **{"calls": max(result.nfev, result.njev) + result.nhev, "message": result.message},
        "warned": bool(caught),
        "rose": result.success and excess > trial.excess(problem.x0) + 1.0,
    }


def examine(seed: int) -> report.Record:
    run = solve(seed)
    if run["traits"]["noise"]:
        run["cost of noise"] = run["calls"] / solve(seed, noisy=False)["calls"]
    return run


def outcome(run: report.Record) -> str:
    if run["success"]:
        return "right" if run["right"] else "false success"
    return "false failure" if run["right"] else "failure"


def table(runs: list[report.Record]) -> str:
    outcomes = ["right", "false success", "false failure", "failure"]
    groups = {given: [run for run in runs if run["given"] == given] for given in GIVEN}
    rows = []
    for name, group in {**groups, "all": runs}.items():
        found = list(map(outcome, group))
        costs = [run["cost of noise"] for run in group if "cost of noise" in run]
        dear = f"{sum(cost > 2 for cost in costs)} of {len(costs)}"
        odd = sum(run["rose"] for run in group), sum(run["calls"] > LONG for run in group)
        counts = [len(group), *map(found.count, outcomes), *odd]
        rows.append([name, *counts, report.geometric_mean(costs), dear])
    header = ["given", "runs", *outcomes, "successes above f(x0)", f"past {LONG} calls"]
    return report.markdown([*header, "calls, noisy over clean", "over 2"], rows)


def main(first: int, count: int, workers: int) -> list[report.Record]:
    runs = in_workers(examine, range(first, first + count), workers)
    print(table(runs))
    for run in runs:
        if outcome(run) != "right":
            where = f"{run['seed']}, {run['solver']}, {run['given']}, n = {run['traits']['n']}"
            print(f"{outcome(run)}: {where}, {run['excess']:.2g} limits off. {run['message'][:70]}")
    return runs
