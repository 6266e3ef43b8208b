"""Noticing a crawl: regularised steps in a row, none of which looked as far as Newton's.

On a fine mesh such steps are barely better than steepest descent, and their number grows with
the mesh. A shortened Newton step moves every node at once.
"""

from .._kernels.jit import portable
from .._kernels.records import Record, record
from .._problem.functions import Functions
from .._subproblem import kinds
from .._subproblem.model import Model
from .._subproblem.step import Step
from .trial import Trial

FIRST_WAIT = 3  # steps; it doubles whenever Newton's direction turns out to gain less
FEW_PRODUCTS = 3  # in the solve of such a step, unless they cost no calls
SMALL_SPACE = 0.1  # of the free variables
PAYS = 0.5  # of the crawl's decrease per call
SPELL = 6  # shortened Newton steps, after which the regularised ones get another turn


@record
class Crawl(Record):
    """Says when to turn to shortened Newton steps, and when to turn back."""

    _functions: Functions
    _calls: int
    _wait: int
    _run: int
    _pace: float  # the decrease per call of the last few short steps

    def __init__(self, functions: Functions) -> None:
        self._functions = functions

    def restart(self) -> None:
        self._calls = self._functions.nfev + self._functions.nhev
        self._wait, self._run, self._pace = FIRST_WAIT, 0, 0.0

    @property
    def is_noticed(self) -> bool:
        return self._run >= self._wait

    def most_products(self, model: Model) -> float:
        """For a Newton solve. Its step may gain little, so it may at most double the calls."""
        return model.patience if model.has_matrix else float(self._calls)

    def note(self, step: Step, model: Model, trial: Trial) -> None:
        """Take note of an accepted step."""
        before, self._calls = self._calls, self._functions.nfev + self._functions.nhev
        # Beside a large matrix and its solve, the values of f cost little.
        pace = trial.decrease / (1 if model.has_large_matrix else max(1, self._calls - before))
        if not self.is_noticed:
            self._pace = 0.5 * (self._pace + pace) if self._run else pace
            goes_on = step.kind == kinds.RADIUS and not trial.clipped and _is_blind(model)
        elif step.kind != kinds.NEWTON and pace < PAYS * self._pace:
            self._wait, goes_on = 2 * self._wait, False
        else:
            is_over = self._run + 1 >= self._wait + SPELL and not model.has_large_matrix
            goes_on = step.kind != kinds.NEWTON and not is_over
        self._run = self._run + 1 if goes_on else 0


@portable
def _is_blind(model: Model) -> bool:
    few = model.size <= FEW_PRODUCTS or model.has_large_matrix
    return few and model.size < SMALL_SPACE * model.face.size
