"""Each variable's scale, from how f changes along it. |x| is only the first guess."""

import math

import numpy as np

from .._kernels import calibration as kernels
from .._kernels import stencil as at
from .._kernels.jit import Array, portable
from .._kernels.records import Record, python, record
from .._kernels.vectors import copy, copy_multiple, count_above, fill, largest, move
from .._metric.frame import Frame
from .differences import quietly
from .point import Point
from .problem import CENTRAL, FORWARD, Problem
from .stencil import MOST_ROUNDS, Stencil

# A variable that seems to do nothing is moved by at most this share of max(|x|, 1): it may be
# a rate whose amplitude is still 0. If none does anything, there is no such reason to stop.
BLIND, ALL_BLIND = 0.03, 1e8
FAR_STEP = 2.5  # times the fourth root of the precision of f, as a share of the guess
LONGER = 10.0  # with a gradient, for which a longer step hides more noise at no risk
NOISIEST = 1e-4  # share of f, for choosing the first steps
SHOWING = 1e7  # times the noise: a change in f that rounding cannot make, even far from x
SHOWN = 0.1  # the share of that change which a real curvature must give


def calibrate_from(problem: Problem, point: Point, diagonal: Array) -> None:
    """Start the metric afresh from the Hessian's diagonal."""
    with quietly():
        curvatures = np.fmax(np.abs(diagonal), point.g / (abs(point.f) or math.inf) * point.g)
    if isinstance(problem.metric, Frame):  # a call for each of many variables would be too dear
        drop_idle(problem, point, curvatures, *np.empty((3, problem.n)))
    widths = problem.metric.sizes(point.x)
    kernels.scales(curvatures, abs(point.f), widths)
    problem.metric.calibrate(curvatures, widths)
    problem.measure(point)


@portable
def drop_idle(
    problem: Problem, point: Point, curvatures: Array, doubtful: Array, step: Array, x: Array
) -> None:
    """Set a doubtful curvature to 0, unless a longer step changes f about as much as it says.

    Rounding can pass for the curvature of a variable that f does not depend on. Its width would
    then be huge, and the run would wander along it until f overflowed. The last three arrays
    are scratch.
    """
    size, accuracy = abs(point.f), problem.gradient_accuracy
    if not kernels.mark_doubtful(curvatures, size, point.x, point.g, accuracy, doubtful):
        return
    aim = min(SHOWING * problem.precision.least_noise(point), kernels.GENTLE * size)
    for j in range(problem.n):
        if doubtful[j] > 0.0:
            fill(step, 0.0)
            step[j] = math.sqrt(2.0 * aim) / math.sqrt(curvatures[j])
            if _is_idle(problem, point, step, aim, x):
                curvatures[j] = 0.0


@portable
def _is_idle(problem: Problem, point: Point, step: Array, aim: float, x: Array) -> bool:
    """Whether f changes too little both ways, over a step that should change it by ``aim``."""
    is_idle, permitted = False, problem.metric.permitted(step, 1.0)
    for scale in (permitted, -permitted):
        length = move(point.x, point.g, step, scale, problem.lower, problem.upper, x)[1]
        if 0.0 < length < math.inf:
            share, change = length / largest(step), abs(problem.functions.value(x) - point.f)
            if SHOWN * aim * share * share < change < math.inf:
                return False
            is_idle = True
    return is_idle


