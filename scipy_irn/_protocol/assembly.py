"""Choose the parts that the loop is given."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._kernels.calibration import common_size
from .._kernels.jit import Array
from .._metric.factors import Form
from .._metric.frame import Frame
from .._metric.metric import Metric
from .._metric.multigrid import Multigrid
from .._metric.pairs import Pairs
from .._problem.point import Point
from .._steps.algorithm1 import Algorithm1, Instance
from .._steps.constants import PaperPolicy, ScaledPolicy
from .._steps.rule import ByModel, Rule
from .._steps.search import LineSearch
from .._steps.secant import Secant
from .._steps.tuned import Tuned
from .._steps.watchdog import Watchdog
from .._subproblem.balance import are_unlike
from .._subproblem.budget import Budget
from .._subproblem.forms import Forms
from .._subproblem.from_matrix import FromMatrix
from .._subproblem.models import Models
from .._subproblem.preconditioner import Preconditioner, Supplied, euclidean, learned
from .options import Options

# Variables. With a gradient, stored pairs learn the scales of more for fewer calls.
FRAME_UP_TO, FRAME_WITH_GRADIENT_UP_TO = 32, 20


class Recipe(NamedTuple):
    """What sets one method apart."""

    instance: Callable[[], Instance]
    tuned: bool = False  # by default, take tuned steps under the watchdog
    has_preset: bool = False
    any_norm: bool = False  # its steps may be in the metric's norm even when it has a Hessian


def choose_metric(x0: Array, budget: Budget, has_gradient: bool, max_step: Array | None) -> Metric:
    few = x0.size <= (FRAME_WITH_GRADIENT_UP_TO if has_gradient else FRAME_UP_TO)
    return Frame(x0, max_step) if few else Pairs(x0, budget.pairs, max_step)


def takes_secant_steps(recipe: Recipe, options: Options, has_hessian: bool) -> bool:
    """Secant steps make many iterations, which would break a Hessian user's small maxiter."""
    if options.secant is not None:
        return bool(options.secant)
    own_preconditioner = not isinstance(options.preconditioner, bool | None)
    return recipe.tuned and not (options.paper or has_hessian or own_preconditioner)


def set_preconditioner(recipe: Recipe, options: Options, models: Models, start: Point) -> None:
    """An instance with a Hessian keeps the paper's 2-norm, unless the variables' units differ.

    A gtol is in the units that the caller chose, so it keeps that norm too, until a stall.
    Differenced products are too coarse to resolve a wide spectrum without a preconditioner.
    """
    chosen, metric = options.preconditioner, models.metric
    automatic = models.automatic = _automatic(models)
    if chosen is None:
        may_scale = recipe.any_norm and not options.paper
        models.fallback = automatic if may_scale else euclidean
        unlike = may_scale and options.tolerances.gtol is None and _units_differ(metric, start)
        needed = recipe.tuned or models.hessians.name is None or unlike
        chosen = needed and not options.paper
    if chosen is True:
        models.preconditioner = models.fallback = automatic
    elif isinstance(chosen, str):
        if models.hessians.matrix(start) is None:
            raise ValueError("preconditioner='amg' needs a `hess` that returns a matrix.")
        models.preconditioner, models.fallback = _automatic(models, Multigrid()), automatic
    elif chosen is not False:
        models.preconditioner = Supplied(chosen, models.problem.n)


def _automatic(models: Models, form: Form | None = None) -> Preconditioner:
    if models.hessians.name != "hess":
        return learned(models.metric)
    forms = Forms(models.budget.spare, form)
    return FromMatrix(models.hessians, models.space, models.metric, forms)


def _units_differ(metric: Metric, start: Point) -> bool:
    if isinstance(metric, Frame):
        return not common_size(start.x, start.g, start.f)
    return are_unlike(start.projected)


def steps_in_own_norm(models: Models, secant: bool) -> bool:
    """Whether the steps depend on the metric's idea of each variable's scale."""
    return (secant and not models.is_supplied) or models.preconditioner is models.automatic


def set_first_inverse(options: Options, models: Models) -> None:
    """``hess_inv0`` goes into the metric if it can, and otherwise replaces it as preconditioner."""
    warm = options.warm_start
    warm.seed(models.metric)
    by_metric = models.preconditioner is models.automatic and models.hessians.name != "hess"
    if warm.operator is not None and by_metric:
        models.preconditioner = Supplied(warm.operator, models.problem.n)


def choose_rule(
    recipe: Recipe, options: Options, models: Models, gtol: float, secant: bool, line: LineSearch
) -> Rule:
    policy = (PaperPolicy if options.paper else ScaledPolicy)(options.constants)
    if recipe.tuned and not options.paper:
        aims_lower = options.tolerances.gtol is None and isinstance(models.metric, Frame)
        fast = ByModel(lambda: Tuned(models, 0.0 if aims_lower else gtol))
    else:
        fast = ByModel(lambda: Algorithm1(recipe.instance, models, policy))
        if models.preconditioner is euclidean and not secant:
            return fast
    safe = ByModel(lambda: Algorithm1(recipe.instance, models, policy, euclidean))
    return Watchdog(Secant(models, fast, line, 0.0 if secant else math.inf), safe)
