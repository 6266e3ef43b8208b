"""A constrained problem as the solver sees it. Every call of the user's functions is made here."""

import math
from functools import cached_property, partial

import numpy as np

from .._kernels.constraints import stationarity
from .._kernels.jit import NOTHING, Array
from .._kernels.vectors import all_finite
from .._problem.box import Box
from .._problem.choices import Differencing
from .._problem.functions import Functions
from .._problem.jacobian import VectorFunction
from .._problem.matrices import AnyMatrix, as_dense, entries, scaled, stacked
from .iterate import Iterate
from .kept import Kept
from .rows import Block, Rows
from .slopes import BlockReader, Slopes, Steps, read_objective

FEW_VARIABLES = 200  # up to here the Hessian may be a dense matrix, and is measured whole
SPARSE_PAYS_FROM = 100  # variables; from here, sparse Newton steps are the quicker on curved rows
MANY_ROWS, FEW_ENTRIES = 0.25, 0.1  # of n, and of the Jacobian, for that to be so
# For a Hessian that has no pattern: the most variables, and the most rows and bounded variables.
# The dense QP takes n² work for each of those.
DENSE_UP_TO, DENSE_LIMITS = 500, 300
MATRICES = 12  # of n×(m + n), that the dense QP and the reduced Hessian hold at once
FEW_ROWS = 500  # with few variables, up to here the Jacobian is dense too


