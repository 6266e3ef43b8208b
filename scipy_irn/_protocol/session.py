"""A call with no constraints but bounds, from its parts to its result."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._curvature.curvature import Curvature
from .._kernels.jit import Array, Flags
from .._problem.box import Box
from .._problem.choices import Differencing
from .._problem.endings import Halt, Status, Verdict
from .._problem.functions import Functions
from .._problem.problem import Problem
from .._steps.loop import Loop
from .._stopping.conditions import checked
from .._stopping.default_rule import ByFrame, ByProgress, DefaultRule
from .._stopping.hessian import Hessian
from .._stopping.recovery import Recovery
from .._stopping.remedies import Remedies
from .._stopping.saddles import CurvatureTest
from .._stopping.stopping import Stopping
from . import assembly
from .assembly import Recipe
from .call import Call
from .covariance import exact_inverse, known_inverse, measured_finally
from .observers import Records, calling
from .options import Options
from .warm_start import WarmStart, memory, recall_scales, resume, start_from_inverse

PAPERS_GTOL = 1e-6  # times max(1, max|g|) at x0


class Session(Call):
    """Assembles a run from arguments that have been checked, and makes its result."""

    _loop: Loop
    _default: DefaultRule | None = None
    _test: CurvatureTest | None = None

    def __init__(
        self,
        recipe: Recipe,
        functions: Functions,
        start: Array,
        box: Box,
        options: Options,
        hessians: tuple[Any, Any] = (None, None),
        choices: Differencing | None = None,
        callback: Callable[..., Any] | None = None,
    ) -> None:
        self._recipe, self._options = recipe, options
        self._secant = assembly.takes_secant_steps(recipe, options, start.size, *hessians)
        parts = options, choices or options.differencing(), hessians, self._secant
        curvature = self._curvature = assembly.new_curvature(functions, start, box, *parts)
        self._problem, self._records = curvature.problem, None
        if callback is not None or options.history or options.disp or options.return_all:
            more = partial(_state, self._problem)
            observer = None if callback is None else calling(callback, more)
            self._records = Records(options, start, partial(_work_so_far, curvature), observer)
        self._loop = Loop(curvature, self._records, options.maxiter)

    @property
    def is_free(self) -> Flags:
        """Whether no bound holds each variable, at the run's point."""
        return self._problem.free(self._problem.here) > 0.0

    def final_hessian(self) -> Hessian | None:
        """Once the run has ended, measure the Hessian there."""
        rule = self._default
        return measured_finally(self._problem, rule.measuring()) if rule else None

    def _run(self) -> Verdict:
        recipe, options = self._recipe, self._options
        curvature, problem = self._curvature, self._problem
        is_resumed, tolerances = self._open(), options.tolerances
        if options.paper and tolerances.gtol is None:
            tolerances = replace(tolerances, gtol=PAPERS_GTOL * max(1.0, problem.here.g_max))
        assembly.set_preconditioner(recipe, options, curvature)
        rule = assembly.choose_rule(recipe, options, curvature, tolerances.gtol, self._secant)
        remedies = Remedies(curvature, rule)
        if problem.metric.is_dense:
            self._default = ByFrame(curvature, remedies)
        else:
            self._default = ByProgress(curvature, remedies, options.max_memory)
        if options.curvature_tol is not None:
            self._test = CurvatureTest(curvature, options.curvature_tol)
        if options.warm_start is None:
            assembly.find_scales(curvature, tolerances.gtol, self._secant)
        else:
            self._start_warm(options.warm_start, tolerances.gtol, is_resumed)
        stopping = Stopping(tolerances, curvature, self._default, self._test)
        try:
            verdict = self._loop.run(rule, Recovery(curvature, rule, stopping, remedies))
        except Halt as halt:
            if halt.verdict.status != Status.LIMIT or not (earned := stopping.earned()):
                raise
            verdict = earned
        return checked(verdict, stopping.grounds())

    def _open(self) -> bool:
        """Evaluate x0, and return whether the run resumes another.

        There must be a point to return, so only maxtime can stop this, and only its differences.
        """
        options, problem, functions = self._options, self._problem, self._problem.functions
        problem.start()
        is_resumed = options.warm_start is not None and resume(options.warm_start, problem)
        if options.maxtime < math.inf and not problem.has_gradient:
            functions.limit(math.inf, options.maxtime)
        start = problem.here = problem.differentiate(*problem.here[:2])
        if not start.g_norm < math.inf:
            raise Halt(
                Status.NOT_FINITE,
                f"The gradient at x0 is not finite: its norm is {start.g_norm}. "
                "Try another `x0`, or run scipy_irn.check_derivatives.",
            )
        if not is_resumed:
            problem.first_g_max = start.g_max
        if min(options.maxfun, options.maxtime) < math.inf:
            functions.limit(options.maxfun, options.maxtime)
        return is_resumed

    def _start_warm(self, warm: WarmStart, gtol: float | None, is_resumed: bool) -> None:
        curvature, has_gradient = self._curvature, self._problem.has_gradient
        is_recalled = is_resumed or (has_gradient and recall_scales(warm, curvature))
        assembly.find_scales(curvature, gtol, self._secant)
        is_recalled = is_recalled or (not has_gradient and recall_scales(warm, curvature))
        start_from_inverse(warm, curvature, is_recalled)

    def _hessians(self) -> dict[str, Any]:
        """The fields that take further calls, which no budget may refuse."""
        curvature, problem, fields = self._curvature, self._problem, {}
        problem.functions.is_limited = problem.functions.is_timed = False
        if (matrix := curvature.hessians.matrix(problem.here)) is not None:
            fields["hess"] = matrix.stored
        if self._options.exact_hess_inv and self._default:
            fields |= exact_inverse(problem, self.final_hessian())
        return fields

    def _fields(self, verdict: Verdict, may_call: bool) -> dict[str, Any]:
        curvature, problem = self._curvature, self._problem
        if verdict.status not in (Status.SUCCESS, Status.CALLBACK):
            problem.retreat()
        is_wanted = may_call and (self._options.exact_hess_inv or curvature.hessians.has_matrices)
        hessians = self._hessians() if is_wanted and problem.here.g_norm < math.inf else {}
        here, confirmer = problem.here, self._default and self._default.confirmer
        measured = confirmer.hessian if confirmer and confirmer.holds else None
        if curvature.is_open:
            curvature.close()
        learned = (measured.frame if measured else problem.metric).learned_so_far()
        if "hess_inv" not in hessians:
            hessians |= known_inverse(curvature, measured, learned)
        start = problem.metric.x0, problem.precision.first_value, problem.first_g_max
        known = start, problem.calls, problem.steepest, problem.precision.noise
        hessians["hess_inv"]._memory = memory(learned, here.x, here.f, *known)
        fields = {"jac": here.g.copy(), **hessians, **_state(problem)}
        if self._options.curvature_tol is not None:
            fields["min_curvature"] = self._test.least_curvature if self._test else math.nan
        return fields


def _state(problem: Problem) -> dict[str, Any]:
    """trust-constr's fields. A bound's multiplier cancels the slope that presses on it."""
    here = problem.here
    return {
        "nfev": problem.functions.nfev,
        "v": [here.projected - here.g] if problem.bounded else [],
        "constr": [here.x.copy()] if problem.bounded else [],
        "constr_violation": 0.0,
        "optimality": np.float64(here.g_max),
        "grad": here.g.copy(),
        "lagrangian_grad": here.projected.copy(),
    }


def _work_so_far(curvature: Curvature) -> tuple[int, int]:
    """Hessian products, and factorisations of the tridiagonal matrix."""
    factorisations = curvature.work.factorisations if curvature.openings else 0
    return curvature.problem.functions.products, factorisations
