"""A call with no constraints but bounds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._curvature.budget import share
from ..._kernels.jit import Array
from ..._problem.box import Box
from ..._problem.choices import Differencing
from ..._protocol.assembly import Recipe, takes_secant_steps
from ..._protocol.observers import calling
from ..._protocol.options import Options
from ..curvature.frame import Frame
from ..curvature.hessians import Hessians
from ..kernels.check import holds
from ..kernels.layout import FACTORISATIONS
from ..kernels.verdict import COURTESY_GTOL
from ..problem.functions import Functions
from ..problem.point import AnyPoint
from ..problem.problem import Problem
from ..solver.loop import Run
from ..solver.opening import Opening
from ..solver.recovery import Recovery
from ..solver.remedies import Remedies
from ..steps.rule import Rule
from ..stopping.curvature import Curvature
from ..stopping.default_rule import ByFrame, ByProgress, DefaultRule
from ..stopping.estimated import Estimated
from ..stopping.hessian import MeasuredHessian
from ..stopping.saddles import Saddles
from ..stopping.stopping import Stopping
from ..subproblem.model import Model
from .assembly import (
    choose_metric,
    choose_rule,
    needs_first_values,
    set_first_inverse,
    set_preconditioner,
    steps_in_own_norm,
)
from .call import Call
from .covariance import exact_curvature, exact_inverse, known_inverse
from .warm_start import WarmStart, memory_of


class Session(Call):
    """Assembles a run with no constraints but bounds, and makes its result."""

    def __init__(
        self,
        recipe: Recipe,
        options: Options,
        model: Model,
        secant: bool,
        callback: Callable[..., Any] | None,
    ) -> None:
        self._recipe, self._secant, self._model, self.problem = recipe, secant, model, model.problem
        self.default: DefaultRule | None = None
        self.opening, self._saddles = Opening(model), Saddles(model, options.curvature_tol)
        work = partial(_work_so_far, model)
        more = partial(_state_fields, model.problem)
        observer = None if callback is None else calling(callback, more)
        super().__init__(
            options, model.problem.functions, model.point, model.problem.box, work, observer
        )

    def assemble(self) -> Run:
        """Put the run's parts together. The usual call needs no evaluation for that."""
        options, model, problem = self._options, self._model, self.problem
        opening, warm, tolerances = self.opening, WarmStart(options.warm_start), options.tolerances
        problem.functions.limit(options.maxfun, options.maxtime)
        if not self._recipe.tuned or needs_first_values(options):
            opening.evaluate_f()
            warm.resume(problem, problem.here)
            opening.evaluate()
        if options.paper and tolerances.gtol is None:
            tolerances = replace(tolerances, gtol=1e-6 * max(1.0, problem.here.g_max))
        set_preconditioner(self._recipe, options, model, problem.here)
        opening.plan_scales(steps_in_own_norm(model, self._secant), tolerances.gtol, self._secant)
        if warm.is_given:
            warm.check(model, opening)
            set_first_inverse(warm, model)

        gtol = COURTESY_GTOL if tolerances.gtol is None else tolerances.gtol
        rule = self._choose_rule(gtol)
        remedies = Remedies(model, rule)
        self.default = self._choose_default(remedies)
        stopping = self._stopping = Stopping(tolerances, model, self.default, self._saddles)
        recovery = Recovery(model, rule, stopping, remedies)
        return Run(model, opening, rule, stopping, recovery, self._observe, options.maxiter)

    def curvature(self) -> Curvature | None:
        """Once the run has ended, measure the Hessian there."""
        return exact_curvature(self.default.measured(), self._model) if self.default else None

    def _choose_rule(self, gtol: float) -> Rule:
        parts = self._model, gtol, self._secant, self._observe
        return choose_rule(self._recipe, self._options, *parts)

    def _choose_default(self, remedies: Remedies) -> DefaultRule:
        model = self._model
        if model.metric.is_dense:
            return ByFrame(model, remedies.treat)
        estimated = Estimated(model, self._saddles, remedies.treat)
        return ByProgress(model, remedies.treat, estimated, self._options.max_memory)

    def _retreat(self) -> None:
        self.problem.retreat()

    def _own_fields(self, point: AnyPoint, hessians: dict[str, Any]) -> dict[str, Any]:
        here, measured = self.problem.here, self.default and self.default.measured_so_far
        hessian = measured.hessian if measured and holds(self.problem.state, here) else None
        self._model.close()
        learned = (_frame_of(hessian) if hessian else self.problem.metric).learned_so_far()
        fields = (
            {} if "hess_inv" in hessians else known_inverse(self._model, here, hessian, learned)
        )
        fields |= hessians | bound_fields(self.problem)
        fields["hess_inv"]._memory = memory_of(self.problem, here, learned)
        if self._options.curvature_tol is not None:
            fields["min_curvature"] = self._saddles.least_curvature(here)
        return fields

    def _hessians(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if (matrix := self._model.hessians.matrix(self.problem.here)) is not None:
            fields["hess"] = matrix.stored
        if self._options.exact_hess_inv and self.default:
            fields |= exact_inverse(self.curvature(), self._model)
        return fields


def new_session(
    recipe: Recipe,
    functions: Functions,
    start: Array,
    box: Box,
    options: Options,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    choices: Differencing | None = None,
    callback: Callable[..., Any] | None = None,
) -> Session:
    """From arguments that have been checked, and a start inside the box."""
    forms = hess, hessp, options.hess_sparsity
    secant = takes_secant_steps(recipe, options, start.size, hess, hessp)
    budget = share(options.max_memory, start.size, secant, functions.has_gradient)
    metric = choose_metric(start, budget, functions.has_gradient, options, secant)
    problem = Problem(functions, box, choices or options.differencing(), metric, options.noise)
    model = Model(problem, Hessians(problem, *forms), budget)
    return Session(recipe, options, model, secant, callback)


def _state_fields(problem: Problem) -> dict[str, Any]:
    return bound_fields(problem) | {"nfev": problem.state.nfev}


def _work_so_far(model: Model) -> tuple[int, int]:
    """Hessian products, and factorisations of the tridiagonal matrix."""
    return model.problem.functions.products, int(model.space.state[FACTORISATIONS])


def _frame_of(hessian: MeasuredHessian) -> Frame:
    return hessian.measured if hessian.is_plain else hessian.curvature().frame


def bound_fields(problem: Problem) -> dict[str, Any]:
    """trust-constr's fields. A bound's multiplier cancels the slope that presses on it."""
    here = problem.here
    g, residual = (here.g, here.projected) if here.has_gradient else np.full((2, problem.n), np.nan)
    return {
        "v": [residual - g] if problem.bounded else [],
        "constr": [here.x.copy()] if problem.bounded else [],
        "constr_violation": 0.0,
        "optimality": np.float64(here.g_max if here.has_gradient else np.nan),
        "grad": g.copy(),
        "lagrangian_grad": residual.copy(),
    }
