"""Levenberg and Marquardt's steps on a sparse Jacobian or an operator, by damped Krylov solves."""

import math

from ..._curvature import kinds
from ..._curvature.step import NEWTON, Accuracy
from ..._problem.endings import Stall
from ..curvature.gauss_newton import GaussNewton
from ..kernels.search import SUFFICIENT
from ..problem.point import Point
from ..subproblem.model import Model
from .marquardt import GOOD, POOR
from .rule import Iteration, Rule
from .trial import Trial

FIRST, RAISED, MOST = 1e-6, 1e-8, 1e20  # dampings: at the start, the least after a poor step
FACTOR, LEAP = 10.0, 1e3  # by which it changes; the second for a linear model, or after failures
LINEAR = 0.99  # a ratio of the actual decrease to the predicted one
FOR_STEPS = Accuracy(forcing=1e-2)


class Damped:
    """Adds a multiple of its diagonal to JᵀJ, and adapts that to how well f is predicted.

    A radius in the preconditioner's norm would not do. It shortens the whole step, where only
    the directions that the data hardly determine are at fault.
    """

    def __init__(self, model: Model, source: GaussNewton, general: Rule) -> None:
        self._model, self._source, self._general = model, source, general
        self._trial = Trial(model.problem)
        source.damp(FIRST)

    def restart(self) -> None:
        self._damp(FIRST)
        self._general.restart()

    def advance(self, point: Point) -> Iteration:
        model, source, trial, factor = self._model, self._source, self._trial, FACTOR
        if model.hessians.source is not source:
            return self._general.advance(point)
        while source.damping < MOST:
            model.open()
            step = model.attempt(NEWTON, FOR_STEPS)
            if step and not (step.decrease > source.rounding(point) and trial.attempt(step.s)):
                break
            ratio = trial.decrease / step.decrease if step else -math.inf
            is_short = factor > FACTOR or source.damping > FIRST or ratio < POOR
            is_accepted = ratio > SUFFICIENT and trial.differentiate()
            if not is_accepted or ratio < POOR:
                self._damp(max(RAISED, factor * source.damping))
            elif ratio > GOOD:
                self._damp(source.damping / (LEAP if ratio > LINEAR else FACTOR))
            if is_accepted:
                sizes = trial.length, trial.decrease
                return Iteration(trial, True, kinds.SHIFTED, *sizes, shortened=is_short)
            factor = min(LEAP, 2.0 * factor)
        raise Stall

    def _damp(self, damping: float) -> None:
        self._model.close()
        self._source.damp(damping)
