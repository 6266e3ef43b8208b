"""A call with general constraints."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._constraints.barrier import Barrier
from .._constraints.judge import ConstrainedJudge
from .._constraints.kept import Kept
from .._constraints.merit import Minimum
from .._constraints.model import Lagrangian
from .._constraints.sqp import Sqp
from .._curvature.budget import share
from .._curvature.frame import Frame
from .._curvature.lagrangian import LagrangianHessian
from .._curvature.matrix import Matrix
from .._curvature.pairs import Pairs
from .._kernels.jit import Array
from .._kernels.vectors import largest
from .._problem.box import Box
from .._problem.choices import Differencing
from .._problem.constrained import Constrained
from .._problem.endings import Halt, Status, Verdict
from .._problem.functions import Functions
from .._problem.matrices import as_dense
from .._problem.metric import Learned, Metric
from .._problem.returns import quietly
from .._problem.row_noise import first_accuracy
from .._problem.rows import Block
from .._problem.sizes import SMALL
from .._problem.slopes import plain_steps
from .._problem.widths import guess_widths
from .._steps.loop import Loop
from .._steps.rule import Iteration
from .assembly import Recipe
from .call import Call
from .multipliers import constraint_fields
from .observers import Records, calling
from .options import Options
from .subproblem import minimise_merit
from .tangent_inverse import tangent_inverse
from .warm_start import memory


class ConstrainedSession(Call):
    """Assembles a run under constraints, and makes its result."""

    _problem: Constrained
    _model: Lagrangian | None = None  # once x0 has its derivatives
    _judge: ConstrainedJudge | None = None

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
        if options.paper:
            raise ValueError("preset='paper' takes no `constraints`: the paper has none.")
        if options.exact_hess_inv and start.size > SMALL:
            raise ValueError(
                f"With `constraints`, hess_inv='exact' is for up to {SMALL} variables; x0 has "
                f"{start.size}. Give every `hess` instead, and `hess_inv` is exact."
            )
        if not options.use_hessian:
            blocks = [
                replace(block, hess=None, wants_differenced_hessian=False) for block in blocks
            ]
        self._recipe, self._options, self._callback = recipe, options, callback
        self._hessians, self._has_bounds = hessians, has_bounds
        kept = None
        for block in blocks:
            kept = kept or (None if block.kept is None else Kept(blocks, box))
        metric = _new_metric(options, start, start.size <= SMALL)
        self._problem = Constrained(functions, blocks, box, choices, metric, options.noise, kept)
        if callback is not None or options.history or options.disp or options.return_all:
            state = partial(_state, self._problem, has_bounds, latest := list[Lagrangian]())
            self._latest, observer = latest, None if callback is None else calling(callback, state)
            self._records = Records(options, start, lambda: (0, 0), observer)

    @property
    def active_normals(self) -> Array:
        """The gradients of the constraints that are held at the run's point."""
        assert self._model is not None
        held = np.flatnonzero(self._model.sides[: self._model.y.size])
        return as_dense(self._problem.here.jacobian[held])

    def solve(self) -> OptimizeResult:
        with quietly():
            return super().solve()

    def _run(self) -> Verdict:
        options, problem = self._options, self._problem
        try:
            model = self._open()
            self._judge = ConstrainedJudge(
                model, options.tolerances, partial(minimise_merit, self._recipe, options)
            )
            observer = self._records and partial(_observe, problem, self._records)
            self._loop = Loop(model, observer, options.maxiter)
            return self._loop.run(Sqp(model) if problem.is_small else Barrier(model), self._judge)
        except Halt as halt:
            if halt.verdict.status != Status.LIMIT:
                raise
            return (self._judge and self._judge.earned()) or self._with_violation(halt.verdict)

    def _open(self) -> Lagrangian:
        """There must be a point to return, so only maxtime can stop its first differences."""
        options, problem, functions = self._options, self._problem, self._problem.functions
        problem.start()
        if problem.is_differenced:
            functions.limit(math.inf, options.maxtime)
            problem.lengths = plain_steps(guess_widths(problem), first_accuracy(problem))
        problem.differentiate_start(may_turn_sparse=not options.exact_hess_inv)
        if min(options.maxfun, options.maxtime) < math.inf:
            functions.limit(options.maxfun, options.maxtime)
        model = self._new_model()
        if problem.is_small or model.hessian.is_whole or model.hessian.own:
            return model
        if not problem.turn_dense(options.max_memory):
            return model
        problem.metric = _new_metric(options, problem.here.x, True)
        return self._new_model()

    def _new_model(self) -> Lagrangian:
        """Its scales give the first Hessian too, which shows whether that has a pattern."""
        options, warm = self._options, self._options.warm_start
        hessian = LagrangianHessian(self._problem, *self._hessians, options.hess_sparsity)
        recalled = warm.memory.get("active_set") if warm and warm.memory else None
        model = self._model = Lagrangian(self._problem, hessian, options.max_memory, recalled)
        if self._records:
            self._latest[:] = [model]
        model.find_scales()
        return model

    def _with_violation(self, verdict: Verdict) -> Verdict:
        """A limit has ended the run. Say so if x is not feasible."""
        model, problem = self._model, self._problem
        violation = largest(problem.rows.excess(problem.here.rows))
        if not violation or (model and model.qp and model.optimality.is_nearly_feasible):
            return verdict
        state = f"x is not feasible: its largest violation is {violation:.3g}."
        return verdict._replace(message=f"{verdict.message} {state}")

    def _fields(self, verdict: Verdict, may_call: bool) -> dict[str, Any]:
        options, problem, model = self._options, self._problem, self._model
        default = self._judge and self._judge.default
        minimum = default.confirmed if default and default.verdict() else None
        problem.functions.is_limited = problem.functions.is_timed = (
            False  # no budget may refuse these
        )
        y = None if model is None else model.least_multipliers() if model.qp else model.multipliers
        fields = constraint_fields(problem, y, self._has_bounds)
        fields |= tangent_inverse(problem.n, model, minimum, may_call and options.exact_hess_inv)
        if (
            model
            and model.hessian.own
            and isinstance(own := model.hessian.own.known(problem.here), Matrix)
        ):
            fields["hess"] = own.stored
        known = memory(problem.metric.learned_so_far(), problem.here.x, math.nan)
        known["active_set"] = (model.multipliers, model.sides) if model and model.qp else None
        fields["hess_inv"]._memory = known
        if options.curvature_tol is not None:
            fields["min_curvature"] = _least_curvature(minimum) if minimum else math.nan
        return fields


