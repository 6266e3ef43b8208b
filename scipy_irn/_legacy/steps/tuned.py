"""The tuned step, whose rules are in ``_kernels.tuned``."""

from ..._problem.endings import NoStep
from ..kernels import tuned as kernels
from ..kernels.iteration import OBSERVE, TAKEN
from ..kernels.state import FAILED, START
from ..kernels.trial import is_regularised
from ..problem.point import Point
from ..subproblem.model import Model
from .rule import Iteration, Observer

FIRST_REACH = 10.0  # Cauchy steps, where the curvature along g is positive


class Tuned:
    """The step rule for a run with a Hessian: Newton's step, within a trusted length.

    Its steps need not meet (4), so it runs under the watchdog. If it is given ``observe``, it
    takes its steps itself, until one needs another part of the loop.
    """

    _has_started = False

    def __init__(self, model: Model, gtol: float, observe: Observer | None) -> None:
        self._model, self._state, self._gtol = model, model.problem.state, gtol
        self._observe = observe

    def restart(self) -> None:
        self._has_started = False

    def advance(self, point: Point) -> Iteration:
        model, space, problem = self._model, self._model.space, self._model.problem
        if not self._has_started:
            self._state.tuned_opening, self._state.tuned_gtol = 0, self._gtol
            kernels.restart(self._state)
        model.open_for_steps(self._has_started)
        self._has_started, ending = True, START
        metric = model.metric.arrays, model.metric.ring
        may_take = self._observe is not None and model.needs_no_python
        while True:
            parts = *metric, space.arrays, space.preconditioner, may_take
            ending = problem.run(kernels.advance, *parts, answered=ending)
            del parts  # so that a new factor can have the memory of the old basis
            if ending == kernels.SOLVE:
                space.solve()
            elif ending == kernels.OPEN:
                model.open_for_steps(True)
            elif ending == OBSERVE and self._observe:
                self._observe(self._iteration(True))
            elif ending == kernels.FIRST_RADIUS:
                radius, is_convex = model.natural_length(), model.gradient_curvature() > 0.0
                self._state.radius = radius * (FIRST_REACH if is_convex else 1.0)
            elif ending == kernels.REPLAY:
                problem.step[:] = space.solution()
            elif ending == kernels.IMPROVE:
                model.improve()
            elif ending == FAILED:
                raise NoStep
            else:
                return self._iteration(ending == TAKEN)

    def _iteration(self, is_taken: bool) -> Iteration:
        state, problem = self._state, self._model.problem
        trial = problem.trial
        accepted = state.step_accepted
        shift = state.step_shift
        length = state.step_length
        shortened = (
            state.was_rejected or trial.limited or is_regularised(shift, length, state.step_descent)
        )
        return Iteration(
            trial if accepted and not is_taken else problem.here, accepted, state.step_kind,
            trial.length, trial.decrease, shift, shift / length, shortened,
            state.step_doubt if accepted else 0, is_taken,
        )  # fmt: skip
