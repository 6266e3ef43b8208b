"""One call of a method, from scipy's arguments to its result."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._metric.frame import Frame
from .._problem.endings import Halt, Status, Verdict
from .._problem.point import Point
from .._solver.loop import Run
from .._solver.opening import Opening
from .._solver.recovery import Recovery
from .._steps.rule import Outcome
from .._steps.search import LineSearch
from .._stopping.auditor import Auditor
from .._stopping.default_rule import ByFrame, ByProgress, DefaultRule
from .._stopping.estimated import Estimated
from .._stopping.saddles import Saddles
from .._stopping.stopping import Stopping
from .._stopping.survey import Survey
from .._stopping.verdict import COURTESY_GTOL
from .._subproblem.model import Model
from .assembly import Recipe, choose_rule, set_first_inverse, set_preconditioner, steps_in_own_norm
from .covariance import exact_inverse, known_inverse
from .observers import History, Observer, announce, calling
from .options import Options
from .warm_start import memory_of


class Session:
    def __init__(
        self,
        recipe: Recipe,
        options: Options,
        model: Model,
        secant: bool,
        callback: Callable[..., Any] | None,
    ) -> None:
        self._recipe, self._options, self._secant = recipe, options, secant
        self._model, self.problem, x0 = model, model.problem, model.problem.x0
        self.default: DefaultRule | None = None
        self._stopping: Stopping | None = None
        self._saddles = Saddles(self._model, options.curvature_tol)
        self._run: Run | None = None
        self._history = History(self._model, options.disp)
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
                self._run = self.assemble()
                verdict = self._run.iterate()
            except Halt as halt:
                verdict = halt.verdict
            if verdict.status == Status.LIMIT and self._stopping:
                verdict = self._stopping.at_limit(verdict)
            if verdict.status not in (Status.SUCCESS, Status.CALLBACK):
                self.problem.retreat()
            hessians = {} if verdict.status == Status.NOT_FINITE else self._hessians()
            result = self._result(verdict, hessians)
        except BaseException as error:
            verdict = Verdict(Status.INTERRUPTED, f"Interrupted by {type(error).__name__}.")
            with contextlib.suppress(Exception):  # nothing may mask the user's own
                self.problem.retreat()
                error.partial_result = self._result(verdict, {})  # type: ignore[attr-defined]
            raise
        if self._options.disp:
            announce(result, self._options.maxiter)
        return result

    def assemble(self) -> Run:
        """Put the run's parts together. The usual call needs no evaluation for that."""
        options, model, problem = self._options, self._model, self.problem
        opening, warm, tolerances = Opening(model), options.warm_start, options.tolerances
        problem.functions.limit(options.maxfun, options.maxtime)
        if not self._recipe.tuned or options.needs_first_values:
            warm.prepare(problem)
            opening.evaluate()
            warm.resume(problem, problem.here)
        if options.paper and tolerances.gtol is None:
            tolerances = replace(tolerances, gtol=1e-6 * max(1.0, problem.here.g_max))
        set_preconditioner(self._recipe, options, model, problem.here)
        opening.plan_scales(steps_in_own_norm(model, self._secant), tolerances.gtol, self._secant)
        if warm.is_given:
            opening.find_scales()
            set_first_inverse(options, model)

        last, frame = Outcome(problem.new_point()), problem.metric
        line = LineSearch(problem, last.point)
        gtol = COURTESY_GTOL if tolerances.gtol is None else tolerances.gtol
        rule = choose_rule(self._recipe, options, model, gtol, self._secant, line)
        auditor = Auditor(model, rule)
        if isinstance(frame, Frame):
            self.default = ByFrame(model, auditor, frame, line)
        else:
            estimated = Estimated(model, self._saddles, auditor)
            self.default = ByProgress(model, auditor, estimated, options.max_memory)
        stopping = self._stopping = Stopping(tolerances, model, self.default, self._saddles)
        recovery = Recovery(model, rule, stopping, auditor, last)
        return Run(model, opening, rule, stopping, recovery, last, self._observers, options.maxiter)

    @property
    def _point(self) -> Point:
        return self._run.point if self._run else self.problem.here

    def _result(self, verdict: Verdict, hessians: dict[str, Any]) -> OptimizeResult:
        """This makes no further call."""
        point, functions = self._point, self.problem.functions
        measured = self.default.measured_so_far() if self.default else None
        survey = measured.survey if measured and measured.holds_at(point) else None
        self._model.close()
        learned = (_frame_of(survey) if survey else self.problem.metric).learned_so_far()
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
            **(
                {} if "hess_inv" in hessians else known_inverse(self._model, point, survey, learned)
            ),
        )
        result.update(hessians)
        result["hess_inv"]._memory = memory_of(self.problem, point, learned)
        if self._options.curvature_tol is not None:
            result["min_curvature"] = self._saddles.least_curvature(point)
        if self._options.history:
            result["history"] = self._history.table()
        if self._options.return_all:
            result["allvecs"] = self._allvecs
        return result

    def _hessians(self) -> dict[str, Any]:
        """The fields that take further calls, which no budget may refuse."""
        self.problem.functions.is_limited = False
        fields: dict[str, Any] = {}
        if (matrix := self._model.hessians.matrix(self._point)) is not None:
            fields["hess"] = matrix.stored
        if self._options.exact_hess_inv and self.default:
            fields |= exact_inverse(self.default.measured(), self._model)
        return fields


def _frame_of(survey: Survey) -> Frame:
    return survey.firm if survey.is_plain else survey.curvature().frame
