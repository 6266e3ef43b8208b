"""``hess_inv0``: starting from what the caller, or an earlier run, knows of the curvature."""

from typing import Any

import numpy as np

from ..._curvature.balance import suits
from ..._problem.metric import Learned, are_alike
from ..._problem.noise import Noise
from ..._protocol.warm_start import STALE, inverse_of, memory
from ..._protocol.warm_start import WarmStart as GivenStart
from ..curvature.frame import Frame
from ..problem.metric import Metric
from ..problem.point import Point
from ..problem.problem import Problem
from ..solver.opening import Opening
from ..subproblem.model import Model


def memory_of(problem: Problem, point: Point, learned: Learned) -> dict[str, Any]:
    """Vectors are copied, as a view would keep all the run's alive."""
    start = problem.x0.copy(), problem.state.first_value, problem.state.first_g_max
    parts = start, problem.calls, problem.steepest.copy(), problem.precision.noise
    return memory(learned, point.x.copy(), point.f, *parts)


class WarmStart:
    """Passes what ``hess_inv0`` holds to a new run."""

    def __init__(self, given: GivenStart | None) -> None:
        self._memory, self.operator, self._diagonal = given or GivenStart()
        self._learned = Learned(**self._memory["metric"]) if self._memory else None
        self.is_given = given is not None

    def resume(self, problem: Problem, start: Point) -> None:
        """If the earlier run ended at this x with this f, count its progress as this run's own."""
        if self._memory is None:
            return
        (x, f), noise = self._memory["end"], Noise(*self._memory["noise"])
        origin, first_value, first_g_max = self._memory["start"]
        same_f = abs(start.f - f) <= max(problem.precision.rounding(start), 8.0 * noise.value)
        if same_f and np.array_equal(x, start.x) and np.isfinite([first_value, first_g_max]).all():
            self._recall(problem)
            problem.metric.is_inherited, self._learned = False, None
            problem.x0[:] = problem.box.clip(origin)
            problem.state.first_value, problem.state.first_g_max = first_value, first_g_max
            problem.state.earlier_calls = self._memory["calls"]
            problem.steepest[:] = self._memory["steepest"]
            if not problem.precision.noise.level:
                problem.precision.noise = noise

    def check(self, model: Model, opening: Opening) -> None:
        """Find the variables' scales. An earlier run's serve only if f agrees with them here.

        Differences would be blind with stale scales, so with no gradient they are measured first.
        """
        problem, metric, known = model.problem, model.metric, self._learned
        if known is not None and known.diagonal is not None:
            here = problem.here
            if problem.has_gradient:
                self._recall(problem)
                if not suits(model.hessians.counted(here), metric.diagonal, here.projected):
                    metric.forget()
                    metric.widths, metric.proven, self.operator = None, 0.0, None
            else:
                opening.find_scales()
                widths = metric.widths
                if are_alike(known.diagonal, metric.diagonal, STALE):
                    self._recall(problem)
                    metric.widths = widths
            metric.is_inherited = False
        opening.find_scales()

    def seed(self, metric: Metric) -> None:
        """Once the variables' scales are known: take in the caller's matrix, if the metric can."""
        if self.operator is not None and isinstance(metric, Frame):
            metric.seed(self.operator.matvec)
            self.operator = None
        elif self._diagonal is not None:
            if not metric.learned:  # measured scales are better
                metric.diagonal[:], metric.learned = self._diagonal, True
            self.operator = None

    def _recall(self, problem: Problem) -> None:
        assert self._learned is not None
        problem.metric.recall(self._learned)
        if (root := self._learned.root) is not None and not isinstance(problem.metric, Frame):
            self.operator = inverse_of(root)
