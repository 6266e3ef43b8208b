"""The fast rule: a line search along the model's step, on the augmented Lagrangian."""

import math
from functools import partial

from .._curvature import kinds
from .._kernels.constraints import penalty
from .._kernels.jit import Array
from .._kernels.vectors import norm
from .._problem.endings import NoStep, Stall
from .._problem.point import Point
from .._problem.problem import Problem
from .._steps.rule import Iteration
from .._steps.search import SUFFICIENT, line_search
from .._steps.trial import Trial
from .model import Lagrangian

REACH, NEWTON_REACH = 2.0, 30.0  # widths: the longest step on a learned Hessian, and on a given one
SHORTEST = 1e-7  # of the first trial


class MeritTrial(Trial):
    """A trial on the model's line. A rise within the merit function's error counts as a decrease.

    It asks for no longer step, and for no slopes unless it is taken.
    """

    by_slopes, end_slope, limited, is_motionless = True, math.inf, False, False
    most_shrink = 1 / 3  # a penalty soars where a row curves, so a parabola asks for too much

    def __init__(
        self, model: Lagrangian, first: float, _: Problem, s: Array, share: float, __: float
    ) -> None:
        problem, line, x = model.problem, model.line, model.problem.here.x + share * s
        self.slope, self.error = share * line.slope, problem.here.error + model.solver.allowance
        x, self.length = problem.box.clip(x) if problem.bounded else x, share * math.sqrt(s.dot(s))
        is_spent = share < SHORTEST * first or -self.slope < self.most_shrink * self.error
        if (is_spent and share < first) or x.tobytes() == problem.here.x.tobytes():
            self.is_motionless = True
        elif self.length < math.inf and (point := problem.evaluate(x)):
            terms = penalty(point.rows, problem.limits, model.multipliers, line.inverse_penalty)[0]
            self.decrease = line.value - (point.f + terms) + self.error
            if self.decrease > -SUFFICIENT * self.slope:
                self.point = problem.with_slopes(point)
                self.decrease = self.decrease if self.point else -math.inf

    def differentiate(self) -> bool:
        return self.point is not None


class Sqp:
    """With the step's own multipliers in the merit function, it descends for any penalty."""

    def __init__(self, model: Lagrangian) -> None:
        self._model = model

    def advance(self, point: Point, offered: Iteration | None) -> Iteration:
        """The step that the judge has ``offered``, or else the first with a sufficient decrease."""
        model, problem, qp = self._model, self._model.problem, self._model.qp
        if offered:
            return offered
        if qp is None:
            raise NoStep
        if not model.line.slope < point.error + model.solver.allowance:
            raise NoStep
        share = 1.0 / max(1.0, qp.length / (NEWTON_REACH if model.hessian.is_whole else REACH))
        if problem.metric.max_step is not None:
            share = min(share, problem.metric.permitted(model.line.step))
        kind = kinds.ELASTIC if qp.elasticity else kinds.SQP
        trials = partial(MeritTrial, model, share)
        if (found := line_search(problem, model.line.step, kind, share, new_trial=trials)) is None:
            raise Stall
        return found if share == 1.0 else found._replace(shortened=True)


def step_to(point: Point, there: Point, kind: int, shortened: bool = True) -> Iteration:
    """An iteration that no line search has made."""
    return Iteration(there, True, kind, norm(there.x - point.x), point.f - there.f, shortened)
