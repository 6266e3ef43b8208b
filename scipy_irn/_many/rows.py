"""The rows of a call, and how any share of them is solved."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba.extending import is_jitted

from .._kernels.jit import Array
from .._legacy.problem.functions import Functions as LaneFunctions
from .._legacy.protocol.session import new_session
from .._methods import HYBRID
from .._problem.box import Box
from .._problem.endings import Status
from .._problem.functions import Functions
from .._problem.returns import BadReturn
from .._protocol.options import Options
from .._protocol.session import Session
from .batch import Batch, suits
from .table import Table


class Rows:
    """Solves any share of a call's rows, into one table.

    Row i starts from ``starts[i]``, and its functions get row i of each argument.
    """

    def __init__(
        self,
        fun: Any,
        jac: Any,
        starts: np.ndarray,
        args: tuple[Any, ...],
        box: Box,
        options: Options,
    ) -> None:
        self._fun, self._jac, self._starts, self._args = fun, jac, starts, args
        self._box, self._options, self.table = box, options, Table(*starts.shape)
        self.errors: dict[int, Exception] = {}  # by row; only the first is kept
        is_numba = is_jitted(fun) and (is_jitted(jac) or not callable(jac))
        are_tables = all(isinstance(a, np.ndarray) and a.dtype.kind in "biufc" for a in args)
        self._is_compiled = is_numba and are_tables and suits(options)

    def solver(self) -> Callable[[slice], None]:
        """A function that solves some rows, for one thread."""
        batch = self._new_batch()

        def solve(rows: slice) -> None:
            starts = self._box.clip(np.array(self._starts[rows], dtype=float, order="C"))
            starts[np.isinf(starts)] = np.nan
            args = tuple(_contiguous(a[rows]) for a in self._args)
            left = batch.solve(self.table, rows, starts, args) if batch else range(len(starts))
            for k in left:
                self._solve_one(rows.start + k, starts[k].copy(), tuple(a[k] for a in args))

        return solve

    def _new_batch(self) -> Batch | None:
        if not self._is_compiled:
            return None
        functions, start = LaneFunctions(self._fun, self._jac, ()), np.zeros(self._starts.shape[1])
        session = new_session(HYBRID, functions, start, self._box, self._options)
        if not session.problem.metric.is_dense:
            return None
        batch = Batch(session, self._options)
        return batch if batch.can_call(tuple(_contiguous(a[:1]) for a in self._args)) else None

    def _solve_one(self, row: int, start: Array, args: tuple[Any, ...]) -> None:
        if not np.isfinite(start).all():
            return self.table.put(
                row, {"status": Status.NOT_FINITE, "message": "x0 is not finite."}
            )
        functions = Functions(self._fun, self._jac, args)
        result: Mapping[str, Any]
        try:
            result = Session(HYBRID, functions, start, self._box, self._options).solve()
        except Exception as error:
            if row == 0 and isinstance(error, TypeError | BadReturn):  # the call itself is wrong
                raise
            self.errors = self.errors or {row: error}
            message = f"Interrupted by {type(error).__name__}: {error}"
            result = {**getattr(error, "partial_result", {}), "message": message}
        return self.table.put(row, result)


def _contiguous(part: Any) -> Any:
    """Writable too, so that numba compiles `fun` for one type of array.

    Any other subclass of ndarray may mean more than its numbers, and is left as it is.
    """
    return (
        np.require(part, None, ["C", "W", "E"]) if type(part) in (np.ndarray, np.memmap) else part
    )
