"""Running the tasks of a constrained run, each as an ordinary call of the caller's method."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from .._constraints.tasks import Answer, Task
from .._problem.functions import Functions
from .._problem.noise import Noise
from .._stopping.tolerances import Tolerances
from .assembly import Recipe
from .options import Options, default_options
from .session import Session
from .warm_start import WarmStart, memory

MOST_ITERATIONS = 400  # the constrained run then takes stock


class TaskSolver:
    """Solves a ``Task`` by the caller's method.

    The budgets need no passing on, as a task's functions spend those of the caller's.
    """

    def __init__(self, recipe: Recipe, options: Options, functions: Functions) -> None:
        self._recipe, self._options, self._functions = recipe, options, functions

    def __call__(self, task: Task) -> Answer:
        """By the default rule."""
        return self._solve(task, self._options_for(task))

    def measuring(self, task: Task) -> Answer:
        """Take no step, and only measure the Hessian."""
        at_once = Tolerances(gtol=math.inf)
        options = replace(self._options_for(task), exact_hess_inv=True, tolerances=at_once)
        return self._solve(task, options)

    def _options_for(self, task: Task) -> Options:
        n, given, warm = task.start.size, self._options, None
        if task.learned is not None:
            f = task.fun(task.start)
            calls = self._functions.njev
            slopes = np.full(n, task.steepest)
            origin = task.origin, f + task.total_change, task.steepest
            warm = WarmStart(memory(task.learned, task.start, f, origin, calls, slopes))
        return replace(
            default_options(n),
            maxiter=MOST_ITERATIONS,
            max_memory=given.max_memory,
            max_step=task.max_step if np.isfinite(task.max_step).any() else None,
            noise=Noise(task.noise) if task.noise else None,
            finite_diff="3-point" if task.is_verdict else None,
            curvature_tol=given.curvature_tol if task.is_verdict else None,
            preconditioner=task.preconditioner,
            constants=given.constants,
            warm_start=warm,
        )

    def _solve(self, task: Task, options: Options) -> Answer:
        def watch(intermediate_result: OptimizeResult) -> None:
            if task.is_over(intermediate_result.x, intermediate_result.fun):
                raise StopIteration

        call = self._recipe, Functions(task.fun, task.jac, ()), task.start.copy(), task.box, options
        session = Session(*call, (None, task.hessp), None, watch)
        result = session.solve()
        return Answer(session.verdict, result.x, dict(result))
