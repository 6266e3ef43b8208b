"""Least squares: the steps of differences, Levenberg and Marquardt's step, and a secant term."""

import math

import numpy as np

from ..._kernels.jit import Array
from ..._kernels.sparse import Compressed
from .jit import helper, kernel
from .precision import ROUNDINGS
from .state import DOUBLE_EPS
from .vectors import add_multiple, dot, fill, norm

# Rows of ``table``, which has a column for each variable.
NORM = 0  # of its column of the Jacobian
TERMS = 1  # the size of the residuals' terms, along that column
STEP, NEXT_STEP = 2, 3  # of its differences
PROVEN = 4  # a step that had to be this long
ERROR = 5  # of its column, as a share of that
TRAVEL = 6  # its recent moves; r is smooth over those, however near to 0 they have brought it
TABLE_ROWS = 7

WINDOW = 300.0  # a difference is taken again if its change is this far from the aim
MOST_GROWTH = 1e5  # of a step, at one time
USUAL = 1e3  # times the plain relative step: the longest, unless that proves too short
LONGEST, LONGEST_FROM_ZERO = 1e-3, 1e12  # of max(|x|, 1), for a variable with next to no effect
SHORTEST = 2.0**-48  # of |x|
RESOLVED = 0.3  # times the bound on its error, for a singular value to give steps
NEAR_ENOUGH, MOST_SHIFTS = 1.05, 50  # of the radius; and of Newton's iterations to reach it


@kernel
def weigh_columns(columns: Compressed, r: Array, x: Array, table: Array) -> float:
    """Fill in NORM and TERMS, and return the norm of all the terms, which sets r's rounding.

    The Jacobian is in compressed columns, or has no indices and is dense.
    """
    (entries, rows, starts), m, terms = columns, r.size, np.empty(r.size)
    for i in range(m):
        terms[i] = abs(r[i])
    for j in range(x.size):
        column = entries[starts[j] : starts[j + 1]] if starts.size else entries[j * m : j * m + m]
        table[NORM, j] = norm(column)
        for k in range(column.size):
            terms[rows[starts[j] + k] if starts.size else k] += abs(column[k] * x[j])
    size = norm(terms)
    for j in range(x.size):
        column = entries[starts[j] : starts[j + 1]] if starts.size else entries[j * m : j * m + m]
        along, unit = 0.0, 1.0 / table[NORM, j]
        for k in range(column.size):
            along += abs(column[k]) * unit * terms[rows[starts[j] + k] if starts.size else k]
        table[TERMS, j] = along if along > 0.0 else size
    return size


@helper
def _typical_term(x: Array, table: Array) -> float:
    """About the least effect of a whole variable. An offset, such as a date, makes others huge."""
    total, count, most = 0.0, 0, 0.0
    for j in range(x.size):
        most = max(most, table[NORM, j] * abs(x[j]))
    for j in range(x.size):
        if table[NORM, j] * abs(x[j]) > 1e-12 * most:
            total, count = total + math.log(table[NORM, j] * abs(x[j])), count + 1
    return math.exp(total / count) if count else 0.0


@kernel
def resize_steps(
    x: Array, table: Array, size: float, r_norm: float, eps: float, order: int, insists: bool
) -> bool:
    """Fill in ERROR and NEXT_STEP. Return whether any difference must be taken again.

    Those have their STEP set to 0. Each step aims at a change that balances a relative error of
    ``eps`` in the terms against the truncation of this order. ``r_norm`` is the norm of r.
    A variable with no effect at all gets a longer step only if the caller ``insists``.
    """
    shape = max(eps, min(1.0, max(r_norm, _typical_term(x, table)) / size))  # of the terms
    is_due, aim = False, (eps * shape**order) ** (1.0 / (order + 1))
    for j in range(x.size):
        step, reach = table[STEP, j], max(abs(x[j]), table[TRAVEL, j])
        change = table[NORM, j] * step / max(table[TERMS, j], table[NORM, j] * table[TRAVEL, j])
        table[ERROR, j] = eps / change + (change / shape) ** order if change > 0.0 else math.inf
        ideal = step * min(aim / change, MOST_GROWTH) if change > 0.0 else step * MOST_GROWTH
        ideal = max(ideal, SHORTEST * reach)
        longest = LONGEST * max(reach, 1.0) if reach or not insists else LONGEST_FROM_ZERO
        usual = max(USUAL * eps ** (1.0 / (order + 1)) * reach, table[PROVEN, j])
        is_short = WINDOW * change < aim and step < longest and (change > 0.0 or insists)
        if is_short or (change > WINDOW * aim and ideal < 0.5 * step):
            table[NEXT_STEP, j] = table[PROVEN, j] = min(ideal, longest)
            table[STEP, j], is_due = 0.0, True
        else:
            table[NEXT_STEP, j] = min(ideal, longest, usual) if change > 0.0 and usual else step
    return is_due


