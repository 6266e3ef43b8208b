"""Cheap checks of whether Gauss and Newton's model can be believed at the run's point."""

import math
from typing import Any

import numpy as np

from .._curvature.gauss_newton import GaussNewton
from .._kernels import squares as kernels
from .._kernels.jit import Array
from .._kernels.squares import NEXT_STEP, STEP
from .._kernels.vectors import norm
from .._problem.precision import LIKELY_ROUNDINGS
from .._problem.sparsity import mixed
from .._problem.squares import Squares
from .._stopping.negligible import SHOWING
from .._stopping.spot_checks import GOLDEN
from .cost import MATERIAL

# Relative errors of the Jacobian along its weakest axes: that forward differences may have, that
# central ones may, and that the caller's may seem to have beside one difference.
ACCURATE, TOLERABLE, PLAUSIBLE = 1e-3, 0.1, 1e-2
UNMOVED, TIED = 1e-3, 1e-7  # of a typical residual; and of the way itself, in J's scales
RUNAWAY = 300.0  # times the first residuals' norm, for the effect of one variable's way


def is_accurate(problem: Squares, model: GaussNewton) -> bool:
    """One more difference, the other way along every variable at once, measures J's error.

    What matters is its size beside the weakest axes, in the minimum and in the covariance.
    """
    slopes, (x, r, *_), box = problem.slopes, problem.sample, problem.box
    if slopes.is_sharp or not len(model.rows):
        return model.variance <= TOLERABLE**2
    steps = slopes.table[NEXT_STEP if slopes.is_exact else STEP] * (model.weights != 0.0)
    offsets = steps * (0.5 * (GOLDEN * np.arange(x.size) % 1.0) - 1.0)
    end = box.clip(x + box.fit(x, offsets)) if problem.bounded else x + offsets
    step, change = end - x, problem.functions.read(end[None])[0] - r
    if slopes.is_exact:
        allowed = PLAUSIBLE * norm(change) + LIKELY_ROUNDINGS * slopes.rounding
        return norm(change - step @ model.columns) <= allowed
    move, _, rest = kernels.undo(model.columns, model.roots, model.rows, 0.0, change, step)
    rest = rest * model.roots if model.roots.size else rest
    return kernels.axis_variance(model.rows, steps, move, rest) <= ACCURATE**2


def is_partly_explored(ways: Array, typical: Array | float) -> Any:
    """Whether a symmetry may have kept a run where a saddle looks like a minimum.

    Some free variables have then not moved, or have moved as one. Their ``ways`` are in J's
    scales, and NaN if they are held. Many runs may each have a row, and a typical residual.
    """
    ways = np.sort(ways).T
    return (ways[0] <= UNMOVED * typical) | (ways[:-1] >= (1.0 - TIED) * ways[1:]).any(axis=0)


def has_run_away(problem: Squares, promised: float) -> bool:
    """Whether variables have grown until they cancel, with a lower cost promised and never met."""
    (x, f, *_), first = problem.here, problem.first_value
    effect = np.max(np.abs(x - problem.x0) * problem.norms)
    is_unmet = f - promised > MATERIAL * max(f, MATERIAL * first)
    return bool(is_unmet and effect > RUNAWAY * math.sqrt(2.0 * first))


def is_all_rounding(problem: Squares) -> bool:
    """The Jacobian suggests it. Then a move in x's last digits must be seen to swamp r."""
    (x, f, *_), box = problem.here, problem.box
    if f == 0.0 or problem.slopes.is_noisy:
        return f == 0.0
    offsets = mixed(SHOWING * LIKELY_ROUNDINGS * problem.functions.eps * x)
    return problem.functions.sample(box.clip(x + box.fit(x, offsets)), False).f > 4.0 * f
