"""Large sparse constrained problems at three sizes, against Ipopt, at default options."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, product
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from scipy_irn import irn_hybrid

from . import report
from .problems import Constrained, structured, trajectories
from .workers import in_workers

# Every other one is held out from tuning.
MAKERS: list[Callable[[int], Constrained]] = [
    *(trajectories.rocket, trajectories.cart_pole, trajectories.lander, trajectories.steering),
    *(trajectories.catalyst, trajectories.oscillator, structured.swing_up, structured.twisted_bar),
    *(structured.portfolio, structured.hanging_chain, structured.heated_plate, structured.traffic),
]
GIVEN = ("hess", "gradient", "function")
SIZES = (204, 2000, 20_000)
FEASIBLE = 1e-6  # of max(1, the row's terms)
SAME_F = 1e-4  # of the lowest feasible f that either solver found
WARM_UP_SIZE = 300


def by_minimize(
    problem: Constrained, method: Any, seconds: float, given: str = "hess"
) -> OptimizeResult:
    deadline, limits = perf_counter() + seconds, (problem.low, problem.high)

    def check_time(*_: Any) -> None:
        if perf_counter() > deadline:
            raise StopIteration

    derivatives = 2 - GIVEN.index(given)
    if problem.rows_hess is None:
        rows: Any = LinearConstraint(problem.jacobian(problem.x0), *limits)
    else:
        own = (problem.jacobian, problem.rows_hess)[:derivatives]
        rows = NonlinearConstraint(problem.rows, *limits, *own)
    parts = dict(zip(("jac", "hess")[:derivatives], (problem.jac, problem.hess), strict=False))
    parts |= {"options": {"maxtime": seconds}} if method is irn_hybrid else {"callback": check_time}
    return minimize(
        problem.fun, problem.x0, method=method, bounds=problem.bounds, constraints=rows, **parts
    )


def prepared(
    solver: str, problem: Constrained, seconds: float, given: str
) -> Callable[[], OptimizeResult]:
    """Ipopt cannot do without first derivatives, so it always has those."""
    if solver == "Ipopt":
        from . import ipopt

        return ipopt.prepared(problem, seconds, given == "hess")
    method = irn_hybrid if solver == "irn_hybrid" else solver
    return partial(by_minimize, problem, method, seconds, given)


def is_feasible(problem: Constrained, x: np.ndarray) -> bool:
    c, bounds = problem.rows(x), problem.bounds
    terms = np.maximum(1.0, abs(problem.jacobian(x)) @ np.abs(x))
    outside = np.maximum(bounds.lb - x, x - bounds.ub) if bounds else 0.0 * x
    meets_rows = (np.maximum(problem.low - c, c - problem.high) <= FEASIBLE * terms).all()
    return bool(meets_rows and (outside <= FEASIBLE * np.maximum(1.0, np.abs(x))).all())


def run(solver: str, problem: Constrained, seconds: float, given: str) -> report.Record:
    calls = count()
    counted = replace(problem, rows=lambda x: (next(calls), problem.rows(x))[1])
    solve = prepared(solver, counted, seconds, given)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start, result, end = perf_counter(), solve(), perf_counter()
    f = problem.fun(result.x) if is_feasible(problem, result.x) else math.inf
    counts = {"nit": result.nit, "calls": next(calls)}
    return {"seconds": end - start, "success": result.success, "f": f, **counts}


def race(task: tuple[int, int], peer: str, seconds: float, given: str) -> list[report.Record]:
    """Our run, and the peer's."""
    make, solvers = MAKERS[task[0]], ("irn_hybrid", peer)
    run(solvers[0], make(WARM_UP_SIZE), seconds, given)
    records = [run(solver, make(task[1]), seconds, given) for solver in solvers]
    least = min(record["f"] for record in records)
    for record in records:
        record["solved"] = record["success"] and record["f"] - least <= SAME_F * abs(least)
    return records


def _cell(record: report.Record) -> str:
    flaw = "" if record["solved"] else ", higher f" if record["success"] else ", unsolved"
    return f"{record['seconds']:.2f} ({record['nit']}){flaw}"


def main(given: str, sizes: Sequence[int], peer: str, seconds: float) -> list[list[Any]]:
    tasks = list(product(range(len(MAKERS)), sizes))
    races = in_workers(partial(race, peer=peer, seconds=seconds, given=given), tasks, 1)
    found = dict(zip(tasks, races, strict=True))
    rows = [
        [MAKERS[k].__name__, size, _cell(ours), ours["calls"], _cell(theirs)]
        for (k, size), (ours, theirs) in found.items()
    ]
    header = ["problem", "size", "irn_hybrid", "its calls of the constraints", peer]
    print("Seconds (iterations)", report.markdown(header, rows), "", sep="\n")
    rows = []
    for size, half in product(sizes, (slice(None), slice(1, None, 2))):
        pairs = [found[k, size] for k in range(len(MAKERS))[half]]
        solved = " : ".join(str(sum(pair[i]["solved"] for pair in pairs)) for i in (0, 1))
        ratios = [a["seconds"] / b["seconds"] for a, b in pairs if a["solved"] and b["solved"]]
        figures = report.geometric_mean(ratios), max(ratios, default=math.nan)
        rows.append([size, "held out" if half.start else "all", solved, *figures])
    print(report.markdown(["size", "problems", "solved", "time, where both solve", "worst"], rows))
    return rows
