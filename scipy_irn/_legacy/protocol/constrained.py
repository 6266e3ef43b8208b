"""A call with general constraints."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._constraints.barrier import Barrier
from ..._constraints.default_rule import SMALL_PENALTY, ConstrainedDefaultRule
from ..._constraints.filter import Filter, FilterWatchdog
from ..._constraints.hessian import Hessian
from ..._constraints.model import Lagrangian
from ..._constraints.multiplier_method import MultiplierMethod
from ..._constraints.penalised import Penalised
from ..._constraints.problem import FEW_VARIABLES, Constrained
from ..._constraints.recovery import ConstrainedRecovery
from ..._constraints.rows import Block
from ..._constraints.sqp import Sqp
from ..._constraints.stopping import ConstrainedStopping
from ..._curvature.budget import share
from ..._curvature.matrix import Matrix
from ..._kernels.jit import Array
from ..._problem.box import Box
from ..._problem.choices import Differencing
from ..._problem.functions import Functions as GivenFunctions
from ..._problem.matrices import as_dense
from ..._problem.noise import Noise
from ..._problem.returns import quietly
from ..._protocol.assembly import Recipe
from ..._protocol.observers import calling
from ..._protocol.options import Options
from ..._protocol.tangent_inverse import tangent_inverse
from ..._protocol.warm_start import memory
from ..._protocol.workers import mapping
from ..curvature.frame import Frame
from ..curvature.pairs import Pairs
from ..kernels.interpreter import sized
from ..problem.functions import Functions
from ..problem.point import AnyPoint
from ..solver.loop import Run
from ..steps.rule import Iteration, Observer
from .call import Call
from .multipliers import constraint_fields
from .task_solver import TaskSolver
from .warm_start import WarmStart


def solve_constrained(
    recipe: Recipe,
    given: GivenFunctions,
    start: Array,
    box: Box,
    options: Options,
    blocks: list[Block],
    hessians: tuple[Any, Any],
    scheme: str | None,
    has_bounds: bool,
    callback: Callable[..., Any] | None,
) -> OptimizeResult:
    functions = Functions.like(given)
    by_colours = options.hess_sparsity is not None or any(b.is_differenced for b in blocks)
    wanted = options.workers if by_colours or not functions.has_gradient else 1
    with sized(start.size), mapping(wanted, functions.check_time) as workers:
        parts = blocks, hessians, options.differencing(scheme, workers), has_bounds, callback
        return ConstrainedSession(recipe, functions, start, box, options, *parts).solve()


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
        problem = Constrained(functions, blocks, box, choices, max_step, options.exact_hess_inv)
        slots = share(options.max_memory, n, secant=True).pairs
        metric = Frame(start) if problem.is_small else Pairs(start, slots)
        hessian = Hessian(problem, metric, *hessians, options.hess_sparsity)
        noise = options.noise or Noise()
        model = self._model = Lagrangian(problem, hessian, start, noise.value, options.max_memory)
        self._solver = TaskSolver(recipe, options, functions)
        self._default: ConstrainedDefaultRule | None = None
        observer = None if callback is None else _reporting(callback, model, has_bounds)
        super().__init__(options, functions, model.point, box, lambda: (0, 0), observer)

    @property
    def active_normals(self) -> Array:
        """The gradients of the constraints that are held at the run's point."""
        model = self._model
        return as_dense(model.point.jacobian[np.flatnonzero(model.sides[: model.y.size])])

    def solve(self) -> OptimizeResult:
        with quietly():
            return super().solve()

    def assemble(self) -> Run:
        options, model, solve = self._options, self._model, self._solver
        self._functions.limit(options.maxfun, options.maxtime)
        warm = WarmStart(options.warm_start)
        warm.teach(model.metric)
        model.recalled = warm.active_set
        progress = Filter(model)
        sqp, fallback = Sqp(model), MultiplierMethod(model, progress, solve)
        self._default = ConstrainedDefaultRule(model, progress, sqp, fallback)
        stopping = self._stopping = ConstrainedStopping(options.tolerances, model, self._default)
        rule = FilterWatchdog(Barrier(model, sqp), fallback, model, progress)
        recovery = ConstrainedRecovery(model, progress, fallback, stopping)
        parts: tuple[Any, Any, Any, Any, Any] = model, model, rule, stopping, recovery
        return Run(*parts, self._observe, options.maxiter)

    def _hessians(self) -> dict[str, Any]:
        model, fields = self._model, {}
        if isinstance(model.point.hessian, Matrix):
            fields["hess"] = model.point.hessian.stored
        if self._options.exact_hess_inv and model.qp is not None:
            objective = Penalised(model, model.merit(model.least_multipliers(), SMALL_PENALTY))
            answer = self._solver.measuring(objective.task(lambda *_: False, True))
            fields |= tangent_inverse(model, answer)
        return fields

    def _own_fields(self, point: AnyPoint, hessians: dict[str, Any]) -> dict[str, Any]:
        model, answer = self._model, self._default.answer if self._default else None
        fields = constraint_fields(model, self._has_bounds, is_final=True)
        fields |= ({} if "hess_inv" in hessians else tangent_inverse(model, answer)) | hessians
        known = fields["hess_inv"]._memory = memory(
            model.metric.learned_so_far(), point.x, math.nan
        )
        known["active_set"] = (model.multipliers, model.sides) if model.qp else None
        if self._options.curvature_tol is not None:
            fields["min_curvature"] = answer.least_curvature if answer else math.nan
        return fields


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
        return fields | {"nfev": model.problem.functions.state.nfev}

    observe = calling(callback, more)

    def as_caller(iteration: Iteration) -> None:
        with model.problem.as_caller():
            observe(iteration)  # type: ignore[arg-type]

    return as_caller
