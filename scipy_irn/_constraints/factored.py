"""Confirming a large problem's minimum by the factor of its Newton step."""

import math

import numpy as np

from .._curvature.kkt import Shifting
from .._kernels import tangent as kernels
from .._kernels.jit import Array
from .._kernels.vectors import dot, largest_ratio
from .._problem.functions import DOUBLE_EPS
from .._problem.metric import Product
from .._problem.precision import ESTIMATED_SHARE, LEAST_SECOND, LIKELY_ROUNDINGS, MOST_SECOND
from .._problem.sparsity import mixed
from .._stopping.spot_checks import slopes_agree
from .._stopping.verify import CHECKED_OVER
from .merit import Minimum
from .model import Lagrangian
from .program import Solution
from .qp_solver import EXACT

AGREEMENT = 0.3  # with the Lagrangian's rise; errors of differences show most where it is flattest
FLAT = 1e-10  # in the scales: a curvature whose sign cannot be told
AT_A_VERTEX = 1e-3  # of a force's work: with less in curvature, only the rows have given way
LONGEST = 1e-2  # of the widths, for the step that tests the Hessian


def by_factor(model: Lagrangian, qp: Solution) -> Minimum | list[Array]:
    """As ``Surface.confirm``, for a run that has the whole Hessian. It finds no way down.

    The factor's inertia shows that the Hessian is definite along the constraints.
    """
    problem, point, y, solver = model.problem, model.problem.here, model.multipliers, model.solver
    (widths, _, f_scale), m, step = model.scales, y.size, model.line.step
    # The curvature that a shift hides must gain nothing over all the widths.
    if solver.shift * f_scale * problem.n > ESTIMATED_SHARE * max(abs(point.f), model.total_change):
        return []
    sides = kernels.held(model.sides, y, point.g + y @ point.jacobian, *model.scales)
    inward = problem.box.fit(point.x, mixed(LONGEST * widths)) / LONGEST
    if not slopes_agree(problem, model.scales, model.optimality.errors[0], sides, inward):
        return []
    is_held = model.sides != 0.0
    is_held[m:] |= np.minimum(*problem.box.room(point.x)) < kernels.CLOSE * widths
    shifting = Shifting(solver.kkt, np.full(m, EXACT), 0.0)
    shifting.shift = shifting.most_shift = max(FLAT, solver.shift)
    try:
        shifting.on_face(sides != 0.0, solver.stiffness)
        solve = shifting.on_face(is_held, solver.stiffness)
    except np.linalg.LinAlgError:
        return []
    least = point.f + dot(point.g, step) + 0.5 * qp.curvature * f_scale
    found = Minimum(None, least, y, {}, np.empty((0, problem.n)), model.predicted, step)
    return found if _follows(model, solve) else []


def _follows(model: Lagrangian, solve: Product) -> bool:
    """Whether values bear the Hessian out along one direction, where flat tangents weigh most."""
    problem, point, y = model.problem, model.problem.here, model.multipliers
    (widths, _, f_scale), force = model.scales, mixed(np.ones(problem.n))
    reactions, u = np.split(solve(np.append(0.0 * y, force)), [y.size])
    raised = dot(u, force) - EXACT * dot(reactions, reactions)  # with all that was added to B
    if raised <= AT_A_VERTEX * dot(u, force) or not u.any():
        return True
    level, noise = model.noise.of_sum(point, y)
    second = max(MOST_SECOND * LIKELY_ROUNDINGS * DOUBLE_EPS * level, LEAST_SECOND * noise)
    length = math.sqrt(max(second, 2.0 * CHECKED_OVER * model.predicted) / (raised * f_scale))
    room = np.minimum(np.where(u < 0.0, *problem.box.room(point.x)), LONGEST * widths)
    length /= max(1.0, largest_ratio(length * u * widths, room))
    length *= problem.metric.permitted(u * widths, length)
    if (near := problem.beside(point, length * u * widths)) is None:
        return False
    change = near.f - point.f + dot(y, near.rows - point.rows)
    rise = (change - dot(point.g + y @ point.jacobian, near.x - point.x)) / f_scale
    predicted = 0.5 * length**2 * dot(u, model.solver.kkt.curvature(u))
    return abs(rise - predicted) <= AGREEMENT * 0.5 * length**2 * raised + point.error / f_scale
