"""The fast rule: a search along the model's step, judged by the augmented Lagrangian."""

import math

import numpy as np

from .._kernels import kinds
from .._kernels.interpolation import parabola
from .._kernels.jit import Array
from .._kernels.search import LEAST_SHRINK, MOST_SHRINK, SUFFICIENT
from .._kernels.vectors import largest_ratio, norm
from .._problem.endings import Motionless, NoStep, Stall
from .._steps.rule import Iteration
from .merit import Merit
from .model import Lagrangian
from .plan import Plan
from .site import Site

PENALTY = 0.3  # in the scales
REACH, NEWTON_REACH = 2.0, 30.0  # widths: the longest step on a learned Hessian, and on a given one
MOST_RAISES, MOST_TRIALS = 5, 12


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
        merit, kind = self._merit(point, plan), kinds.ELASTIC if plan.is_elastic else kinds.SQP
        site, share = self._search(point, plan.step, merit)
        site.y, site.teaches, length = merit.y, True, norm(site.x - point.x)
        return Iteration(site, True, kind, length, point.f - site.f, shortened=share < 1.0)

    def _merit(self, point: Site, plan: Plan) -> Merit:
        """Along negative curvature, the step descends only if the penalty makes up for that."""
        model, (_, sizes, height) = self._model, self._model.scales
        if plan.is_elastic:
            return model.merit(model.y, 1.0)._replace(softness=plan.elasticity * sizes**2 / height)
        for penalty in (PENALTY * 10.0**k for k in range(MOST_RAISES)):
            merit = model.merit(plan.y, penalty)
            if plan.bend >= 0.0 or merit.gradient(point) @ plan.step <= plan.bend:
                break
        return merit

    def _search(self, point: Site, step: Array, merit: Merit) -> tuple[Site, float]:
        """The first site with a sufficient decrease, and the share of the step that led there."""
        model, problem = self._model, self._model.problem
        start, slope = merit.value(point), float(merit.gradient(point) @ step)
        blur = model.tolerance.blur(point, merit.y)
        if not slope < blur:
            raise NoStep
        reach = np.minimum(
            (NEWTON_REACH if model.hessian.is_whole else REACH) * model.scales.widths,
            problem.max_step,
        )
        share = 1.0 / max(1.0, largest_ratio(step, reach))
        for _ in range(MOST_TRIALS):
            x = problem.box.clip(point.x + share * step)
            if (x == point.x).all():
                raise Motionless
            site = problem.evaluate(x)
            change = math.inf if site is None else merit.value(site) - start
            if site and change <= SUFFICIENT * share * slope + blur and model.differentiate(site):
                return site, share
            if -share * slope <= blur:
                break
            share *= min(LEAST_SHRINK, max(MOST_SHRINK, parabola(share * slope, change)))
        raise Stall
