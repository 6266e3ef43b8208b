"""A large quadratic program: by guessing its working set, or else by an interior-point method."""

import math

import numpy as np

from .._kernels.active_set import BOTH, LOWER, UPPER
from .._kernels.jit import Array
from .._problem.metric import Product
from .kkt import Kkt
from .program import Program, Solution

MOST_GUESSES = 8  # working sets in a row; about half the factors of an interior-point solve
UNSEEN = 1e-11  # of the step, or of the multipliers: a smaller error in a sign is rounding
LEAST_SHIFT, SHIFT_GROWTH, SHIFT_DECAY, MOST_SHIFT = 1e-7, 8.0, 0.25, 1e12
MOST_ITERATIONS = 60
FIRST_GAP = 0.1  # from each limit, at the start
BOUNDARY = 0.995  # of the way to a limit, that one iteration may go
LAST_GAP, LAST_RESIDUAL = 1e-13, 1e-9  # mean complementarity, and a share of the first residual
HOPELESS = 1e7  # a multiplier this large says that the rows cannot be met


class Shifting:
    """Inverts the system, adding ``shift`` times the identity to B while that is indefinite."""

    def __init__(self, kkt: Kkt, softness: Array, last_shift: float) -> None:
        self._kkt, self._softness, self._m = kkt, softness, softness.size
        self.shift, self._next_shift = 0.0, max(LEAST_SHIFT, SHIFT_DECAY * last_shift)

    def inverse(self, added: Array, chosen: np.ndarray) -> Product:
        """As ``Kkt.inverse``. Raise ``LinAlgError`` if no shift will do."""
        m = self._m
        while self.shift < MOST_SHIFT:
            shifted = np.concatenate([added[:m] - self._softness, added[m:] + self.shift])
            if solve := self._kkt.inverse(shifted, chosen):
                return solve
            self.shift = max(self._next_shift, SHIFT_GROWTH * self.shift)
        raise np.linalg.LinAlgError("The Hessian cannot be made positive definite.")

    def bend(self, step: Array) -> float:
        return float(step @ (self._kkt.curvature(step) + self.shift * step))


class SparseSolver(Shifting):
    """Solves large quadratic programs, by guessing the active set.

    Near a minimum the first guess is right, and one factor gives the step.
    """

    def __init__(self, program: Program, kkt: Kkt, last_shift: float, ridge: float = 0.0) -> None:
        super().__init__(kkt, program.softness, last_shift)
        self._program, self._ridge, self.shift = program, ridge, ridge

    def solve(self, guess: Array) -> Solution | None:
        """None if B cannot be made definite."""
        try:
            if found := self._by_guessing(self._program.checked(guess), MOST_GUESSES):
                return found
            self.shift = self._ridge
            rough = InteriorPoint(self._program, self._kkt, self).solve()
            return self._by_guessing(rough.sides, 2) or rough
        except np.linalg.LinAlgError:
            return None

    def _by_guessing(self, sides: Array, most: int) -> Solution | None:
        """Hold what was violated and free what pulled away, all at once, until nothing changes."""
        program, changed = self._program, math.inf
        for attempt in range(most):
            solution, values = self._on(sides)
            y, slack = solution.multipliers, UNSEEN * np.abs(solution.step).max()
            pulls_away = (sides != BOTH) & (sides * y < -UNSEEN * np.abs(y).max())
            entering = UPPER * (values > program.high + slack) + LOWER * (
                values < program.low - slack
            )
            sides = np.where(sides == 0.0, entering, sides * ~pulls_away)
            before, changed = changed, int(np.count_nonzero(sides != solution.sides))
            if changed == 0:
                return solution
            if attempt > 1 and changed >= before:
                break
        return None

    def _on(self, sides: Array) -> tuple[Solution, Array]:
        """The minimiser with these rows and variables held, and the values of all of them."""
        program, m, held = self._program, self._m, sides != 0.0
        ends = np.where(held, program.ends(sides), 0.0)
        chosen = np.concatenate([held[:m], ~held[m:]])
        v = np.concatenate([program.guess * held[:m], ends[m:]])
        targets = np.concatenate([ends[:m] + program.softness * v[:m], -program.slope])
        v += self.inverse(np.zeros(v.size), chosen)(targets - self._kkt.product(v))
        image = self._kkt.product(v)
        reactions = -(image[m:] + program.slope + self.shift * v[m:]) * held[m:]
        solution = Solution(v[m:], np.concatenate([v[:m], reactions]), sides, self.bend(v[m:]))
        return solution, np.concatenate([image[:m], v[m:]])


