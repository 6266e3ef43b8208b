"""Choose the parts that the loop is given."""

from functools import partial

from ..._curvature.balance import are_unlike
from ..._curvature.budget import Budget
from ..._curvature.factors import Form
from ..._curvature.forms import Forms
from ..._curvature.multigrid import Multigrid
from ..._kernels.jit import Array
from ..._problem.sizes import FEW, FEW_WITH_GRADIENT
from ..._protocol.assembly import Recipe
from ..._protocol.options import Options
from ..._steps.constants import PaperPolicy, ScaledPolicy
from ..curvature.frame import Frame
from ..curvature.pairs import Pairs
from ..curvature.preconditioner import FromMetric, Preconditioner, Supplied, euclidean
from ..kernels.calibration import common_size
from ..kernels.progress import is_productive
from ..problem.metric import Metric
from ..problem.point import Point
from ..steps.algorithm1 import Algorithm1, Guarded
from ..steps.early_handover import EarlyHandover
from ..steps.rule import Iteration, Observer, Rule
from ..steps.secant import Secant
from ..steps.tuned import Tuned
from ..steps.watchdog import Watchdog
from ..subproblem.from_matrix import FromMatrix
from ..subproblem.model import Model
from .warm_start import WarmStart


def choose_metric(
    x0: Array, budget: Budget, has_gradient: bool, options: Options, secant: bool
) -> Metric:
    """A frame cannot keep its secant steps apart from the scales that it has measured."""
    few = x0.size <= (FEW_WITH_GRADIENT if has_gradient else FEW)
    if few and not (secant and options.preconditioner is False):
        return Frame(x0, options.max_step)
    return Pairs(x0, budget.pairs, options.max_step)


def set_preconditioner(recipe: Recipe, options: Options, model: Model, start: Point) -> None:
    """An instance with a Hessian keeps the paper's 2-norm, unless the variables' units differ.

    A gtol is in the units that the caller chose, so it keeps that norm too, until a stall.
    Differenced products are too coarse to resolve a wide spectrum without a preconditioner.
    """
    chosen, metric = options.preconditioner, model.metric
    choice = model.preconditioning
    choice.is_refused = chosen is False
    automatic = choice.automatic = _automatic(model)
    if chosen is None:
        may_scale = recipe.any_norm and not options.paper
        choice.fallback = automatic if may_scale else euclidean
        unlike = may_scale and options.tolerances.gtol is None and _units_differ(metric, start)
        needed = recipe.tuned or model.hessians.source.argument is None or unlike
        chosen = needed and not options.paper
    if chosen is True:
        choice.current = choice.fallback = automatic
    elif isinstance(chosen, str):
        if model.hessians.matrix(start) is None:
            raise ValueError("preconditioner='amg' needs a `hess` that returns a matrix.")
        choice.current, choice.fallback = _automatic(model, Multigrid()), automatic
    elif chosen is not False:
        choice.current = Supplied(chosen, model.problem.n)


def _automatic(model: Model, form: Form | None = None) -> Preconditioner:
    if not model.hessians.source.gives_matrices:
        return FromMetric(model.metric)
    forms = Forms(model.budget.spare, form, model.hessians.source.may_be_mesh)
    return FromMatrix(model.hessians, model.space, model.metric, forms)


def _units_differ(metric: Metric, start: Point) -> bool:
    if isinstance(metric, Frame):
        return not common_size(start.x, start.g, start.f)
    return are_unlike(start.projected)


def steps_in_own_norm(model: Model, secant: bool) -> bool:
    """Whether the steps depend on the metric's idea of each variable's scale."""
    choice = model.preconditioning
    by_metric = secant and not (choice.is_supplied or choice.is_refused)
    return by_metric or choice.current is choice.automatic


def needs_first_values(options: Options) -> bool:
    """Whether the run's parts depend on f or its derivatives at x0."""
    is_warm = options.warm_start is not None
    return options.paper or is_warm or isinstance(options.preconditioner, str)


def set_first_inverse(warm: WarmStart, model: Model) -> None:
    """``hess_inv0`` goes into the metric if it can, and otherwise replaces it as preconditioner."""
    choice = model.preconditioning
    warm.seed(model.metric)
    by_metric = choice.current is choice.automatic and not model.hessians.source.gives_matrices
    if warm.operator is not None and by_metric:
        choice.current = Supplied(warm.operator, model.problem.n)


def choose_rule(
    recipe: Recipe,
    options: Options,
    model: Model,
    gtol: float,
    secant: bool,
    observe: Observer | None,
) -> Rule:
    observe = observe or unobserved
    watch = partial(watched, recipe, options, model)
    if recipe.tuned and not options.paper:
        aims_lower = options.tolerances.gtol is None and model.metric.is_dense
        tuned = Tuned(model, 0.0 if aims_lower else gtol, None if secant else observe)
        if secant:
            return watch(Secant(model, tuned, observe))
        return watch(EarlyHandover(tuned, _as_written(recipe, options, model), model.problem.state))
    algorithm = Algorithm1(recipe.instance, model, _policy(options))
    return (
        watch(Secant(model, algorithm, observe)) if secant else Guarded(algorithm, watch(algorithm))
    )


def watched(recipe: Recipe, options: Options, model: Model, fast: Rule) -> Rule:
    """A fast rule, with Algorithm 1 as its safeguard."""
    safe, work = _as_written(recipe, options, model), model.problem.work
    return Watchdog(fast, safe, model.problem.state, lambda _: is_productive(work))


def _as_written(recipe: Recipe, options: Options, model: Model) -> Rule:
    return Algorithm1(recipe.instance, model, _policy(options), euclidean)


def _policy(options: Options) -> PaperPolicy | ScaledPolicy:
    return (PaperPolicy if options.paper else ScaledPolicy)(options.constants)


def unobserved(iteration: Iteration) -> None:
    """Kernels ask for no observer if there is none."""
