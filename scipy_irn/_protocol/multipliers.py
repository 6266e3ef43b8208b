"""The multipliers and the constraints' values, as SLSQP and trust-constr report them."""

from typing import Any

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import projected_gradient
from .._problem.constrained import Constrained
from .._problem.rows import Rows


def constraint_fields(problem: Constrained, y: Array | None, has_bounds: bool) -> dict[str, Any]:
    """NaN where the run has no gradient, and empty where it has not evaluated the constraints."""
    x, _, g, *_, c, jacobian = problem.here
    g = g.copy() if g.size else np.full(x.size, np.nan)
    if c is None:
        return {
            "jac": g,
            "multipliers": np.empty(0),
            "v": [],
            "constr": [],
            "constr_violation": np.nan,
        }
    y, rows, v, constr = np.full(c.size, np.nan) if y is None else y, problem.rows, [], []
    slopes = g + (np.nan if jacobian is None else y @ jacobian)
    residual = projected_gradient(slopes, x, *problem.box) if problem.bounded else slopes
    for span in rows.spans:
        v.append(y[span].copy())
        constr.append(c[span].copy())
    return {
        "jac": g,
        "multipliers": _as_slsqp(rows, y),
        "v": v + [residual - slopes] * has_bounds,
        "constr": constr + [x.copy()] * has_bounds,
        "constr_violation": np.abs(rows.excess(c)).max(initial=0.0),
        "optimality": np.abs(residual).max(),
        "grad": g.copy(),
        "lagrangian_grad": residual,
    }


def _as_slsqp(rows: Rows, y: Array) -> Array:
    """Equalities first. Then each constraint's lower limits and its upper ones, never negative.

    scipy moves the inequalities of a constraint that also has equalities to the end.
    """
    equalities: list[Array] = []
    pure: list[Array] = []
    mixed: list[Array] = []
    for span in rows.spans:
        own, is_equality = y[span], rows.is_equality[span]
        lower = np.maximum(-own, 0.0)[~is_equality & (rows.low[span] > -np.inf)]
        upper = np.maximum(own, 0.0)[~is_equality & (rows.high[span] < np.inf)]
        equalities.append(-own[is_equality])
        (mixed if is_equality.any() else pure).extend([lower, upper])
    return np.concatenate(equalities + pure + mixed) + 0.0  # that turns -0 into 0
