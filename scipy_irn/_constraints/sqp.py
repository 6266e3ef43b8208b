"""The fast rule: a line search along the model's step, on the augmented Lagrangian."""

import math
from functools import partial
from typing import NamedTuple

from .._curvature import kinds
from .._kernels import constraints as kernels
from .._kernels.jit import Array
from .._kernels.points import moved
from .._kernels.vectors import dot, norm
from .._problem.constrained import Constrained
from .._problem.endings import NoStep, Stall
from .._problem.point import Point
from .._steps.rule import Iteration
from .._steps.search import SUFFICIENT, line_search
from .._steps.trial import Trial
from .model import Lagrangian

REACH, NEWTON_REACH = 2.0, 30.0  # widths: the longest step on a learned Hessian, and on a given one
MOST_RAISES, RAISE = 4, 10.0  # of the penalty, for a step along negative curvature
SHORTEST = 1e-7  # of the first trial


class Line(NamedTuple):
    """The merit function along a step. A rise within its ``error`` counts as a decrease."""

    y: Array
    inverse_penalty: Array
    value: float
    slope: float
    error: float
    first: float  # the share of the step that is tried first


class MeritTrial(Trial):
    """A trial on that line. It asks for no longer step, and for no slopes unless it is taken."""

    by_slopes, end_slope, limited, is_motionless = True, math.inf, False, False
    most_shrink = (
        1 / 3
    )  # a penalty soars where a constraint curves, so a parabola asks for too much

    def __init__(self, line: Line, problem: Constrained, s: Array, share: float, _: float) -> None:
        here, self._constrained, self._found = problem.here, problem, None
        x, _, _, self.length = moved(here.x, here.g, s, share, *problem.box)
        self.slope, self.error = share * line.slope, line.error
        is_spent = share < SHORTEST * line.first or -self.slope < self.most_shrink * line.error
        if (is_spent and share < line.first) or not (self.length or (x != here.x).any()):
            self.is_motionless = True
        elif self.length < math.inf and (point := problem.evaluate(x)):
            terms = kernels.penalty(point.rows, problem.limits, line.y, line.inverse_penalty)[0]
            self.decrease = line.value - (point.f + terms) + line.error
            self._found = point if self.decrease > -SUFFICIENT * self.slope else None

    def differentiate(self) -> bool:
        if self._found:
            self.point, self._found = self._constrained.with_slopes(self._found), None
            self.decrease = self.decrease if self.point else -math.inf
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
        y, error = model.multipliers, point.error + model.solver.allowance
        step, inverse, terms, slope = kernels.line(
            point.x, point.g, point.rows, model.entries, problem.limits, *model.scales,
            y, qp.step, qp.sides, qp.elasticity,
        )  # fmt: skip
        # Along negative curvature, the step descends only if the penalty makes up for that.
        for _ in range(MOST_RAISES if qp.curvature < 0.0 and not qp.elasticity else 0):
            if slope > qp.curvature * model.scales.f_scale:
                terms, slopes = kernels.penalty(
                    point.rows, problem.limits, y, inverse := inverse / RAISE
                )
                slope = dot(point.g + slopes @ point.jacobian, step)
        if not slope < error:
            raise NoStep
        share = 1.0 / max(1.0, qp.length / (NEWTON_REACH if model.hessian.is_whole else REACH))
        if problem.metric.max_step is not None:
            share = min(share, problem.metric.permitted(step))
        trials = partial(MeritTrial, Line(y, inverse, point.f + terms, slope, error, share))
        kind = kinds.ELASTIC if qp.elasticity else kinds.SQP
        if (found := line_search(problem, step, kind, share, new_trial=trials)) is None:
            raise Stall
        return found if share == 1.0 else found._replace(shortened=True)


def step_to(point: Point, there: Point, kind: int, shortened: bool = True) -> Iteration:
    """An iteration that no line search has made."""
    return Iteration(there, True, kind, norm(there.x - point.x), point.f - there.f, shortened)
