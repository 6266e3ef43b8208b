"""What every call of a method has in common: however it ends, there is a result."""

import contextlib
from abc import ABC, abstractmethod

from scipy.optimize import OptimizeResult

from .._problem.endings import Halt, Status, Verdict
from .observers import announce
from .options import Options


class Call(ABC):
    """One run, from arguments that have been checked."""

    verdict: Verdict  # once it is solved
    _options: Options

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
    def _result(self, verdict: Verdict, may_call: bool) -> OptimizeResult:
        """Unless it ``may_call`` the user's functions, it leaves out the fields that need them."""
