"""Iterations against ε, on a function where Newton's method is as slow as steepest descent."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import scipy_irn

from . import report
from .problems import Problem, zigzag

# The watchdog asks for a decrease that is small beside the scale of x. A narrow valley brings
# Newton's decreases under that within a few hundred steps; a wider one only takes longer.
FIRST_GRADIENT = 3e-7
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

    problem, tolerances = zigzag.make(FIRST_GRADIENT), FIRST_GRADIENT * SHARES
    sizes = np.array(by_newton(problem, tolerances[-1]))
    newton = [1 + int(np.argmax(sizes <= gtol)) for gtol in tolerances]
    hybrid = [by_hybrid(problem, gtol) for gtol in tolerances]
    rows = [list(row) for row in zip(map("{:.3g}".format, SHARES), newton, hybrid, strict=True)]
    print(report.markdown(["ε over the first gradient", "Newton", "irn_hybrid"], rows))

    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(SHARES, newton, "o-", markersize=6, label="Newton's method")
    axes.loglog(SHARES, hybrid, "s-", markersize=3, label="irn_hybrid")
    for power, style in ((2.0, "--"), (1.5, ":")):
        axes.loglog(SHARES, SHARES**-power, style, color="grey", label=f"$ε^{{-{power:g}}}$")
    axes.set(xlabel="ε, over the first gradient", ylabel="iterations until max|g| ≤ ε")
    axes.invert_xaxis()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)
