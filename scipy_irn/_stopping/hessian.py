"""Measuring the Hessian in the frame, where it is near the identity."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import stencil as at
from .._kernels.frame import STIFFEST
from .._kernels.jit import Array, Indices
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
BINDING = 2.0  # a bound holds its variable if the slope along a step is this many bends
BEST_CENTRAL = 30.0  # times the forward step, for central differences of the gradient


class Spectrum(NamedTuple):
    """Conjugate directions, by rows, each of unit length in the frame that the Hessian gave."""

    directions: Array
    values: Array  # the eigenvalues, relative to the frame before; 0 where unresolved


class _Reading(NamedTuple):
    stencil: Stencil
    kept: Indices  # the directions that no bound holds
    matrix: Array  # the Hessian over their offsets
    least_bend: Array | float  # that can be told from 0
    resolution: float


class Instrument:
    """Uses the best derivatives at hand. ``precise`` asks for central differences throughout."""

    def __init__(self, problem: Problem, hessians: Hessians, precise: bool) -> None:
        self._problem, self._hessians, self._precise = problem, hessians, precise

    def measure(self, point: Point, frame: Frame, aim: float, noise: float) -> Spectrum | None:
        """Put |H| in the frame. Second differences of f aim at ``aim``, and give g as well."""
        if self._hessians.is_exact:
            reading = self._by_products(point, frame, aim)
        elif not self._problem.is_differenced:
            reading = self._by_gradients(point, frame, aim)
        else:
            reading = self._by_values(point, frame, aim, noise)
        stencil, kept, matrix, least_bend, resolution = reading
        if not np.isfinite(matrix).all():
            if self._hessians.is_exact:
                raise BadProduct
            return None
        with quietly():
            scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), least_bend))
            balanced = matrix / scale / scale[:, None]
            values, vectors = np.linalg.eigh(0.5 * (balanced + balanced.T))
            least = resolution * max(1.0, np.abs(values).max(initial=0.0))
            sizes = np.sqrt(np.maximum(np.abs(values), least))
            offsets, root = stencil.directions.rows.copy(), np.eye(point.x.size)
            offsets[kept] = stencil.offsets[kept]
            root[kept[:, None], kept] = (vectors * sizes).T * scale
            frame.adopt(offsets, root)
            directions = (vectors / sizes).T / scale @ offsets[kept]
        in_range = 2.0 / STIFFEST < frame.diagonal.min() <= frame.diagonal.max() < STIFFEST / 2.0
        if not in_range or not directions.any(axis=1).all():
            return None  # the curvature has overflowed or underflowed
        self._problem.measure(point)  # its rounding follows the frame
        return Spectrum(directions, np.where(np.abs(values) > least, values, 0.0))

    def _stencil(self, point: Point, frame: Frame, length: float) -> Stencil:
        stencil = Stencil.for_metric(frame, self._problem.box)
        stencil.align(point.x, frame, length)
        return stencil

    def _kept(
        self, stencil: Stencil, slopes: Array, shortest: float, stretch: float = 1.0
    ) -> Indices:
        """The directions with room to be measured, less those that f rises along from a bound."""
        problem, table, x = self._problem, stencil.table, stencil.x
        if not problem.bounded:
            return np.arange(x.size)
        on_bound = ((x <= problem.box.lower) | (x >= problem.box.upper))[stencil.directions.pivots]
        held = on_bound & (slopes > BINDING * stretch * np.abs(stencil.bends))
        cramped = (table[at.CRAMPED] > 0.0) & (np.abs(stencil.lengths) <= shortest)
        return np.flatnonzero(~(held | cramped))

    def _by_products(self, point: Point, frame: Frame, aim: float) -> _Reading:
        length = math.sqrt(aim)
        stencil, product = self._stencil(point, frame, length), self._hessians.at(point)
        stencil.fit()
        with quietly():
            stencil.offsets = stencil.directions.rows * stencil.table[at.LENGTH, :, None]
        images = np.array([product(offset) for offset in stencil.offsets])
        with quietly():
            matrix = stencil.offsets @ images.T
            stencil.bends[:] = matrix.diagonal()
            kept = self._kept(stencil, stencil.offsets @ point.g, 0.0)
        least = max(BY_PRODUCTS**2 * aim, 1e-300)
        return _Reading(stencil, kept, matrix[kept[:, None], kept], least, BY_PRODUCTS)

    def _by_gradients(self, point: Point, frame: Frame, aim: float) -> _Reading:
        problem, n = self._problem, point.x.size
        length = problem.gradient_step(point) * (BEST_CENTRAL if self._precise else 1.0)
        stencil, images = self._stencil(point, frame, length), np.zeros((n, n))

        def changes(which: Indices, row: int) -> Array:
            found = [problem.gradient_at(x, point) for x in stencil.points(which, row)]
            with quietly():
                return np.array(found) - point.g

        def read(which: Indices) -> None:
            table, ratios = stencil.table, stencil.table[at.RATIO, which, None]
            near = changes(which, at.NEAR)
            far = changes(which, at.FAR) if self._precise else None
            with quietly():
                if far is not None:
                    near = (ratios * ratios * near - far) / (ratios * ratios - ratios)
                images[which] = near
                stencil.bends[which] = table[at.NEAR, which] = np.sum(
                    near * stencil.offsets[which], axis=1
                )

        bend = length * length
        window = Window(bend / GRADIENT_LEEWAY, bend, bend * GRADIENT_LEEWAY, math.inf)
        while stencil.next_round(window):
            read(stencil.pending)
        with quietly():
            kept = self._kept(
                stencil, stencil.offsets @ point.g, length / LEEWAY, math.sqrt(aim) / length
            )
            # Each entry is read twice. The shorter offset magnifies the noise in g less.
            spans = np.sum(stencil.offsets[kept] ** 2 / frame.diagonal, axis=1)
            weights = 2.0 * spans / (spans + spans[:, None])
            matrix = weights * (stencil.offsets[kept] @ images[kept].T)
        blur = problem.precision.blur(point, frame) / length
        errors = MARGIN * math.sqrt(problem.gradient_accuracy), 2.0 * blur
        resolution = max(BY_DIFFERENCES, *errors)
        # Along a flat direction, what is left of the terms that cancel is rounding.
        least = np.maximum(bend / LEEWAY, problem.gradient_accuracy / resolution * spans)
        return _Reading(stencil, kept, matrix, least, resolution)

    def _by_values(self, point: Point, frame: Frame, aim: float, noise: float) -> _Reading:
        problem, differences = self._problem, self._problem.differences
        stencil = differences.take_parabolas(point, aim / REUSABLE, aim * REUSABLE)
        if stencil is None or problem.metric is not frame:
            stencil = self._stencil(point, frame, math.sqrt(aim))
            differences.read_parabolas(point, stencil, bend_window(aim, noise))
            problem.functions.njev += 1
        error = stencil.error(problem.precision.least_noise(point))
        problem.regrade(point, stencil.gradient(at.SLOPE), error)
        kept = self._kept(stencil, stencil.slopes, math.sqrt(aim / LEEWAY))
        offsets, table = stencil.offsets[kept], stencil.table[:, kept]
        first, second = np.triu_indices(kept.size, 1)
        slopes = table[at.SLOPE, first] + table[at.SLOPE, second]
        own = 0.5 * (table[at.BEND, first] + table[at.BEND, second])

        def cross_terms(sign: float, pairs: Indices) -> Array:
            points = point.x + sign * (offsets[first[pairs]] + offsets[second[pairs]])
            values = differences.values(problem.box.clip(points))
            with quietly():
                return values - point.f - sign * slopes[pairs] - own[pairs]

        cross = cross_terms(1.0, np.arange(first.size))
        centred = table[at.RATIO] == at.BOTH_SIDES
        again = np.flatnonzero(
            centred[first] & centred[second] & (self._precise | ~np.isfinite(cross))
        )
        if again.size:
            opposite = cross_terms(-1.0, again)
            with quietly():
                cross[again] = np.where(
                    np.isfinite(cross[again]), 0.5 * (cross[again] + opposite), opposite
                )
        matrix = np.diag(table[at.BEND])
        matrix[first, second] = matrix[second, first] = cross
        resolution = max(BY_DIFFERENCES, MARGIN * math.sqrt(kept.size) * noise / aim)
        return _Reading(stencil, kept, matrix, aim / 3, resolution)
