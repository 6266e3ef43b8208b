"""Each variable's scale, from how f changes along it. |x| is only the first guess."""

import math

import numpy as np

from .._kernels import calibration as kernels
from .._kernels import stencil as at
from .._kernels.jit import Array, Indices
from .._metric.metric import axes
from .differences import quietly
from .point import Point
from .problem import CENTRAL, FORWARD, Problem
from .stencil import MOST_ROUNDS, Stencil

ALIKE = 1e3  # the most that the entries of x, or of g, differ by if they share their units
PLAUSIBLE = 1e3  # the most that |f|/max|g|, which is a distance, then differs from max|x|
# A variable that seems to do nothing is moved by at most this share of max(|x|, 1): it may be
# a rate whose amplitude is still 0. If none does anything, there is no such reason to stop.
BLIND, ALL_BLIND = 0.03, 1e8
FAR_STEP = 2.5  # times the fourth root of the precision of f, as a share of the guess
LONGER = 10.0  # with a gradient, for which a longer step hides more noise at no risk
NOISIEST = 1e-4  # share of f, for choosing the first steps


def common_size(point: Point) -> float | None:
    """One size for all the variables, if x and g give no sign that their units differ."""
    size, slopes = point.x_max or 1.0, np.abs(point.g)
    least, steepest = float(slopes.min()), float(slopes.max())
    alike = np.abs(point.x[point.x != 0.0]).min(initial=size) >= size / ALIKE
    if alike and 0.0 < steepest / ALIKE <= least:
        return size if size / PLAUSIBLE < abs(point.f) / steepest < size * PLAUSIBLE else None
    return None


def calibrate(problem: Problem, point: Point, known: Array | None = None) -> None:
    """Start the metric afresh, from the Hessian's diagonal if that is ``known``.

    Otherwise f is probed along each axis, which also improves a differenced gradient.
    """
    guess = problem.metric.sizes(point.x)
    if known is not None:
        with quietly():
            stiffened = np.fmax(np.abs(known), point.g / (abs(point.f) or math.inf) * point.g)
        problem.metric.calibrate(*_scales(stiffened, guess, abs(point.f)))
        return problem.measure(point)
    curvatures = None
    while curvatures is None:  # it is None only when the probe first meets noise
        probe = _Probe(problem, point, guess)
        curvatures = probe.curvatures()
    problem.metric.calibrate(*_scales(curvatures, guess, abs(point.f)))
    if problem.scheme == CENTRAL:
        return problem.refresh(point)
    return problem.regrade(point, probe.slopes, point.g_error)


def _scales(curvatures: Array, guess: Array, size: float) -> tuple[Array, Array]:
    """Curvatures, guessed where they are 0, and the widths over which they change f by its size."""
    with quietly():
        found = (kernels.TINY < curvatures) & (curvatures < kernels.HUGE)
        size = size or float((curvatures * guess * guess)[found].max(initial=0.0)) or 1.0
        curvatures = np.where(found, curvatures, size / guess / guess)
        curvatures = np.clip(curvatures, kernels.TINY, kernels.HUGE)
        return curvatures, math.sqrt(size) / np.sqrt(curvatures)


