"""Which constraint has a kink, or a wrong Jacobian. The tests are those that f gets."""

import math
from functools import cache

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.comparisons import TOLERANCE, compare, order_of_seconds, with_room
from .._problem.endings import Finding, Halt, Status
from .._problem.noise import seeded_vector
from .._problem.warning import warn
from .model import Lagrangian

DIRECTIONS = 2  # a fault can hide along one by chance
SCREEN = 1e-6  # of a direction, for the values that choose the row to test


def diagnose_rows(model: Lagrangian) -> bool:
    """Test the constraints that matter at the run's point. A kink halts the run.

    A wrong Jacobian gets a warning, and is differenced from then on. Return whether one was.
    """
    point, rows = model.point, model.problem.rows
    matters = (model.sides[: point.c.size] != 0.0) | (rows.excess(point.c) != 0.0)
    weights = (matters & ~rows.is_linear) / model.scales.sizes
    for seed in range(DIRECTIONS if weights.any() else 0):
        line = _Line(model, seeded_vector(point.x.size, seed) * model.scales.widths)
        line.test_smoothness(weights)
        if (row := line.wrong_slope(weights * rows.has_jacobian)) is not None:
            model.set_jacobian_aside(row)
            return True
    return False


class _Line:
    """The constraints along one direction from the run's point. Each test takes the worst row."""

    def __init__(self, model: Lagrangian, direction: Array) -> None:
        problem, point = self._problem, self._point = model.problem, model.point.copy()
        direction = direction / max(1.0, largest_ratio(direction / 32, problem.max_step))
        self._ahead = problem.box.fit(point.x, direction / 32) * 32
        self._both_ways = with_room(problem.box, point.x, direction)
        self._violation = model.optimality.violation
        self._errors = model.precision.row_errors(point, model.scales)

    def test_smoothness(self, weights: Array) -> None:
        @cache
        def seconds(share: float) -> Array:
            ends = (self._values(sign * share * self._both_ways) for sign in (1.0, -1.0))
            return np.abs(sum(ends) - 2.0 * self._point.c)

        row = int(np.argmax(np.nan_to_num(seconds(SCREEN) * weights)))
        finding, size = order_of_seconds(lambda share: seconds(share)[row], self._errors[row])
        if finding is Finding.KINK and weights[row] and size < math.inf:
            raise Halt(
                Status.KINK,
                f"Stopped at a kink: the slope of {self._name(row)} jumps at x. There "
                f"f = {self._point.f:.8g}, with a largest violation of {self._violation:.3g}. "
                "That may be the minimum, but no smooth test can tell. "
                "Write each abs, max or sort as smooth constraints: for abs(v), split the "
                "variable as v = p - q with p, q >= 0, and use p + q.",
            )

    def wrong_slope(self, weights: Array) -> int | None:
        if not weights.any():
            return None
        values, c = cache(lambda share: self._values(share * self._ahead)), self._point.c
        claimed = self._point.jacobian @ self._ahead
        row = int(np.argmax(np.nan_to_num(np.abs(values(SCREEN) - c - SCREEN * claimed) * weights)))
        error = self._errors[row]
        found = compare(lambda t: values(t)[row], c[row], claimed[row], lambda _: error, TOLERANCE)
        if not (weights[row] and found.disagrees(TOLERANCE)):
            return None
        warn(
            f"The Jacobian (`jac`) of {self._name(row)} disagrees with that constraint's values; "
            "carrying on with differences. Along a test direction its relative error is "
            f"{found.relative_error:.3g} > {TOLERANCE}. Correct it, or leave that `jac` out."
        )
        return row

    def _values(self, step: Array) -> Array:
        near = self._problem.evaluate(self._problem.box.clip(self._point.x + step), needs_f=False)
        return self._point.c + math.nan if near is None else near.c

    def _name(self, row: int) -> str:
        return self._problem.rows.named(np.array([row]))
