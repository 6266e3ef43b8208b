"""Minimising the violation alone, and naming the constraints that conflict."""

import numpy as np

from .._problem.degeneracy import listed
from .._problem.endings import Halt, Status
from .iterate import Iterate
from .merit import Merit
from .model import Lagrangian
from .penalised import Penalised, Solve

RESTORED = 1e-12  # of the sum of squares; SQP steps can do the rest
INVOLVED = 1e-3  # of the largest scaled violation, for a constraint or a bound to be named


class Restoration:
    """Searches for a feasible point, by minimising the violation alone.

    The sum of the squared violations, each over its row's size at the run's point.
    """

    def __init__(self, model: Lagrangian, solve: Solve) -> None:
        self._model, self._scales = model, model.scales
        self.merit = Merit(model.problem.limits, 0.0 * model.y, model.scales.sizes**2, 0.0)
        objective, enough = Penalised(model, self.merit), RESTORED * self.merit.value(model.point)
        self.answer = solve(objective, lambda _, value: value <= enough, False)
        self.point: Iterate = objective.point_at(self.answer.x) or model.point.copy()
        self.point.y = self.merit.y
        is_least = self.answer.is_minimum and model.differentiate(self.point, needs_g=False)
        self.has_failed = is_least and not model.precision.is_feasible(
            self.point, self._scales, True
        )

    def ending(self) -> Halt:
        """Move the run to the least infeasible point."""
        model, point, (widths, sizes, _) = self._model, self.point, self._scales
        problem, rows = model.problem, model.problem.rows
        model.completes(point)
        model.halt_at(point)
        excess, descent = np.abs(rows.excess(point.c)), -self.merit.gradient(point) * widths
        least = INVOLVED * (excess / sizes).max()
        gaps = np.minimum(point.c - rows.low, rows.high - point.c) / sizes
        names = rows.named(
            np.flatnonzero((excess / sizes > least) | (rows.is_kept & (gaps <= least)))
        )
        is_pressed = problem.is_pressed(point, descent)
        if (held := np.flatnonzero(is_pressed & (np.abs(descent) > least))).size:
            names += f" within the bounds on {listed(held, 'x[{}]'.format)}"
        hope = "" if rows.is_linear.all() else ", or try another `x0`, as the search is local"
        return Halt(
            Status.INFEASIBLE,
            f"Infeasible: no point was found that meets {names}. x is the least infeasible point, "
            f"with a largest violation of {excess.max():.3g}. Relax one of them{hope}.",
        )
