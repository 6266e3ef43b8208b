"""Warm starts: a run resumed every 25 iterations, against an unbroken one."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

from scipy_irn import irn_hybrid

from . import report
from .problems import Problem, applied
from .workers import in_workers

STRETCH, MOST_STRETCHES = 25, 400  # iterations


def solve(problem: Problem, x0: np.ndarray, **options: Any) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        given = {"jac": problem.jac, "bounds": problem.bounds, "options": options}
        return minimize(problem.fun, x0, method=irn_hybrid, **given)


def resumed(problem: Problem, warm: bool) -> float:
    """The gradients that it takes to succeed."""
    x, hess_inv, gradients = problem.x0, None, 0
    for _ in range(MOST_STRETCHES):
        result = solve(problem, x, maxiter=STRETCH, hess_inv0=hess_inv)
        x, hess_inv, gradients = (
            result.x,
            result.hess_inv if warm else None,
            gradients + result.njev,
        )
        if result.status != 1:
            break
    return gradients if result.success else np.inf


def compare(name: str) -> list[Any]:
    problem = applied.load(name)
    unbroken = solve(problem, problem.x0).njev
    return [name, unbroken, *(resumed(problem, warm) / unbroken for warm in (True, False))]


def main() -> list[float]:
    rows = in_workers(compare, [*applied.sizes(bounded=False), *applied.sizes(bounded=True)], 2)
    means = [report.geometric_mean(row[k] for row in rows if row[k] < np.inf) for k in (2, 3)]
    header = ["problem", "gradients", "resumed with hess_inv0", "from x alone"]
    print(report.markdown(header, [*rows, ["geometric mean", "", *means]]))
    return means
