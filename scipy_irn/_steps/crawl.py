"""Noticing a crawl: regularised steps in a row, none of which looked as far as Newton's.

On a fine mesh such steps are barely better than steepest descent, and their number grows with
the mesh. A shortened Newton step moves every node at once.
"""

from .._curvature import kinds
from .._curvature.model import Model
from .._problem.functions import Functions
from .trial import Trial

FIRST_WAIT = 3  # steps; it doubles whenever Newton's direction turns out to gain less
FEW_PRODUCTS = 3  # in the solve of such a step, unless they cost no calls
SMALL_SPACE = 0.1  # of the free variables
PAYS = 0.5  # of the crawl's decrease per call
SPELL = 6  # shortened Newton steps, after which the regularised ones get another turn


class Crawl:
    """Counts such steps. Once a crawl ``is_noticed``, it says whether Newton's direction pays."""

    is_noticed = False
    _steps, _wait = 0, FIRST_WAIT
    _pace = 0.0  # the decrease per call of the last few short steps

    def __init__(self, functions: Functions) -> None:
        self._functions, self.calls = functions, functions.nfev + functions.nhev

    def note(self, model: Model, kind: int, trial: Trial) -> None:
        """Take note of an accepted step."""
        before, self.calls = self.calls, self._functions.nfev + self._functions.nhev
        # Beside a large matrix and its solve, the values of f cost little.
        is_large, products = model.matrix is not None and model.matrix.is_large, model.space.size
        pace = trial.decrease / (1 if is_large else max(1, self.calls - before))
        if not self.is_noticed:
            self._pace = 0.5 * (self._pace + pace) if self._steps else pace
            is_short = products <= FEW_PRODUCTS or is_large
            is_blind = is_short and products < SMALL_SPACE * model.face_size
            goes_on = kind == kinds.RADIUS and not trial.clipped and is_blind
        elif kind != kinds.NEWTON and pace < PAYS * self._pace:
            self._wait, goes_on = 2 * self._wait, False
        else:
            is_over = self._steps + 1 >= self._wait + SPELL and not is_large
            goes_on = kind != kinds.NEWTON and not is_over
        self._steps = self._steps + 1 if goes_on else 0
        self.is_noticed = self._steps >= self._wait
