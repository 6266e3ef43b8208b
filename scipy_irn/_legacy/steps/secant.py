"""Secant steps: a line search along the metric's quasi-Newton direction."""

import numpy as np

from ..._curvature import kinds
from ..._problem.endings import BadPreconditioner, Kinked
from ..._problem.metric import Product
from ..curvature.pairs import Pairs
from ..curvature.preconditioner import Supplied
from ..kernels import secant as kernels
from ..kernels.iteration import OBSERVE
from ..kernels.search import FLATTER
from ..kernels.state import START
from ..problem.point import Point
from ..subproblem.model import Model
from .rule import Iteration, Observer, Rule
from .search import line_search, searched

SPELL = 5  # accepted Newton steps
WINDOW_WITH_PRODUCTS = 40  # the caller's products are exact, so Newton steps get their turn sooner


class Secant:
    """The step rule for a run with no Hessian matrix: a line search along the BFGS direction.

    Hands over to ``newton`` for a spell when the line search fails or ‖g‖ stops falling. It takes
    its own steps itself, and calls ``observe`` for each, until one needs another part of the loop.
    """

    _spell = 0  # accepted Newton steps still to take
    _growth = 1  # from one spell to the next; with more, few iterations go to slow secant steps

    def __init__(self, model: Model, newton: Rule, observe: Observer) -> None:
        self._model = model
        self._problem = model.problem
        self._newton = newton
        self._observe, self._next_spell = observe, SPELL
        if model.hessians.source.argument:
            self._problem.state.secant_window, self._growth = WINDOW_WITH_PRODUCTS, 2

    def restart(self) -> None:
        self._spell = 0
        kernels.restart(self._problem.state)
        self._newton.restart()

    def advance(self, point: Point) -> Iteration:
        if kernels.is_in_window(self._problem.state, point) and self._spell == 0:
            if found := self._search(point):
                return found
            if self._problem.state.has_met_kink:  # curvature from differences means nothing
                raise Kinked
        if self._spell == 0:
            self.restart()
            self._spell, self._next_spell = self._next_spell, self._growth * self._next_spell
        found = self._newton.advance(point)
        self._spell -= found.accepted
        return found

    def _search(self, point: Point) -> Iteration | None:
        self._model.close()
        problem, metric, choice = self._problem, self._problem.metric, self._model.preconditioning
        if isinstance(choice.current, Supplied):
            return self._search_over(choice.current.at(point.x), point)
        if choice.is_refused:
            has_pairs = isinstance(metric, Pairs) and metric.has_pairs
            return self._search_over(np.copy if has_pairs else None, point)
        parts, ending = (metric.arrays, metric.ring, self._model.needs_no_python), START
        while True:
            ending = problem.run(kernels.advance, *parts, answered=ending)
            found = searched(problem, kinds.SECANT, ending)
            if not found or ending != OBSERVE:
                return found
            self._observe(found)

    def _search_over(self, first: Product | None, point: Point) -> Iteration | None:
        """BFGS starts from the caller's inverse or the identity; with neither, step down g."""
        problem = self._problem
        problem.state.secant_steps += 1
        if first is None:
            if point.g_length == 0.0:
                return None
            kernels.steepest_descent(problem.work)
            return line_search(problem, kinds.SECANT, kernels.FIRST_FLATTER, True)
        if (step := problem.metric.step_over(first, point.g, point.x, *problem.box)) is None:
            raise BadPreconditioner
        problem.step[:] = step
        return line_search(problem, kinds.SECANT, FLATTER, True)
