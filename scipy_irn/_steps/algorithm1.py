"""Algorithm 1 of Curtis, Robinson and Samadi: the window on λ/‖s‖ and the acceptance test."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._curvature.curvature import Curvature
from .._curvature.model import Model
from .._curvature.preconditioner import Preconditioner, euclidean
from .._curvature.step import Accuracy, Step
from .._kernels.jit import Array
from .._kernels.vectors import norm
from .._problem.endings import NoStep
from .._problem.point import Point
from .constants import Constants, PaperPolicy
from .rule import Iteration, Rule
from .trial import Trial, try_step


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

    BY_RATIO = False  # whether ``acceptance`` bounds a pure ratio, and so has no units

    def propose(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        raise NotImplementedError

    def grade(self, step: Step, trial: Trial, constants: Constants) -> tuple[bool, bool]:
        """Whether the step is accepted (Step 6), and whether it earns a lower σ."""
        length = step.length * (trial.length / norm(step.s))  # as it was made, in the model's norm
        needed = constants.acceptance * length * length * length
        return trial.decrease >= needed and trial.decrease > 0.0, True

    def rescale(self, shrink: float) -> None:
        """The norm has changed, and has divided the length of a step by this."""


class _Yardstick(NamedTuple):
    """A gradient and its size in one model's norm, by which the next model's is measured."""

    g: Array
    size: float
    is_exact: bool
    opening: int


class Algorithm1(Rule):
    """The paper's step rule: asks an instance for a step, judges it and moves the window.

    With ``euclidean`` as its own preconditioner it is the watchdog's rule, and always exact.
    """

    def __init__(
        self,
        instance: Callable[[], Instance],
        curvature: Curvature,
        policy: PaperPolicy,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self._new_instance, self._curvature, self._policy = instance, curvature, policy
        self._preconditioner = preconditioner
        self._is_outgrown = False
        self._yardstick: _Yardstick | None = None
        self._unit = 0.0  # of σ at the first point, in the latest model's norm
        self.restart()

    @property
    def keeps_bound(self) -> bool:  # type: ignore[override]
        """Whether its steps are in the 2-norm, with the constants that were frozen at x0."""
        return self._is_exact and not self._is_outgrown

    @property
    def _is_exact(self) -> bool:
        return (self._preconditioner or self._curvature.preconditioner) is euclidean

    def restart(self) -> None:
        self._instance = self._new_instance()
        self._window: Window | None = None
        self._x: Array | None = None  # of the point that the window was last used at

    def advance(self, point: Point) -> Iteration:
        problem, model = self._curvature.problem, self._curvature.model(self._preconditioner)
        if model.g_norm == 0.0:
            raise NoStep
        policy, by_ratio = self._policy, self._instance.BY_RATIO
        exact, is_frozen = self._is_exact, self.keeps_bound
        self._follow_norm(model, exact)
        if is_frozen:
            start = problem.metric.x0, problem.precision.start_value, problem.first_g_max
            constants = policy.frozen(*start, by_ratio)
        else:
            constants = policy.lenient(self._unit, by_ratio)
        window = self._window or self._first_window(model, constants)
        if window.sigma < (least := constants.sigma_min):  # a change of norm took it there
            window = Window(window.lower, max(window.upper, least), least)
        if point.x is not self._x:  # Step 8
            window, self._x = window._replace(lower=0.0), point.x
        self._window = window

        accuracy = Accuracy(  # (4c)
            self._policy.forcing, 1.0, constants.kappa_residual, limit=model.face_size
        )
        step = self._instance.propose(model, window, accuracy)  # Step 5
        if step.length < constants.min_step:
            raise NoStep
        is_trusted = exact or self._curvature.hessians.source.argument  # differences may be noise
        share = 1.0 if is_trusted else model.metric.allowed(step.s, point.x)
        trial = try_step(problem, step.s, share=share)
        accepted, earned = self._instance.grade(step, trial, constants)  # Step 6
        if is_frozen and self._preconditioner is None and trial.decrease > 0.0:
            self._is_outgrown = policy.is_outgrown(constants, step)
        if accepted and trial.differentiate():
            sigma = window.sigma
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

    def _first_window(self, model: Model, constants: Constants) -> Window:
        sigma = max(constants.sigma_min, self._policy.first_sigma(model, constants))
        return Window(0.0, constants.sigma_max, min(constants.sigma_max, sigma))

    def _follow_norm(self, model: Model, exact: bool) -> None:
        """Restate σ in this model's norm, so that it gives steps as long as before."""
        last, opening = self._yardstick, self._curvature.openings
        if last is not None and (last.opening == opening or (exact and last.is_exact)):
            return
        free_g = model.point.g * model.free
        self._yardstick = _Yardstick(free_g, model.g_norm, exact, opening)
        shrink = model.space.dual_norm(last.g) / last.size if last else 0.0
        cube = shrink * shrink * shrink
        self._unit *= cube
        if not 0.0 < self._unit < math.inf:
            self._unit = self._policy.unit(model)
        if self._window and 0.0 < cube * self._window.sigma < math.inf:
            self._window = Window(*(cube * value for value in self._window))
            self._instance.rescale(shrink)
        else:
            self._instance, self._window = self._new_instance(), None
