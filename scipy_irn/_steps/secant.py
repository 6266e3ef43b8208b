"""Secant steps: a line search along the metric's quasi-Newton direction."""

import math

import numpy as np

from .._kernels.jit import Array
from .._kernels.records import Record, python, record
from .._kernels.vectors import rescale
from .._metric.pairs import Pairs
from .._problem.endings import BadPreconditioner, Kinked
from .._problem.point import Point
from .._problem.problem import Problem
from .._subproblem import kinds
from .._subproblem.model import Model
from .._subproblem.preconditioner import Supplied
from .rule import Outcome, Rule
from .search import FLATTER, LineSearch

FIRST_FLATTER = 0.3  # the first search sets the scale, so it is more careful
FIRST_SHARE = 1e-3  # of max|x|, for a first step that is otherwise of length 1
WINDOW = 200  # steps in which ‖g‖ must halve
SPELL = 5  # accepted Newton steps


@record
class Secant(Record):
    """The step rule for a run with no Hessian: a line search along the BFGS direction.

    Hands over to ``newton`` for a spell when the line search fails or ‖g‖ stops falling.
    """

    _model: Model
    _problem: Problem
    _newton: Rule
    _line: LineSearch
    _step: Array
    _spell: int  # accepted Newton steps still to take
    _since_halved: int
    _mark: float  # ‖g‖ when it last halved

    def __init__(self, model: Model, newton: Rule, line: LineSearch) -> None:
        self._model, self._problem, self._newton = model, model.problem, newton
        self._line = line
        self._step, self._mark = np.empty(model.problem.n), math.inf

    def restart(self) -> None:
        self._spell, self._since_halved, self._mark = 0, 0, math.inf
        self._newton.restart()

    def advance(self, point: Point, outcome: Outcome) -> bool:
        if point.g_length < 0.5 * self._mark:
            self._mark, self._since_halved = point.g_length, 0
        if self._spell == 0 and self._since_halved < WINDOW:
            self._since_halved += 1
            if self._search(point, outcome):
                return True
            if self._problem.symptoms.has_met_kink:  # curvature from differences means nothing
                raise Kinked
        if self._spell == 0:
            self.restart()
            self._spell = SPELL
        if not self._newton.advance(point, outcome):
            return False
        self._spell -= outcome.accepted
        return True

    def _search(self, point: Point, outcome: Outcome) -> bool:
        self._model.close()
        problem, step, flatter = self._problem, self._step, FLATTER
        choice = self._model.preconditioning
        if choice.is_supplied or (choice.is_refused and self._has_pairs()):
            self._step_over_first(point)
        elif problem.metric.learned and not choice.is_refused:
            problem.metric.fill_step(point.g, point.x, problem.lower, problem.upper, step)
        elif point.g_length == 0.0:
            return False
        else:
            rescale(step, point.projected, point.g_length, -max(1.0, FIRST_SHARE * point.x_max))
            flatter = FIRST_FLATTER
        best = self._line.along(step, flatter, True)
        if best.decrease == -math.inf:
            return False
        best.report(outcome, kinds.SECANT, self._line.shortened)
        return True

    @python
    def _has_pairs(self) -> bool:
        metric = self._problem.metric
        assert isinstance(metric, Pairs)
        return bool(metric.weights[0, metric.newest])

    @python
    def _step_over_first(self, point: Point) -> None:
        """BFGS starts from the caller's inverse, or else from a multiple of the identity."""
        given, problem = self._model.preconditioning.current, self._problem
        first = given.at(point.x) if isinstance(given, Supplied) else np.copy
        step = problem.metric.step_over(first, point.g, point.x, *problem.box)
        if step is None:
            raise BadPreconditioner
        self._step[:] = step
