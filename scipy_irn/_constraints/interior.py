"""Newton's steps on the barrier function of a quadratic program."""

from typing import NamedTuple

import numpy as np

from .._curvature.kkt import Shifting
from .._kernels.jit import Array
from .._kernels.quadratic_program import LOWER, UPPER
from .._kernels.vectors import largest
from .program import Program, Solution, solution

MOST_ITERATIONS = 60
FIRST_GAP = 0.1  # from each limit, at a cold start
BOUNDARY = 0.995  # of the way to a limit, that one iteration may go
LAST_GAP, LAST_RESIDUAL = 1e-13, 1e-9  # mean complementarity, and a share of the first residual
ACCURACY = 1e-9  # of each solve, as the next iteration mends what is left
HOPELESS = 1e7  # a multiplier this large says that the rows cannot be met


class Direction(NamedTuple):
    """Changes in the values, the rows' multipliers, the gaps and the duals."""

    values: Array
    y: Array
    gaps: Array
    duals: Array


class InteriorPoint:
    """A point whose ``values``, of the rows and then the variables, are inside their limits.

    ``gaps`` and ``duals`` have a row for the lower limits, and one for the upper.
    """

    def __init__(
        self, program: Program, solver: Shifting, values: Array, duals: Array, y: Array
    ) -> None:
        self._program, self._solver, self._m = program, solver, y.size
        low, high = program.low, program.high
        self._moves = low < high
        self.exists = np.isfinite([low, high]) & self._moves
        self._signs = np.array([[1.0], [-1.0]]) * self.exists  # of a gap, as its value grows
        self.values, self.duals, self.y = np.where(self._moves, values, low), duals, y
        self.gaps = np.where(self.exists, [values - low, high - values], 1.0)

    @classmethod
    def cold(cls, program: Program, solver: Shifting) -> "InteriorPoint":
        margin = np.minimum(FIRST_GAP, 0.5 * (program.high - program.low))
        values = np.clip(0.0, program.low + margin, program.high - margin)
        point = cls(program, solver, values, values, np.zeros(program.inverse_penalty.size))
        point.duals = point.exists * FIRST_GAP * np.minimum(1.0, FIRST_GAP / point.gaps)
        return point

    @property
    def shift(self) -> float:
        return self._solver.shift

    def sides(self) -> Array:
        """By Tapia's test: the step to the solution closes most of each active gap."""
        return self._sides(-self.direction(0.0).gaps > 0.5 * self.gaps)

    def error(self, found: Direction) -> float:
        """The change in the barrier function that a step involves, with the worth of the misses."""
        own = self._solver.curvature(found.values[self._m :])
        curvature = own + self.stiffness @ found.values**2
        return float(abs(curvature) + np.abs(self.y + found.y) @ np.abs(self._misses))

    def solve(self) -> Solution:
        """By Mehrotra's method."""
        first, count = 0.0, max(1, int(np.count_nonzero(self.exists)))
        for _ in range(MOST_ITERATIONS):
            self._find_residuals()
            mean = float(np.vdot(self.gaps, self.duals)) / count
            residual = max(largest(self._misses), largest(self._slopes))
            first = first or residual
            if (mean <= LAST_GAP and residual <= LAST_RESIDUAL * first) or largest(
                self.y
            ) > HOPELESS:
                break
            self.factorise()
            ahead = self.direction(0.0)
            share = min(self.longest(ahead))
            reached = np.vdot(self.gaps + share * ahead.gaps, self.duals + share * ahead.duals)
            centre = mean * (reached / count / mean) ** 3 if mean else 0.0
            found = self.direction(centre - share * ahead.gaps * ahead.duals)
            self.move(found, *[min(self.longest(found))] * 2)
        self._find_residuals()
        pressed, step = self.exists & (self.duals > self.gaps), self.values[self._m :]
        sides = self._sides(pressed)
        reactions = (self.duals[1] - self.duals[0] - self._slopes)[self._m :]
        multipliers = np.concatenate([self.y, reactions]) * (sides != 0.0)
        return solution(step, multipliers, sides, self._solver.curvature(step))

    def factorise(self) -> None:
        m, moves = self._m, self._moves
        self._ratios = self.duals / self.gaps
        stiffness = self.stiffness = np.maximum(self._ratios[0] + self._ratios[1], 1e-30)
        self._yielding = moves[:m] / stiffness[:m]
        chosen = np.concatenate([np.ones(m, dtype=bool), moves[m:]])
        added = np.concatenate([-self._yielding, stiffness[m:]])
        self._solve = self._solver.inverse(added, chosen, ACCURACY)
        self._find_residuals()  # the shift may have changed

    def direction(self, aims: Array | float) -> Direction:
        """Newton's step towards these products of each gap and its dual, and to mend the misses."""
        m = self._m
        dual_gaps = (aims / self.gaps - self.duals) * self.exists
        forces = dual_gaps[0] - dual_gaps[1] - self._slopes
        solved = self._solve(np.append(self._yielding * forces[:m] - self._misses, forces[m:]))
        change = np.concatenate([self._yielding * (forces[:m] + solved[:m]), solved[m:]])
        widening = self._signs * change
        return Direction(change, solved[:m], widening, dual_gaps - self._ratios * widening)

    def longest(self, found: Direction) -> tuple[float, float]:
        """The shares of a direction that keep the gaps positive, and the duals."""
        primal = -np.min(found.gaps / self.gaps)
        dual = -np.min(found.duals / (self.duals + ~self.exists))
        return 1.0 / max(1.0, primal / BOUNDARY), 1.0 / max(1.0, dual / BOUNDARY)

    def move(self, found: Direction, primal: float, dual: float) -> None:
        self.values, self.y = self.values + primal * found.values, self.y + primal * found.y
        self.gaps, self.duals = self.gaps + primal * found.gaps, self.duals + dual * found.duals

    def _sides(self, is_pressed: np.ndarray) -> Array:
        return self._program.checked(np.where(is_pressed[0], LOWER, UPPER * is_pressed[1]))

    def _find_residuals(self) -> None:
        """Of the rows, and of stationarity in each value."""
        program, m, u = self._program, self._m, self.values[self._m :]
        image = self._solver.kkt.product(np.concatenate([self.y, u]))
        slopes = np.concatenate([-self.y, image[m:] + self._solver.shift * u + program.slope])
        self._misses = image[:m] - program.inverse_penalty * self.y - self.values[:m]
        self._slopes = (slopes - self.duals[0] + self.duals[1]) * self._moves
