"""Steps over a growing Krylov space."""

import math

import numpy as np

from .._kernels import krylov
from .._kernels import layout as at
from .._kernels.jit import Array, portable
from .._kernels.records import Record, record
from .._kernels.vectors import add_multiple, copy
from .._metric.metric import Metric
from .._problem.endings import NoStep
from .._problem.point import Point
from . import kinds
from .face import Face
from .space import Space
from .step import NEWTON, Accuracy, Request, Step

SOLVED = 0.1  # of the gradient
ONE_PRODUCT = Accuracy(limit=1.0)
FLATTEST = 1e8  # times the variables' sizes: a longer Cauchy step says nothing of their scale


@record
class Solves(Record):
    """What an open model can be asked.

    Each step minimises the model over a space that holds g, so it meets (4a) and (4b) of the
    paper by construction, and only the residual in (4c) needs a test.
    """

    metric: Metric
    point: Point
    face: Face
    space: Space
    pull: float  # ‖g‖ on the face, in the norm of M⁻¹
    _longest: float  # of the steps at this point

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def asymmetry(self) -> float:
        return float(self.space.state[at.ASYMMETRY])

    @property
    def is_solved(self) -> bool:
        """Whether CG has left only a small share of the gradient."""
        table, k = self.space.table, self.size - 1
        residual = table.item(at.COUPLING, k + 1) * abs(table.item(at.STRIDE, k))
        return table.item(at.PIVOT, k) > 0.0 and residual <= SOLVED * self.pull

    def unit_length(self) -> float:
        """The metric's length of a step down the preconditioned gradient whose M-norm is 1."""
        return self.metric.length(self.space.basis[0])

    def gradient_curvature(self) -> float:
        """The curvature along that step."""
        if self.size == 0:
            self._ask(NEWTON, ONE_PRODUCT, self.size)
        return float(self.space.table[at.DIAGONAL, 0])

    def natural_length(self) -> float:
        """How far the curvature along that step takes to change its slope by its own size."""
        size = self.metric.span(self.point.x) / self.unit_length()
        curvature, pull = abs(self.gradient_curvature()), self.pull
        return max(pull / curvature, 1e-300) if FLATTEST * curvature * size > pull else size

    def promise(self, accuracy: Accuracy) -> tuple[float, bool]:
        """The decrease that CG finds, and whether its curvature stayed positive."""
        definite = self.pull == 0.0 or self._ask(NEWTON, accuracy, self.size) != at.INDEFINITE
        return self.decrease_at(self.size) + 0.5 * self.face.landing_descent, definite

    def decrease_at(self, size: int) -> float:
        """The decrease that CG had found after this many products."""
        reached = self._definite_part(size)
        return self.space.table.item(at.CG_DECREASE, reached - 1) if reached else 0.0

    def solve(self, request: Request, accuracy: Accuracy, first: int, step: Step) -> bool:
        """Fill in the step, from the least space of ``first`` vectors or more that is accurate.

        Return False if H + λM is indefinite, or the arithmetic breaks down.
        """
        report, state = self._ask(request, accuracy, first), self.space.state
        shift, length = float(state[at.SHIFT]), float(state[at.LENGTH])
        if report == at.INDEFINITE or not 0.0 < length < math.inf:
            return False
        kind = _kind(request) if shift != 0.0 else kinds.NEWTON
        step.describe(shift, length, float(state[at.DESCENT]), float(state[at.DECREASE]), kind)
        if report == at.BY_BASIS:
            self.space.fill_solution(int(state[at.DIMENSION]), step.s)
        else:
            copy(step.s, self.space.vectors[at.ITERATE])
        self.land(step)
        return True

    def solve_truncated(self, accuracy: Accuracy, step: Step) -> bool:
        """Newton's step; or CG's last iterate before negative curvature, if it has one."""
        if self.solve(NEWTON, accuracy, self.size, step):
            return True
        table, k = self.space.table, self._definite_part(self.size) - 1
        if k < 0 or not 0.0 < table[at.STEP_SQUARE, k] < math.inf:
            return False
        length, decrease = math.sqrt(table[at.STEP_SQUARE, k]), float(table[at.CG_DECREASE, k])
        copy(step.s, self.space.vectors[at.ITERATE])
        step.describe(0.0, length, 2.0 * decrease, decrease, kinds.DAMPED)
        self.land(step)
        return True

    def attempt(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step | None:
        """A new step, or None where ``solve`` finds none.

        With ``least``, it comes from the smallest space that is accurate enough, though
        a larger one is at hand.
        """
        step = Step(np.empty(self.point.x.size))
        return step if self.solve(request, accuracy, 1 if least else self.size, step) else None

    def step(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step:
        """A cubic or radius step, which exists unless the arithmetic breaks down."""
        found = self.attempt(request, accuracy, least)
        if found is None:
            raise NoStep
        return found

    def land(self, step: Step) -> None:
        """Add the held variables' move: all of it at first, then less as the step shrinks."""
        if self.face.landing_descent == 0.0:
            return
        self._longest = max(self._longest, step.length)
        share = step.length / self._longest
        add_multiple(step.s, share, self.face.landing)
        gain = share * self.face.landing_descent
        step.descent += gain
        step.decrease += 0.5 * gain

    def multiply(self, v: Array) -> Array:
        return self.space.multiply(v)

    def _definite_part(self, size: int) -> int:
        """How many of this many vectors came before any negative curvature."""
        while size > 0 and self.space.table[at.PIVOT, size - 1] == 0.0:
            size -= 1
        return size

    def _ask(self, request: Request, accuracy: Accuracy, first: int) -> int:
        space, free = self.space, self.face.size
        limit = float(min(accuracy.limit, free if space.orthogonal else 3 * free + 20))
        space.pose(request, accuracy, limit)
        for size in range(max(first, 1), space.size + 1):
            report = krylov.judge(space.table, space.state, size, space.size)
            if report != at.GO_ON:
                return report
        while True:
            report = space.grow(limit)
            if report != at.GO_ON:
                return report


@portable
def _kind(request: Request) -> int:
    if request.slope > 0.0:
        return kinds.CUBIC
    return kinds.SHIFTED if request.radius == math.inf else kinds.RADIUS
