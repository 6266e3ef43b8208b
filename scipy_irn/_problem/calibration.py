"""Each variable's scale, from how f changes along it. |x| is only the first guess."""

import math
from collections.abc import Callable

import numpy as np

from .._kernels.jit import Array, Indices
from .._kernels.vectors import largest
from .differences import CENTRAL, FORWARD
from .point import Point
from .probe import Aim, probe
from .problem import Problem
from .returns import quietly
from .stencil import Stencil

FIRST_STEP = 2.5  # times the fourth root of the precision of f, as a share of the guess
LONGER = 10.0  # with a gradient, for which a longer step hides more noise at no risk
NOISIEST = 1e-4  # share of f, for choosing the first steps
VISIBLE = 4.0  # times the noise: a smaller change in f shows nothing
CLEAR = 30.0  # a second difference must be this many times its own noise,
GENTLE = 1e-3  # and at most this share of |f|; a slope so steep sets the width by itself
MARGIN = 100.0  # a resized step aims this far inside those limits
# A variable that seems to do nothing is moved by at most this share of max(|x|, 1): it may be
# a rate whose amplitude is still 0. Noise hides more than rounding does, and so the share grows
# with it. If no variable does anything, there is no reason to stop.
BLIND, ALL_BLIND = 0.03, 1e8
MOST_STIFFENING = 1e6  # of the curvature by the slope, as f may be near 0 by chance
TINY, HUGE = 1e-300, 1e300  # limits on a curvature

DOUBTFUL = 100.0  # times the width that x suggests; rounding alone gives thousands
FAINT = 1e3  # times the gradient's error, as the terms that cancel in it can be larger than f
SHOWING = 1e7  # times the noise: a change in f that rounding cannot make, even far from x
SHOWN = 0.1  # the share of that change which a real curvature must give
ALIKE = 1e3  # the most that the entries of x, or of g, differ by if they share their units
PLAUSIBLE = 1e3  # the most that |f|/max|g|, which is a distance, then differs from max|x|


class _Noisier(Exception):
    """The noise has been raised in the middle of a probe, which must start again."""


