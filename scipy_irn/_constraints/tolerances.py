"""The caller's tolerances, with the meaning that each has in SLSQP and trust-constr."""

import numpy as np

from .._curvature import kinds
from .._kernels.points import ROUNDINGS
from .._kernels.vectors import norm
from .._problem.sizes import SMALL
from .._steps.rule import Iteration
from .._stopping.messages import SHORT_STEP, SMALL_GAIN
from .._stopping.tolerances import Tolerances
from .model import Lagrangian

NEAR = 1e-7  # of the sizes: how far from its limits a point may be, for a verdict on it


def meets(model: Lagrangian, limits: Tolerances, last: Iteration | None, last_f: float) -> str:
    """The message of a success, or nothing. The model must have a step that is not elastic."""
    problem, qp, gtol = model.problem, model.qp, limits.gtol
    if gtol is not None and problem.here.g_max <= gtol and _is_within(model, gtol):
        model.refine_differences()  # forward differences are too biased to pass a test
        size, error = float(np.linalg.norm(problem.here.projected, limits.norm)), 0.0
        if problem.is_differenced:
            error = problem.here.error / ROUNDINGS / problem.lengths.central.min()
        if max(size, error) <= gtol:
            numbers = f"It is {size:.3g} <= gtol = {gtol:.3g}."
            return f"Converged: the Lagrangian's gradient is small. {numbers}"
    if not (qp and last and _is_telling(model, last)):
        return ""
    widths, f, ftol, xtol = model.scales.widths, problem.here.f, limits.ftol, limits.xtol
    change = max(abs(f - last_f), 2.0 * model.predicted)
    scale = min(1.0, max(abs(f), model.total_change))  # or a small f would pass at once
    if change < ftol * scale and _is_within(model, ftol):
        return f"{SMALL_GAIN} The change in f = {change:.3g} < ftol = {ftol:.3g}."
    if (length := max(last.length, norm(qp.step * widths))) < xtol and _is_within(
        model, min(xtol, NEAR)
    ):
        return f"{SHORT_STEP} Its length = {length:.3g} < xtol = {xtol:.3g}."
    return ""


def _is_within(model: Lagrangian, limit: float) -> bool:
    """A tolerance bounds the violation both in the caller's units and in our own."""
    found = model.optimality
    return (found.violation <= limit or found.is_feasible) and found.distance <= limit


def _is_telling(model: Lagrangian, last: Iteration) -> bool:
    """Whether a step would have been long, had there been far to go.

    In many variables, a Hessian that is learned or shifted may be far too stiff.
    """
    is_few = model.problem.is_small and model.problem.n <= SMALL
    if is_few or (model.hessian.is_whole and not model.solver.shift):
        return not last.shortened
    return last.kind == kinds.SUBPROBLEM
