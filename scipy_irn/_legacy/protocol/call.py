"""One call of a method, from its parts to its result."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._problem.box import Box
from ..._problem.endings import Halt, Status, Verdict
from ..._protocol.observers import Counts, Records, announce
from ..._protocol.options import Options
from ..._stopping.conditions import checked
from ..problem.functions import Functions
from ..problem.point import AnyPoint
from ..solver.loop import Run
from ..stopping.stopping import Stopping


class Call(ABC):
    """What is the same for f and for residuals: observers, endings and the common fields."""

    verdict: Verdict  # once it is solved
    _stopping: Stopping | None = None

    def __init__(
        self,
        options: Options,
        functions: Functions,
        start: AnyPoint,
        box: Box,
        counts: Counts,
        callback: Any,
    ) -> None:
        self._options, self._functions, self._start = options, functions, start
        self._box = box
        self._run: Run | None = None
        self._records = Records(options, start.x, counts, callback)
        is_observed = callback or options.history or options.disp or options.return_all
        self._observe: Any = self._records if is_observed else None

    def solve(self) -> OptimizeResult:
        """Run to the end. An exception leaves with the result so far as ``partial_result``."""
        try:
            try:
                self._run = self.assemble()
                verdict = self._run.iterate()
            except Halt as halt:
                verdict = halt.verdict
            verdict = self.verdict = self._settle(verdict)
            self._functions.lift_limits()
            is_whole = verdict.status != Status.NOT_FINITE and self._point.has_gradient
            result = self._result(verdict, self._hessians() if is_whole else {})
        except BaseException as error:
            verdict = Verdict(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}.")
            with contextlib.suppress(Exception):  # nothing may mask the user's own
                error.partial_result = self._result(self._settle(verdict), {})  # type: ignore[attr-defined]
            raise
        if self._options.disp:
            announce(result, self._options.maxiter)
        return result

    @abstractmethod
    def assemble(self) -> Run:
        """Put the run's parts together."""

    def _settle(self, verdict: Verdict) -> Verdict:
        """The last word on how the run ended, and where. Every success passes through here."""
        if verdict.status == Status.LIMIT and self._stopping:
            verdict = self._stopping.at_limit(verdict)
        if verdict.status == Status.SUCCESS and self._stopping:
            verdict = checked(verdict, self._stopping.grounds())
        if verdict.status not in (Status.SUCCESS, Status.CALLBACK):
            self._retreat()
        return verdict

    def _retreat(self) -> None:  # noqa: B027
        """After a failure, undo any steps that were taken on trust."""

    @abstractmethod
    def _hessians(self) -> dict[str, Any]:
        """The fields that take further calls, which no budget may refuse."""

    @abstractmethod
    def _own_fields(self, point: AnyPoint, hessians: dict[str, Any]) -> dict[str, Any]:
        """Those fields, and the others that depend on the kind of run. This makes no call."""

    @property
    def _point(self) -> AnyPoint:
        return self._run.point if self._run else self._start

    def _result(self, verdict: Verdict, hessians: dict[str, Any]) -> OptimizeResult:
        point, functions = self._point, self._functions
        first = verdict.degeneracy and verdict.degeneracy.in_words(*self._box)
        result = OptimizeResult(  # type: ignore[call-arg]
            message=f"{first} {verdict.message}" if first else verdict.message,
            success=verdict.status == Status.SUCCESS,
            status=int(verdict.status),
            fun=np.float64(point.f),
            x=point.x.copy(),
            nit=functions.state.nit,
            jac=point.g.copy() if point.has_gradient else np.full(point.x.size, np.nan),
            nfev=functions.state.nfev,
            njev=functions.state.njev,
            nhev=functions.state.nhev,
            **self._own_fields(point, hessians),
        )
        result.update(self._records.fields())
        return result
