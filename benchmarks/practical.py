"""Cheap constrained problems from practice, and a control loop, timed beside SLSQP and POUNCE."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from . import report
from .constrained import fallbacks, method_and_options
from .problems import practical
from .workers import in_workers

SOLVERS = "irn_hybrid", "SLSQP-tight", "POUNCE"
REPEATS, ENOUGH = 7, 0.5  # the most timings of a run, and the seconds after which none is begun
LOOP_SOLVES, LOOP_CONTROLS, LOOP_DISC = 30, 30, 35.0  # the last is in metres


def solve(solver: str, arguments: dict[str, Any], **options: Any) -> OptimizeResult:
    method, own = method_and_options(solver)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return minimize(method=method, options=own | options, **arguments)


def least_time(run: Callable[[], float]) -> float:
    times = [run()]
    while len(times) < REPEATS and sum(times) < ENOUGH:
        times.append(run())
    return min(times)


def race(solver: str, name: str, problem: practical.Practical, given: str) -> report.Record:
    """Points are counted in one run, and others are timed."""
    points, plain = set(), problem.arguments(given == "gradient")

    def counted(function: practical.Function) -> practical.Function:
        return lambda x: points.add(x.tobytes()) or function(x)

    def timed() -> float:
        start = perf_counter()
        solve(solver, plain)
        return perf_counter() - start

    with fallbacks() as nested:
        result = solve(solver, problem.arguments(given == "gradient", counted))
    return {
        **{"problem": name, "solver": solver, "calls": len(points), "seconds": least_time(timed)},
        **{"success": bool(result.success), "f": problem.fun(result.x)},
        "by fallback": bool(nested),
        "solved": problem.is_solved_by(result.x),
    }


def drive(solver: str, seed: int, given: str) -> tuple[float, int]:
    """The seconds spent solving, and the right answers. Each solve starts from the last plan."""
    state, plan, options = np.array([0.0, 0.0, 0.0, 8.0]), np.zeros(LOOP_CONTROLS), {}
    seconds, right = 0.0, 0
    for _ in range(LOOP_SOLVES):
        problem = practical.car(np.random.default_rng(seed), plan.size, tuple(state), LOOP_DISC)
        arguments, start = problem.arguments(given == "gradient") | {"x0": plan}, perf_counter()
        result = solve(solver, arguments, **options)
        seconds += perf_counter() - start
        right += bool(result.success) and problem.is_solved_by(result.x)
        options = {"hess_inv0": result.hess_inv} if solver.startswith("irn") else {}
        controls = result.x.reshape(2, -1)
        state[2:] += practical.TICK * controls[::-1, 0]
        state[:2] += practical.TICK * state[3] * np.array([np.cos(state[2]), np.sin(state[2])])
        plan = np.hstack([controls[:, 1:], controls[:, -1:]]).ravel()
    return seconds, right


def measure(task: tuple[list[str], str, int, bool]) -> list[report.Record]:
    solvers, given, first, has_details = task
    runs = [
        race(solver, name, problem, given)
        for name, problem in practical.problems(first).items()
        for solver in solvers
    ]
    loops = {
        solver: (
            least_time(lambda s=solver: drive(s, first, given)[0]),
            drive(solver, first, given)[1],
        )
        for solver in solvers
    }
    rows = [
        [s, right, 1e3 * time, loops[solvers[0]][0] / time] for s, (time, right) in loops.items()
    ]
    header = ["the control loop", f"right, of {LOOP_SOLVES}", "ms", "our time over its"]
    details = [[r["problem"], r["solver"], r["calls"], 1e3 * r["seconds"]] for r in runs]
    tables = [report.markdown(["problem", "solver", "points", "ms"], details)] * has_details
    tables += [
        report.verdicts(runs, "by fallback"),
        report.misses(runs),
        report.markdown(header, rows),
    ]
    print("\n\n".join(tables), flush=True)
    for run in runs:
        run["loop"] = loops[run["solver"]]
    return runs


def main(
    solvers: list[str] | None, given: str, first: int, has_details: bool
) -> list[report.Record]:
    return in_workers(measure, [(solvers or list(SOLVERS), given, first, has_details)], 1)[0]
