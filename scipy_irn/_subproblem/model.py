"""The quadratic model at one point. It lives as long as x does, so no product is repeated."""

import math

import numpy as np

from .._kernels import krylov
from .._kernels import layout as at
from .._kernels.jit import Array
from .._kernels.vectors import add_multiple
from .._metric.metric import Metric
from .._problem.endings import Stall
from .._problem.point import Point
from .face import Face
from .probe import least_ritz_pair
from .space import Space
from .step import NEWTON, Accuracy, Request, Step

SOLVED = 0.1  # of the gradient


class Model:
    """Steps over a growing Krylov space.

    Each minimises the model over a space that holds g, so it meets (4a) and (4b) of the
    paper by construction, and only the residual in (4c) needs a test.
    """

    def __init__(self, point: Point, face: Face, space: Space, pull: float, metric: Metric) -> None:
        self._metric = metric
        self.point, self.stamp, self.face = point, point.stamp, face
        self.pull = pull  # ‖g‖ on the face, in the norm of M⁻¹
        self._space = space
        self.matrix = space.matrix  # if H is one, so that its products need no call
        self.has_large_matrix = self.matrix is not None and self.matrix.is_large
        self._most = face.size if space.orthogonal else 3 * face.size + 20
        self._longest = 0.0

    @property
    def size(self) -> int:
        return self._space.size

    @property
    def asymmetry(self) -> float:
        return self._space.state.item(at.ASYMMETRY)

    @property
    def is_solved(self) -> bool:
        """Whether CG has left only a small share of the gradient."""
        table, k = self._space.table, self.size - 1
        residual = table.item(at.COUPLING, k + 1) * abs(table.item(at.STRIDE, k))
        return table.item(at.PIVOT, k) > 0.0 and residual <= SOLVED * self.pull

    def unit_length(self) -> float:
        """The metric's length of a step down the preconditioned gradient whose M-norm is 1."""
        return self._metric.length(self._space.basis[0])

    def gradient_curvature(self) -> float:
        """The curvature along that step."""
        if self.size == 0:
            self._ask(NEWTON, Accuracy(limit=1), 0)
        return self._space.table.item(at.DIAGONAL, 0)

    def natural_length(self) -> float:
        """How far the curvature along that step takes to change its slope by its own size."""
        size = self._metric.span(self.point.x) / self.unit_length()
        curvature = abs(self.gradient_curvature())
        return max(self.pull / curvature, 1e-300) if 1e8 * curvature * size > self.pull else size

    def bent_direction(self) -> tuple[Array, float]:
        """The direction of least curvature in the space, and that curvature."""
        curvature, y = least_ritz_pair(self._space)
        return self._space.expand(y), curvature

    def promise(self, accuracy: Accuracy) -> tuple[float, bool]:
        """The decrease that CG finds, and whether its curvature stayed positive."""
        definite = self.pull == 0.0 or self._ask(NEWTON, accuracy, self.size) != at.INDEFINITE
        return self.decrease_at(self.size) + 0.5 * self.face.landing_descent, definite

    def decrease_at(self, size: int) -> float:
        """The decrease that CG had found after this many products."""
        reached = int(np.count_nonzero(self._space.table[at.PIVOT, :size]))
        return self._space.table.item(at.CG_DECREASE, reached - 1) if reached else 0.0

    def attempt(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step | None:
        """The step asked for, or None if H + λM is indefinite.

        With ``least``, it comes from the smallest space that is accurate enough, though
        a larger one is at hand.
        """
        if self.pull == 0.0:
            raise Stall
        report = self._ask(request, accuracy, 1 if least else self.size)
        if report == at.INDEFINITE:
            return None
        space = self._space
        shift, length, descent, decrease, size = space.state[at.SHIFT : at.DIMENSION + 1].tolist()
        if not 0.0 < length < math.inf:
            raise Stall
        if report == at.BY_BASIS:
            s = space.expand(space.table[at.SOLUTION, : int(size)])
        else:
            s = space.vectors[at.ITERATE].copy()
        step = Step(s, shift, length, descent, decrease, _kind(request) if shift else "newton")
        return self.land(step)

    def truncated(self, accuracy: Accuracy) -> Step | None:
        """Newton's step; or CG's last iterate before negative curvature, if it has one."""
        if step := self.attempt(NEWTON, accuracy):
            return step
        table = self._space.table
        k = int(np.count_nonzero(table[at.PIVOT, : self.size])) - 1
        length, decrease = math.sqrt(table[at.STEP_SQUARE, k]), table.item(at.CG_DECREASE, k)
        if k < 0 or not 0.0 < length < math.inf:
            return None
        s = self._space.vectors[at.ITERATE].copy()
        return self.land(Step(s, 0.0, length, 2.0 * decrease, decrease, "damped"))

    def land(self, step: Step) -> Step:
        """Add the held variables' move: all of it at first, then less as the step shrinks."""
        if self.face.landing_descent == 0.0:
            return step
        self._longest = max(self._longest, step.length)
        share = step.length / self._longest
        add_multiple(step.s, share, self.face.landing)
        gain = share * self.face.landing_descent
        return step._replace(descent=step.descent + gain, decrease=step.decrease + 0.5 * gain)

    def multiply(self, v: Array) -> Array:
        return self._space.multiply(v)

    def step(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step:
        """A cubic or radius step, which exists unless the arithmetic breaks down."""
        found = self.attempt(request, accuracy, least)
        if found is None:
            raise Stall
        return found

    def _ask(self, request: Request, accuracy: Accuracy, first: int) -> int:
        space, limit = self._space, min(accuracy.limit, self._most)
        space.state[: at.LIMIT + 1] = *request, *accuracy[:-1], limit
        space.state[at.DECREASE] = math.inf
        report = at.GO_ON
        for size in range(max(first, 1), space.size + 1):
            if report := krylov.judge(space.table, space.state, size, space.size):
                break
        while report == at.GO_ON:
            report = space.grow(limit)
        return report


def _kind(request: Request) -> str:
    if request.slope > 0.0:
        return "cubic"
    return "shifted" if request.radius == math.inf else "radius"