class Constrained:
    """Evaluates and differentiates f and the constraints.

    Calls come in scipy's order: f and then the constraints, g and then their Jacobians. A framework
    may run its model in f, and leave the others to read the results.
    """

    rows: Rows
    lower: Array
    upper: Array
    limits: Array  # the lower and the upper, of the rows and then the variables
    is_dense: bool
    is_differenced: bool  # whether f or any constraint is
    is_idle: np.ndarray | None = None  # for each row, whether it changes by its noise alone
    _constant: AnyMatrix = None  # the Jacobian, if every constraint is linear
    _latest: Array  # the x at which f and the constraints were last evaluated

    def __init__(
        self,
        functions: Functions,
        x0: Array,
        blocks: list[Block],
        box: Box,
        choices: Differencing,
        max_step: Array,
        must_be_small: bool = False,
    ) -> None:
        self.functions, self.box, self.choices = functions, box, choices
        self.max_step, self.n = max_step, (n := max_step.size)
        self.here = Iterate(x0)  # the run's point
        self.blocks, self.kept = blocks, Kept(blocks, box)
        self.lower, self.upper = (
            box if box.lower.size else (np.full(n, -np.inf), np.full(n, np.inf))
        )
        self.is_small = n <= FEW_VARIABLES
        self._may_turn_sparse = self.is_small and n > SPARSE_PAYS_FROM and not must_be_small
        self.is_central = choices.scheme == "3-point"
        # Our own arithmetic is quiet, but the user's functions keep the user's settings.
        self.as_caller = partial(np.errstate, **np.geterr())

    def start(self, point: Iterate) -> None:
        """Evaluate the first point, once it is inside the constraints that are kept."""
        point.x = self._latest = self.kept.inside(point.x)
        with self.as_caller():
            self._read_f(point)
            rows = self.rows = Rows(self.blocks, point.x)
        point.c, self.is_dense = rows.first, self.is_small and rows.first.size <= FEW_ROWS
        self.is_differenced = rows.is_differenced or not self.functions.has_gradient
        self.limits = np.concatenate([rows.low, self.lower, rows.high, self.upper]).reshape(2, -1)
        if self.box.lower.size:  # as views, so that they tighten as one
            self.lower, self.upper = self.box = Box(*self.limits[:, point.c.size :])

    def is_pressed(self, point: Iterate, descent: Array) -> np.ndarray:
        """Which variables are at the bound that they are pulled towards."""
        return (
            stationarity(point.x, -descent, np.zeros(point.c.size), point.entries, self.limits)[1]
            != 0.0
        )

    def drop_jacobian(self, row: int) -> None:
        """Difference this row's constraint from now on."""
        self.rows.drop_jacobian(row)
        self.is_differenced = True

    def evaluate(self, x: Array, needs_f: bool = True) -> Iterate | None:
        """The point, if x is allowed, and the constraints and any f that it needs are finite."""
        if not all_finite(x) or (self.kept.exist and not self.kept.admits(x)):
            return None
        point, self._latest, parts = Iterate(x), x, []
        with self.as_caller():
            self._read_f(point)
            for block, size in self.rows.parts:
                parts.append(block.values(x, size))
        point.c = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return point if (math.isfinite(point.f) or not needs_f) and all_finite(point.c) else None

    def differentiate_start(self, point: Iterate, steps: Steps) -> None:
        """Its Jacobian settles whether the problem is small.

        A large one's widths rest on these slopes alone, so any differences are central.
        """
        if self.is_small:
            self.differentiate(point, steps)
            if not (self._may_turn_sparse and self._has_sparse_curves(point.jacobian)):
                return
            self.is_small = self.is_dense = False
            point.jacobian, point.has_gradient = None, self.functions.has_gradient
        was_central, self.is_central = self.is_central, True
        self.differentiate(point, steps)
        self.is_central = was_central

    def turn_dense(self, most_bytes: float) -> bool:
        """For a Hessian with no pattern. Return whether the rows and the memory allow it."""
        point, m, n = self.here, self.here.c.size, self.n
        limits = m + np.count_nonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        fits = (
            n <= DENSE_UP_TO and limits <= DENSE_LIMITS and 8 * MATRICES * n * (m + n) <= most_bytes
        )
        if not fits or self._has_sparse_curves(point.jacobian):
            return False
        self.is_small, self.is_dense, self._constant = True, True, None
        point.jacobian = stacked([point.jacobian], True)
        point.entries = entries(point.jacobian)
        return True

    def _has_sparse_curves(self, jacobian: AnyMatrix) -> bool:
        curved = jacobian[np.flatnonzero(~self.rows.is_linear)]
        (m, n), count = curved.shape, np.count_nonzero(entries(curved)[0])
        return m >= MANY_ROWS * n and count <= FEW_ENTRIES * m * n

    def differentiate(self, point: Iterate, steps: Steps, needs_g: bool = True) -> bool:
        """Give the point the Jacobian and g, if it lacks them; return whether they are finite."""
        functions, rows = self.functions, self.rows
        if point.x is not self._latest and point.jacobian is None:
            if functions.jac or rows.calls_jacobians:  # they may read what the others left
                self.evaluate(point.x)
        with self.as_caller():
            if not point.has_gradient and functions.has_gradient:
                point.g, point.has_gradient = functions.gradient(point.x), True
            elif not point.has_gradient and needs_g:
                found = self._slopes_of_f.at(point.x, np.array([point.f]), steps, self.is_central)
                point.g, point.has_gradient = as_dense(found)[0], True
                functions.njev += 1
            if point.jacobian is None:
                point.jacobian = self._jacobian(point, steps)
                if self.is_idle is not None:
                    point.jacobian = scaled(point.jacobian, 1.0 * ~self.is_idle, np.ones(self.n))
                point.entries = entries(point.jacobian)
        return all_finite(point.entries[0]) and (not needs_g or all_finite(point.g))

    def slopes_of_f(self, x: Array, lengths: Array) -> list[AnyMatrix] | None:
        """g as a Jacobian, to difference again. Any differences take steps of these lengths."""
        point, self._latest = Iterate(x), NOTHING
        with self.as_caller():
            if not self.functions.has_gradient:
                return [self._slopes_of_f.over(x, lengths)]
            self._read_f(point)
            if not math.isfinite(point.f):
                return None
            return [(point.g if point.has_gradient else self.functions.gradient(x))[None]]

    def slopes_of_blocks(
        self, chosen: list[int], x: Array, lengths: Array
    ) -> list[AnyMatrix] | None:
        """The same for some of the constraints."""
        functions, parts = self.functions, [(k, *self.rows.parts[k]) for k in chosen]
        if (calls_any := any(block.jac for _, block, _ in parts)) and not self.evaluate(x):
            return None
        with self.as_caller():
            if calls_any and functions.jac:
                functions.gradient(x)  # their Jacobians may read what this leaves
            return [
                block.jacobian(x, size) if block.jac else self._slopes[k].over(x, lengths)
                for k, block, size in parts
            ]

    def _read_f(self, point: Iterate) -> None:
        point.f = self.functions.value(point.x)
        if self.functions.combined and math.isfinite(point.f):
            point.g, point.has_gradient = self.functions.brought[1], True

    def _jacobian(self, point: Iterate, steps: Steps) -> AnyMatrix:
        rows = self.rows
        if self._constant is not None:
            return self._constant
        parts = [
            self._slopes[k].at(point.x, point.c[rows.spans[k]], steps, self.is_central)
            if block.is_differenced
            else block.jacobian(point.x, size)
            for k, (block, size) in enumerate(rows.parts)
        ]
        jacobian = stacked(parts, self.is_dense)
        self._constant = None if rows.is_differenced or rows.calls_jacobians else jacobian
        return jacobian

    @cached_property
    def _slopes_of_f(self) -> Slopes:
        read = partial(read_objective, self.functions, self.choices.workers)
        function = VectorFunction(read, self.box, self.kept.inside)
        return Slopes(function, (1, self.n), self.choices.scheme, self.choices)

    @cached_property
    def _slopes(self) -> list[Slopes]:
        found = []
        for block, size in self.rows.parts:
            read = BlockReader(block, size, self.functions, self.choices.workers)
            own = Differencing(relative=block.relative_step)
            choices = own if own.sets_steps else self.choices
            function = VectorFunction(read, self.box, self.kept.inside)
            found.append(Slopes(function, (size, self.n), block.scheme, choices, block.pattern))
        return found
