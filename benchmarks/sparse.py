"""Exact sparse Hessians, against the Newton solvers that their owner could write."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

from . import newton, report
from .meter import Finished, Meter, stationarity
from .problems import Problem, fields
from .workers import in_workers

FALL = 1e-6  # of the first max|g|: the test for every solver
SMALLER = 10  # each problem also runs at this fraction of its size
WARM_UP_SIZE = 15_000
REPEATS, LONG_RUN = 2, 2.0  # a run of this many seconds is not repeated


def by_minimize(meter: Meter, method: Any, **options: Any) -> None:
    problem = meter.problem
    given = {"jac": meter.jac, "hess": meter.hess, "bounds": problem.bounds}
    minimize(meter.fun, problem.x0, method=method, options=options, **given)


SOLVERS: dict[str, Callable[[Meter], Any]] = {
    "irn_hybrid": lambda meter: by_minimize(meter, irn_hybrid, gtol=meter.gtol),
    "amg": lambda meter: by_minimize(meter, irn_hybrid, gtol=meter.gtol, preconditioner="amg"),
    "SuperLU": partial(newton.solve, linear_solver=newton.by_superlu),
    "pyamg": partial(newton.solve, linear_solver=newton.by_multigrid),
    "Newton-CG": partial(by_minimize, method="Newton-CG", xtol=1e-300),
}


def run(problem: Problem, solver: str, seconds: float) -> report.Record:
    gtol = FALL * stationarity(problem, problem.x0, problem.jac(problem.x0))
    meter = Meter(problem, gtol, math.inf, seconds)
    with contextlib.suppress(Finished):
        if problem.bounds is None or solver != "Newton-CG":
            SOLVERS[solver](meter)
    return {
        **{"problem": problem.name, "n": problem.x0.size, "solver": solver, "f": meter.least_f},
        **{"solved": meter.solved, "seconds": meter.seconds, "hessians": meter.nhev},
    }


def race(problem: Problem, seconds: float) -> dict[str, report.Record]:
    best = {}
    for solver in SOLVERS:
        runs = [run(problem, solver, seconds)]
        while len(runs) < REPEATS and runs[0]["seconds"] < LONG_RUN:
            runs.append(run(problem, solver, seconds))
        best[solver] = min(runs, key=lambda record: record["seconds"])
    return best


def at_two_sizes(name: str, scale: float, seconds: float) -> list[dict[str, report.Record]]:
    for solver in ("irn_hybrid", "amg"):
        run(fields.load("softening_plate", WARM_UP_SIZE), solver, math.inf)
    size = scale * fields.REGISTRY[name].size
    return [race(fields.load(name, size / fraction), seconds) for fraction in (1, SMALLER)]


def with_and_without_hessian(name: str, scale: float, seconds: float) -> list[float]:
    """The seconds with `hess`, and with only its pattern; inf for a run that is unsolved."""
    run(fields.load("softening_plate", WARM_UP_SIZE), "irn_hybrid", math.inf)
    problem, found = fields.load(name, scale * fields.REGISTRY[name].size), []
    pattern = problem.hess(problem.x0 + np.random.default_rng(0).normal(0, 1e-4, problem.x0.size))
    gtol = FALL * stationarity(problem, problem.x0, problem.jac(problem.x0))
    for options in ({}, {"use_hessian": False, "hess_sparsity": pattern}):
        meter = Meter(problem, gtol, math.inf, seconds)
        with contextlib.suppress(Finished):
            by_minimize(meter, irn_hybrid, gtol=gtol, **options)
        found.append(meter.seconds if meter.solved else math.inf)
    return found


def by_pattern(scale: float, seconds: float) -> list[float]:
    names = list(fields.REGISTRY)
    times = in_workers(partial(with_and_without_hessian, scale=scale, seconds=seconds), names, 1)
    rows = [[name, *pair, pair[1] / pair[0]] for name, pair in zip(names, times, strict=True)]
    ratios = [row[-1] for row in rows]
    for title, group in {"geometric mean": ratios, "held out": ratios[1::2]}.items():
        rows.append([title, "", "", report.geometric_mean(group)])
    print(report.markdown(["problem", "seconds with `hess`", "with its pattern", "ratio"], rows))
    return ratios


def _cell(record: report.Record) -> str:
    return f"{record['seconds']:.2f} ({record['hessians']})" if record["solved"] else "unsolved"


def _ratios(large: dict[str, report.Record], small: dict[str, report.Record]) -> list[float]:
    def over(runs: dict[str, report.Record], ours: str, peer: str, key: str = "seconds") -> float:
        return runs[ours][key] / runs[peer][key]

    better = min(("irn_hybrid", "amg"), key=lambda ours: large[ours]["seconds"])
    time = over(large, "irn_hybrid", "SuperLU")
    return [
        *(time, over(large, better, "pyamg"), over(large, "irn_hybrid", "SuperLU", "hessians")),
        time / over(small, "irn_hybrid", "SuperLU"),
    ]


def main(scale: float, seconds: float) -> list[report.Record]:
    names = list(fields.REGISTRY)
    races = in_workers(partial(at_two_sizes, scale=scale, seconds=seconds), names, 1)
    rows = [
        [name, large["amg"]["n"], *map(_cell, large.values())]
        for name, (large, _) in zip(names, races, strict=True)
    ]
    print("Seconds (Hessians)", report.markdown(["problem", "n", *SOLVERS], rows), "", sep="\n")
    ratios = [_ratios(*pair) for pair in races]
    rows = [[name, *row] for name, row in zip(names, ratios, strict=True)]
    for title, group in {"geometric mean": ratios, "held out": ratios[1::2]}.items():
        columns = (filter(math.isfinite, column) for column in zip(*group, strict=True))
        rows.append([title, *map(report.geometric_mean, columns)])
    header = ["time over SuperLU's", "our better time over pyamg's", "Hessians over SuperLU's"]
    print(report.markdown(["problem", *header, f"growth {SMALLER}-fold, over SuperLU's"], rows))
    grouped = report.by_solver(record for large, _ in races for record in large.values())
    ours = grouped["irn_hybrid"]
    for peer in ("SuperLU", "pyamg", "Newton-CG"):
        ends = report.times_worse(ours, grouped[peer]), report.times_worse(grouped[peer], ours)
        print(f"Worse f, irn_hybrid : {peer} = {ends[0]} : {ends[1]}")
    return [run for large, _ in races for run in large.values()]
