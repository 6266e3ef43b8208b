"""Secant steps: a line search along the metric's quasi-Newton direction."""

import math
from collections.abc import Callable

import numpy as np

from .._curvature import kinds
from .._curvature.curvature import Curvature
from .._curvature.pairs import Pairs
from .._curvature.preconditioner import Supplied
from .._kernels.jit import Array
from .._problem.endings import BadPreconditioner, Kinked
from .._problem.metric import Product
from .._problem.point import Point
from .._problem.returns import quietly
from .rule import Iteration, Rule
from .search import FLATTER, line_search

SPELL = 5  # accepted Newton steps
WINDOW = 200  # secant steps that do not halve ‖g‖, before Newton steps get a turn
WINDOW_WITH_PRODUCTS = 40  # the caller's products are exact, so they get it sooner
FIRST_FLATTER = 0.3  # the first search sets the scale, so it is more careful
FIRST_SHARE = 1e-3  # of max|x|, for a first step that is otherwise of length 1


class Secant(Rule):
    """The step rule for a run with no Hessian matrix: a line search along the BFGS direction.

    Hands over to a Newton rule for a spell when the line search fails or ‖g‖ stops falling.
    """

    _spell, _next_spell = 0, SPELL  # accepted Newton steps still to take, and in the next spell
    _newton: Rule | None = None  # it is made when first needed
    _mark, _steps = math.inf, 0  # ‖g‖ when it last halved, and the secant steps since then

    def __init__(self, curvature: Curvature, newton: Callable[[], Rule]) -> None:
        self._curvature, self._problem, self._new_newton = curvature, curvature.problem, newton
        # Whether its steps are the metric's own. A preconditioner may be set aside, but not added.
        self._is_plain = not (
            curvature.is_unscaled or isinstance(curvature.preconditioner, Supplied)
        )
        # With given products each spell is longer, so few iterations go to slow secant steps.
        has_products = curvature.hessians.source.argument is not None
        self._window, self._growth = (WINDOW_WITH_PRODUCTS, 2) if has_products else (WINDOW, 1)

    def restart(self) -> None:
        self._spell, self._mark, self._steps = 0, math.inf, 0
        if self._newton:
            self._newton.restart()

    def advance(self, point: Point) -> Iteration:
        if point.g_norm < 0.5 * self._mark:
            self._mark, self._steps = point.g_norm, 0
        if self._spell == 0:
            if self._steps < self._window:
                self._steps += 1
                problem, ahead = self._problem, self._problem.metric.ahead
                if ahead and self._is_plain and not self._curvature.is_open:
                    found = line_search(problem, ahead[0], kinds.SECANT, ahead[2], FLATTER, True)
                else:
                    found = self._search(point)
                if found:
                    return found
                if self._problem.symptoms.has_met_kink:  # curvature from differences means nothing
                    raise Kinked
            self.restart()
            self._spell, self._next_spell = self._next_spell, self._growth * self._next_spell
        self._newton = self._newton or self._new_newton()
        found = self._newton.advance(point)
        self._spell -= found.accepted
        return found

    def _search(self, point: Point) -> Iteration | None:
        curvature, problem, metric = self._curvature, self._problem, self._problem.metric
        if curvature.is_open:
            curvature.close()
        first: Product | None = None  # the inverse that BFGS starts from, if not the metric's own
        if isinstance(curvature.preconditioner, Supplied):
            first = curvature.preconditioner.at(point.x)
        elif curvature.is_unscaled and isinstance(metric, Pairs) and metric.has_pairs:
            first = np.copy
        elif curvature.is_unscaled or not metric.learned:
            return self._down_the_gradient(point)
        step: Array | None
        if first is None:
            step = metric.step(point.g, point.x, problem.box)[0]
        elif (step := metric.step_over(first, point.g, point.x, problem.box)) is None:
            raise BadPreconditioner
        return line_search(
            problem, step, kinds.SECANT, metric.allowed(step, point.x), FLATTER, True
        )

    def _down_the_gradient(self, point: Point) -> Iteration | None:
        if point.g_norm == 0.0:
            return None
        with quietly():
            step = point.projected / point.g_norm * -max(1.0, FIRST_SHARE * point.x_max)
        multiple = self._problem.metric.allowed(step, point.x)
        return line_search(self._problem, step, kinds.SECANT, multiple, FIRST_FLATTER, True)
