"""Algorithm 1 of Curtis, Robinson and Samadi: the window on λ/‖s‖ and the acceptance test."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._problem.endings import NoStep
from .._problem.point import Point
from .._subproblem.model import Model
from .._subproblem.preconditioner import Preconditioner, euclidean
from .._subproblem.step import Accuracy, Step
from .constants import Constants, PaperPolicy
from .rule import Outcome
from .trial import Trial, doubt, try_step


class Window(NamedTuple):
    """The range [σᴸ, σᵁ] in which λ/‖s‖ must lie.

    Attributes
    ----------
    lower : float
        σᴸ. It is 0 at each new point, where a Newton step is therefore allowed.
    upper : float
        σᵁ.
    sigma : float
        A positive value in the window that suits the run so far.
    """

    lower: float
    upper: float
    sigma: float

    def clip(self, sigma: float) -> float:
        """The nearest value in the window."""
        return min(self.upper, max(self.lower, sigma))


class Instance:
    """Step 5: supplies (s, λ) for a window."""

    def propose(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        raise NotImplementedError

    def grade(self, step: Step, trial: Trial, constants: Constants) -> tuple[bool, bool]:
        """Whether the step is accepted (Step 6), and whether it earns a lower σ."""
        cube = trial.length * trial.length * trial.length
        return trial.decrease >= constants.acceptance * cube and trial.decrease > 0.0, True


class Algorithm1:
    def __init__(
        self,
        instance: Callable[[], Instance],
        model: Model,
        policy: PaperPolicy,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self._new_instance, self._model, self._policy = instance, model, policy
        self._preconditioner = preconditioner
        self._constants: Constants | None = None
        self.restart()

    def restart(self) -> None:
        self._instance = self._new_instance()
        self._window: Window | None = None
        self._stamp = 0

    def advance(self, point: Point, outcome: Outcome) -> bool:
        model = self._model
        model.open(self._preconditioner)
        if model.pull == 0.0:
            raise NoStep
        constants = self._constants = self._constants or self._policy.constants(model)
        first_sigma = min(constants.sigma_max, max(constants.sigma_min, constants.sigma_initial))
        window = self._window or Window(0.0, constants.sigma_max, first_sigma)
        if point.stamp != self._stamp:  # Step 8
            window, self._stamp = window._replace(lower=0.0), point.stamp

        accuracy = Accuracy(  # (4c)
            self._policy.forcing, 1.0, constants.kappa_residual, limit=model.face.size
        )
        step = self._instance.propose(model, window, accuracy)  # Step 5
        if step.length < constants.min_step:
            raise NoStep
        exact = (self._preconditioner or model.preconditioning.current) is euclidean
        share = 1.0 if exact else model.trusted_share(step.s)
        trial = try_step(model.problem, point, step.s, share=share)
        accepted, earned = self._instance.grade(step, trial, constants)  # Step 6
        if accepted and trial.has_gradient():
            sigma = window.sigma
            if earned and self._policy.may_lower(step):
                sigma = max(constants.sigma_min, constants.sigma_decrease * sigma)
            self._window = window._replace(sigma=sigma)
            trial.accept(outcome, step, window.lower > 0.0, doubt(model, step, trial))
            return True

        sigma = self._policy.after_rejection(window.sigma, step, trial.decrease)
        if step.sigma < constants.sigma_min * (1.0 - 1e-6):  # Steps 11 and 12
            lower = min(constants.sigma_max, max(constants.sigma_min, sigma))
            upper = constants.sigma_max
        else:  # Step 14
            lower = constants.sigma_increase * step.sigma
            upper = constants.sigma_increase_max * step.sigma
        if lower == math.inf:
            raise NoStep
        self._window = Window(lower, upper, min(upper, max(lower, sigma)))
        trial.reject(outcome, step)
        return True
