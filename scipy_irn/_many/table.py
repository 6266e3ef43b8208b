"""The results of many runs, a row for each, and what is done when some of them raise."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem.endings import Status
from .._problem.returns import BadReturn
from .._problem.warning import warn
from .threads import Queue

NOT_RUN = "Not run: the call was interrupted."
CONVERGED = "Converged."  # for a regular row, which is solved with no words


class Table:
    """Each field starts as its blank in every row, with the status of an interruption."""

    _first_error: tuple[int, Exception] | None = None

    def __init__(self, count: int, **blanks: Any) -> None:
        self._columns = {}
        for name, blank in {
            "message": NOT_RUN,
            **blanks,
            "status": int(Status.INTERRUPTED),
        }.items():
            kind = object if isinstance(blank, str) else np.asarray(blank).dtype
            self._columns[name] = np.empty((count, *np.shape(blank)), kind)
            self._columns[name][:] = blank  # a string is then shared

    def put(self, rows: Any, fields: Mapping[str, Any]) -> None:
        """The status goes last, so a row is whole once it has one."""
        for name, column in self._columns.items():
            if name in fields:
                column[rows] = fields[name]

    def put_regular(self, rows: Any, **fields: Any) -> None:
        self.put(rows, fields | {"message": CONVERGED, "status": Status.SUCCESS})

    def put_error(self, row: int, error: Exception, known: Mapping[str, Any]) -> None:
        if row == 0 and isinstance(error, TypeError | BadReturn):  # the call itself is wrong
            raise error
        self._first_error = self._first_error or (row, error)
        self.put(row, {**known, "message": f"Interrupted by {type(error).__name__}: {error}"})

    def filled(self, queue: Queue, solve: Callable[[slice], None]) -> OptimizeResult:
        """Once every row is solved. Rows that have raised give one warning."""
        try:
            queue.run(solve)
        except BaseException as error:
            error.partial_result = self._result()  # type: ignore[attr-defined]
            raise
        if self._first_error:
            (row, first), statuses = self._first_error, self._columns["status"]
            if (count := np.count_nonzero(statuses == Status.INTERRUPTED)) == statuses.size:
                raise first
            share = f"{count} of {statuses.size} rows raised"
            warn(f"{share}, and have status 5. Row {row} raised {first!r}.")
        return self._result()

    def _result(self) -> OptimizeResult:
        success = self._columns["status"] == Status.SUCCESS
        return OptimizeResult(success=success, **self._columns)  # type: ignore[call-arg]
