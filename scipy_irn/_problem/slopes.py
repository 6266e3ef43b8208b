"""The slopes of f, or of one constraint, by differences."""

from pickle import PicklingError
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import Array
from .choices import COMPLEX_STEP, Differencing
from .columns import Columns
from .functions import Functions, Map
from .jacobian import Differences, VectorFunction
from .matrices import AnyMatrix
from .returns import complex_slope
from .rows import Block, Rows
from .sizes import SPARSE_FROM
from .sparsity import JacobianSparsity


class Scales(NamedTuple):
    """A step of ``widths`` changes each row by about its size, and f by about ``f_scale``."""

    widths: Array
    sizes: Array
    f_scale: float


class Steps(NamedTuple):
    """For differences along each variable."""

    widths: Array
    forward: Array
    central: Array


def plain_steps(widths: Array, accuracy: float) -> Steps:
    """For functions with this relative accuracy, when nothing is known of their curvature."""
    return Steps(widths, accuracy ** (1 / 2) * widths, accuracy ** (1 / 3) * widths)


class Slopes:
    """Differences one function, by colours if it has many variables or a pattern is given."""

    def __init__(
        self,
        function: VectorFunction,
        shape: tuple[int, int],
        scheme: str | None,
        choices: Differencing,
        pattern: Any = None,
    ) -> None:
        self._function, self._scheme, self._choices = function, scheme, choices
        is_sparse = pattern is not None or shape[1] > SPARSE_FROM
        self._sparsity = JacobianSparsity(shape, pattern) if is_sparse else None
        self._columns = Columns(shape[1])

    def at(self, x: Array, values: Array, steps: Steps, is_central: bool) -> AnyMatrix:
        if self._scheme == "cs":
            scheme, lengths = "cs", COMPLEX_STEP * steps.widths
        elif is_central or self._scheme == "3-point":
            scheme, lengths = "3-point", self._choices.steps(x, steps.central)
        else:
            scheme, lengths = "2-point", self._choices.steps(x, steps.forward)
        around = Differences(self._function, x, values, lengths, scheme)
        if self._sparsity is None:
            return around.jacobian(self._columns)
        return self._sparsity.checked(around, steps.widths)

    def over(self, x: Array, lengths: Array) -> AnyMatrix:
        """By forward steps of these lengths, with no check, for differencing once more."""
        around = Differences(self._function, x, np.ravel(self._function.read(x[None])), lengths)
        return self._sparsity.measure(around) if self._sparsity else around.jacobian(self._columns)


def read_objective(functions: Functions, workers: Map | None, points: Array) -> Any:
    if points.dtype.kind == "c":
        return [complex_slope("fun", functions.complex_value(z), (), 1.0) for z in points]
    return functions.changes(points.copy(), 0.0, workers)


def read_all(functions: Functions, rows: Rows, points: Array) -> Array:
    """At each point, the rows that have no Jacobian of their own, and last f."""
    table = np.zeros((len(points), rows.first.size + 1))
    due = [
        (block, span)
        for block, span in zip(rows.blocks, rows.spans, strict=True)
        if block.is_differenced
    ]
    for values, x in zip(table, points, strict=True):
        values[-1] = functions.value(x)
        for block, span in due:
            values[span] = block.checked(block.fun(x.copy()), span.stop - span.start)
    return table


class BlockReader:
    """One constraint's values at many points."""

    def __init__(self, block: Block, size: int, functions: Functions, workers: Map | None) -> None:
        self._block, self._size, self._functions, self._workers = block, size, functions, workers

    def __call__(self, points: Array) -> list[Array]:
        block, size = self._block, self._size
        self._functions.check_time()
        if points.dtype.kind == "c":
            return [complex_slope(block.name, block.fun(z), (size,), 1.0) for z in points]
        if self._workers and points.shape[1] > SPARSE_FROM:
            try:
                return [block.checked(c, size) for c in self._workers(block.fun, list(points))]
            except (PicklingError, AttributeError, TypeError):  # only `fun` has to be picklable
                self._workers = None
        return [block.values(x, size) for x in points]
