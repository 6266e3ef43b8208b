"""Steps over a growing Krylov space."""

import math

from ..._curvature import kinds
from ..._curvature.step import NEWTON, Accuracy, Request, Step
from ..._kernels.jit import Array
from ..._problem.endings import NoStep
from ..kernels import krylov
from ..kernels import layout as at
from ..kernels.face import land
from ..problem.metric import Metric
from ..problem.point import Point
from ..problem.problem import Problem
from .space import Space

SOLVED = 0.1  # of the gradient
ONE_PRODUCT = Accuracy(limit=1.0)
FLATTEST = 1e8  # times the variables' sizes: a longer Cauchy step says nothing of their scale


class Solves:
    """What an open model can be asked.

    Each step minimises the model over a space that holds g, so it meets (4a) and (4b) of the
    paper by construction, and only the residual in (4c) needs a test.
    """

    metric: Metric
    point: Point
    problem: Problem
    space: Space

    @property
    def g_norm(self) -> float:
        """‖g‖ on the face, in the norm of M⁻¹."""
        return self.problem.state.g_norm

    @property
    def face_size(self) -> int:
        return self.problem.state.face_size

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def asymmetry(self) -> float:
        return self.space.state.item(at.ASYMMETRY)

    @property
    def is_solved(self) -> bool:
        """Whether CG has left only a small share of the gradient."""
        table, k = self.space.table, self.size - 1
        residual = table.item(at.COUPLING, k + 1) * abs(table.item(at.STRIDE, k))
        return table.item(at.PIVOT, k) > 0.0 and residual <= SOLVED * self.g_norm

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
        curvature, g_norm = abs(self.gradient_curvature()), self.g_norm
        return max(g_norm / curvature, 1e-300) if FLATTEST * curvature * size > g_norm else size

    def predict(self, accuracy: Accuracy) -> tuple[float, bool]:
        """The decrease that CG finds, and whether its curvature stayed positive."""
        definite = self.g_norm == 0.0 or self._ask(NEWTON, accuracy, self.size) != at.INDEFINITE
        return self.decrease_at(self.size) + 0.5 * self.problem.state.landing_descent, definite

    def decrease_at(self, size: int) -> float:
        """The decrease that CG had found after this many products."""
        reached = krylov.definite_part(self.space.table, size)
        return self.space.table.item(at.CG_DECREASE, reached - 1) if reached else 0.0

    def attempt(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step | None:
        """The step; or None if H + λM is indefinite, or the arithmetic breaks down.

        With ``least``, it comes from the smallest space that is accurate enough, though
        a larger one is at hand.
        """
        space = self.space
        self._ask(request, accuracy, 1 if least else space.size)
        if not krylov.has_step(space.state):
            return None
        shift, length, descent, decrease = space.state[at.SHIFT : at.DECREASE + 1].tolist()
        kind = _kind(request) if shift != 0.0 else kinds.NEWTON
        return self.landed(Step(space.solution(), shift, length, descent, decrease, kind))

    def step(self, request: Request, accuracy: Accuracy, least: bool = False) -> Step:
        """A cubic or radius step, which exists unless the arithmetic breaks down."""
        found = self.attempt(request, accuracy, least)
        if found is None:
            raise NoStep
        return found

    def landed(self, step: Step) -> Step:
        """The step, with the held variables' move to their bounds."""
        gain = land(self.problem.work, step.s, step.length)
        step.descent += gain
        step.decrease += 0.5 * gain
        return step

    def multiply(self, v: Array) -> Array:
        return self.space.multiply(v)

    def _ask(self, request: Request, accuracy: Accuracy, first: int) -> int:
        space = self.space
        space.pose(
            request, accuracy, krylov.capped(accuracy.limit, self.face_size, len(space.vectors))
        )
        for size in range(max(first, 1), space.size + 1):
            if (report := krylov.judge(space.arrays, size)) != at.GO_ON:
                return report
        return space.solve()


def _kind(request: Request) -> int:
    if request.slope > 0.0:
        return kinds.CUBIC
    return kinds.SHIFTED if request.radius == math.inf else kinds.RADIUS
