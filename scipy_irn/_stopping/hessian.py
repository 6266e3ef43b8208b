"""Measuring the Hessian in the frame, where it is near the identity."""

import math
from itertools import combinations

import numpy as np

from .._kernels import hessian as kernels
from .._kernels import stencil as at
from .._kernels.jit import Array, Indices, Rows
from .._kernels.records import Record, python, record
from .._metric.frame import Frame
from .._problem.differences import LEEWAY, bend_window, quietly
from .._problem.endings import BadProduct
from .._problem.hessians import Hessians
from .._problem.point import Point
from .._problem.problem import Problem
from .._problem.stencil import Stencil, Window

# The least eigenvalue that can be told from 0, in a matrix with a unit diagonal.
BY_PRODUCTS, BY_DIFFERENCES = 1e-12, 1e-4
MARGIN = 10.0  # over the error of an entry, for an eigenvalue to count as resolved
REUSABLE = 10.0  # how far the aim of a central gradient may be from ours, for its values to serve
GRADIENT_LEEWAY = 1e4  # of a bend, before a step for the gradient is resized
BEST_CENTRAL = 30.0  # times the forward step, for central differences of the gradient
JACOBI_UP_TO = 32  # directions; beyond this LAPACK is worth a call to Python


@record
class Instrument(Record):
    """Measures the Hessian at a point.

    Uses the best derivatives at hand.

    A measurement leaves ``count`` conjugate directions, each of unit length in the frame that it
    gave. Their eigenvalues are relative to the frame before, and 0 where unresolved.
    """

    _problem: Problem
    _hessians: Hessians
    _frame: Frame
    _shares_frame: bool  # with the run's differences
    precise: bool  # whether to take central differences throughout
    count: int
    directions: Rows
    values: Array
    is_whole: bool  # whether only variables at a bound were left out
    _stencil: Stencil
    _kept: Indices  # the directions that no bound holds
    _spare: Indices
    _matrix: Rows  # the Hessian over their offsets
    _images: Rows
    _vectors: Rows
    _scale: Array
    _x: Array
    _g: Array

    def __init__(self, problem: Problem, hessians: Hessians, frame: Frame) -> None:
        self._problem, self._hessians, self._frame, n = problem, hessians, frame, problem.n
        self._shares_frame = frame is problem.metric
        shares = self._shares_frame and problem.is_differenced
        self._stencil = (
            problem.differences.stencil if shares else Stencil.for_metric(frame, problem.box)
        )
        self.directions, self._matrix, self._images, self._vectors = np.empty((4, n, n))
        self.values, self._scale, self._x, self._g = np.empty((4, n))
        self._kept, self._spare = np.empty((2, n), dtype=np.intp)

    def measure(self, point: Point, aim: float, noise: float) -> bool:
        """Put |H| in the frame; return False if it is not finite.

        Second differences of f aim at ``aim``, and give g as well.
        """
        reuses = self._problem.differences.take_parabolas(point, aim / REUSABLE, aim * REUSABLE)
        if self._hessians.is_exact:
            return self._by_products(point, aim)
        if not self._problem.is_differenced:
            return self._by_gradients(point, aim)
        return self._by_values(point, aim, noise, reuses and self._shares_frame)

    @python
    def _by_products(self, point: Point, aim: float) -> bool:
        stencil, product = self._stencil, self._hessians.at(point)
        stencil.align(point.x, self._frame, math.sqrt(aim))
        stencil.fit()
        kernels.stretch(stencil.rows, stencil.table, stencil.offsets)
        self._images[:] = [product(offset) for offset in stencil.offsets]
        kernels.read_images(stencil.offsets, self._images, point.g, stencil.table)
        self._keep(0.0, 1.0)
        kept = self._kept[: self.count]
        with quietly():
            self._matrix[: self.count, : self.count] = stencil.offsets[kept] @ self._images[kept].T
        if not np.isfinite(self._matrix[: self.count, : self.count]).all():
            raise BadProduct
        return self._take_in(point, max(BY_PRODUCTS**2 * aim, 1e-300), 0.0, BY_PRODUCTS)

    def _by_gradients(self, point: Point, aim: float) -> bool:
        problem, stencil, images = self._problem, self._stencil, self._images
        length = problem.gradient_step(point) * (BEST_CENTRAL if self.precise else 1.0)
        bend, accuracy = length * length, problem.gradient_accuracy
        stencil.align(point.x, self._frame, length)
        at.clear(images)
        window = Window(bend / GRADIENT_LEEWAY, bend, bend * GRADIENT_LEEWAY, math.inf)
        while stencil.next_round(window):
            self._read_gradients(point, at.NEAR)
            if self.precise:
                self._read_gradients(point, at.FAR)
            kernels.read_images(stencil.offsets, images, point.g, stencil.table)
        self._keep(length / LEEWAY, math.sqrt(aim) / length)
        kept, diagonal = self._kept[: self.count], self._frame.diagonal
        kernels.from_images(stencil.offsets, images, diagonal, kept, self._scale, self._matrix)
        blur = problem.precision.blur(point, self._frame) / length
        resolution = max(BY_DIFFERENCES, MARGIN * math.sqrt(accuracy), 2.0 * blur)
        # Along a flat direction, what is left of the terms that cancel is rounding.
        return self._take_in(point, bend / LEEWAY, accuracy / resolution, resolution)

    def _read_gradients(self, point: Point, row: int) -> None:
        stencil, table = self._stencil, self._stencil.table
        for j in range(point.x.size):
            if table[at.PENDING, j] > 0.0:
                stencil.place(j, row, self._x)
                self._problem.fill_gradient_at(self._x, point, self._g)
                ratio = float(table[at.RATIO, j]) if row == at.FAR else 1.0
                kernels.take_change(self._images[j], self._g, point.g, ratio)

    def _by_values(self, point: Point, aim: float, noise: float, has_parabolas: bool) -> bool:
        problem, stencil, ahead, behind = self._problem, self._stencil, self._images, self._vectors
        if not has_parabolas:
            stencil.align(point.x, self._frame, math.sqrt(aim))
            problem.differences.read_parabolas(point, stencil, bend_window(aim, noise))
            problem.functions.njev += 1
        stencil.fill_gradient(at.SLOPE, self._g)
        problem.regrade(point, self._g, stencil.error(problem.precision.least_noise(point)))
        self._keep(math.sqrt(aim / LEEWAY), 1.0)
        self._read_pairs(point, 1.0, ahead)
        self._read_pairs(point, -1.0, behind)
        kernels.from_values(stencil.table, self._kept[: self.count], ahead, behind, self._matrix)
        resolution = max(BY_DIFFERENCES, MARGIN * math.sqrt(self.count) * noise / aim)
        return self._take_in(point, aim / 3, 0.0, resolution)

    def _read_pairs(self, point: Point, sign: float, changes: Rows) -> None:
        """The change in f at this sign times each sum of two offsets; NaN if it is not needed."""
        together = self._problem.differences.has_workers
        for a in range(self.count):
            for b in range(a + 1, self.count):
                changes[a, b] = math.nan
                if not together and self._is_needed(a, b, sign):
                    self._place_pair(a, b, sign, self._x)
                    changes[a, b] = self._problem.functions.value(self._x) - point.f
        if together:
            self._read_pairs_together(point, sign, changes)

    @python
    def _read_pairs_together(self, point: Point, sign: float, changes: Rows) -> None:
        pairs = [p for p in combinations(range(self.count), 2) if self._is_needed(*p, sign)]
        points = np.empty((len(pairs), point.x.size))
        for (a, b), x in zip(pairs, points, strict=True):
            self._place_pair(a, b, sign, x)
        for pair, f in zip(pairs, self._problem.differences.values(points), strict=True):
            changes[pair] = f - point.f

    def _is_needed(self, a: int, b: int, sign: float) -> bool:
        """The far side is read if both directions have one, and the near side is not enough."""
        if sign > 0.0:
            return True
        table, kept = self._stencil.table, self._kept
        centred = table[at.RATIO, kept[a]] == table[at.RATIO, kept[b]] == at.BOTH_SIDES
        return centred and (self.precise or not math.isfinite(self._images[a, b]))

    def _place_pair(self, a: int, b: int, sign: float, out: Array) -> None:
        problem, stencil = self._problem, self._stencil
        one, other = stencil.offsets[self._kept[a]], stencil.offsets[self._kept[b]]
        kernels.place_pair(stencil.x, one, other, sign, problem.lower, problem.upper, out)

    def _keep(self, shortest: float, longer: float) -> None:
        stencil, lower, upper = self._stencil, self._problem.lower, self._problem.upper
        table, pivots, x = stencil.table, stencil.pivots, stencil.x
        self.count = kernels.keep(table, pivots, x, lower, upper, shortest, longer, self._kept)
        self.is_whole = self.count == x.size or self.count == kernels.keep(
            table, pivots, x, lower, upper, -1.0, longer, self._spare
        )

    def _take_in(self, point: Point, least_bend: float, share: float, resolution: float) -> bool:
        stencil, matrix, count = self._stencil, self._matrix, self.count
        if not kernels.balance(matrix, count, least_bend, share, self._scale):
            return False
        if count <= JACOBI_UP_TO:
            kernels.diagonalise(matrix, count, self.values, self._vectors)
        else:
            self._diagonalise_by_lapack()
        is_in_range = kernels.conjugate_directions(
            self.values, self._vectors, self._scale, resolution, self._kept[:count],
            stencil.offsets, stencil.rows, matrix, self.directions,
        )  # fmt: skip
        self._frame.adopt(stencil.rows, stencil.pivots, matrix)
        if not (is_in_range and self._frame.is_in_range()):
            return False  # the curvature has overflowed or underflowed
        self._problem.measure(point)  # its rounding follows the frame
        return True

    @python
    def _diagonalise_by_lapack(self) -> None:
        count = self.count
        values, vectors = np.linalg.eigh(self._matrix[:count, :count])
        self.values[:count], self._vectors[:count, :count] = values, vectors.T
