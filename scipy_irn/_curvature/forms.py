"""Which way to invert a Hessian matrix. The choice rests on counts, never on the clock."""

import math

from .factors import Banded, Cost, Dense, Form
from .ldl import ORDERING, Ldl, guessed_work, ordering_bytes
from .matrix import Matrix

USES = 30  # about how often a factor is applied before it is replaced
# The band says little of a pattern that is no mesh. So a sparse factor's fill is counted at the
# latest when a factor of this many times the work of that would be due.
LATEST = 20.0


class Forms:
    """Chooses how to invert a Hessian matrix.

    The cheapest form that fits in ``most_bytes``; or the one that the caller asked for.
    """

    def __init__(self, most_bytes: float, asked: Form | None, may_be_mesh: bool = True) -> None:
        self._latest = LATEST if may_be_mesh else 1.0
        self._most_bytes, self.asked = most_bytes, asked
        self._banded: Banded | None = None
        self._ldl: Ldl | None = None

    def best(self, matrix: Matrix, worth: float) -> tuple[Form | None, Cost]:
        """The form and its cost, for a caller to whom an inverse is ``worth`` this much work.

        With no form, the cost is the least worth at which asking again may give one.
        """
        if self.asked is not None:
            return self.asked, self.asked.cost(matrix)
        if matrix.dense:
            return self._cheapest(matrix, [Dense()])
        self._banded = banded = self._banded or Banded(matrix)
        if self._ldl is None:
            form, cost = self._cheapest(matrix, [banded])
            guess = guessed_work(matrix, banded.width)
            trying = min(guess, self._latest * ORDERING * matrix.stored.nnz)
            may_fit = matrix.is_large and ordering_bytes(matrix) <= self._most_bytes
            may_be_better = may_fit and (guess < _total(cost) or trying < cost.making)
            if not may_be_better or worth < trying >= cost.making:
                return form, cost
            if worth < trying:
                return None, Cost(trying, 0.0, 0.0)
            self._ldl = Ldl(matrix, self._most_bytes)
        elif worth >= self._ldl.cost(matrix).making:
            self._ldl.update(matrix)
        return self._cheapest(matrix, [banded, self._ldl])

    def _cheapest(self, matrix: Matrix, forms: list[Form]) -> tuple[Form | None, Cost]:
        costs = [(form, form.cost(matrix)) for form in forms]
        fitting = [(form, cost) for form, cost in costs if cost.bytes <= self._most_bytes]
        nothing = None, Cost(math.inf, 0.0, 0.0)
        return min(fitting, key=lambda pair: _total(pair[1])) if fitting else nothing


def _total(cost: Cost) -> float:
    return cost.making + USES * cost.applying
