"""The instances of Algorithm 1 that the paper describes."""

import math

from .._curvature import kinds
from .._curvature.model import Model
from .._curvature.step import NEWTON, Accuracy, Step, cubic, shifted, within
from .algorithm1 import Instance, Window
from .constants import Constants
from .trial import Trial


class Hybrid(Instance):
    """Section 4.3: Newton's step by CG where the window and the curvature allow, else cubic."""

    def propose(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        if window.lower == 0.0 and (step := model.attempt(NEWTON, accuracy)):
            return step
        return model.step(cubic(window.sigma), accuracy, least=True)


class Arc(Instance):
    """Sections 4.1 and 5.1: always the cubic step, solved to (22) and judged by its own model."""

    BY_RATIO = True

    def propose(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        return model.step(cubic(window.sigma), accuracy._replace(shift_share=0.0), least=True)

    def grade(self, step: Step, trial: Trial, constants: Constants) -> tuple[bool, bool]:
        penalty = step.shift * step.length * step.length / 3.0
        ratio = trial.ratio(step, step.decrease - penalty)
        return ratio >= constants.acceptance and ratio > 0.0, ratio >= constants.very_successful


class Quadratic(Instance):
    """Choose λ and solve (H + λI) s = -g; search on λ until λ/‖s‖ suits the window."""

    WIDTH = 4.0  # of the range of ratios that is aimed at
    MOST_SHIFTS = 40

    def propose(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        if window.lower == 0.0 and (step := model.attempt(NEWTON, accuracy)):
            return step
        highest = window.clip(window.sigma * self.WIDTH**0.5)
        lowest = window.clip(highest / self.WIDTH)
        low, high = 0.0, math.inf
        shift = math.sqrt(window.sigma) * math.sqrt(model.g_norm)
        for _ in range(self.MOST_SHIFTS):
            step = model.attempt(shifted(shift), accuracy)
            if step is None or step.sigma < lowest:
                low = shift
            elif step.sigma > highest:
                high = shift
            else:
                return step
            if step is not None and low < window.sigma * step.length < high and low == 0.0:
                shift = math.sqrt(shift) * math.sqrt(window.sigma * step.length)
            elif high == math.inf:
                shift *= 4.0
            else:
                shift = math.sqrt(low) * math.sqrt(high) if low > 0.0 else high / 4.0
        # The hard case: no shift alone gives a step that long.
        return model.step(cubic(window.sigma), accuracy)


class Trace(Instance):
    """Section 4.2: a trust region whose radius follows λ/‖s‖.

    As the paper observes, an expansion and the step after it are one iteration here.
    """

    GROWTH = 2.0  # of the radius after an accepted step
    SHIFT_GROWTH = 2.0  # of λ in a contraction
    SHRINK = 0.5  # the least share of the length that such a contraction keeps

    def __init__(self) -> None:
        self._radius = 0.0
        self._bound = 0.0  # TRACE's σ: the largest λ/‖s‖ that an accepted step may have
        self._last: Step | None = None

    def propose(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        if self._last is None:
            self._radius, self._bound = model.natural_length(), window.sigma
        if self._last is None or window.lower == 0.0:
            step = self._at_new_point(model, window, accuracy)
        else:
            step = self._contract(model, window, accuracy, self._last)
            self._radius, self._bound = step.length, max(self._bound, step.sigma)
        self._last = step
        return step

    def rescale(self, shrink: float) -> None:
        self._radius /= shrink
        self._bound *= shrink * shrink * shrink
        if self._last is not None:
            self._last.length /= shrink
            self._last.shift *= shrink * shrink

    def _at_new_point(self, model: Model, window: Window, accuracy: Accuracy) -> Step:
        if self._last is not None:
            self._radius = max(self._radius, self.GROWTH * self._last.length)
        step = model.step(within(self._radius), accuracy)
        bound = window.clip(self._bound)
        if step.sigma > bound:
            self._radius = step.shift / bound
            step = _called(kinds.EXPANSION, model.step(within(self._radius), accuracy))
        return _in_window(model, window, accuracy, step)

    def _contract(self, model: Model, window: Window, accuracy: Accuracy, last: Step) -> Step:
        if last.shift == 0.0:
            shift = math.sqrt(window.lower) * math.sqrt(model.g_norm)
            step = model.attempt(shifted(shift), accuracy)
            window = window._replace(upper=window.clip(10.0 * window.lower))
        else:
            step = model.attempt(shifted(self.SHIFT_GROWTH * last.shift), accuracy)
        if step is None or (last.shift > 0.0 and step.length < self.SHRINK * last.length):
            step = model.step(within(self.SHRINK * last.length), accuracy)
        return _called(kinds.CONTRACTION, _in_window(model, window, accuracy, step))


def _in_window(model: Model, window: Window, accuracy: Accuracy, step: Step) -> Step:
    """The step, or else the one at the window's nearer end."""
    if window.lower <= step.sigma <= window.upper:
        return step
    return _called(step.kind, model.step(cubic(window.clip(step.sigma)), accuracy))


def _called(kind: int, step: Step) -> Step:
    step.kind = kind
    return step