@kernel
def diagonalise(
    values: Array, parts: Array, turn: Array, weights: Array, table: Array, model: Array
) -> tuple[int, float, float]:
    """Fill the rows of ``model`` from the singular values and vectors of the weighted Jacobian.

    Each row gets a curvature, a -slope and an axis; ``parts`` are r's along the left vectors. Axes
    that the Jacobian's errors do not hide come first. Return their count, the decrease to their
    minimum, and the sum of their squared relative errors.
    """
    clear, last, decrement, errors = 0, values.size, 0.0, 0.0
    for i in range(values.size):
        variance = 0.0
        for j in range(weights.size):
            variance += (turn[i, j] * weights[j] * min(table[ERROR, j], 1.0) * table[NORM, j]) ** 2
        variance /= values[i] * values[i]
        if RESOLVED * RESOLVED * variance < 1.0 and values[i] > ROUNDINGS * DOUBLE_EPS * values[0]:
            row, clear = clear, clear + 1
            decrement, errors = decrement + 0.5 * parts[i] * parts[i], errors + variance
        else:
            row = last = last - 1
        model[row, 0], model[row, 1] = values[i] * values[i], -values[i] * parts[i]
        for j in range(weights.size):
            model[row, 2 + j] = turn[i, j] * weights[j]
    return clear, decrement, errors


@kernel
def decrease_along(model: Array, scales: Array, step: Array) -> tuple[float, float]:
    """The linear and the quadratic part of the decrease that the model predicts for this step."""
    linear = quadratic = 0.0
    for i in range(len(model)):
        part = 0.0
        for j in range(step.size):
            part += model[i, 2 + j] * scales[j] * (scales[j] * step[j])
        linear, quadratic = linear + part * model[i, 1], quadratic - 0.5 * model[i, 0] * part * part
    return linear, quadratic


@kernel
def step_within(model: Array, radius: float, step: Array) -> tuple[float, float, float]:
    """Minimise a model that is diagonal along its axes. Return the shift, length and decrease.

    It is Moré's method. No curvature is negative.
    """
    curvatures, descents = model[:, 0], model[:, 1]
    shift = length = decrease = np.float64(0.0)
    for _ in range(MOST_SHIFTS):
        squares = slope = np.float64(0.0)
        for i in range(descents.size):
            part = descents[i] / (curvatures[i] + shift) / radius
            squares, slope = squares + part * part, slope + part * part / (curvatures[i] + shift)
        length = np.sqrt(squares)
        if not length > NEAR_ENOUGH:
            break
        shift += (length - 1.0) * squares / slope
    fill(step, 0.0)
    for i in range(descents.size):
        part = descents[i] / (curvatures[i] + shift)
        add_multiple(step, part, model[i, 2:])
        decrease += part * (descents[i] - 0.5 * curvatures[i] * part)
    return shift, length * radius, decrease


@kernel
def update_term(term: Array, step: Array, old: Array, new: Array, carried: Array) -> float:
    """Dennis, Gay and Welsch's sized update of the curvature that JᵀJ lacks.

    The gradient went from ``old`` to ``new``; the old Jacobian would have made it ``carried``.
    Return the curvature that the term gave along the step, beforehand.
    """
    change, turn, miss = np.empty(step.size), np.empty(step.size), np.empty(step.size)
    for i in range(turn.size):
        change[i], turn[i], miss[i] = new[i] - old[i], new[i] - carried[i], dot(term[i], step)
    claimed, curvature = dot(step, miss), dot(step, change)
    sizing = min(1.0, abs(dot(step, turn) / claimed)) if claimed else 1.0
    for i in range(turn.size):
        miss[i] = turn[i] - sizing * miss[i]
    along = dot(miss, step) / curvature
    for i in range(turn.size if 0.0 < curvature < math.inf and math.isfinite(along) else 0):
        for k in range(turn.size):
            part = (miss[i] - along * change[i]) * (change[k] / curvature)
            term[i, k] = sizing * term[i, k] + part + change[i] / curvature * miss[k]
    return claimed
