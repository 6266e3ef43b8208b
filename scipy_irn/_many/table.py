"""The results of many runs, a row for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem.endings import Status

KINDS = ("estimated", "measured", "singular")
NOT_RUN = "Not run: the call was interrupted."
CONVERGED = "Converged."  # compiled code words no reason


class Table:
    """Holds the stacked results, with a row for each problem.

    A row that has no result holds NaN, and the status of an interruption.
    """

    def __init__(self, m: int, n: int) -> None:
        self.x, self.jac = np.full((m, n), np.nan), np.full((m, n), np.nan)
        self.fun, self.hess_inv = np.full(m, np.nan), np.full((m, n, n), np.nan)
        self.nit, self.nfev, self.njev, self.kind = (np.zeros(m, dtype=np.intp) for _ in range(4))
        self.status = np.full(m, Status.INTERRUPTED, dtype=np.intp)
        self.message = np.empty(m, dtype=object)
        self.message[:] = NOT_RUN  # one string, shared

    def put(self, row: int, result: Mapping[str, Any]) -> None:
        """The status goes last, so a row is whole once it has one."""
        self.kind[row] = KINDS.index(result.get("hess_inv_kind", KINDS[0]))
        for name in ("x", "jac", "fun", "hess_inv", "nit", "nfev", "njev", "message", "status"):
            if name in result:
                getattr(self, name)[row] = result[name]

    def take(self, rows: slice, part: "Table", chosen: np.ndarray) -> None:
        """Copy the chosen rows of a table that stands for these rows."""
        for name in ("x", "jac", "fun", "hess_inv", "nit", "nfev", "njev", "kind", "status"):
            getattr(self, name)[rows][chosen] = getattr(part, name)[chosen]

    def result(self) -> OptimizeResult:
        success = self.status == Status.SUCCESS
        self.message[success & (self.message == NOT_RUN)] = CONVERGED
        names = "message", "status", "fun", "x", "nit", "jac", "nfev", "njev", "hess_inv"
        fields = {name: getattr(self, name) for name in names}
        kinds = np.array(KINDS, dtype=object)[self.kind]
        return OptimizeResult(success=success, **fields, hess_inv_kind=kinds)  # type: ignore[call-arg]
