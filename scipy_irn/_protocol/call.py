"""What every call of a method has in common: however it ends, there is a result."""

import contextlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem.endings import Halt, Status, Verdict
from .._problem.problem import Problem
from .._steps.loop import Loop
from .observers import Records, announce
from .options import Options


class Call(ABC):
    """One run, from arguments that have been checked."""

    verdict: Verdict  # once it is solved
    _options: Options
    _problem: Problem
    _loop: Loop | None = None
    _records: Records | None = None

    def solve(self) -> OptimizeResult:
        """Run to the end. An exception leaves with the result so far as ``partial_result``."""
        try:
            try:
                self.verdict = self._run()
            except Halt as halt:
                self.verdict = halt.verdict
            result = self._result(self.verdict, may_call=True)
        except BaseException as error:
            verdict = Verdict(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}.")
            with contextlib.suppress(Exception):  # nothing may mask the user's own
                error.partial_result = self._result(verdict, may_call=False)  # type: ignore[attr-defined]
            raise
        if self._options.disp:
            announce(result, self._options.maxiter)
        return result

    @abstractmethod
    def _run(self) -> Verdict:
        """Every success passes through the end of this. Any other ending may raise ``Halt``."""

    @abstractmethod
    def _fields(self, verdict: Verdict, may_call: bool) -> dict[str, Any]:
        """Unless it ``may_call`` the user's functions, it leaves out the fields that need them."""

    def _result(self, verdict: Verdict, may_call: bool) -> OptimizeResult:
        fields, problem = self._fields(verdict, may_call), self._problem
        first = verdict.degeneracy and verdict.degeneracy.in_words(*problem.box)
        result = OptimizeResult(  # type: ignore[call-arg]
            message=f"{first} {verdict.message}" if first else verdict.message,
            success=verdict.status == Status.SUCCESS,
            status=int(verdict.status),
            fun=np.float64(problem.here.f),
            x=problem.here.x.copy(),
            nit=self._loop.nit if self._loop else 0,
            nfev=problem.functions.nfev,
            njev=problem.functions.njev,
            nhev=problem.functions.nhev,
        )
        result.update(fields | self._records.fields() if self._records else fields)
        return result
