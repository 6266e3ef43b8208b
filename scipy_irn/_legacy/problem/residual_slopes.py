"""The Jacobian of residuals: each variable's step, and the error of its column."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._kernels.jit import Array
from ..._problem.box import Box
from ..._problem.choices import COMPLEX_STEP, Differencing
from ..._problem.columns import Columns
from ..._problem.jacobian import Differences, VectorFunction
from ..._problem.matrices import NO_INDICES, parts
from ..._problem.noise import scatter, seeded_vector
from ..._problem.returns import quietly
from ..._problem.sparsity import JacobianSparsity, mixed
from ..kernels import squares as kernels
from ..kernels.precision import ROUNDINGS
from ..kernels.squares import ERROR, NEXT_STEP, NORM, STEP, TRAVEL
from ..kernels.vectors import norm
from .noise import POINTS

Read = Callable[[Array], Array]

SEARCHED_FROM = 200  # variables; up to here a dense factor is quick, and a search may not pay
SAMPLES, SPARSE_SHARE = 5, 0.1  # variables, and of the residuals that they typically change
MOST_RETRIES = 6
FADING = 0.1  # of a variable's travel, from one Jacobian to the next
NOISE_SPACING = 30.0  # times the forward steps, between the values that measure noise
NOISIEST = 1e-4  # relative error, for choosing steps


class ResidualSlopes:
    """Differences the residuals. ``table`` and ``size`` describe the latest Jacobian.

    A step is sized by its effect on the residuals, so neither units nor a value of 0 matter.
    """

    size = 0.0

    def __init__(
        self, x0: Array, m: int, box: Box, choices: Differencing, pattern: Any, eps: float
    ) -> None:
        self._box, self._choices, self.eps, n = box, choices, eps, x0.size
        self._scheme, self.is_sharp = choices.scheme or "2-point", choices.scheme == "cs"
        if pattern is not None and pattern.shape != (m, n):
            raise ValueError(f"`jac_sparsity` has shape {pattern.shape}; expected shape {(m, n)}.")
        self._sparsity = None if pattern is None else JacobianSparsity((m, n), pattern)
        self._may_search, self._columns = pattern is None and n > SEARCHED_FROM, Columns(n)
        self._order, self._x = 1 + (self._scheme == "3-point"), x0.copy()
        self.table = np.zeros((kernels.TABLE_ROWS, n))
        self.table[NEXT_STEP] = self._plain_step * np.where(x0 != 0.0, np.abs(x0), 1.0)

    @property
    def accuracy(self) -> float:
        """Of a column, if its step is right."""
        return self.eps if self._scheme == "cs" else self.eps / self._plain_step

    @property
    def _plain_step(self) -> float:
        return float(self.eps ** (1.0 / (self._order + 1)))

    def given(self, jacobian: Any, x: Array, r: Array) -> Any:
        self._weigh(jacobian, x, r)
        self.table[ERROR] = ROUNDINGS * self.eps
        return jacobian

    def differenced(self, read: Read, x: Array, r: Array) -> Any:
        around = Differences(VectorFunction(read, self._box), x, r, x, self._scheme)
        table = self.table = self.table.copy()
        table[TRAVEL], self._x = np.maximum(FADING * table[TRAVEL], abs(x - self._x)), x.copy()
        table[STEP] = self._choices.steps(
            x, np.maximum(table[NEXT_STEP], kernels.SHORTEST * abs(x))
        )
        if self._may_search:
            self._choose_columns(around._replace(steps=table[STEP], scheme="2-point"))
        if self._scheme == "cs":
            widths = table[STEP] / self._plain_step
            return self.given(self._measure(around._replace(steps=COMPLEX_STEP * widths)), x, r)
        jacobian = self._measure(around._replace(steps=table[STEP]))
        for retries in range(MOST_RETRIES, -1, -1):
            self._weigh(jacobian, x, r)
            known = x, table, self.size, norm(r), self.eps, self._order, self.is_sharp
            if not kernels.resize_steps(*known) or self._choices.sets_steps or not retries:
                break
            is_due = table[STEP] == 0.0
            table[STEP, is_due] = table[NEXT_STEP, is_due]
            jacobian = self._again(around._replace(steps=table[STEP]), jacobian, is_due)
        return jacobian

    def refine_differences(self, read: Read, x: Array) -> None:
        """Measure the noise in the residuals, and turn to central differences."""
        before, self.is_sharp = self._plain_step, True
        widths = np.minimum(self.table[NEXT_STEP] / before, np.where(x != 0.0, abs(x), np.inf))
        spacing = NOISE_SPACING * self.eps**0.5 * widths * seeded_vector(x.size)
        ways = np.outer(np.arange(1, POINTS + 1) / POINTS, self._box.fit(x, POINTS * spacing))
        values = read(self._box.clip(x + ways))
        with quietly():
            noise = scatter(values) * np.sqrt(values.shape[1]) / self.size / ROUNDINGS
        self.eps = min(NOISIEST, noise) if noise > self.eps else self.eps
        self._scheme, self._order = "3-point", 2
        self.table[NEXT_STEP] *= self._plain_step / before

    def _choose_columns(self, around: Differences) -> None:
        """Search for a pattern, unless a few variables show that there is none."""
        n, self._may_search = around.x.size, False
        chosen = np.random.default_rng(0).choice(n, SAMPLES, replace=False)
        changes = (around.along(mixed(around.steps) * (np.arange(n) == j))[1] for j in chosen)
        if np.median([np.mean(change != 0.0) for change in changes]) <= SPARSE_SHARE:
            self._sparsity = JacobianSparsity((around.centre.size, n))

    def _measure(self, around: Differences) -> Any:
        if self._sparsity is None:
            return around.jacobian(self._columns)
        return self._sparsity.checked(around, self.table[STEP] / self._plain_step)

    def _again(self, around: Differences, jacobian: Any, is_due: np.ndarray) -> Any:
        """A column that is no longer finite keeps what it had."""
        if self._sparsity is not None:
            found = self._measure(around)
            return found if np.isfinite(found.data).all() else jacobian
        found = self._measure(around._replace(steps=around.steps * is_due))
        is_better = is_due & np.isfinite(found).all(axis=0)
        jacobian[:, is_better] = found[:, is_better]
        return jacobian

    def _weigh(self, jacobian: Any, x: Array, r: Array) -> None:
        if isinstance(jacobian, np.ndarray):
            columns = jacobian.ravel(order="F"), NO_INDICES, NO_INDICES
        elif not isinstance(jacobian, LinearOperator):
            columns = parts(jacobian.tocsc())
        else:  # an operator shows its terms only in a product
            self.size = norm(r) + norm(np.asarray(jacobian @ mixed(x), dtype=float))
            self.table[NORM] = 1.0
            return
        self.size = kernels.weigh_columns(columns, r, x, self.table)