@record
class Calibrator(Record):
    """Measures each variable's scale.

    One call along each axis gives its bend, as the slope is known or differenced.
    """

    _problem: Problem
    _far: Stencil
    _guess: Array  # of each variable's size
    _slopes: Array
    _near: Array  # the steps that gave the slopes, or 0 for exact ones
    _low: Array  # the least bend that is clear of the noise
    _curvatures: Array
    _reach: Array
    _x: Array
    _g: Array
    _noise: float
    _leverage: float  # a far step over a near one
    _has_gradient: bool  # that is exact, with no zero in it
    _by_gradients: bool
    _has_slopes: bool  # from the first gradient

    def __init__(self, problem: Problem) -> None:
        self._problem, self._far = problem, Stencil.for_axes(problem.n, problem.box)
        self._guess, self._slopes, self._near, self._low = np.empty((4, problem.n))
        self._curvatures, self._reach, self._x, self._g = np.empty((4, problem.n))
        self._reach[:] = math.inf if problem.metric.max_step is None else problem.metric.max_step

    def calibrate(self, point: Point) -> None:
        """Start the metric afresh. This also improves a differenced gradient."""
        problem = self._problem
        problem.metric.fill_sizes(point.x, self._guess)
        self._begin(point)
        while not self._probe(point):
            self._begin(point)
        drop_idle(problem, point, self._curvatures, self._low, self._g, self._x)
        kernels.scales(self._curvatures, abs(point.f), self._guess)
        problem.metric.calibrate(self._curvatures, self._guess)
        if problem.scheme == CENTRAL:
            problem.refresh(point)
        else:
            problem.regrade(point, self._slopes, point.g_error)

    def _begin(self, point: Point) -> None:
        problem, precision, eps = (
            self._problem,
            self._problem.precision,
            self._problem.functions.value_eps,
        )
        noise, n = precision.value_noise, problem.n
        self._has_gradient = problem.has_gradient and count_above(point.g, 0.0, point.x, 0.0) == n
        self._by_gradients = self._has_gradient and (problem.functions.combined or noise > 0.0)
        self._has_slopes = problem.scheme == FORWARD and not (problem.metric.has_widths or noise)
        self._noise = max(eps * abs(point.f), 0.0 if self._has_gradient else noise)
        near_share = math.sqrt(
            max(eps, min(NOISIEST, noise / (precision.spread(point) or math.inf)))
        )
        far_share = FAR_STEP * math.sqrt(near_share) * (LONGER if problem.has_gradient else 1.0)
        self._leverage = far_share / near_share
        copy(self._slopes, point.g)
        fill(self._low, 0.0)
        copy_multiple(self._x, -far_share, self._guess)
        self._far.align_axes(point.x, self._x, self._reach)
        copy_multiple(self._near, near_share if self._has_slopes else 0.0, self._guess)
        if self._has_slopes:
            problem.differences.choose_steps(point.x, self._near)

    def _probe(self, point: Point) -> bool:
        """Find the curvatures, with 0 where none shows. Return False if f turns out to be noisy."""
        table, size, noise = self._far.table, abs(point.f), self._noise
        for blind in (BLIND, ALL_BLIND):
            if blind == ALL_BLIND:
                fill(table[at.PENDING], 1.0)
                kernels.resize(table, self._low, noise, size, blind, point.x)
            for done in range(MOST_ROUNDS):
                if not self._far.fit():
                    break
                self._read(point)
                if self._looks_noisy() and self._is_noisy(point):
                    return False
                if done + 1 < MOST_ROUNDS:
                    kernels.resize(table, self._low, noise, size, blind, point.x)
            kernels.curvatures(table, self._low, noise, size, self._curvatures)
            if largest(self._curvatures) > 0.0:
                break
        return True

    def _looks_noisy(self) -> bool:
        if not self._problem.is_differenced or self._problem.precision.value_noise:
            return False
        table = self._far.table
        return kernels.looks_noisy(table, self._slopes, self._near, self._leverage, self._noise)

    @python
    def _is_noisy(self, point: Point) -> bool:
        return self._problem.gauge.raise_noise(point, 0.0)

    def _read(self, point: Point) -> None:
        problem, far = self._problem, self._far
        if problem.is_differenced and not self._has_slopes:
            self._read_slopes(point)
        self._has_slopes = False
        # A gradient costs more than a value, but sees through the noise that bends f down.
        if not self._by_gradients:
            problem.differences.read(point, far, at.NEAR)
            if self._has_gradient:
                self._by_gradients = kernels.bends_down(far.table, far.offsets, self._slopes)
        if self._by_gradients:
            self._read_by_gradients(point)
        noise, eps = self._noise, problem.functions.value_eps
        kernels.read(far.table, far.offsets, self._slopes, self._near, noise, eps, self._low)

    def _read_slopes(self, point: Point) -> None:
        problem, table, near = self._problem, self._far.table, self._problem.differences.axes
        kernels.shorten(table, self._leverage, self._x)
        problem.differences.choose_steps(point.x, self._x)
        near.align_axes(point.x, self._x, self._reach)
        copy(near.table[at.PENDING], table[at.PENDING])
        problem.differences.read_once(point, near, problem.jump(point))
        near.fill_gradient(at.NEAR, self._g)
        kernels.take_slopes(table, near.offsets, self._g, self._near, self._slopes)

    def _read_by_gradients(self, point: Point) -> None:
        far = self._far
        for j in range(point.x.size):
            if far.table[at.PENDING, j] > 0.0:
                far.place(j, at.NEAR, self._x)
                self._problem.functions.fill_gradient(self._x, self._g)
                mean = 0.5 * (float(point.g[j]) + float(self._g[j]))
                far.table[at.NEAR, j] = mean * float(far.offsets[j, 0])
