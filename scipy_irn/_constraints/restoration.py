"""Minimising the violation alone, and naming the constraints that conflict."""

import numpy as np

from .._problem.degeneracy import listed
from .._problem.endings import Halt, Status
from .merit import Merit
from .model import Lagrangian
from .penalised import Penalised
from .site import Site
from .tasks import Answer, Solve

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
        task = objective.task(lambda _, value: value <= enough, False)
        self.answer: Answer = solve(task._replace(origin=task.start, fall=0.0))
        self.site: Site = objective.site(self.answer.x) or model.point.twin()
        self.site.y = self.merit.y
        is_least = self.answer.is_minimum and model.differentiate(self.site, needs_g=False)
        self.has_failed = is_least and not model.tolerance.is_feasible(
            self.site, self._scales, True
        )

    def ending(self) -> Halt:
        """Move the run to the least infeasible point."""
        model, site, (widths, sizes, _) = self._model, self.site, self._scales
        problem, rows = model.problem, model.problem.rows
        model.completes(site)
        model.halt_at(site)
        excess, pull = np.abs(rows.excess(site.c)), -self.merit.gradient(site) * widths
        least = INVOLVED * (excess / sizes).max()
        gaps = np.minimum(site.c - rows.low, rows.high - site.c) / sizes
        names = rows.named(
            np.flatnonzero((excess / sizes > least) | (rows.is_kept & (gaps <= least)))
        )
        is_pressed = problem.is_pressed(site, pull)
        if (held := np.flatnonzero(is_pressed & (np.abs(pull) > least))).size:
            names += f" within the bounds on {listed(held, 'x[{}]'.format)}"
        hope = "" if rows.is_linear.all() else ", or try another `x0`, as the search is local"
        return Halt(
            Status.INFEASIBLE,
            f"Infeasible: no point was found that meets {names}. x is the least infeasible point, "
            f"with a largest violation of {excess.max():.3g}. Relax one of them{hope}.",
        )
