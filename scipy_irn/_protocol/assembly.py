"""Choose the parts that the loop is given."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._curvature.balance import are_unlike
from .._curvature.budget import share
from .._curvature.curvature import Curvature
from .._curvature.factors import Form
from .._curvature.forms import Forms
from .._curvature.frame import Frame
from .._curvature.from_matrix import FromMatrix
from .._curvature.hessians import Hessians
from .._curvature.multigrid import Multigrid
from .._curvature.pairs import Pairs
from .._curvature.preconditioner import Preconditioner, Supplied, euclidean, from_metric
from .._curvature.scales import calibrate
from .._kernels.jit import Array
from .._problem.box import Box
from .._problem.calibration import common_size
from .._problem.choices import Differencing
from .._problem.functions import Functions
from .._problem.problem import Problem
from .._problem.sizes import FEW, FEW_WITH_GRADIENT
from .._steps.algorithm1 import Algorithm1, Instance
from .._steps.constants import PaperPolicy, ScaledPolicy
from .._steps.early_handover import EarlyHandover
from .._steps.rule import Rule
from .._steps.secant import Secant
from .._steps.tuned import Tuned
from .._steps.watchdog import Watchdog
from .._stopping.negligible import COURTESY_GTOL
from .options import Options, default_options


class Recipe(NamedTuple):
    """What sets one method apart."""

    instance: Callable[[], Instance]
    tuned: bool = False  # by default, take tuned steps under the watchdog
    has_preset: bool = False
    any_norm: bool = False  # its steps may be in the metric's norm even when it has a Hessian


def takes_secant_steps(recipe: Recipe, options: Options, n: int, hess: Any, hessp: Any) -> bool:
    """On many variables, secant steps take fewer calls than products do.

    But they make many more iterations, which would break a Hessian user's small maxiter.
    """
    if options.secant is not None:
        return bool(options.secant)
    if hess is not None or options.hess_sparsity is not None:
        return False
    if hessp is not None and (
        n <= FEW_WITH_GRADIENT or options.maxiter < default_options(n).maxiter
    ):
        return False
    return recipe.tuned and not options.paper and isinstance(options.preconditioner, bool | None)


def new_curvature(
    functions: Functions,
    start: Array,
    box: Box,
    options: Options,
    choices: Differencing,
    hessians: tuple[Any, Any],
    secant: bool,
) -> Curvature:
    """With its problem. A frame cannot keep secant steps apart from the scales that it measures."""
    budget = share(options.max_memory, start.size, secant, functions.has_gradient)
    is_few = start.size <= (FEW_WITH_GRADIENT if functions.has_gradient else FEW)
    if is_few and not (secant and options.preconditioner is False):
        metric: Frame | Pairs = Frame(start, options.max_step)
    else:
        metric = Pairs(start, budget.pairs, options.max_step)
    problem = Problem(functions, box, choices, metric, options.noise)
    return Curvature(problem, Hessians(problem, *hessians, options.hess_sparsity), budget)


def set_preconditioner(recipe: Recipe, options: Options, curvature: Curvature) -> None:
    """An instance with a Hessian keeps the paper's 2-norm, unless the variables' units differ.

    A gtol is in the units that the caller chose, so it keeps that norm too, until a stall.
    Differenced products are too coarse to resolve a wide spectrum without a preconditioner.
    """
    chosen, problem, source = options.preconditioner, curvature.problem, curvature.hessians.source
    curvature.is_unscaled = chosen is False
    automatic: Preconditioner = partial(from_metric, problem.metric)
    if source.gives_matrices:
        automatic = _from_matrix(curvature)
    curvature.automatic = automatic
    if chosen is None and not options.paper:
        curvature.fallback = automatic if recipe.any_norm else euclidean
        may_scale = recipe.any_norm and options.tolerances.gtol is None
        chosen = recipe.tuned or source.argument is None or (may_scale and _units_differ(problem))
    if chosen is True:
        curvature.preconditioner = curvature.fallback = automatic
    elif isinstance(chosen, str):
        if curvature.hessians.matrix(problem.here) is None:
            raise ValueError("preconditioner='amg' needs a `hess` that returns a matrix.")
        curvature.preconditioner = _from_matrix(curvature, Multigrid())
        curvature.fallback = automatic
    elif chosen is not None and chosen is not False:
        curvature.preconditioner = Supplied(chosen, problem.n)


def _from_matrix(curvature: Curvature, form: Form | None = None) -> Preconditioner:
    forms = Forms(curvature.budget.spare, form)
    return FromMatrix(curvature.hessians, curvature.work, curvature.problem.metric, forms)


def _units_differ(problem: Problem) -> bool:
    here = problem.here
    return not common_size(here) if problem.metric.is_dense else are_unlike(here.projected)


def find_scales(curvature: Curvature, gtol: float | None, secant: bool) -> None:
    """Measure the variables' scales, unless the run has its derivatives and can do without.

    A start that suggests like units saves a call for each variable, if Newton steps will
    correct the guess, or if one gtol for all the variables suggests it too. Steps in the 2-norm
    leave it all to the verdict.
    """
    problem, metric, source = curvature.problem, curvature.problem.metric, curvature.hessians.source
    if metric.learned and (problem.has_gradient or metric.widths is not None):  # from a warm start
        return
    is_own = not (isinstance(curvature.preconditioner, Supplied) or curvature.is_unscaled)
    is_scaled = (secant and is_own) or curvature.preconditioner is curvature.automatic
    if problem.has_gradient and not (is_scaled or (metric.is_dense and source.argument is None)):
        return
    if problem.has_gradient and metric.is_dense and (gtol is not None or not secant):
        if size := common_size(problem.here):
            metric.widths = np.full(problem.n, size)
        if size or (gtol is not None and problem.here.g_max <= gtol):
            return
    calibrate(curvature)
    if not secant and problem.is_forward:  # products are differences from this gradient
        problem.here = problem.differentiate(*problem.here[:2])


def choose_rule(
    recipe: Recipe, options: Options, curvature: Curvature, gtol: float | None, secant: bool
) -> Watchdog:
    """A fast rule, with Algorithm 1 as written as its safeguard. Each is made when first needed."""
    algorithm = partial(_algorithm1, recipe, options, curvature)
    as_written = partial(algorithm, euclidean)
    newton: Callable[[], Rule] = algorithm
    if is_tuned := recipe.tuned and not options.paper:
        if gtol is None:  # where a Hessian is always measured, the solves aim lower
            gtol = 0.0 if curvature.problem.metric.is_dense else COURTESY_GTOL
        newton = partial(Tuned, curvature, gtol)
    if secant:
        return Watchdog(Secant(curvature, newton), as_written)
    return Watchdog(EarlyHandover(newton(), as_written) if is_tuned else newton(), as_written)


def _algorithm1(
    recipe: Recipe, options: Options, curvature: Curvature, norm: Preconditioner | None = None
) -> Rule:
    policy = (PaperPolicy if options.paper else ScaledPolicy)(options.constants)
    return Algorithm1(recipe.instance, curvature, policy, norm)
