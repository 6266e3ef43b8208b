"""Iterations against ε, on a function where Newton's method is as slow as steepest descent."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems import Problem, zigzag

FIRST_GRADIENTS = 3e-7, 1e-5, 3e-4, 1e-2  # they set the valley's width
SHARES = np.geomspace(0.8, 0.01, 20)  # ε, over the first gradient


def by_newton(problem: Problem, gtol: float) -> list[float]:
    """max|g| after each of Newton's steps."""
    assert problem.hess is not None
    x, sizes = problem.x0, []
    while np.abs(g := problem.jac(x)).max() > gtol:
        x = x - np.linalg.solve(problem.hess(x), g)
        sizes.append(float(np.abs(problem.jac(x)).max()))
    return sizes


def by_hybrid(problem: Problem, gtol: float) -> int:
    parts = {"jac": problem.jac, "hess": problem.hess, "options": {"gtol": gtol}}
    result = minimize(problem.fun, problem.x0, method=scipy_irn.irn_hybrid, **parts)
    if not result.success:
        raise RuntimeError(result.message)
    return result.nit


def main(path: Path) -> None:
    from matplotlib.figure import Figure

    problems = {first: zigzag.make(first) for first in FIRST_GRADIENTS}
    first = FIRST_GRADIENTS[0]  # Newton's steps are the same at every width
    sizes = np.array(by_newton(problems[first], first * SHARES[-1]))
    newton = [1 + int(np.argmax(sizes <= first * share)) for share in SHARES]
    hybrid = {g: [by_hybrid(problems[g], g * share) for share in SHARES] for g in problems}
    rows = zip(map("{:.3g}".format, SHARES), newton, *hybrid.values(), strict=True)
    header = ["ε over the first gradient", "Newton", *(f"irn_hybrid, from {g:g}" for g in hybrid)]
    print(report.markdown(header, rows))

    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(SHARES, newton, "o-", markersize=6, label="Newton's method")
    for (g, counts), marker in zip(hybrid.items(), "s^x+", strict=True):
        axes.loglog(
            SHARES, counts, marker + "-", markersize=4, label=f"irn_hybrid, max|g₀| = {g:g}"
        )
    for power, style in ((2.0, "--"), (1.5, ":")):
        axes.loglog(SHARES, SHARES**-power, style, color="grey", label=f"$ε^{{-{power:g}}}$")
    axes.set(xlabel="ε, over the first gradient", ylabel="iterations until max|g| ≤ ε")
    axes.invert_xaxis()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
