"""The fast rule: a search along the model's step, judged by the augmented Lagrangian."""

import math

from .._curvature import kinds
from .._kernels.points import moved
from .._kernels.vectors import largest_ratio
from .._problem.endings import Motionless, NoStep, Stall
from .._steps.interpolation import parabola
from .._steps.rule import Iteration
from .._steps.search import LEAST_SHRINK, SUFFICIENT
from .iterate import Iterate
from .merit import Merit
from .model import Lagrangian
from .qp_step import QpStep

PENALTY = 0.3  # in the scales
REACH, NEWTON_REACH = 2.0, 30.0  # widths: the longest step on a learned Hessian, and on a given one
MOST_RAISES, MOST_TRIALS = 5, 16
MOST_SHRINK = 1 / 3  # a penalty soars where a constraint curves, so a parabola asks for too much


class Sqp:
    """The fast step rule: a line search along the quadratic program's step.

    With the step's own multipliers in the merit function, it descends for any penalty.
    """

    def __init__(self, model: Lagrangian) -> None:
        self._model = model

    def advance(self, point: Iterate) -> Iteration:
        qp = self._model.qp
        if qp is None:
            raise NoStep
        return self.search(point, qp, kinds.ELASTIC if qp.elasticity else kinds.SQP)

    def search(self, point: Iterate, qp: QpStep, kind: int) -> Iteration:
        """Backtrack to the first point with a sufficient decrease."""
        model, problem, step = self._model, self._model.problem, qp.step
        merit, start, slope = self._merit(point, qp)
        f_error = model.f_error + qp.allowance
        if not slope < f_error:
            raise NoStep
        reach = NEWTON_REACH if model.hessian.is_whole else REACH
        share = 1.0 / max(1.0, qp.length / reach, largest_ratio(step, problem.max_step))
        for _ in range(MOST_TRIALS):
            x, _, _, length = moved(point.x, point.g, step, share, *problem.box)
            if not (length or (x != point.x).any()):
                raise Motionless
            trial = problem.evaluate(x)
            change = math.inf if trial is None else merit.value(trial) - start
            if (
                trial
                and change - f_error < SUFFICIENT * share * slope
                and model.differentiate(trial)
            ):
                trial.y, trial.is_for_bfgs = merit.y, True
                return point.step_to(trial, kind, share < 1.0)
            if -share * slope <= f_error:
                break
            share *= min(LEAST_SHRINK, max(MOST_SHRINK, parabola(share * slope, change)))
        raise Stall

    def _merit(self, point: Iterate, qp: QpStep) -> tuple[Merit, float, float]:
        """The function to lower, with its value and its slope along the step.

        Along negative curvature, the step descends only if the penalty makes up for that.
        """
        model, (_, sizes, f_scale) = self._model, self._model.scales
        if qp.elasticity:
            merit = Merit(model.problem.limits, model.y, qp.elasticity * sizes**2 / f_scale)
            return merit, *merit.tangent(point, qp.step)
        for raises in range(MOST_RAISES):
            merit = model.merit(qp.y, PENALTY * 10.0**raises)
            value, slope = merit.tangent(point, qp.step)
            if qp.curvature >= 0.0 or slope <= qp.curvature:
                break
        return merit, value, slope