class _Axes:
    """Reads f along each variable. Where the slope is known, one call gives a second difference."""

    def __init__(self, problem: Problem, finds_noise: Callable[[], bool], sizes: Array) -> None:
        self._problem, self._finds_noise, self._here = problem, finds_noise, problem.here
        here, eps, noise = problem.here, problem.functions.eps, problem.precision.noise.value
        self._has_slopes = problem.has_gradient and bool(here.g.all())
        # A gradient may cost more than a value, but sees through the noise in f.
        self._by_gradients = self._has_slopes and (problem.functions.combined or noise > 0.0)
        self.error = max(eps * abs(here.f), 0.0 if self._has_slopes else noise, TINY)
        relative = noise and min(NOISIEST, noise / (problem.precision.spread(here) or math.inf))
        share = FIRST_STEP * max(eps, relative) ** 0.25 * (LONGER if problem.has_gradient else 1.0)
        self._leverage = 0.0  # the first steps over those of a forward gradient that may serve
        if problem.is_differenced and problem.differences.scheme == FORWARD:
            is_first = problem.metric.widths is None and not (noise or problem.choices.sets_steps)
            self._leverage = is_first * share / math.sqrt(eps)
        self.g, self._first, most = here.g, share * sizes, problem.metric.max_step
        self._forward = self._first / (self._leverage or math.inf)  # the steps of that gradient
        reach = np.full(sizes.size, math.inf) if most is None else 0.5 * most
        self.stencil = Stencil(here.x, problem.box, reach, None, None, -self._first)

    def curvatures(self, blind: float) -> Array:
        """Each variable's curvature, or 0 if it shows none within this share of max(|x|, 1).

        It is raised where the slope is so steep that Newton's step would lower f by over |f|/2.
        """
        here = self._here
        size = abs(self._here.f)
        low, visible = CLEAR * self.error, VISIBLE * self.error
        self._high = high = max(GENTLE * size, MARGIN * MARGIN * low) if size else math.inf
        with quietly():
            furthest = blind * np.maximum(np.abs(here.x), 1.0)
        if not self._problem.is_differenced:  # a slope shows that the variable does something
            furthest[here.g != 0.0] = math.inf
        aim = Aim(low, high / MARGIN, high, max(GENTLE * size, low), visible, furthest)
        slopes, seconds, _ = probe(self._read, self.stencil, aim)
        with quietly():
            slopes, seconds, lengths = np.abs(slopes), np.abs(seconds), self.stencil.lengths
            is_seen, least = slopes + seconds > visible, self.error + 2.0**-52 * slopes
            seconds = np.maximum(seconds, least)
            if size:
                steep = np.minimum(slopes / size * slopes, MOST_STIFFENING * seconds)
                seconds = np.maximum(seconds, steep)
            found = seconds / lengths / lengths
        return np.where(is_seen & (TINY < found) & (found < HUGE), found, 0.0)

    def _read(self, chosen: Indices) -> tuple[Array, Array]:
        problem, here, stencil = self._problem, self._here, self.stencil
        if problem.is_differenced and not self._leverage:
            return self._both_sides(chosen)
        steps, leverage, self._leverage = stencil.steps[chosen, 0], self._leverage, 0.0
        if not self._by_gradients:
            changes = stencil.changes(chosen, here.f, problem.functions, problem.choices.workers)
            with quietly():
                slopes = here.g[chosen] * steps
                seconds = 2.0 * (changes - slopes)
            self._by_gradients = self._has_slopes and bool((seconds < 0.0).any())  # it may be noise
        if self._by_gradients:
            ends = problem.functions.gradients(stencil.places(chosen), None)
            with quietly():
                slopes = here.g[chosen] * steps
                seconds = ends[:, chosen].diagonal() * steps - slopes
        elif leverage:
            return slopes, self._beside_forward_slopes(changes, slopes, seconds, leverage)
        if not (is_gentle := np.abs(seconds) <= self._high).all():
            # There may be a wall on this side. The probe's next step will lie on the other.
            stencil.lengths[chosen[~is_gentle]] *= -1.0
        return slopes, seconds

    def _both_sides(self, chosen: Indices) -> tuple[Array, Array]:
        """This improves the gradient, but a longer step must agree with the forward one."""
        problem, here, stencil = self._problem, self._here, self.stencil
        calls = problem.functions, problem.choices.workers
        slopes, seconds = stencil.parabolas(chosen, here.f, self._high, *calls)
        steps, known, self.g = stencil.steps[chosen, 0], here.g[chosen], self.g.copy()
        with quietly():
            g = np.nan_to_num(slopes / steps, nan=0.0)
            disagrees = np.abs(g - known) * self._forward[chosen] > CLEAR * self.error
        self.g[chosen] = np.where(disagrees & (np.abs(steps) > self._first[chosen]), known, g)
        return slopes, seconds

    def _beside_forward_slopes(
        self, changes: Array, slopes: Array, seconds: Array, leverage: float
    ) -> Array:
        """The second differences, with 0 for those that the error in such a slope could explain."""
        with quietly():
            near = np.abs(slopes) / leverage
            # Did f change as much over the forward step as over one thousands of times as long?
            is_odd = (np.abs(changes) < math.sqrt(leverage) * near) & (near > CLEAR * self.error)
        if is_odd.any() and self._finds_noise():
            raise _Noisier
        with quietly():  # the parabola passes through the forward point too
            seconds = seconds / (1.0 + 1.0 / leverage)
        return np.where(np.abs(seconds) < CLEAR * leverage * self.error, 0.0, seconds)


