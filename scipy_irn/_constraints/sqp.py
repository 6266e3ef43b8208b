"""The fast rule: a search along the model's step, judged by the augmented Lagrangian."""

import math

import numpy as np

from .._kernels import kinds
from .._kernels.interpolation import parabola
from .._kernels.search import backtracked, is_sufficient
from .._kernels.vectors import largest_ratio, move
from .._problem.endings import Motionless, NoStep, Stall
from .._steps.rule import Iteration
from .merit import Merit
from .model import Lagrangian
from .plan import Plan
from .site import Site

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

    def restart(self) -> None:
        """It keeps nothing from step to step."""

    def advance(self, point: Site) -> Iteration:
        plan = self._model.plan
        if plan is None:
            raise NoStep
        return self.search(point, plan, kinds.ELASTIC if plan.is_elastic else kinds.SQP)

    def search(self, point: Site, plan: Plan, kind: int) -> Iteration:
        merit = self._merit(point, plan)
        site, share, length = self._backtrack(point, plan, merit)
        site.y, site.is_for_bfgs = merit.y, True
        return Iteration(site, True, kind, length, point.f - site.f, shortened=share < 1.0)

    def _merit(self, point: Site, plan: Plan) -> Merit:
        """Along negative curvature, the step descends only if the penalty makes up for that."""
        model, (_, sizes, height) = self._model, self._model.scales
        if plan.is_elastic:
            return model.merit(model.y, 1.0)._replace(softness=plan.elasticity * sizes**2 / height)
        for raises in range(MOST_RAISES):
            merit = model.merit(plan.y, PENALTY * 10.0**raises)
            if plan.bend >= 0.0 or merit.tangent(point, plan.step)[1] <= plan.bend:
                break
        return merit

    def _backtrack(self, point: Site, plan: Plan, merit: Merit) -> tuple[Site, float, float]:
        """The first site with a sufficient decrease; its share of the step, and that length."""
        model, problem, step = self._model, self._model.problem, plan.step
        blur = model.blur + plan.allowance
        start, slope = merit.tangent(point, step)
        if not slope < blur:
            raise NoStep
        reach = NEWTON_REACH if model.hessian.is_whole else REACH
        share = 1.0 / max(1.0, plan.length / reach, largest_ratio(step, problem.max_step))
        for _ in range(MOST_TRIALS):
            x = np.empty(step.size)
            if not (length := move(point.x, point.g, step, share, *problem.box, x)[1]):
                raise Motionless
            site = problem.evaluate(x)
            change = math.inf if site is None else merit.value(site) - start
            if site and is_sufficient(blur - change, share * slope) and model.differentiate(site):
                return site, share, length
            if -share * slope <= blur:
                break
            share *= backtracked(parabola(share * slope, change), MOST_SHRINK)
        raise Stall
