"""Noticing a crawl: regularised steps in a row, none of which looked as far as Newton's.

On a fine mesh such steps are barely better than steepest descent, and their number grows with
the mesh. A shortened Newton step moves every node at once.
"""

from ..._curvature import kinds
from .jit import helper
from .state import PointState, RunState

FIRST_WAIT = 3  # steps; it doubles whenever Newton's direction turns out to gain less
FEW_PRODUCTS = 3  # in the solve of such a step, unless they cost no calls
SMALL_SPACE = 0.1  # of the free variables
PAYS = 0.5  # of the crawl's decrease per call
SPELL = 6  # shortened Newton steps, after which the regularised ones get another turn


@helper
def restart(run: RunState) -> None:
    run.crawl_calls, run.crawl_wait = run.nfev + run.nhev, FIRST_WAIT
    run.crawl_steps, run.pace = 0, 0.0


@helper
def is_noticed(run: RunState) -> bool:
    return run.crawl_steps >= run.crawl_wait


@helper
def most_products(run: RunState) -> float:
    """For a Newton solve. Its step may gain little, so it may at most double the calls."""
    return run.solve_patience if run.has_matrix else float(run.crawl_calls)


@helper
def note(run: RunState, trial: PointState, products: float) -> None:
    """Take note of an accepted step, and of the products that its solve took."""
    before, run.crawl_calls = run.crawl_calls, run.nfev + run.nhev
    # Beside a large matrix and its solve, the values of f cost little.
    pace = trial.decrease / (1 if run.has_large_matrix else max(1, run.crawl_calls - before))
    if not is_noticed(run):
        run.pace = 0.5 * (run.pace + pace) if run.crawl_steps else pace
        are_few = products <= FEW_PRODUCTS or run.has_large_matrix
        is_blind = are_few and products < SMALL_SPACE * run.face_size
        goes_on = run.step_kind == kinds.RADIUS and not trial.clipped and is_blind
    elif run.step_kind != kinds.NEWTON and pace < PAYS * run.pace:
        run.crawl_wait, goes_on = 2 * run.crawl_wait, False
    else:
        is_over = run.crawl_steps + 1 >= run.crawl_wait + SPELL and not run.has_large_matrix
        goes_on = run.step_kind != kinds.NEWTON and not is_over
    run.crawl_steps = run.crawl_steps + 1 if goes_on else 0
