"""Minima that are not isolated, at default options: right answers, false verdicts and calls."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems.flat import FAMILIES, SEEDS, Flat, problems

SOLVERS = "irn_hybrid", "default", "L-BFGS-B"
GIVEN = "function", "gradient"


def run(solver: str, problem: Flat, given: str) -> report.Record:
    calls = {"fun": 0, "jac": 0}

    def counted(name: str) -> Callable[[np.ndarray], Any]:
        def call(x: np.ndarray) -> Any:
            calls[name] += 1
            return getattr(problem, name)(x)

        return call

    method = None if solver == "default" else getattr(scipy_irn, solver, solver)
    jac = counted("jac") if given == "gradient" else None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        start = perf_counter()
        result = minimize(counted("fun"), problem.x0, jac=jac, bounds=problem.bounds, method=method)
        seconds = perf_counter() - start
        f, right = float(problem.fun(result.x)), problem.is_right(result.x)
    return {
        **{"solver": solver, "given": given, "success": bool(result.success), "solved": right},
        **{"calls": max(calls.values()), "seconds": seconds, "f": f, "message": result.message},
    }


def records(
    givens: Sequence[str] = GIVEN,
    families: Iterable[str] = FAMILIES,
    seeds: Iterable[int] = SEEDS,
    solvers: Sequence[str] = SOLVERS,
) -> list[report.Record]:
    """One for each run. Odd seeds are held out."""
    return [
        {
            "problem": f"{family}/{n}/{seed}/{given}",
            "family": family,
            "n": n,
            "held out": seed % 2 == 1,
        }
        | run(solver, problem, given)
        for (family, n, seed), problem in problems(families, seeds).items()
        for given in givens
        for solver in solvers
    ]


def row(title: str, runs: list[report.Record]) -> list[Any]:
    solvers = report.by_solver(runs).values()
    ours, *peers = solvers
    verdicts = [[report.verdict(run) for run in own.values()] for own in solvers]
    kinds = ["right"], ["false success"], ["failure", "false failure"]
    tallies = (" : ".join(str(sum(map(v.count, kind))) for v in verdicts) for kind in kinds)
    return [title, len(ours), *tallies, *(report.ratio(ours, peer, "calls") for peer in peers)]


def table(runs: list[report.Record]) -> str:
    """By family, overall and for the held-out half."""
    groups: dict[str, list[report.Record]] = {}
    for record in runs:
        groups.setdefault(record["family"], []).append(record)
    groups |= {"All": runs, "The held-out half": [r for r in runs if r["held out"]]}
    solvers = list(report.by_solver(runs))
    header = ["family", "runs", "right", "false successes", "failures"]
    header += [f"calls over {peer}" for peer in solvers[1:]]
    rows = [row(title, group) for title, group in groups.items() if group]
    legend = f"counts: {' : '.join(solvers)}; calls: ours over its, where both reach the minimum"
    return f"{report.markdown(header, rows)}\n{legend}"


def main(givens: Sequence[str]) -> list[report.Record]:
    every = records(givens)
    for given in givens:
        runs = [record for record in every if record["given"] == given]
        print(f"Given the {given}", table(runs), sep="\n", end="\n\n")
    print(report.misses(every))
    return every
