"""One call of a method, from scipy's arguments to its result."""

import contextlib
import math
import multiprocessing
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy.optimize import OptimizeResult

from .._problem.endings import Halt, Status, Verdict
from .._problem.functions import Map
from .._problem.point import Point
from .._solver.loop import Run
from .._solver.recovery import Recovery
from .._steps.rule import Outcome
from .._stopping.auditor import Auditor
from .._stopping.default_rule import DefaultRule
from .._stopping.estimated import Estimated
from .._stopping.measured import Measured
from .._stopping.saddles import Saddles
from .._stopping.stopping import Stopping
from .._stopping.survey import Survey
from .._stopping.verdict import COURTESY_GTOL
from .._subproblem.models import Models
from .assembly import Recipe, choose_rule, set_first_inverse, set_preconditioner, set_scale
from .covariance import exact_inverse, known_inverse
from .observers import History, Observer, calling
from .options import Options
from .warm_start import memory_of


class Session:
    def __init__(
        self,
        recipe: Recipe,
        options: Options,
        models: Models,
        secant: bool,
        callback: Callable[..., Any] | None,
    ) -> None:
        self._recipe, self._options, self._secant = recipe, options, secant
        self._models, self._problem, x0 = models, models.problem, models.problem.x0
        self._survey: Survey | None = None
        self._measured: Measured | None = None
        self._stopping: Stopping | None = None
        self._saddles = Saddles(self._models, options.curvature_tol)
        self._run: Run | None = None
        self._history = History(self._models, options.disp)
        self._allvecs = allvecs = [x0.copy()] if options.return_all else []
        self._observers: list[Observer] = []
        if options.history or options.disp:
            self._observers.append(self._history)
        if options.return_all:
            self._observers.append(lambda last: allvecs.append(last.point.x.copy()))
        if callback is not None:
            self._observers.append(calling(callback))

    def solve(self) -> OptimizeResult:
        """Run to the end. An exception leaves with the result so far as ``partial_result``."""
        try:
            try:
                self._iterate()
            except Halt as halt:
                verdict = halt.verdict
            if verdict.status == Status.LIMIT and self._stopping:
                verdict = self._stopping.at_limit(verdict)
            hessians = {} if verdict.status == Status.NOT_FINITE else self._hessians()
            result = self._result(verdict, hessians)
        except BaseException as error:
            verdict = Verdict(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}.")
            with contextlib.suppress(Exception):  # nothing may mask the user's own
                error.partial_result = self._result(verdict, {})  # type: ignore[attr-defined]
            raise
        if self._options.disp:
            counts = ", ".join(
                f"{name} = {result[name]}" for name in ("nit", "nfev", "njev", "nhev")
            )
            print(f"{result.message}\nfun = {result.fun:.12g}, {counts}")
        return result

    def _iterate(self) -> NoReturn:
        options, models, start = self._options, self._models, self._start()
        tolerances = options.tolerances
        if options.paper and tolerances.gtol is None:
            tolerances = replace(tolerances, gtol=1e-6 * max(1.0, start.g_max))
        gtol = COURTESY_GTOL if tolerances.gtol is None else tolerances.gtol
        set_preconditioner(self._recipe, options, models, start)
        last = Outcome(self._problem.new_point() if self._secant else start)
        rule = choose_rule(
            self._recipe, options, models, gtol, last.point if self._secant else None
        )
        auditor = Auditor(models, rule)
        self._survey = Survey(models, auditor)
        self._measured = Measured(models, self._survey, options.max_memory)
        set_scale(models, start, tolerances.gtol, self._secant)
        set_first_inverse(options, models)
        default = DefaultRule(models, self._measured, Estimated(models, self._saddles, auditor))
        stopping = self._stopping = Stopping(tolerances, models, default, self._saddles)
        recovery = Recovery(models, rule, stopping, auditor)
        self._run = Run(models, rule, stopping, recovery, last, self._observers, options.maxiter)
        self._run.iterate(type(models.metric) if self._secant else None)

    @property
    def _point(self) -> Point:
        return self._run.point if self._run else self._problem.here

    def _start(self) -> Point:
        """Evaluate x0 whatever the budget, so that there is always a whole point to return."""
        problem = self._problem
        self._options.warm_start.prepare(problem)
        problem.start()
        start = problem.here
        if not math.isfinite(start.f):
            raise Halt(Status.NOT_FINITE, f"f(x0) = {start.f} is not finite. Try another `x0`.")
        if not problem.differentiate(start):
            raise Halt(
                Status.NOT_FINITE,
                f"The gradient at x0 is not finite: its norm is {start.g_length}. "
                "Try another `x0`, or run scipy_irn.check_derivatives.",
            )
        problem.first_g_max = start.g_max
        self._options.warm_start.resume(problem, start)
        problem.functions.limit(self._options.maxfun, self._options.maxtime)
        return start

    def _result(self, verdict: Verdict, hessians: dict[str, Any]) -> OptimizeResult:
        """This makes no further call."""
        point, functions = self._point, self._problem.functions
        curvature = self._measured.curvature_at(point) if self._measured else None
        self._models.discard()
        learned = (curvature.frame if curvature else self._problem.metric).learned_so_far()
        result = OptimizeResult(  # type: ignore[call-arg]
            message=verdict.message,
            success=verdict.status == Status.SUCCESS,
            status=int(verdict.status),
            fun=np.float64(point.f),
            x=point.x.copy(),
            nit=self._run.nit if self._run else 0,
            jac=point.g.copy() if point.has_gradient else np.full(point.x.size, np.nan),
            nfev=functions.nfev,
            njev=functions.njev,
            nhev=functions.nhev,
            **known_inverse(self._models, point, curvature, learned),
        )
        result.update(hessians)
        result["hess_inv"]._memory = memory_of(self._problem, point, learned)
        if self._options.curvature_tol is not None:
            result["min_curvature"] = self._saddles.least_curvature(point)
        if self._options.history:
            result["history"] = self._history.table()
        if self._options.return_all:
            result["allvecs"] = self._allvecs
        return result

    def _hessians(self) -> dict[str, Any]:
        """The fields that take further calls, which no budget may refuse."""
        self._problem.functions.limit(math.inf, math.inf)
        fields: dict[str, Any] = {}
        if (matrix := self._models.hessians.matrix(self._point)) is not None:
            fields["hess"] = matrix.stored
        if self._options.exact_hess_inv and self._survey:
            fields |= exact_inverse(self._survey, self._models, self._point)
        return fields


@contextlib.contextmanager
def mapping(workers: Any) -> Iterator[Map | None]:
    """The ``workers`` option as a map, with a pool for as long as it is needed."""
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else None
        return
    with multiprocessing.Pool(None if workers == -1 else int(workers)) as pool:
        yield pool.map
