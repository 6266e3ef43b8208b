"""The multipliers and the constraints' values, as SLSQP and trust-constr report them."""

from typing import Any

import numpy as np

from .._constraints.model import Lagrangian
from .._constraints.rows import Rows
from .._kernels.jit import Array


def constraint_fields(
    model: Lagrangian, has_bounds: bool, is_final: bool = False
) -> dict[str, Any]:
    """NaN where the run has no gradient, and empty where it has not evaluated the constraints."""
    point, n = model.point, model.problem.n
    if not hasattr(model.problem, "rows"):
        return {"multipliers": np.empty(0), "v": [], "constr": [], "constr_violation": np.nan}
    rows, is_known = model.problem.rows, point.has_gradient and point.jacobian is not None
    y = model.multipliers if is_known else np.full(point.c.size, np.nan)
    y = model.least_multipliers() if is_final and model.qp else y
    residual, z = model.stationarity(y) if is_known else np.full((2, n), np.nan)
    return {
        "multipliers": _as_slsqp(rows, y),
        "v": [y[span].copy() for span in rows.spans] + [z] * has_bounds,
        "constr": [point.c[span].copy() for span in rows.spans] + [point.x.copy()] * has_bounds,
        "constr_violation": np.abs(rows.excess(point.c)).max(initial=0.0),
        "optimality": np.abs(residual).max(),
        "grad": point.g.copy() if point.has_gradient else np.full(n, np.nan),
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
