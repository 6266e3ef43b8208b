"""Faults in the constraints, as the core's diagnosis finds them in one row at a time."""

import math

import numpy as np

from .._curvature.hessians import Hessians
from .._curvature.pairs import Pairs
from .._problem.comparisons import TOLERANCE
from .._problem.endings import Finding
from .._problem.noise import seeded_vector
from .._problem.noise_estimator import NoiseEstimator
from .._problem.warning import warn
from .._stopping import messages
from .._stopping.diagnosis import Diagnosis, Diagnostics
from .merit import MeritFunction, WeightedSum
from .model import Lagrangian

DIRECTIONS = 2  # a fault can hide along one by chance
SCREEN = 1e-6  # of the widths, for the values that choose the row to test
SMOOTH = 1e-4  # of a row's change over such a step: its slope misses no more, if all is well


def diagnose_rows(model: Lagrangian) -> bool:
    """Test the constraints that matter at the run's point. A kink halts the run.

    A wrong Jacobian gets a warning, and is differenced from then on. Return whether one was.
    """
    problem, point, rows = model.problem, model.problem.here, model.problem.rows
    matters = (model.sides[: point.rows.size] != 0.0) | (rows.excess(point.rows) != 0.0)
    weights = (matters & ~rows.is_linear) / model.scales.sizes
    for seed in range(DIRECTIONS if weights.any() else 0):
        step = SCREEN * seeded_vector(problem.n, seed) * model.scales.widths
        misses = -2.0 * model.optimality.errors[0]
        for near in filter(None, (problem.beside(point, way, False) for way in (step, -step))):
            misses = misses + np.abs(near.rows - point.rows - point.jacobian @ (near.x - point.x))
        if misses[row := int(np.argmax(misses * weights))] * weights[row] <= SMOOTH * SCREEN:
            continue
        finding, size, _ = _diagnose(model, row)
        name, weights[row] = rows.named(np.array([row])), 0.0
        if finding is Finding.KINK and size < math.inf:
            raise messages.kink_in(name, point, model.optimality.violation)
        if finding is Finding.WRONG_GRADIENT:
            warn(messages.wrong_jacobian(name, size, TOLERANCE))
            problem.drop_jacobian(row)
            model.restart(differences_again=True)
            return True
    return False


def _diagnose(model: Lagrangian, row: int) -> Diagnosis:
    problem, c, (widths, sizes, _) = model.problem, model.problem.here.rows, model.scales
    function = MeritFunction(model, WeightedSum(np.eye(1, c.size, row)[0], 0.0, 0.0 * c))
    function.has_gradient = problem.rows.has_jacobian[row]
    metric = Pairs(function.start, 1, problem.metric.max_step)
    metric.calibrate(sizes[row] / widths / widths, widths)
    alone = function.as_problem(metric, problem.box, function.gradient(function.start))
    diagnostics = Diagnostics(alone, Hessians(alone, None, None), NoiseEstimator(alone))
    return diagnostics.diagnose(Finding.KINK | Finding.WRONG_GRADIENT, 0.0, None, False)
