"""The problem as the solver sees it: it holds the run's points, and answers the kernels' jobs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._kernels.jit import Array
from ..._problem.box import Box
from ..._problem.choices import Differencing
from ..._problem.endings import Rough
from ..._problem.noise import Noise
from ..._problem.returns import quietly
from ..kernels import differences, estimate, points, progress, stencil
from ..kernels import state as at
from ..kernels.jit import quickest
from ..kernels.precision import gradient_accuracy, note_value
from ..kernels.state import CENTRAL, COMPLEX, DONE, FORWARD, GIVEN, START, PointState
from .differences import complex_gradient, given_steps, new_probes
from .functions import Functions
from .metric import Metric
from .noise import is_only_noise
from .noise_estimator import NoiseEstimator
from .point import Point
from .precision import Precision
from .trail import Place, Trail, trail_length

SCHEMES = {"2-point": FORWARD, "3-point": CENTRAL, "cs": COMPLEX}
_NO_STENCIL = stencil.new(0, 1)  # where the gradient is given


class Problem:
    """Evaluates and differentiates points, and holds what a run knows of f.

    ``here`` is where the run stands. ``move`` holds the last changes of its x and its g. Kernels
    take ``work``, whose scalars Python reads as ``state``.
    """

    def __init__(
        self,
        functions: Functions,
        box: Box,
        choices: Differencing,
        metric: Metric,
        declared: Noise | None = None,
    ) -> None:
        self.functions, self.box, self.choices, self.metric = functions, box, choices, metric
        self.x0, self.n, self.bounded = metric.x0, metric.x0.size, box.lower.size > 0
        self.state = state = functions.state
        rows, trail = at.PROJECTED + at.POINTS if self.bounded else at.LANDING, trail_length(self.n)
        vectors = np.empty((rows + trail, self.n))
        self.work: at.Work = state.array, PointState.new(at.POINTS + trail), vectors
        self.here, self.trial = self._point(at.HERE), self._point(at.TRIAL)
        self.trail = Trail(self.work, functions, self.x0)
        values = self.work[1]["f"]
        self._trial_f: Any = values[self.trial.slot :].data  # quicker to set than trial.f
        self.move, self.step = vectors[at.MOVE : at.MOVE + 2], vectors[at.STEP]
        self.here.x[:], self.move[:] = self.x0, 0.0
        if self.bounded:
            vectors[at.LOWER], vectors[at.UPPER], state.bounded = *box, True
            box = self.box = Box(vectors[at.LOWER], vectors[at.UPPER])  # to tighten as one
        self.has_gradient = functions.has_gradient  # from the user
        self.is_differenced = not (self.has_gradient or choices.scheme == "cs")  # from real values
        self.given_steps, state.has_relative_steps = given_steps(choices)
        state.scheme = GIVEN if self.has_gradient else SCHEMES[choices.scheme or "2-point"]
        state.combined, state.sets_steps = functions.combined, choices.sets_steps
        self.stencil = self.axes = _NO_STENCIL
        if self.is_differenced:
            self.stencil = stencil.new(self.n, self.n if metric.is_dense else 1)
            self.axes = stencil.new(self.n, 1)
        self.probes = new_probes(self.n, choices.workers is not None)
        self.precision = Precision(state, self.work, metric, declared)
        self.noise_estimator = NoiseEstimator(
            functions, box, metric, self.precision, declared or Noise()
        )
        self.steepest = vectors[at.STEEPEST]
        self.steepest[:] = 0.0

    @property
    def calls(self) -> int:
        return estimate.calls(self.state)

    @property
    def gradient_accuracy(self) -> float:
        return gradient_accuracy(self.state)

    def run(self, job: Callable[..., int], *arguments: Any, answered: int = START) -> int:
        """Answer a job's requests until it ends, and return its ending."""
        request = job(answered, self.work, *arguments)
        if request <= DONE:
            return request
        job = quickest(job)
        arguments = (self.work, *arguments)
        trial = self.trial
        functions = self.functions
        while request > DONE:
            if request == at.VALUE and not functions.combined:
                self._trial_f[0] = functions.value(trial.x)
            elif request == at.GRADIENT and self.has_gradient:
                trial.g[:] = functions.gradient(trial.x)
            elif request == at.VALUE:
                self._trial_f[0], trial.g[:] = functions.both(trial.x)
            elif request == at.GRADIENT:
                self.find_gradient(trial, trial)
            elif request == at.NOISE_TEST:
                if is_only_noise(functions, self.here, trial.x, trial.f, self.state.gain):
                    trial.f = math.nan
            else:
                self._probe(request)
            request = job(request, *arguments)
        return request

    def start(self) -> None:
        """Evaluate f at x0."""
        here = self.here
        self.evaluate(here)
        self.state.start_value = f = here.f
        note_value(self.state, f)
        if not self.has_gradient and self.functions.may_be_single and math.isfinite(f):
            self.functions.value(differences.untidy_point(self.work, self.metric.arrays))

    def evaluate(self, point: Point) -> None:
        """Evaluate f at a point whose x is new."""
        points.renew(self.state, point)
        if self.functions.combined:
            point.f, point.g[:] = self.functions.both(point.x)
        else:
            point.f = self.functions.value(point.x)

    def aside(self, x: Array) -> Point:
        """The spare point, evaluated at x. It holds until the next such call, or the next step."""
        point = self._point(at.SPARE)
        point.x[:] = x
        self.evaluate(point)
        return point

    def nearby(self, point: Point, step: Array) -> Array:
        """x plus a step, cut to ``max_step`` and clipped to the box."""
        with quietly():
            return self.box.clip(point.x + self.metric.permitted(step) * step)

    def differentiate(self, point: Point) -> bool:
        """Give a newly evaluated point its gradient; return whether that is finite."""
        if not self.functions.combined:
            self.find_gradient(point, point)
        self.measure(point)
        return point.g_length < math.inf

    def gradient_at(self, x: Array, beside: Point) -> Array:
        """The gradient near a point, by the same differences as there."""
        if self.has_gradient:
            return self.functions.gradient(x).astype(float)
        self.find_gradient(point := self.aside(x), beside)
        return point.g.copy()

    def gradients_at(self, points: Array, beside: Point) -> list[Array]:
        if self.has_gradient and self.choices.workers:
            return self.functions.gradients(points, self.choices.workers)
        return [self.gradient_at(x, beside) for x in points]

    def find_gradient(self, point: Point, beside: Point) -> None:
        """Fill in g. Differences take steps that suit the point ``beside``."""
        if self.has_gradient:
            point.g[:] = self.functions.gradient(point.x)
        elif not math.isfinite(point.f):
            point.g[:] = math.nan
        elif not self.is_differenced:
            point.g[:] = complex_gradient(self.functions, point.x, self.metric.sizes(point.x))
        else:
            parts = self.metric.arrays, self.stencil, self.axes, self.probes, self.given_steps
            if self.run(differences.estimate, *parts, point.slot, beside.slot) != DONE:
                self._learn_from_resizing()
                self.measure(point)

    def measure(self, point: Point) -> None:
        points.measure(self.work, self.metric.arrays, point.slot)

    def predict(self) -> float:
        """The decrease that the metric's step predicts here. That step is left in ``step``."""
        return self.metric.step(self.here.g, self.here.x, *self.box, self.step)

    def outruns_differences(self) -> bool:
        return progress.outruns_differences(self.work, self.metric.arrays, self.predict())

    def refine_differences(self, point: Point) -> bool:
        """Turn from forward differences to central ones; return whether that is a change."""
        if self.state.scheme != FORWARD:
            return False
        self.state.scheme = CENTRAL
        self.find_gradient(point, point)
        return True

    def retreat(self) -> None:
        """Undo the steps that took f above its start, on the word of the gradient alone."""
        if self.here.f > self.state.start_value and self.state.has_below:
            points.copy_point(self.work, at.HERE, at.BELOW)

    def go_back(self, place: Place) -> None:
        """Return to an earlier point, from one where f is far noisier."""
        self.noise_estimator.forget(place.noise)
        self.metric.forget()
        self.state.noise_varies = True
        if self.stand_at(place.x):
            self.trail.end_at(place, self.here.f)

    def stand_at(self, x: Array) -> bool:
        """Go on from x, even if f is higher there. Return whether f and g are finite."""
        point = self.aside(x)
        if is_finite := math.isfinite(point.f) and self.differentiate(point):
            points.copy_point(self.work, at.HERE, at.SPARE)
            self.state.lowest_f = self.state.least_f = self.state.last_f = point.f
        return is_finite

    def take_alarm(self) -> Rough:
        """The stall that a trial has given warning of."""
        miss, self.state.alarm = self.state.alarm, 0.0
        return Rough(miss, self.state.is_straight)

    def _point(self, slot: int) -> Point:
        return Point(self.work, slot, self.bounded)

    def _probe(self, request: int) -> None:
        count, (places, values, _) = self.state.probe_count, self.probes
        if request == at.PROBE_VALUES:
            values[:count] = self.functions.values(places[:count], self.choices.workers)
        else:
            for place in places[:count]:
                place[:] = self.gradient_at(place, self.here)

    def _learn_from_resizing(self) -> None:
        """A central step that had to be resized shows that the metric is wrong along it."""
        table, lines, pivots = self.stencil
        second_diffs, lengths = table[stencil.SECOND_DIFF], table[stencil.LENGTH]
        resized = (table[stencil.TOO_SHORT] > 0.0) | (table[stencil.TOO_LONG] < np.inf)
        resized &= (table[stencil.CRAMPED] == 0.0) & np.isfinite(second_diffs)
        if resized.any():
            with quietly():
                found = (
                    np.maximum(np.abs(second_diffs), self.state.aim / differences.LEEWAY)
                    / lengths**2
                )
            self.metric.rescale(lines[stencil.DIRECTIONS], pivots, np.where(resized, found, 1.0))
