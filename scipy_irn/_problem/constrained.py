"""A constrained problem as the solver sees it. Every call of the user's functions is made here."""

import math
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from .._kernels.jit import NOTHING, Array
from .._kernels.vectors import projected_gradient
from .box import Box
from .choices import Differencing
from .endings import Halt, Status
from .functions import DOUBLE_EPS, Functions
from .jacobian import VectorFunction, anywhere
from .matrices import AnyMatrix, as_dense, entries, scaled, stacked
from .metric import Metric
from .noise import Noise
from .point import Point
from .problem import Problem
from .returns import FLOAT
from .rows import Block, Rows
from .sizes import DENSE_LIMITS, DENSE_UP_TO, FEW_ROWS, SMALL, SPARSE_FROM, SPARSE_PAYS_FROM
from .slopes import BlockReader, Slopes, Steps, read_all, read_objective

MANY_ROWS, FEW_ENTRIES = 0.25, 0.1  # of n, and of the Jacobian, for sparse Newton steps to pay
MATRICES = 12  # of n×(m + n), that the dense QP and the reduced Hessian hold at once
GRAINS = 1e3  # of x, so that the step of a difference is made to three digits


class Region(Protocol):
    """Where the functions may be called, if that is not everywhere in the box."""

    def admits(self, x: Array) -> bool: ...

    def inside(self, x: Array, steps: Array | None = None, is_joint: bool = False) -> Array:
        """x, or a point near it from which these steps are allowed, singly or jointly."""


