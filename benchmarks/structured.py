"""Large sparse constrained problems, against trust-constr and Ipopt, at default options."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from scipy_irn import irn_hybrid

from . import report
from .problems import Constrained, structured
from .workers import in_workers

SOLVERS = ("irn_hybrid", "trust-constr", "Ipopt")
FEASIBLE = 1e-6  # of max(1, the row's terms)
SAME_F = 1e-4  # of the lowest feasible f that any solver found
WARM_UP_SIZE = 600


def by_minimize(problem: Constrained, method: Any, seconds: float) -> OptimizeResult:
    deadline, limits = perf_counter() + seconds, (problem.low, problem.high)

    def check_time(intermediate_result: OptimizeResult) -> None:
        if perf_counter() > deadline:
            raise StopIteration

    if problem.rows_hess is None:
        rows: Any = LinearConstraint(problem.jacobian(problem.x0), *limits)
    else:
        rows = NonlinearConstraint(problem.rows, *limits, problem.jacobian, problem.rows_hess)
    given = {
        "jac": problem.jac,
        "hess": problem.hess,
        "bounds": problem.bounds,
        "constraints": rows,
    }
    return minimize(problem.fun, problem.x0, method=method, callback=check_time, **given)


def prepared(solver: str, problem: Constrained, seconds: float) -> Callable[[], OptimizeResult]:
    if solver == "Ipopt":
        from . import ipopt

        return ipopt.prepared(problem, seconds)
    return partial(by_minimize, problem, irn_hybrid if solver == SOLVERS[0] else solver, seconds)


def is_feasible(problem: Constrained, x: np.ndarray) -> bool:
    c, bounds = problem.rows(x), problem.bounds
    terms = np.maximum(1.0, abs(problem.jacobian(x)) @ np.abs(x))
    outside = np.maximum(bounds.lb - x, x - bounds.ub) if bounds else 0.0 * x
    meets_rows = (np.maximum(problem.low - c, c - problem.high) <= FEASIBLE * terms).all()
    return bool(meets_rows and (outside <= FEASIBLE * np.maximum(1.0, np.abs(x))).all())


def race(make: Callable[[int], Constrained], scale: float, seconds: float) -> list[report.Record]:
    by_minimize(make(WARM_UP_SIZE), irn_hybrid, seconds)
    problem, records = make(int(scale * structured.SIZES[make])), []
    for solver in SOLVERS:
        solve = prepared(solver, problem, seconds)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start, result, end = perf_counter(), solve(), perf_counter()
        records.append({
            **{"problem": problem.name, "n": problem.x0.size, "m": problem.low.size},
            **{"solver": solver, "seconds": end - start},
            **{"nit": result.nit, "success": result.success},
            "f": problem.fun(result.x) if is_feasible(problem, result.x) else math.inf,
        })  # fmt: skip
    least = min(record["f"] for record in records)
    return [record | {"gap": (record["f"] - least) / abs(least)} for record in records]


def _cell(record: report.Record) -> str:
    flaw = "" if record["success"] else ", no success"
    if not record["gap"] <= SAME_F:
        flaw += f", f higher by {record['gap']:.0e}" if record["f"] < math.inf else ", infeasible"
    return f"{record['seconds']:.2f} ({record['nit']}){flaw}"


def main(scale: float, seconds: float) -> None:
    races = in_workers(partial(race, scale=scale, seconds=seconds), structured.SIZES, 1)
    ratios = [[ours["seconds"] / peer["seconds"] for peer in peers] for ours, *peers in races]
    rows = [
        [*(runs[0][key] for key in ("problem", "n", "m")), *map(_cell, runs), *row]
        for runs, row in zip(races, ratios, strict=True)
    ]
    for title, group in {"geometric mean": ratios, "held out": ratios[1::2]}.items():
        rows.append([title, *[""] * 5, *map(report.geometric_mean, zip(*group, strict=True))])
    header = ["problem", "n", "rows", *SOLVERS, *(f"ours over {peer}" for peer in SOLVERS[1:])]
    print("Seconds (iterations)", report.markdown(header, rows), sep="\n")
