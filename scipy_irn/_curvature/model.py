"""The quadratic model at one point, and the steps that it offers."""

import math

from .._kernels.cubic import EPS
from .._kernels.jit import Array
from .._kernels.vectors import add_multiple, dot
from .._problem.endings import NoStep
from .._problem.metric import Metric
from .._problem.point import Point
from . import kinds
from .lanczos import Lanczos, Solution
from .matrix import Matrix
from .step import NEWTON, Accuracy, Request, Step

NEAR_ENOUGH = 100.0  # how far the residual's own norm may lag behind its largest entry
SOLVED = 0.1  # of the gradient
FLATTEST = 1e8  # times the variables' sizes: a longer Cauchy step says nothing of their scale


class Model:
    """Solves over one growing Krylov space, so that no product is repeated.

    Each step minimises the model over a space that holds g, so it meets (4a) and (4b) of the
    paper by construction, and only the residual in (4c) needs a test. ``free`` holds 1 for each
    variable that the solves move, and ``landing`` is the move that puts the others on their bounds.
    """

    _shift = _longest = 0.0  # of the latest solution; and of the steps so far

    def __init__(
        self, point: Point, space: Lanczos, free: Array, landing: Array | None, metric: Metric
    ) -> None:
        self.point, self.space, self.free, self.metric = point, space, free, metric
        self.g_norm = space.coupling[0]  # on the face, in the norm of M⁻¹
        self.matrix = space.hessian if isinstance(space.hessian, Matrix) else None
        self.face_size = free.size if landing is None else int(free.sum())
        self._landing = landing
        self.landing_descent = 0.0 if landing is None else -dot(point.g, landing)
        # Without reorthogonalising, a solve may need more vectors than there are variables.
        self._most = self.face_size if space.work.whole is not None else 3 * self.face_size + 20

    @property
    def is_solved(self) -> bool:
        """Whether CG has left only a small share of the gradient."""
        space = self.space
        return space.is_definite and (
            space.coupling[-1] * abs(space.progress[-1][1]) <= SOLVED * self.g_norm
        )

    def unit_length(self) -> float:
        """The metric's length of a step down the preconditioned gradient whose M-norm is 1."""
        return self.metric.length(self.space.work.basis[0])

    def gradient_curvature(self) -> float:
        """The curvature along that step."""
        if self.space.size == 0:
            self.space.grow()
        return self.space.diagonal[0]

    def natural_length(self) -> float:
        """How far the curvature along that step takes to change its slope by its own size."""
        size = self.metric.span(self.point.x) / (self.unit_length() or 1e-300)
        curvature, g_norm = abs(self.gradient_curvature()), self.g_norm
        return max(g_norm / curvature, 1e-300) if FLATTEST * curvature * size > g_norm else size

    def predict(self, accuracy: Accuracy) -> tuple[float, bool]:
        """The decrease that CG finds, and whether its curvature stayed positive."""
        is_definite = self.g_norm == 0.0 or self._solve(NEWTON, accuracy, False) is not None
        return self.decrease_at(self.space.size) + 0.5 * self.landing_descent, is_definite

    def decrease_at(self, size: int) -> float:
        """The decrease that CG had found after this many products."""
        progress = self.space.progress[:size]
        return progress[-1][-1] if progress else 0.0

    def attempt(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step | None:
        """The step; or None if H + λM is indefinite, or the arithmetic breaks down.

        With ``least``, it comes from the smallest space that is accurate enough, though
        a larger one is at hand.
        """
        found = self._solve(request, accuracy, least)
        if found is None or not 0.0 < found.length < math.inf:
            return None
        kind = _kind(request) if found.shift else kinds.NEWTON
        return self.landed(Step(self.space.expand(found.y), *found[:4], kind))

    def step(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step:
        """A cubic or radius step, which exists unless the arithmetic breaks down."""
        found = self.attempt(request, accuracy, least)
        if found is None:
            raise NoStep
        return found

    def before_negative_curvature(self) -> Step | None:
        """CG's last iterate, once it has met negative curvature."""
        if not self.space.progress:
            return None
        *_, square, decrease = self.space.progress[-1]
        if not 0.0 < square < math.inf:
            return None
        sizes = 0.0, math.sqrt(square), 2.0 * decrease, decrease
        return self.landed(Step(self.space.expand(None), *sizes, kinds.DAMPED))

    def landed(self, step: Step) -> Step:
        """Add the held variables' move to a step: all of it at first, then less as steps shrink."""
        if self._landing is not None and self.landing_descent:
            self._longest = max(self._longest, step.length)
            share = step.length / self._longest
            add_multiple(step.s, share, self._landing)
            step.descent += share * self.landing_descent
            step.decrease += 0.5 * share * self.landing_descent
        return step

    def multiply(self, v: Array) -> Array:
        """H v, for a vector outside the recurrence."""
        return self.space.multiply(v)

    def _solve(self, request: Request, accuracy: Accuracy, least: bool) -> Solution | None:
        """Take in vectors until the solution is accurate enough, or proves not to exist."""
        forcing, shift_share, step_share, enough, progress, ceiling, limit = accuracy
        space, g_norm, before = self.space, self.g_norm, math.inf
        size, limit = 1 if least else max(1, space.size), min(limit, self._most)
        near = NEAR_ENOUGH * enough * g_norm / (self.point.g_max or math.inf)
        while True:
            if size > space.size:
                space.grow()
            if (found := space.solution(request, size, self._shift)) is None:
                return None
            shift, length, _, decrease, last, _ = found
            self._shift, residual = shift, space.coupling[size] * abs(last)
            allowed = (shift_share * shift + step_share * length) * length
            if (
                residual <= min(allowed, max(forcing * g_norm, shift * length))
                or residual <= EPS * g_norm
                or 0.0 <= size * (decrease - before) < progress * decrease
                or decrease > ceiling
                or size >= limit
                or space.coupling[size] == 0.0
                or (residual < near and space.largest_residual(found) < enough)
            ):
                return found
            size, before = size + 1, decrease


def _kind(request: Request) -> int:
    if request.slope > 0.0:
        return kinds.CUBIC
    return kinds.SHIFTED if request.radius == math.inf else kinds.RADIUS