def _new_metric(options: Options, x0: Array, is_dense: bool) -> Metric:
    """It takes in what it can of a warm start. The scales are checked when they are measured."""
    metric: Metric = (
        Frame(x0, options.max_step)
        if is_dense
        else Pairs(x0, share(options.max_memory, x0.size, secant=True).pairs, options.max_step)
    )
    if (warm := options.warm_start) is None:
        return metric
    if warm.memory is not None:
        metric.recall(Learned(**warm.memory["metric"]))
    elif isinstance(metric, Frame) and warm.operator is not None:
        metric.seed(warm.operator.matvec)
    elif warm.diagonal is not None:
        metric.diagonal, metric.learned = warm.diagonal.copy(), True
    return metric


def _least_curvature(minimum: Minimum) -> float:
    if (directions := minimum.directions) is None:
        return minimum.fields.get("min_curvature", math.inf)
    return float(np.linalg.norm(directions, 2) ** -2) if directions.size else math.inf


def _state(problem: Constrained, has_bounds: bool, latest: list[Lagrangian]) -> dict[str, Any]:
    with quietly():
        fields = constraint_fields(problem, latest[0].multipliers, has_bounds)
    return fields | {"nfev": problem.functions.nfev}


def _observe(problem: Constrained, records: Records, iteration: Iteration) -> None:
    """The run's own point has the Lagrangian's gradient."""
    with problem.as_caller():
        records(iteration._replace(point=problem.here))
