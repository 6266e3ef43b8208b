"""Confirming a large problem's minimum by the factor of its Newton step."""

import math

import numpy as np

from .._curvature.kkt import Shifting
from .._kernels import tangent as kernels
from .._kernels.jit import Array
from .._kernels.vectors import dot, largest, largest_ratio
from .._problem.functions import DOUBLE_EPS
from .._problem.precision import ESTIMATED_SHARE, LEAST_SECOND, LIKELY_ROUNDINGS, MOST_SECOND
from .._problem.sparsity import mixed
from .._stopping.verify import CHECKED_OVER
from .model import Lagrangian
from .qp_solver import EXACT
from .surface import slopes_agree

AGREEMENT = 0.3  # with the Lagrangian's rise; errors of differences show most where it is flattest
FLAT = 1e-10  # in the scales: a curvature whose sign cannot be told
AT_A_VERTEX = 1e-3  # of a force's work: with less in curvature, only the rows have given way
LONGEST = 1e-2  # of the widths, for the step that tests the Hessian


def is_borne_out(model: Lagrangian, decrease: float) -> bool:
    """Whether the whole Hessian is definite, and the functions follow it beyond this decrease.

    The factor's inertia shows the first. Values then test one direction, in which the flattest
    tangents weigh most.
    """
    problem, point, y, solver = model.problem, model.problem.here, model.multipliers, model.solver
    (widths, _, f_scale), m, shift = model.scales, y.size, max(FLAT, model.solver.shift)
    # The curvature that a shift hides must gain nothing over all the widths.
    if solver.shift * f_scale * problem.n > ESTIMATED_SHARE * max(abs(point.f), model.total_change):
        return False
    slopes = point.g + y @ point.jacobian
    sides = kernels.held(model.sides, y, slopes, *model.scales)
    if not slopes_agree(model, sides, problem.box.fit(point.x, mixed(LONGEST * widths)) / LONGEST):
        return False
    is_held = model.sides != 0.0
    is_held[m:] |= np.minimum(*problem.box.room(point.x)) < kernels.CLOSE * widths
    shifting = Shifting(solver.kkt, np.full(m, EXACT), 0.0)
    shifting.shift = shifting.most_shift = shift
    try:
        shifting.on_face(sides != 0.0, solver.stiffness)
        solve = shifting.on_face(is_held, solver.stiffness)
    except np.linalg.LinAlgError:
        return False
    force = mixed(np.ones(problem.n))
    reactions, u = np.split(solve(np.append(np.zeros(m), force)), [m])
    raised = dot(u, force) - EXACT * dot(reactions, reactions)  # with all that was added to B
    if raised <= AT_A_VERTEX * dot(u, force) or not u.any():
        return True
    level, noise = model.noise.of_sum(point, y)
    second = max(MOST_SECOND * LIKELY_ROUNDINGS * DOUBLE_EPS * level, LEAST_SECOND * noise)
    length = math.sqrt(max(second, 2.0 * CHECKED_OVER * decrease) / (raised * f_scale))
    length = min(length, min(LONGEST, _room(model, u)) / largest(u))
    length *= problem.metric.permitted(u * widths, length)
    if (near := problem.beside(point, length * u * widths)) is None:
        return False
    rise = near.f - point.f + dot(y, near.rows - point.rows) - dot(slopes, near.x - point.x)
    predicted, most = (
        0.5 * length**2 * f_scale * each for each in (dot(u, solver.kkt.curvature(u)), raised)
    )
    return abs(rise - predicted) <= AGREEMENT * most + point.error


def _room(model: Lagrangian, u: Array) -> float:
    """The longest step along u that the bounds allow, in the widths."""
    below, above = model.problem.box.room(model.problem.here.x)
    return largest(u) / (
        largest_ratio(u * model.scales.widths, np.where(u < 0.0, below, above)) or 1e-300
    )