class _Probe:
    """One call along each axis gives its bend, as the slope is known or differenced."""

    def __init__(self, problem: Problem, point: Point, guess: Array) -> None:
        self._problem, self._point = problem, point
        self.slopes = point.g.copy()
        eps = problem.functions.value_eps
        noise = 0.0 if problem.has_gradient and point.g.all() else problem.precision.noise.value
        self._noise = max(eps * abs(point.f), noise)
        share = max(
            eps,
            min(
                NOISIEST,
                problem.precision.noise.value / (problem.precision.spread(point) or math.inf),
            ),
        )
        self._near_share, far_share = math.sqrt(share), FAR_STEP * share**0.25
        far_share *= LONGER if problem.has_gradient else 1.0
        self._has_gradient = problem.has_gradient and bool(point.g.all())
        is_due = problem.functions.combined or problem.precision.noise.value > 0.0
        self._by_gradients = self._has_gradient and is_due
        self._leverage = far_share / self._near_share
        self._far, self._low = self._stencil(-far_share * guess), np.zeros(problem.n)
        self._near = np.zeros(problem.n)  # the steps that gave the slopes, or 0 for exact ones
        self._has_slopes = (
            problem.scheme == FORWARD
            and problem.metric.widths is None
            and not problem.precision.noise.value
        )  # of the first gradient
        if self._has_slopes:
            self._near += problem.choices.steps(point.x, self._near_share * guess)

    def curvatures(self) -> Array | None:
        """0 for a variable that shows none. None if f turns out to be noisy."""
        found, table, size = np.empty(self._low.size), self._far.table, abs(self._point.f)
        for blind in (BLIND, ALL_BLIND):
            with quietly():
                longest = blind * np.maximum(np.abs(self._point.x), 1.0)
            if blind == ALL_BLIND:
                table[at.PENDING] = 1.0
                kernels.resize(table, self._low, self._noise, size, longest)
            for rounds_left in reversed(range(MOST_ROUNDS)):
                if not self._far.fit():
                    break
                self._read(which := self._far.pending)
                if (
                    self._problem.is_differenced
                    and self._looks_noisy(which)
                    and self._problem.gauge.raise_noise(self._point, 0.0)
                ):
                    return None
                if rounds_left:
                    kernels.resize(table, self._low, self._noise, size, longest)
            kernels.curvatures(table, self._low, self._noise, size, found)
            if found.any():
                break
        return found

    def _looks_noisy(self, which: Indices) -> bool:
        """Whether f changed as much over a short step as over one thousands of times as long."""
        with quietly():
            near, far = np.abs(self.slopes * self._near), np.abs(self._far.table[at.NEAR])
        odd = (far < math.sqrt(self._leverage) * near) & (near > kernels.CLEAR * self._noise)
        return not self._problem.precision.noise.value and bool(odd[which].any())

    def _stencil(self, lengths: Array) -> Stencil:
        x, limit = self._point.x, self._problem.metric.max_step
        reach = np.full(x.size, np.inf) if limit is None else limit
        return Stencil(x, axes(np.ones(x.size)), lengths, self._problem.box, reach)

    def _changes(self, which: Indices) -> Array:
        """The changes in f. A gradient costs more than a value, but sees through more noise."""
        problem, point = self._problem, self._point
        if not self._by_gradients:
            problem.differences.read(point, self._far, at.NEAR)
            changes = self._far.table[at.NEAR, which]
            with quietly():
                bends_down = (changes < self.slopes[which] * self._far.offsets[which, 0]).any()
            self._by_gradients = self._has_gradient and bool(bends_down)  # as noise makes it
            if not self._by_gradients:
                return changes
        points = zip(which, self._far.points(which, at.NEAR), strict=True)
        ends = np.array([problem.functions.gradient(x)[i] for i, x in points])
        with quietly():
            return 0.5 * (point.g[which] + ends) * self._far.offsets[which, 0]

    def _read(self, which: Indices) -> None:
        problem, point, far, table = self._problem, self._point, self._far, self._far.table
        if problem.is_differenced and not self._has_slopes:
            wanted = np.abs(table[at.LENGTH]) / self._leverage
            near = self._stencil(problem.choices.steps(point.x, wanted))
            near.table[at.PENDING] = table[at.PENDING]
            problem.differences.read_once(point, near, problem.jump(point))
            slopes = near.gradient(at.NEAR)
            self._near[which], self.slopes[which] = near.offsets[which, 0], slopes[which]
        self._has_slopes = False
        table[at.NEAR, which] = self._changes(which)
        noise = self._noise, problem.functions.value_eps
        kernels.read(table, far.offsets.ravel(), self.slopes, self._near, *noise, self._low)