class InteriorPoint:
    """Mehrotra's method. ``values`` of the rows and variables stay strictly between their limits.

    Arrays with two rows are for the lower limits and the upper ones.
    """

    def __init__(self, program: Program, kkt: Kkt, solver: Shifting) -> None:
        self._program = program
        self._kkt = kkt
        self._solver = solver
        self._m = program.softness.size
        low, high = program.low, program.high
        self._moves = low < high
        self._exists = np.isfinite([low, high]) & self._moves
        self._signs = np.array([[1.0], [-1.0]]) * self._exists  # of a gap, as its value grows
        margin = np.minimum(FIRST_GAP, 0.5 * (high - low))
        self._values = np.clip(0.0, low + margin, high - margin)
        self._gaps = np.where(self._exists, [self._values - low, high - self._values], 1.0)
        self._duals = self._exists * FIRST_GAP * np.minimum(1.0, FIRST_GAP / self._gaps)
        self._y = np.zeros(self._m)

    def solve(self) -> Solution:
        first, count = 0.0, max(1, int(np.count_nonzero(self._exists)))
        for _ in range(MOST_ITERATIONS):
            mean, (misses, slopes) = np.sum(self._gaps * self._duals) / count, self._residuals()
            residual = max(np.abs(misses).max(initial=0.0), np.abs(slopes).max())
            first = first or residual
            if mean <= LAST_GAP and residual <= LAST_RESIDUAL * first:
                break
            if np.abs(self._y).max(initial=0.0) > HOPELESS:
                break
            self._iterate(mean, count, misses, slopes)
        pressed = self._exists & (self._duals > self._gaps)
        sides = np.where(pressed[0], LOWER, UPPER * pressed[1])
        reactions = (self._duals[1] - self._duals[0] - self._residuals()[1])[self._m :]
        sides = self._program.checked(sides)
        multipliers = np.concatenate([self._y, reactions]) * (sides != 0.0)
        step = self._values[self._m :]
        return Solution(step, multipliers, sides, self._solver.bend(step))

    def _residuals(self) -> tuple[Array, Array]:
        """Of the rows, and of stationarity in each value."""
        program, m, u = self._program, self._m, self._values[self._m :]
        image = self._kkt.product(np.concatenate([self._y, u]))
        slopes = np.concatenate([-self._y, image[m:] + self._solver.shift * u + program.slope])
        misses = image[:m] - program.softness * self._y - self._values[:m]
        return misses, (slopes - (self._signs * self._duals).sum(axis=0)) * self._moves

    def _iterate(self, mean: float, count: int, misses: Array, slopes: Array) -> None:
        m = self._m
        gaps = self._gaps
        duals = self._duals
        moves = self._moves
        shift = self._solver.shift
        stiffness = np.maximum((duals / gaps).sum(axis=0), 1e-30)
        yielding = moves[:m] / stiffness[:m]
        chosen = np.concatenate([np.ones(m, dtype=bool), moves[m:]])
        solve = self._solver.inverse(np.concatenate([-yielding, stiffness[m:]]), chosen)
        if self._solver.shift != shift:
            misses, slopes = self._residuals()

        def direction(aims: Array) -> tuple[Array, Array, Array, Array]:
            """Newton's step towards these products of each gap and its dual."""
            pulls = (aims / gaps - duals) * self._exists
            forces = (self._signs * pulls).sum(axis=0) - slopes
            solved = solve(np.concatenate([yielding * forces[:m] - misses, forces[m:]]))
            change = np.concatenate([yielding * (forces[:m] + solved[:m]), solved[m:]])
            widening = self._signs * change
            return change, solved[:m], widening, pulls - duals / gaps * widening

        def longest(widening: Array, growth: Array) -> float:
            shrinking = np.maximum(-widening / gaps, -growth / np.where(self._exists, duals, 1.0))
            return 1.0 / max(1.0, shrinking.max() / BOUNDARY)

        *_, widening, growth = direction(np.zeros_like(gaps))
        share = longest(widening, growth)
        reached = np.sum((gaps + share * widening) * (duals + share * growth)) / count
        centre = mean * (reached / mean) ** 3 if mean else 0.0
        change, change_y, widening, growth = direction(centre - share * widening * growth)
        share = longest(widening, growth)
        self._values, self._y = self._values + share * change, self._y + share * change_y
        self._gaps, self._duals = gaps + share * widening, duals + share * growth