def calibrate_by_probes(problem: Problem, finds_noise: Callable[[], bool]) -> None:
    """Start the metric afresh at the run's point. This also improves a differenced gradient.

    ``finds_noise`` measures the noise, and says whether there is more than was allowed for.
    """
    here, sizes = problem.here, problem.metric.sizes(problem.here.x)
    axes = _Axes(problem, finds_noise, sizes)
    noisiness = axes.error / (problem.functions.eps * abs(here.f) or axes.error)
    try:
        curvatures = axes.curvatures(min(ALL_BLIND, BLIND * max(1.0, noisiness)))
    except _Noisier:
        return calibrate_by_probes(problem, finds_noise)
    if not curvatures.any():
        curvatures = axes.curvatures(ALL_BLIND)
    _adopt(problem, curvatures, sizes)
    if problem.is_differenced and problem.differences.scheme == CENTRAL:
        problem.renew(*problem.differences.gradient(here.x, here.f, problem.renew().grain))
    else:
        problem.renew(None if problem.choices.sets_steps else axes.g, here.g_error)
    return None


def calibrate_from(problem: Problem, diagonal: Array) -> None:
    """Start the metric afresh from the Hessian's diagonal at the run's point."""
    here = problem.here
    with quietly():
        curvatures = np.fmax(np.abs(diagonal), here.g / (abs(here.f) or math.inf) * here.g)
    curvatures[~((TINY < curvatures) & (curvatures < HUGE))] = 0.0
    _adopt(problem, curvatures, problem.metric.sizes(here.x))
    problem.renew()


def common_size(point: Point) -> float:
    """One size for all the variables, if x and g give no sign that their units differ; else 0."""
    size, steepest = point.x_max or 1.0, largest(point.g)
    is_odd = (point.x != 0.0) & (np.abs(point.x) < size / ALIKE)
    if not steepest or (is_odd | (np.abs(point.g) < steepest / ALIKE)).any():
        return 0.0
    return size if size / PLAUSIBLE < abs(point.f) / steepest < size * PLAUSIBLE else 0.0


def _adopt(problem: Problem, curvatures: Array, sizes: Array) -> None:
    """Guess each curvature that is 0. A width is where a curvature changes f by its own size."""
    size = abs(problem.here.f)
    # With many variables and a gradient, the calls would be too many.
    if curvatures.min() < size / DOUBTFUL**2 and (
        problem.metric.is_dense or not problem.has_gradient
    ):
        for j in _doubtful(problem, curvatures):
            curvatures[j] *= not _is_idle(problem, j, curvatures.item(j))
    with quietly():
        size = size or largest(curvatures * sizes * sizes) or 1.0
        if not curvatures.all():
            guesses = np.clip(size / sizes / sizes, TINY, HUGE)
            curvatures = np.where(curvatures > 0.0, curvatures, guesses)
        problem.metric.calibrate(curvatures, math.sqrt(size) / np.sqrt(curvatures))


def _doubtful(problem: Problem, curvatures: Array) -> list[int]:
    """The variables that are far wider than max(|x|, 1), and whose slope could be an error.

    A constant in f widens them all, so the narrowest sets the standard if it is wide too.
    """
    x, f, g = problem.here[:3]
    extents = np.maximum(np.abs(x), 1.0)
    with quietly():
        widths = np.sqrt(abs(f) / curvatures) / extents
        is_faint = np.abs(g) * extents <= FAINT * problem.gradient_accuracy * abs(f)
    is_wide = (widths > DOUBTFUL * max(float(widths.min()), 1.0)) & (curvatures > 0.0)
    return np.flatnonzero(is_faint & is_wide).tolist()


def _is_idle(problem: Problem, j: int, curvature: float) -> bool:
    """Whether f changes too little both ways, over a step that this curvature says would show.

    Rounding can pass for the curvature of a variable that f does not depend on. Its width would
    then be huge, and the run would wander along it until f overflowed.
    """
    here, is_idle, step = problem.here, False, np.zeros(problem.n)
    noise = 0.5 * max(problem.functions.eps * abs(here.f), problem.precision.noise.value)
    step[j] = math.sqrt(2.0 * min(SHOWING * noise, GENTLE * abs(here.f))) / math.sqrt(curvature)
    for x in (problem.nearby(here, step), problem.nearby(here, -step)):
        if 0.0 < (way := abs(x.item(j) - here.x.item(j))) < math.inf:
            change = abs(problem.functions.value(x) - here.f)
            if SHOWN * 0.5 * curvature * way * way < change < math.inf:
                return False
            is_idle = True
    return is_idle
