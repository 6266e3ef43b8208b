"""Preconditioning from a Hessian matrix: its diagonal, until a factor has been earned."""

import math

import numpy as np

from ..._curvature.factors import Cost, Form
from ..._curvature.forms import Forms
from ..._curvature.matrix import Matrix
from ..._kernels.jit import Array
from ..._problem.metric import Product
from ..._problem.returns import quietly
from ..curvature.hessians import Hessians
from ..kernels import layout as at
from ..kernels.vectors import dot
from ..problem.metric import Inverse, Metric
from ..problem.point import Point
from .probe import least_direction
from .space import Space

CHEAP = 15.0  # Krylov steps; a factor that costs no more is made at every point
HORIZON = 4.0  # solves; a factor is made if that many like the last would cost as much
FORBEARANCE = 2.0  # a solve on a kept factor is near its end by then, so it may run on
AGEING = 1.5  # times the products that a factor took when new; only the rest count against it
FADING = 0.5  # of the diagonal from point to point; it must not follow an entry down to 0
# The shift of an indefinite matrix, as a share of its diagonal.
OVERSHIFT, SHIFT_GROWTH, LEAST_SHIFT, MOST_SHIFT = 3.0, 10.0, 1e-11, 1e3


class FromMatrix:
    """Preconditions the solves with a Hessian matrix's diagonal, or with its factor.

    A factor is made once the solves cost more than it would, and is kept until they do again.

    A small indefinite matrix is solved in the 2-norm, scaled by the variables' widths if those are
    known. That takes fewer iterations than the norm of a shifted factor or of the diagonal.
    """

    def __init__(self, hessians: Hessians, space: Space, metric: Metric, forms: Forms) -> None:
        self._hessians, self._space, self._metric, self._forms = hessians, space, metric, forms
        self._scale: Array | float = 0.0  # the diagonal, made positive
        self._solve: Product | None = None
        self._applying = 0.0  # its work
        self._is_new = False  # whether the factor was made at the latest point
        self._when_new = 0.0  # products
        self._last = 0  # a stamp
        self.patience = math.inf  # products, after which a solve should call ``improve``

    def __call__(self, point: Point, hessian: Product, free: Array) -> Inverse:
        # Differenced products that check an approximate matrix are still preconditioned by it.
        matrix = hessian if isinstance(hessian, Matrix) else self._hessians.matrix(point)
        if matrix is None:
            self._solve, self.patience = None, math.inf
            return self._metric.inverse(free)
        if point.stamp != self._last:
            self._arrive(point, matrix, free)
        if self._solve is not None:
            return Inverse(free, solve=self._solve)
        with quietly():
            if matrix.is_large:
                return Inverse(1.0 / self._positive_scale())
            return Inverse(free if (widths := self._metric.widths) is None else widths**2)

    def _arrive(self, point: Point, matrix: Matrix, free: Array) -> None:
        if self._is_new:
            self._when_new, self._is_new = self._space.size, False
        self._last = point.stamp
        if matrix.is_large:
            self._scale = np.fmax(np.abs(matrix.stored.diagonal()), FADING * self._scale)
            self.improve(matrix, free)
        else:
            form, cost = self._forms.best(matrix, math.inf)
            if form is not None:
                self._make(form, cost, matrix, free, [0.0])

    def improve(self, matrix: Matrix, free: Array) -> bool:
        """Make a new factor if the latest solve has earned one; return whether it had."""
        products, usual = self._space.size, AGEING * self._when_new
        step, slight = matrix.step_work + self._applying, CHEAP * matrix.step_work
        form, cost = self._forms.best(matrix, max(slight, HORIZON * step * (products - usual)))
        cheap = cost.making <= slight
        due = usual + (CHEAP if cheap else cost.making / HORIZON / step)  # products
        earned = products >= due or (self._solve is None and self._forms.asked is not None)
        if form is None or not (cheap or earned):
            self.patience = max(due * (FORBEARANCE if self._solve else 1.0), 2.0 * products)
            return False
        self._make(form, cost, matrix, free, self._shifts(matrix) if earned else [0.0])
        self._is_new = earned or self._solve is not None
        self.patience = math.inf if self._is_new else due
        return True

    def _make(
        self, form: Form, cost: Cost, matrix: Matrix, free: Array, shifts: list[float]
    ) -> None:
        """Take the first of these shifts that makes the matrix positive definite, if one does."""
        self._solve, self._applying, self._when_new = None, 0.0, 0.0
        self._space.release(cost.bytes, matrix.n)
        diagonal = matrix.stored.diagonal()
        for shift in shifts if free.any() else []:
            with quietly():
                shifted = diagonal + shift * self._positive_scale() if shift else diagonal
                if not free.all():  # a held variable keeps its scale, for when it is freed
                    held = self._positive_scale() if matrix.is_large else 1.0
                    shifted = np.where(free > 0.0, shifted, held)
                if shifted.min() > 0.0 and (solve := form.invert(matrix, shifted, free)):
                    self._solve, self._applying = solve, cost.applying
                    return

    def _shifts(self, matrix: Matrix) -> list[float]:
        """Each failure costs a factorisation, so start from the least curvature that was seen."""
        space, least = self._space, 0.0
        if space.size and np.isfinite(space.table[at.DIAGONAL, : space.size]).all():
            direction = least_direction(space)[0]
            with quietly():
                spread = np.sum(self._positive_scale() * direction**2)
                least = float(np.nan_to_num(dot(direction, matrix(direction)) / spread))
        shifts = [0.0] * (least >= 0.0) + [max(OVERSHIFT * abs(least), LEAST_SHIFT)]
        while shifts[-1] < MOST_SHIFT:
            shifts.append(SHIFT_GROWTH * shifts[-1])
        return shifts

    def _positive_scale(self) -> Array:
        most = np.max(self._scale)
        return np.where(self._scale > 1e-30 * most, self._scale, most)
