"""A constrained run's subproblem, as an ordinary call of the caller's method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from .._constraints.answer import Answer
from .._constraints.penalised import Penalised
from .._kernels.jit import Array
from .._problem.functions import Functions
from .._problem.noise import Noise
from .._stopping.tolerances import Tolerances
from .assembly import Recipe
from .options import Options, default_options
from .session import Session
from .warm_start import WarmStart, memory

MOST_ITERATIONS = 400  # the constrained run then takes stock


def minimise_merit(
    recipe: Recipe,
    given: Options,
    objective: Penalised,
    is_over: Callable[[Array, float], bool],
    is_verdict: bool,
    only_measures: bool = False,
) -> Answer:
    """By the default rule, unless it ``only_measures`` the Hessian at the start.

    The budgets need no passing on, as the objective's calls spend those of the caller's functions.
    """
    problem = objective.model.problem
    options = replace(
        default_options(problem.n),
        maxiter=MOST_ITERATIONS,
        max_memory=given.max_memory,
        max_step=given.max_step,
        noise=Noise(objective.noise) if objective.noise else None,
        finite_diff="3-point" if is_verdict else None,
        curvature_tol=given.curvature_tol if is_verdict else None,
        preconditioner=None if problem.is_small else objective.preconditioner(),
        constants=given.constants,
        warm_start=_going_on(objective, is_verdict),
        exact_hess_inv=only_measures,
        tolerances=Tolerances(gtol=math.inf if only_measures else None),
    )

    def watch(intermediate_result: OptimizeResult) -> None:
        if is_over(intermediate_result.x, intermediate_result.fun):
            raise StopIteration

    functions = Functions(
        objective.value, objective.gradient if objective.has_gradient else None, ()
    )
    hessians = None, None if problem.is_small else objective.product
    call = recipe, functions, objective.start.copy(), problem.box, options
    session = Session(*call, hessians, None, watch)
    result = session.solve()
    return Answer(session.verdict, result.x, dict(result))


def _going_on(objective: Penalised, is_verdict: bool) -> WarmStart | None:
    """The constrained run's progress, as that of an earlier run which ended at this start."""
    if (learned := objective.learned(is_verdict)) is None:
        return None
    model, x, f = objective.model, objective.start, objective.value(objective.start)
    origin = x if model.problem.is_small else model.x0, f + model.total_change, model.steepest
    slopes = np.full(x.size, model.steepest)
    return WarmStart(memory(learned, x, f, origin, model.problem.functions.njev, slopes))
