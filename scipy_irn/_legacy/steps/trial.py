"""The run's trial point, for rules that judge a step by its model."""

from ..._curvature.step import Step
from ..._kernels.jit import Array
from ..._problem.endings import Motionless
from ..kernels import trial as kernels
from ..kernels.points import copy_point
from ..kernels.state import DONE, SPARE, TRIAL
from ..problem.point import Point
from ..problem.problem import Problem
from ..subproblem.model import Model
from .rule import Iteration


class Trial(Point):
    """A point tried from where the run stands. A run has one, so each attempt replaces the last."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.work, TRIAL, problem.bounded)
        self._problem = problem

    def attempt(
        self, s: Array, scale: float = 1.0, beyond: float = 0.0, share: float = 1.0
    ) -> bool:
        """As the kernel of this name. Return whether the step moves x."""
        problem = self._problem
        return problem.run(kernels.attempt, problem.metric.arrays, s, scale, beyond, share) == DONE

    def differentiate(self) -> bool:
        """Evaluate the gradient. If it is not finite the trial has failed."""
        problem = self._problem
        if kernels.lacks_gradient(problem.state, self):
            problem.find_gradient(self, self)
        return kernels.take_gradient(problem.work, problem.metric.arrays)

    def keep(self) -> None:
        """Save this trial, in case the next is worse."""
        copy_point(self._problem.work, SPARE, TRIAL)

    def restore(self) -> None:
        copy_point(self._problem.work, TRIAL, SPARE)

    def accepted(self, step: Step, shortened: bool, doubt: int) -> Iteration:
        is_short = self.limited or kernels.is_regularised(step.shift, step.length, step.descent)
        sizes = self.length, self.decrease, step.shift, step.sigma
        return Iteration(self, True, step.kind, *sizes, shortened or is_short, doubt)

    def rejected(self, step: Step) -> Iteration:
        sizes = self.length, self.decrease, step.shift, step.sigma
        return Iteration(self._problem.here, False, step.kind, *sizes, True)

    def ratio(self, step: Step, predicted: float) -> float:
        return kernels.ratio(self, step.descent, predicted)

    def doubt(self, model: Model, step: Step) -> int:
        return kernels.doubt(self._problem.work, model.asymmetry, step.curvature)


def try_step(
    problem: Problem, s: Array, scale: float = 1.0, beyond: float = 0.0, share: float = 1.0
) -> Trial:
    """Raise ``Motionless`` if the step is too short to change x."""
    trial = Trial(problem)
    if not trial.attempt(s, scale, beyond, share):
        raise Motionless
    return trial
