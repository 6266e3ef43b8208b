"""Faults in the constraints, as the core's diagnosis finds them in one row at a time."""

import math

import numpy as np

from .._curvature.hessians import Hessians
from .._curvature.pairs import Pairs
from .._problem.comparisons import TOLERANCE
from .._problem.endings import Finding, Halt, Status
from .._problem.noise import seeded_vector
from .._problem.noise_estimator import NoiseEstimator
from .._problem.singular import clear_of_singularities
from .._problem.warning import warn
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
    weights, tested = (matters & ~rows.is_linear) / model.scales.sizes, set()
    for seed in range(DIRECTIONS if weights.any() else 0):
        step = SCREEN * seeded_vector(problem.n, seed) * model.scales.widths
        misses = -2.0 * model.optimality.errors[0]
        for near in filter(None, (problem.beside(point, way, False) for way in (step, -step))):
            misses = misses + np.abs(near.rows - point.rows - point.jacobian @ (near.x - point.x))
        row = int(np.argmax(misses * weights))
        if row in tested or misses[row] * weights[row] <= SMOOTH * SCREEN:
            continue
        tested.add(row)
        (finding, size, _), name = _diagnose(model, row), rows.named(np.array([row]))
        if finding is Finding.KINK and size < math.inf:
            raise Halt(
                Status.KINK,
                f"Stopped at a kink: the slope of {name} jumps at x. There f = {point.f:.8g}, with "
                f"a largest violation of {model.optimality.violation:.3g}. That may be the "
                "minimum, but no smooth test can tell. Write each abs, max or sort as smooth "
                "constraints: for abs(v), split the variable as v = p - q with p, q >= 0, and use "
                "p + q.",
            )
        if finding is Finding.WRONG_GRADIENT:
            warn(
                f"The Jacobian (`jac`) of {name} disagrees with that constraint's values; carrying "
                f"on with differences. Along a test direction its relative error is {size:.3g} > "
                f"{TOLERANCE}. Correct it, or leave that `jac` out."
            )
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
    alone = function.as_problem(metric, problem.box)
    diagnostics = Diagnostics(alone, Hessians(alone, None, None), NoiseEstimator(alone))
    return diagnostics.diagnose(Finding.KINK | Finding.WRONG_GRADIENT, 0.0, None, False)


def leave_singular_bounds(model: Lagrangian) -> bool:
    """Move any bound at which the Lagrangian is singular, and x with it. Return whether one was."""
    problem, point = model.problem, model.problem.here
    function = MeritFunction(model, WeightedSum(model.multipliers, 1.0, point.rows))
    scale = min(abs(point.f), model.total_change or math.inf)
    known = point.x, function.gradient(point.x), model.scales.widths, scale
    x = clear_of_singularities(problem.box, *known, function.gradient)
    if x is None or not ((clear := function.point_at(x, True)) and math.isfinite(clear.f)):
        return False
    problem.box.tighten(point.x, x)
    model.jump_to(clear, model.y)
    return True
