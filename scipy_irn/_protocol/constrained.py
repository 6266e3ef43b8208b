"""A call with general constraints."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._constraints.barrier import Barrier
from .._constraints.default_rule import SMALL_PENALTY, ConstrainedDefaultRule
from .._constraints.filter import Filter
from .._constraints.hessian import Hessian
from .._constraints.model import Lagrangian
from .._constraints.multiplier_method import MultiplierMethod
from .._constraints.penalised import Penalised
from .._constraints.problem import FEW_VARIABLES, Constrained
from .._constraints.recovery import ConstrainedRecovery
from .._constraints.rows import Block
from .._constraints.sqp import Sqp
from .._constraints.stopping import ConstrainedStopping, with_violation
from .._curvature.budget import share
from .._curvature.frame import Frame
from .._curvature.matrix import Matrix
from .._curvature.pairs import Pairs
from .._kernels.jit import Array
from .._problem.box import Box
from .._problem.choices import Differencing
from .._problem.endings import Halt, Status, Verdict
from .._problem.functions import Functions
from .._problem.matrices import as_dense
from .._problem.metric import Learned, Metric
from .._problem.noise import Noise
from .._problem.returns import quietly
from .._steps.loop import Loop
from .._steps.rule import Iteration, Observer
from .._stopping.conditions import checked
from .assembly import Recipe
from .call import Call
from .multipliers import constraint_fields
from .observers import Records, calling
from .options import Options
from .subproblem import minimise_merit
from .tangent_inverse import tangent_inverse
from .warm_start import WarmStart, memory


class ConstrainedSession(Call):
    """Assembles a run under constraints, and makes its result."""

    def __init__(
        self,
        recipe: Recipe,
        functions: Functions,
        start: Array,
        box: Box,
        options: Options,
        blocks: list[Block],
        hessians: tuple[Any, Any],
        choices: Differencing,
        has_bounds: bool,
        callback: Callable[..., Any] | None,
    ) -> None:
        n, self._has_bounds = start.size, has_bounds
        _check(options, n)
        max_step = np.full(n, math.inf) if options.max_step is None else options.max_step
        if not options.use_hessian:
            blocks = [
                replace(block, hess=None, wants_differenced_hessian=False) for block in blocks
            ]
        problem = Constrained(
            functions, start, blocks, box, choices, max_step, options.exact_hess_inv
        )
        hessian = partial(_new_hessian, problem, options, hessians)
        noise = options.noise or Noise()
        model = self._model = Lagrangian(problem, hessian, noise.value, options.max_memory)
        self._solver = partial(minimise_merit, recipe, options)
        self._default: ConstrainedDefaultRule | None = None
        observer = None if callback is None else _reporting(callback, model, has_bounds)
        self._options, self._records = options, Records(options, start, lambda: (0, 0), observer)
        is_observed = callback or options.history or options.disp or options.return_all
        self._loop = Loop(model, self._records if is_observed else None, options.maxiter)

    @property
    def active_normals(self) -> Array:
        """The gradients of the constraints that are held at the run's point."""
        model = self._model
        return as_dense(model.point.jacobian[np.flatnonzero(model.sides[: model.y.size])])

    def solve(self) -> OptimizeResult:
        with quietly():
            return super().solve()

    def _run(self) -> Verdict:
        options, model = self._options, self._model
        self._open()
        progress = Filter(model)
        sqp, fallback = Sqp(model), MultiplierMethod(model, progress, self._solver)
        self._default = ConstrainedDefaultRule(model, progress, sqp, fallback)
        stopping = ConstrainedStopping(options.tolerances, model, self._default)
        judge = ConstrainedRecovery(model, progress, Barrier(model, sqp), fallback, stopping)
        progress.begin()
        try:
            verdict = self._loop.run(judge, judge)
        except Halt as halt:
            if halt.verdict.status != Status.LIMIT:
                raise
            verdict = stopping.at_limit(halt.verdict)
        return checked(verdict, stopping.grounds()) if verdict.status == Status.SUCCESS else verdict

    def _open(self) -> None:
        """There must be a point to return, so only maxtime can stop its first differences."""
        options, model, functions = self._options, self._model, self._model.problem.functions
        if warm := options.warm_start:
            model.recalled = warm.memory.get("active_set") if warm.memory else None
        model.evaluate()
        if model.problem.is_differenced:
            functions.limit(math.inf, options.maxtime)
        model.differentiate_start()
        functions.limit(options.maxfun, options.maxtime)
        try:
            model.find_scales()
        except Halt as halt:
            raise Halt(*with_violation(halt.verdict, model)) from None

    def _hessians(self) -> dict[str, Any]:
        """The fields that take further calls, which no budget may refuse."""
        model, fields = self._model, {}
        model.problem.functions.limit(math.inf, math.inf)
        if isinstance(model.point.hessian, Matrix):
            fields["hess"] = model.point.hessian.stored
        if self._options.exact_hess_inv and model.qp is not None:
            objective = Penalised(model, model.merit(model.least_multipliers(), SMALL_PENALTY))
            answer = self._solver(objective, lambda *_: False, True, only_measures=True)
            fields |= tangent_inverse(model, answer)
        return fields

    def _result(self, verdict: Verdict, may_call: bool) -> OptimizeResult:
        model, point, functions = self._model, self._model.point, self._model.problem.functions
        is_whole = verdict.status != Status.NOT_FINITE and point.has_gradient
        hessians = self._hessians() if may_call and is_whole else {}
        answer = self._default.answer if self._default else None
        fields = constraint_fields(model, self._has_bounds, is_final=True)
        fields |= ({} if "hess_inv" in hessians else tangent_inverse(model, answer)) | hessians
        known = fields["hess_inv"]._memory = memory(
            model.hessian.metric.learned_so_far(), point.x, math.nan
        )
        known["active_set"] = (model.multipliers, model.sides) if model.qp else None
        if self._options.curvature_tol is not None:
            fields["min_curvature"] = answer.least_curvature if answer else math.nan
        first = verdict.degeneracy and verdict.degeneracy.in_words(*model.problem.box)
        return OptimizeResult(  # type: ignore[call-arg]
            message=f"{first} {verdict.message}" if first else verdict.message,
            success=verdict.status == Status.SUCCESS,
            status=int(verdict.status),
            fun=np.float64(point.f),
            x=point.x.copy(),
            nit=self._loop.nit,
            jac=point.g.copy() if point.has_gradient else np.full(point.x.size, np.nan),
            nfev=functions.nfev,
            njev=functions.njev,
            nhev=functions.nhev,
            **fields,
            **self._records.fields(),
        )


