"""Which constraint has a kink, or a wrong Jacobian. The tests are those that f gets."""

import math
from functools import cache

import numpy as np

from .._kernels.jit import Array
from .._kernels.vectors import largest_ratio
from .._problem.comparisons import LADDER, TOLERANCE, compare, order_of_seconds
from .._problem.endings import Finding, Halt, Status
from .._problem.noise import seeded_vector
from .model import Lagrangian

DIRECTIONS = 2  # a fault can hide along one by chance
SCREEN = 1e-6  # of a direction, for the values that choose the row to test


def blame(model: Lagrangian) -> None:
    """Halt if a constraint that matters at the run's point is at fault there."""
    site, rows = model.point, model.problem.rows
    matters = (model.sides[: site.c.size] != 0.0) | (rows.excess(site.c) != 0.0)
    if (weights := (matters & ~rows.is_linear) / model.scales.sizes).any():
        for seed in range(DIRECTIONS):
            line = _Line(model, seeded_vector(site.x.size, seed) * model.scales.widths)
            line.test_smoothness(weights)
            line.test_slope(weights * rows.has_jacobian)


class _Line:
    """The constraints along one direction from the run's point. Each test takes the worst row."""

    def __init__(self, model: Lagrangian, direction: Array) -> None:
        problem, site = self._problem, self._site = model.problem, model.point.twin()
        direction = direction / max(1.0, largest_ratio(direction / 32, problem.max_step))
        self._ahead = problem.box.fit(site.x, direction / 32) * 32
        has_room = np.minimum(*problem.box.room(site.x)) > LADDER[0] * np.abs(direction)
        self._both_ways = direction * has_room  # clipping would make a kink
        self._errors = model.tolerance.row_errors(site, model.scales)

    def test_smoothness(self, weights: Array) -> None:
        @cache
        def seconds(share: float) -> Array:
            ends = (self._values(sign * share * self._both_ways) for sign in (1.0, -1.0))
            return np.abs(sum(ends) - 2.0 * self._site.c)

        row = int(np.argmax(np.nan_to_num(seconds(SCREEN) * weights)))
        finding, size = order_of_seconds(lambda share: seconds(share)[row], self._errors[row])
        if finding is Finding.KINK and weights[row] and size < math.inf:
            raise Halt(
                Status.KINK,
                f"Stopped at a kink: the slope of {self._name(row)} jumps at x. There "
                f"f = {self._site.f:.8g}, which may be the minimum, but no smooth test can tell. "
                "Write each abs, max or sort as smooth constraints: for abs(v), split the "
                "variable as v = p - q with p, q >= 0, and use p + q.",
            )

    def test_slope(self, weights: Array) -> None:
        if not weights.any():
            return
        values, c = cache(lambda share: self._values(share * self._ahead)), self._site.c
        claimed = self._site.jacobian @ self._ahead
        row = int(np.argmax(np.nan_to_num(np.abs(values(SCREEN) - c - SCREEN * claimed) * weights)))
        error = self._errors[row]
        found = compare(lambda t: values(t)[row], c[row], claimed[row], lambda _: error, TOLERANCE)
        if weights[row] and found.disagrees(TOLERANCE):
            raise Halt(
                Status.STALLED,
                f"The Jacobian (`jac`) of {self._name(row)} disagrees with that constraint's "
                f"values. Along a test direction its relative error is {found.relative_error:.3g} "
                f"> {TOLERANCE}. Correct it, or leave that `jac` out.",
            )

    def _values(self, step: Array) -> Array:
        near = self._problem.locate(self._problem.box.clip(self._site.x + step))
        return self._site.c + math.nan if near is None else near.c

    def _name(self, row: int) -> str:
        return self._problem.rows.named(np.array([row]))
