"""The rows of a call of ``minimize_many``, and how any share of them is solved."""

import math
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from .._kernels.jit import Array
from .._methods import HYBRID
from .._problem.box import Box
from .._problem.endings import Status
from .._problem.functions import Functions
from .._problem.sizes import FEW
from .._protocol.options import Options
from .._protocol.session import Session
from .compiled import NFEV, Answers, Limits, on_rows, solve_rows
from .table import Table


class Rows:
    """Solves any share of a call's rows, into one table.

    Row i starts from ``starts[i]``, and its functions get row i of each argument.
    """

    def __init__(
        self, functions: Functions, starts: np.ndarray, box: Box, options: Options, is_plain: bool
    ) -> None:
        """Only a call whose options are plain may run in compiled code."""
        self._fun, self._jac = fun, jac = functions.fun, functions.jac or functions.combined
        self._starts, self._args, self._box, self._options = starts, functions.args, box, options
        (count, n), counts = starts.shape, dict.fromkeys(("nit", "nfev", "njev"), 0)
        vector, matrix = np.full(n, np.nan), np.full((n, n), np.nan)
        unknown = {"fun": np.nan, "x": vector, "jac": vector, "hess_inv": matrix}
        self.table = Table(count, **unknown, **counts, hess_inv_kind="estimated")
        is_numba = is_jitted(fun) and (not callable(jac) or is_jitted(jac))
        are_tables = all(isinstance(a, np.ndarray) and a.dtype.kind in "biufc" for a in self._args)
        self._is_compiled = is_plain and is_numba and are_tables and n <= FEW

    def solve(self, rows: slice) -> None:
        starts = self._box.clip(np.array(self._starts[rows], dtype=float, order="C"))
        starts[np.isinf(starts)] = np.nan
        args, is_left = tuple(_contiguous(a[rows]) for a in self._args), np.ones(len(starts), bool)
        if self._is_compiled:
            x, fun, jac, hess_inv, counts = self._in_compiled_code(starts, args)
            is_left = ~np.isfinite(fun)
            found = {"x": x, "fun": fun, "jac": jac, "hess_inv": hess_inv}
            found |= dict(zip(("nit", "nfev", "njev"), counts.T, strict=True))
            done = np.flatnonzero(~is_left)
            found = {name: column[done] for name, column in found.items()}
            self.table.put_regular(rows.start + done, **found, hess_inv_kind="measured")
        for k in np.flatnonzero(is_left).tolist():
            self._solve_one(rows.start + k, starts[k].copy(), tuple(a[k] for a in args))

    def _in_compiled_code(self, starts: Array, args: tuple[Any, ...]) -> Answers:
        (count, n), options, is_bounded = starts.shape, self._options, self._box.lower.size > 0
        far = np.full(n, math.inf)
        max_step = far if options.max_step is None else np.full(n, options.max_step)
        gtol = math.inf if options.tolerances.gtol is None else options.tolerances.gtol
        lower, upper = self._box if is_bounded else (-far, far)
        budgets = float(gtol), float(options.maxiter), float(options.maxfun)
        limits = Limits(lower, upper, max_step, *budgets, is_bounded)
        spaces = np.empty((count, n)), np.empty((count, n, n)), np.zeros((count, 3), dtype=np.intp)
        answers = Answers(starts.copy(), np.full(count, np.nan), *spaces)
        while self._is_compiled and not answers.counts[-1, NFEV]:
            try:
                solve_rows(*on_rows(self._fun, self._jac), args, limits, answers)
            except (NumbaError, NotImplementedError):  # a call from Python works, or says why not
                self._is_compiled = False
            except Exception:
                if not answers.counts[0, NFEV]:  # so it is not the user's, which comes again
                    raise
        return answers

    def _solve_one(self, row: int, start: Array, args: tuple[Any, ...]) -> None:
        if not np.isfinite(start).all():
            return self.table.put(
                row, {"status": Status.NOT_FINITE, "message": "x0 is not finite."}
            )
        functions, no_errors = Functions(self._fun, self._jac, args), {"hess_inv": np.nan}
        try:
            result = Session(HYBRID, functions, start, self._box, self._options).solve()
        except Exception as error:
            return self.table.put_error(
                row, error, {**getattr(error, "partial_result", {}), **no_errors}
            )
        return self.table.put(row, result if result.success else {**result, **no_errors})


def _contiguous(part: Any) -> Any:
    """Writable too, so that numba compiles `fun` for one type of array.

    Any other subclass of ndarray may mean more than its numbers, and is left as it is.
    """
    is_plain = type(part) in (np.ndarray, np.memmap)
    return np.require(part, None, ["C", "W", "E"]) if is_plain else part