def _new_hessian(problem: Constrained, options: Options, hessians: tuple[Any, Any]) -> Hessian:
    x0, slots = problem.here.x, share(options.max_memory, problem.n, secant=True).pairs
    metric = Frame(x0, None) if problem.is_small else Pairs(x0, slots)
    if options.warm_start:
        _teach(metric, options.warm_start)
    return Hessian(problem, metric, *hessians, options.hess_sparsity)


def _teach(metric: Metric, warm: WarmStart) -> None:
    """The metric takes in what it can at once. The scales are checked when they are measured."""
    if warm.memory is not None:
        metric.recall(Learned(**warm.memory["metric"]))
    elif isinstance(metric, Frame) and warm.operator is not None:
        metric.seed(warm.operator.matvec)
    elif warm.diagonal is not None:
        metric.diagonal, metric.learned = warm.diagonal.copy(), True


def _check(options: Options, n: int) -> None:
    if options.paper:
        raise ValueError("preset='paper' takes no `constraints`: the paper has none.")
    if options.exact_hess_inv and n > FEW_VARIABLES:
        raise ValueError(
            f"With `constraints`, hess_inv='exact' is for up to {FEW_VARIABLES} variables; x0 has "
            f"{n}. Give every `hess` instead, and `hess_inv` is exact."
        )


def _reporting(callback: Callable[..., Any], model: Lagrangian, has_bounds: bool) -> Observer:
    def more() -> dict[str, Any]:
        with quietly():
            fields = constraint_fields(model, has_bounds)
        return fields | {"nfev": model.problem.functions.nfev}

    observe = calling(callback, more)

    def as_caller(iteration: Iteration) -> None:
        with model.problem.as_caller():
            observe(iteration)

    return as_caller
