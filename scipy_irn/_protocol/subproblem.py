"""A constrained run's subproblem, as an ordinary call of the caller's method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from scipy.optimize import OptimizeResult

from .._constraints.merit import Merit, MeritFunction
from .._constraints.products import exact_hessian, preconditioner
from .._kernels.jit import Array
from .._kernels.vectors import largest
from .._problem.endings import Verdict
from .._problem.functions import Functions
from .._problem.metric import Learned
from .._problem.noise import Noise
from .assembly import Recipe
from .options import Options, default_options
from .session import Session
from .warm_start import WarmStart, memory

MOST_ITERATIONS = 400  # the constrained run then takes stock


def minimise_merit(
    recipe: Recipe,
    given: Options,
    function: MeritFunction,
    is_over: Callable[[Array, float], bool],
    is_verdict: bool,
) -> tuple[Verdict, OptimizeResult]:
    """By the default rule. Its calls spend the budgets of the caller's functions.

    With many variables, the run's own model is its preconditioner.
    """
    model, problem, merit = function.model, function.model.problem, cast(Merit, function.merit)
    is_exact = model.hessian.is_exact and not problem.is_small
    hess = partial(exact_hessian, function, merit) if is_exact else None
    options = replace(
        default_options(problem.n),
        maxiter=MOST_ITERATIONS,
        max_memory=given.max_memory,
        max_step=given.max_step,
        noise=Noise(function.noise) if function.noise and function.merit.weight else None,
        finite_diff="3-point" if is_verdict else None,
        curvature_tol=given.curvature_tol if is_verdict else None,
        preconditioner=None if problem.is_small else preconditioner(model, merit),
        constants=given.constants,
        warm_start=_going_on(function),
    )

    def watch(intermediate_result: OptimizeResult) -> None:
        if is_over(intermediate_result.x, intermediate_result.fun):
            raise StopIteration

    functions = Functions(function.value, function.gradient if function.has_gradient else None, ())
    call = recipe, functions, function.start.copy(), problem.box, options
    result = (session := Session(*call, (hess, None), None, watch)).solve()
    return session.verdict, result


def _going_on(function: MeritFunction) -> WarmStart | None:
    """The constrained run's progress, as that of an earlier run which ended at this start.

    Its tolerance is then a share of the whole run's decrease. With None it starts cold.
    """
    model, x, f = function.model, function.start, function.first
    is_small, (widths, _, f_scale) = model.problem.is_small, model.scales
    if not function.merit.weight or (is_small and not model.total_change):
        return None
    steepest = max(largest(model.start.g), largest(model.problem.here.g))
    diagonal = None if is_small else 1.0 / np.maximum(model.hessian.diagonal, f_scale / widths**2)
    origin = x if is_small else model.start.x, f + model.total_change, steepest
    known = origin, model.problem.functions.njev, np.full(x.size, steepest)
    return WarmStart(memory(Learned(diagonal, widths, 0.0), x, f, *known))
