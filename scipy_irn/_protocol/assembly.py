"""Choose the parts that the loop is given."""

from collections.abc import Callable
from typing import NamedTuple

from .._steps.algorithm1 import Algorithm1, Instance
from .._steps.constants import PaperPolicy, ScaledPolicy
from .._steps.rule import Rule
from .._steps.secant import Secant
from .._steps.tuned import Tuned
from .._steps.watchdog import Watchdog
from .._subproblem.factorisation import FromMatrix
from .._subproblem.metric import euclidean, learned, supplied
from .._subproblem.models import Models
from .options import Options


class Recipe(NamedTuple):
    """What sets one method apart."""

    instance: Callable[[], Instance]
    tuned: bool = False  # by default, take tuned steps under the watchdog
    has_preset: bool = False


def takes_secant_steps(recipe: Recipe, options: Options, has_hessian: bool) -> bool:
    """Secant steps make many iterations, which would break a Hessian user's small maxiter."""
    if options.secant is not None:
        return bool(options.secant)
    own_preconditioner = not isinstance(options.preconditioner, bool | None)
    return recipe.tuned and not (options.paper or has_hessian or own_preconditioner)


def set_preconditioner(recipe: Recipe, options: Options, models: Models) -> None:
    """Differenced products are too coarse to resolve a wide spectrum without one."""
    chosen = options.preconditioner
    if chosen is None:
        chosen = not options.paper and (recipe.tuned or models.hessians.name is None)
    if chosen is True:
        automatic = FromMatrix(
            learned(models.memory), lambda: models.space.size, options.max_memory
        )
        models.preconditioner = models.fallback = automatic
    elif chosen is not False:
        models.preconditioner = supplied(chosen, models.problem.n)


def choose_rule(
    recipe: Recipe, options: Options, models: Models, secant: bool, gtol: float
) -> Rule:
    policy = (PaperPolicy if options.paper else ScaledPolicy)(options.constants)
    fast: Rule
    if recipe.tuned and not options.paper:
        fast = Tuned(models, gtol)
    else:
        fast = Algorithm1(recipe.instance, models, policy)
        if models.preconditioner is euclidean and not secant:
            return fast
    safe = Algorithm1(recipe.instance, models, policy, euclidean)
    return Watchdog(Secant(models, fast) if secant else fast, safe)