class Constrained(Problem):
    """Evaluates and differentiates f and the constraints, which are a point's ``rows``.

    Calls come in scipy's order: f and then the constraints, g and then their Jacobians. A framework
    may run its model in f, and leave the others to read the results. A point's g is empty until it
    is known.
    """

    rows: Rows
    limits: Array  # the lower and the upper, of the rows and then the variables
    is_dense: bool  # whether the Jacobian is
    lengths: Steps  # for differences
    is_idle: np.ndarray | None = None  # for each row, whether it changes by its noise alone
    _constant: AnyMatrix = None  # the Jacobian, if every constraint is linear

    def __init__(
        self,
        functions: Functions,
        blocks: list[Block],
        box: Box,
        choices: Differencing,
        metric: Metric,
        declared: Noise | None,
        region: Region | None,
    ) -> None:
        super().__init__(functions, box, choices, metric, declared)
        self.blocks, self.region = blocks, region
        self.inside = anywhere if region is None else region.inside
        self.is_small, self.is_central = self.n <= SMALL, choices.scheme == "3-point"
        # Our own arithmetic is quiet, but the user's functions keep the user's settings.
        self.as_caller = partial(np.errstate, **np.geterr())

    def start(self) -> None:
        """Evaluate the first point, once it is inside the region."""
        functions, n = self.functions, self.n
        x = self._latest = self.region.inside(self.here.x) if self.region else self.here.x
        with self.as_caller():
            self.here = Point(x, f := functions.value(x), NOTHING, NOTHING)
            rows = self.rows = Rows(self.blocks, x)
        g, m = functions.brought[1] if x is functions.brought[0] else NOTHING, rows.first.size
        self.here, self.is_dense = Point(x, f, g, g, rows=rows.first), n <= SMALL and m <= FEW_ROWS
        self.is_differenced = rows.is_differenced or not functions.has_gradient
        self.limits = np.empty((2, m + n))
        self.limits[:, :m] = rows.low, rows.high
        self.limits[:, m:] = self.box if self.bounded else [[-math.inf], [math.inf]]
        lower, upper = self.limits[:, m:]
        self.spans = np.where(upper > lower, upper - lower, math.inf)
        if self.bounded:  # as views, so that they tighten as one
            self.box = Box(lower, upper)
        if not math.isfinite(f):
            raise not_finite(f"f(x0) = {f}")
        if not (is_defined := np.isfinite(rows.first)).all():
            raise not_finite(f"The value of {rows.named(np.flatnonzero(~is_defined))} at x0")

    def differentiate_start(self, may_turn_sparse: bool) -> None:
        """Its Jacobian settles whether the problem is small.

        A large one's widths rest on these slopes alone, so any differences are central.
        """
        was_central, self.is_central = self.is_central, self.is_central or not self.is_small
        if (start := self.with_slopes(self.here)) is None:
            raise not_finite("The gradient of f or of a constraint at x0")
        self.here, self.is_central = start, was_central
        if may_turn_sparse and SPARSE_PAYS_FROM < self.n <= SMALL and self._has_sparse_curves():
            self.is_small = self.is_dense = False
            self.differentiate_start(False)

    def turn_dense(self, most_bytes: float) -> bool:
        """For a Hessian with no pattern. Return whether the rows and the memory allow it."""
        m, n = self.here.rows.size, self.n
        limits = m + np.count_nonzero(np.isfinite(self.limits[:, m:]).any(axis=0))
        fits = 8 * MATRICES * n * (m + n) <= most_bytes
        if n > DENSE_UP_TO or limits > DENSE_LIMITS or not fits or self._has_sparse_curves():
            return False
        self.is_small, self.is_dense, self._constant = True, True, None
        self.here = self.here._replace(jacobian=as_dense(self.here.jacobian))
        return True

    def _has_sparse_curves(self) -> bool:
        curved = self.here.jacobian[np.flatnonzero(~self.rows.is_linear)]
        (m, n), count = curved.shape, np.count_nonzero(entries(curved)[0])
        return m >= MANY_ROWS * n and count <= FEW_ENTRIES * m * n

    def evaluate(self, x: Array, needs_f: bool = True) -> Point | None:
        """The point, if x is allowed, and the constraints and any f that it needs are finite."""
        if self.region and not self.region.admits(x):
            return None
        functions, self._latest, c = self.functions, x, np.empty(self.rows.first.size)
        with self.as_caller():
            f = functions.value(x)
            for block, span in zip(self.blocks, self.rows.spans, strict=True):
                found, size = block.fun(x.copy()), span.stop - span.start
                is_usual = size == 1 and isinstance(found, float)
                c[span] = found if is_usual else block.checked(found, size)
        if (needs_f and not math.isfinite(f)) or not (c.dot(c) < math.inf or np.isfinite(c).all()):
            return None
        g = functions.brought[1] if x is functions.brought[0] else NOTHING
        return Point(x, f, g, g, rows=c)

    def beside(self, point: Point, step: Array, needs_f: bool = True) -> Point | None:
        """The same, a step away as far as ``max_step`` and the box allow."""
        if self.metric.max_step is not None:
            step = step * self.metric.permitted(step)
        x = self.box.clip(point.x + step) if self.bounded else point.x + step
        return self.evaluate(x, needs_f) if np.isfinite(x).all() else None

    def with_slopes(self, point: Point, needs_g: bool = True) -> Point | None:
        """The point with a new Jacobian, and with any g that it needs, if they are finite."""
        functions, (x, f, g) = self.functions, point[:3]
        if x is not self._latest and (functions.jac or self.rows.has_jacobian.any()):
            self.evaluate(x)  # they may read what the others left
            g = NOTHING if functions.jac else g
        parts = []
        with self.as_caller():
            if functions.has_gradient and not g.size:
                g = functions.gradient(x)
            for block, span in zip(self.blocks, self.rows.spans, strict=True):
                found: AnyMatrix = block.matrix
                if block.jac:
                    found, shape = block.jac(x.copy()), (span.stop - span.start, x.size)
                    is_usual = type(found) is np.ndarray and found.dtype == FLOAT
                    is_usual = is_usual and (shape == found.shape or shape == (1, *found.shape))
                    found = (
                        found.reshape(shape).copy()
                        if is_usual
                        else block.checked_jacobian(found, shape)
                    )
                parts.append(found)
            if self.is_differenced:
                g = self._difference(point, parts, g, needs_g)
        jacobian: AnyMatrix = parts[0]
        if self._constant is not None:
            jacobian = self._constant
        elif len(parts) > 1 or not (self.is_dense and isinstance(jacobian, np.ndarray)):
            jacobian = stacked(parts, self.is_dense)
            self._constant = jacobian if self.rows.is_linear.all() else None
        if self.is_idle is not None:
            jacobian = scaled(jacobian, 1.0 * ~self.is_idle, np.ones(self.n))
        data: Any = jacobian.ravel() if self.is_dense else jacobian.data
        if not data.dot(data) + g.dot(g) < math.inf:  # which is quick, but may only have overflowed
            if not (np.isfinite(data).all() and (np.isfinite(g).all() or not needs_g)):
                return None
        return Point(x, f, g, g, rows=point.rows, jacobian=jacobian)

    def difference_again(self, steps: Steps) -> None:
        """At the run's point. The old derivatives stay, unless the new are finite."""
        self.lengths = steps
        self.here = self.with_slopes(self.here) or self.here

    def pressures(self, point: Point, g: Array, y: Array) -> Array:
        """The part of the slopes g + y·J that presses on the bounds."""
        slopes = g + y @ point.jacobian
        return slopes - projected_gradient(slopes, point.x, *self.limits[:, y.size :])

    def drop_jacobian(self, row: int) -> None:
        """Difference this row's constraint from now on."""
        self.rows.drop_jacobian(row)
        self.is_differenced = True

    def slopes_of_f(self, x: Array, lengths: Array) -> list[AnyMatrix] | None:
        """g as a Jacobian, to difference again. Any differences take steps of these lengths."""
        self._latest = NOTHING
        with self.as_caller():
            if not self.functions.has_gradient:
                return [self._slopes_of_f.over(x, lengths)]
            is_defined = math.isfinite(self.functions.value(x))
            return [self.functions.gradient(x)[None]] if is_defined else None

    def slopes_of_blocks(
        self, chosen: list[int], x: Array, lengths: Array
    ) -> list[AnyMatrix] | None:
        """The same for some of the constraints."""
        blocks, spans = self.blocks, self.rows.spans
        if (calls_any := any(blocks[k].jac for k in chosen)) and not self.evaluate(x):
            return None
        with self.as_caller():
            if calls_any and self.functions.jac:
                self.functions.gradient(x)  # their Jacobians may read what this leaves
            return [
                blocks[k].jacobian(x, spans[k].stop - spans[k].start)
                if blocks[k].jac
                else self._slopes[k].over(x, lengths)
                for k in chosen
            ]

    def _difference(self, point: Point, parts: list[AnyMatrix], g: Array, needs_g: bool) -> Array:
        """Fill in each part of the Jacobian that is None. Return g."""
        x, (widths, *lengths), joint = point.x, self.lengths, None
        steps = Steps(widths, *np.maximum(lengths, GRAINS * DOUBLE_EPS * np.abs(x)))
        if needs_g and not self.functions.has_gradient:
            self.functions.njev += 1
            if self._slopes_of_all is None:
                g = as_dense(self._slopes_of_f.at(x, np.array([point.f]), steps, self.is_central))[
                    0
                ]
            else:
                values = np.append(point.rows, point.f)
                joint = self._slopes_of_all.at(x, values, steps, self.is_central)
                g = joint[-1].copy()
        for k, span in enumerate(self.rows.spans):
            if parts[k] is None and joint is not None:
                parts[k] = joint[span].copy()
            elif parts[k] is None:
                parts[k] = self._slopes[k].at(x, point.rows[span], steps, self.is_central)
        return g

    @cached_property
    def _slopes_of_all(self) -> Slopes | None:
        """Of the rows and then f, from the same points; unless any has a way of its own."""
        if self.n > SPARSE_FROM or self.choices.workers or self.choices.scheme == "cs":
            return None
        for block in self.blocks:
            has_own = block.relative_step is not None or block.pattern is not None
            if has_own or block.scheme not in (None, "2-point"):
                return None
        read = partial(read_all, self.functions, self.rows)
        shape = self.rows.first.size + 1, self.n
        return Slopes(VectorFunction(read, self.box, self.inside), shape, None, self.choices)

    @cached_property
    def _slopes_of_f(self) -> Slopes:
        read = partial(read_objective, self.functions, self.choices.workers)
        function = VectorFunction(read, self.box, self.inside)
        return Slopes(function, (1, self.n), self.choices.scheme, self.choices)

    @cached_property
    def _slopes(self) -> list[Slopes]:
        found = []
        for block, span in zip(self.blocks, self.rows.spans, strict=True):
            size = span.stop - span.start
            read = BlockReader(block, size, self.functions, self.choices.workers)
            own = Differencing(relative=block.relative_step)
            choices = own if own.sets_steps else self.choices
            function = VectorFunction(read, self.box, self.inside)
            found.append(Slopes(function, (size, self.n), block.scheme, choices, block.pattern))
        return found


def not_finite(what: str) -> Halt:
    return Halt(Status.NOT_FINITE, f"{what} is not finite. Try another `x0`.")
