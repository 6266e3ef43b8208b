"""The default stopping rule on all of CUTEst: is each success real, and what does it cost?"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems import Problem, cutest
from .workers import in_workers

MATTERS = 1e-6  # of max(|f|, 1)
POLISH_CALLS = 3000


def solve(problem: Problem, solver: str, given: str, x0: np.ndarray, **options: Any) -> Any:
    return minimize(
        *(problem.fun, x0),
        method=getattr(scipy_irn, solver),
        jac=problem.jac,
        bounds=problem.bounds,
        options=options,
        **({} if given == "gradient" else {given: getattr(problem, given)}),
    )


def polished(problem: Problem, x: np.ndarray, seconds: float, calls: int = POLISH_CALLS) -> float:
    """The lowest f that L-BFGS-B or a Newton method finds from x, with no tolerance to stop at."""
    endless = {"gtol": 0.0, "ftol": 0.0, "maxfun": calls}
    theirs = minimize(
        problem.fun, x, jac=problem.jac, bounds=problem.bounds, method="L-BFGS-B", options=endless
    )
    given = "hessp" if problem.hess is None else "hess"
    ours = solve(problem, "irn_hybrid", given, x, gtol=0.0, maxiter=500, maxtime=seconds)
    return float(np.nanmin([problem.fun(theirs.x), ours.fun]))


def compile_functions(problem: Problem) -> None:
    """JAX compiles each on its first call, which can take longer than a run is allowed."""
    problem.hessp(problem.x0, problem.x0)
    for part in (problem.fun, problem.jac, problem.hess):
        if part is not None:
            part(problem.x0)


def examine(name: str, solver: str, given: str, seconds: float) -> report.Record:
    problem = cutest.load(name)
    compile_functions(problem)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        plain = solve(problem, solver, given, problem.x0, gtol=1e-5, maxtime=seconds)
        default = solve(problem, solver, given, problem.x0, maxtime=1.5 * seconds)
        least = polished(problem, default.x, seconds / 2) if default.success else default.fun
    calls = [max(result.nfev, result.njev) + result.nhev for result in (default, plain)]
    return {
        "problem": name,
        "success": default.success,
        "plain_success": plain.success,
        "cost": calls[0] / calls[1],
        "left": (default.fun - least) / max(1.0, abs(default.fun)),
        "f": float(default.fun),
        "message": default.message,
    }


def main(solver: str, given: str, workers: int, seconds: float) -> list[report.Record]:
    largest = cutest.LARGEST_DENSE if given == "hess" else np.inf
    names = [name for group in cutest.index().values() for name, n in group.items() if n <= largest]
    runs = in_workers(partial(examine, solver=solver, given=given, seconds=seconds), names, workers)
    both = [run for run in runs if run["success"] and run["plain_success"]]
    false = [run for run in runs if run["success"] and run["left"] > MATTERS]
    row = [
        *(given, len(runs), sum(run["success"] for run in runs)),
        *(sum(run["plain_success"] for run in runs), len(false)),
        report.geometric_mean(run["cost"] for run in both),
    ]
    header = ["given", "problems", "successes", "at gtol=1e-5", "false", "calls over gtol=1e-5"]
    print(report.markdown(header, [row]))
    for run in false:
        print(
            f"False: {run['problem']}, f = {run['f']:.8g}, {run['left']:.2g} left. {run['message']}"
        )
    for run in runs:
        if run["plain_success"] and not run["success"]:
            print(f"Not confirmed: {run['problem']}, f = {run['f']:.8g}. {run['message'][:110]}")
    return runs
