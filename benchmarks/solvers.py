"""Every solver, run through a ``Meter`` with its own early stops switched off."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

import scipy_irn
from scipy_irn._curvature.budget import SECANT_PAIRS

from . import galahad
from .meter import Meter

ENDLESS = 10**9
LARGEST_DENSIFIED = 2000

# For each of scipy's methods: the most it can use, and the options that keep it going.
SCIPY: dict[str, tuple[str, dict[str, Any]]] = {
    "trust-ncg": ("hessp", {"gtol": 0.0, "maxiter": ENDLESS}),
    "trust-krylov": ("hessp", {"gtol": 0.0, "maxiter": ENDLESS}),
    "Newton-CG": ("hessp", {"xtol": 1e-300, "maxiter": ENDLESS}),
    "trust-exact": ("hess", {"gtol": 0.0, "maxiter": ENDLESS}),
    "L-BFGS-B": ("gradient", {"gtol": 0.0, "ftol": 0.0, "maxiter": ENDLESS, "maxfun": ENDLESS}),
    "TNC": ("gradient", {"gtol": 0.0, "ftol": 0.0, "xtol": 0.0, "maxfun": ENDLESS}),
    "BFGS": ("gradient", {"gtol": 0.0, "maxiter": ENDLESS}),
}
MATCHED = "L-BFGS-B-matched"  # it keeps as many pairs as our secant steps do, and not 10
SCIPY[MATCHED] = SCIPY["L-BFGS-B"]
GALAHAD = ("ARC", "TRU", "ARC-direct", "TRU-direct")
OURS = ("irn_hybrid", "irn_arc", "irn_trace", "irn_quadratic")
SECANT = "irn_hybrid-gradient"  # it is kept from the Hessian, to show what that is worth
NAMES = (*OURS, SECANT, *SCIPY, *GALAHAD)


def derivatives_used(solver: str, given: str) -> str:
    """Which of "function", "gradient", "hessp" and "hess" the solver takes from ``given``."""
    first_order = solver == SECANT or (solver in SCIPY and SCIPY[solver][0] == "gradient")
    return "gradient" if first_order and given != "function" else given


def can_run(solver: str, given: str, n: int, bounded: bool) -> bool:
    if solver in (*OURS, SECANT):
        return True
    needs = "hess" if solver in GALAHAD else SCIPY[solver][0]
    dense = solver in ("trust-exact", "BFGS", "ARC-direct", "TRU-direct")
    return (
        needs in ("gradient", given)
        and not (dense and n > LARGEST_DENSIFIED)
        and not (bounded and solver not in ("L-BFGS-B", MATCHED, "TNC"))
    )


def solve(solver: str, meter: Meter, given: str) -> np.ndarray:
    """Run until the meter raises ``Finished`` or the solver gives up; return its x."""
    if solver in GALAHAD:
        return galahad.solve(solver, meter)
    keywords: dict[str, Any] = {"jac": meter.jac, "callback": meter.count_iteration}
    if given == "function":
        keywords = {"callback": meter.judge_iteration}
    elif given != "gradient":
        keywords[given] = getattr(meter, given)
    if solver == "trust-exact":
        keywords["hess"] = lambda x: _densified(meter, meter.hess(x))
    if solver in (*OURS, SECANT):
        method = getattr(scipy_irn, solver.removesuffix("-gradient"))
        options = {"gtol": meter.gtol, "maxiter": ENDLESS}
    elif solver == MATCHED:
        pairs = next(count for size, count in SECANT_PAIRS if meter.problem.x0.size <= size)
        method, options = "L-BFGS-B", SCIPY[solver][1] | {"maxcor": pairs}
    else:
        method, options = solver, SCIPY[solver][1]
    problem = meter.problem
    return minimize(
        meter.fun, problem.x0, method=method, bounds=problem.bounds, options=options, **keywords
    ).x


def _densified(meter: Meter, matrix: Any) -> np.ndarray:
    with meter.excused():
        return matrix.toarray() if sparse.issparse(matrix) else matrix
