"""Algorithm 1 of Curtis, Robinson and Samadi: the window on λ/‖s‖ and the acceptance test."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._curvature.step import Accuracy
from ..._kernels.jit import Array
from ..._problem.endings import NoStep
from ..._steps.algorithm1 import Instance, Window
from ..._steps.constants import Constants, PaperPolicy
from ..curvature.preconditioner import Preconditioner, euclidean
from ..problem.point import Point
from ..subproblem.model import Model
from .rule import Iteration, Rule
from .trial import try_step


class _Yardstick(NamedTuple):
    """A gradient and its size in one model's norm, by which the next model's is measured."""

    g: Array
    size: float
    is_exact: bool
    opening: int


class Algorithm1:
    """The paper's step rule: asks an instance for a step, judges it and moves the window.

    With ``euclidean`` as its own preconditioner it is the watchdog's rule, and always exact.
    """

    def __init__(
        self,
        instance: Callable[[], Instance],
        model: Model,
        policy: PaperPolicy,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self._new_instance, self._model, self._policy = instance, model, policy
        self._preconditioner = preconditioner
        self._is_outgrown = False
        self._yardstick: _Yardstick | None = None
        self._unit = 0.0  # of σ at the first point, in the latest model's norm
        self.restart()

    @property
    def keeps_bound(self) -> bool:
        """Whether its steps are in the 2-norm, with the constants that were frozen at x0."""
        return self._is_exact and not self._is_outgrown

    @property
    def _is_exact(self) -> bool:
        return (self._preconditioner or self._model.preconditioning.current) is euclidean

    def restart(self) -> None:
        self._instance = self._new_instance()
        self._window: Window | None = None
        self._stamp = 0

    def advance(self, point: Point) -> Iteration:
        model = self._model
        model.open(self._preconditioner)
        if model.g_norm == 0.0:
            raise NoStep
        policy, by_ratio = self._policy, self._instance.BY_RATIO
        exact, is_frozen = self._is_exact, self.keeps_bound
        self._follow_norm(exact)
        if is_frozen:
            x0, state = model.problem.x0, model.problem.state
            constants = policy.frozen(x0, state.start_value, state.first_g_max, by_ratio)
        else:
            constants = policy.lenient(self._unit, by_ratio)
        window = self._window or self._first_window(constants)
        if window.sigma < (least := constants.sigma_min):  # a change of norm took it there
            window = Window(window.lower, max(window.upper, least), least)
        if point.stamp != self._stamp:  # Step 8
            window, self._stamp = window._replace(lower=0.0), point.stamp
        self._window = window

        accuracy = Accuracy(  # (4c)
            self._policy.forcing, 1.0, constants.kappa_residual, limit=model.face_size
        )
        step = self._instance.propose(model, window, accuracy)  # type: ignore[arg-type]
        if step.length < constants.min_step:
            raise NoStep
        share = 1.0 if exact else model.trusted_share(step.s)
        trial = try_step(model.problem, step.s, share=share)
        accepted, earned = self._instance.grade(step, trial, constants)  # type: ignore[arg-type]
        if is_frozen and self._preconditioner is None and trial.decrease > 0.0:
            self._is_outgrown = policy.is_outgrown(constants, step)
        if accepted and trial.differentiate():
            sigma = window.sigma
            if is_frozen:  # the bound counts this step, whoever asked for it
                model.problem.state.unproductive = 0
            if earned and self._policy.may_lower(step):
                sigma = max(constants.sigma_min, constants.sigma_decrease * sigma)
            self._window = window._replace(sigma=sigma)
            return trial.accepted(step, window.lower > 0.0, trial.doubt(model, step))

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
        return trial.rejected(step)

    def _first_window(self, constants: Constants) -> Window:
        sigma = max(constants.sigma_min, self._policy.first_sigma(self._model, constants))  # type: ignore[arg-type]
        return Window(0.0, constants.sigma_max, min(constants.sigma_max, sigma))

    def _follow_norm(self, exact: bool) -> None:
        """Restate σ in this model's norm, so that it gives steps as long as before."""
        model, last = self._model, self._yardstick
        if last is not None and (
            last.opening == model.problem.state.openings or (exact and last.is_exact)
        ):
            return
        free_g = model.point.g * model.free
        self._yardstick = _Yardstick(free_g, model.g_norm, exact, model.problem.state.openings)
        shrink = model.space.dual_norm(last.g) / last.size if last else 0.0
        cube = shrink * shrink * shrink
        self._unit *= cube
        if not 0.0 < self._unit < math.inf:
            self._unit = self._policy.unit(model)  # type: ignore[arg-type]
        if self._window and 0.0 < cube * self._window.sigma < math.inf:
            self._window = Window(*(cube * value for value in self._window))
            self._instance.rescale(shrink)
        else:
            self._instance, self._window = self._new_instance(), None


class Guarded:
    """Runs Algorithm 1 alone while it keeps the bound by itself, and else under the watchdog."""

    def __init__(self, algorithm: Algorithm1, watched: Rule) -> None:
        """``watched`` is the watchdog, with that same algorithm as its fast rule."""
        self._algorithm, self._watched = algorithm, watched

    def restart(self) -> None:
        self._watched.restart()

    def advance(self, point: Point) -> Iteration:
        return (self._algorithm if self._algorithm.keeps_bound else self._watched).advance(point)
