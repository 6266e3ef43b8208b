"""A large quadratic program: by guessing its working set, or else by an interior-point method."""

import numpy as np

from .._curvature.kkt import Kkt, Shifting
from .._kernels.jit import Array
from .._kernels.quadratic_program import BOTH, LOWER, UPPER
from .._kernels.vectors import largest
from .interior import InteriorPoint
from .program import Program, Solution, solution

MOST_GUESSES = 8  # working sets in a row; about half the factors of an interior-point solve
UNSEEN = 1e-11  # of the step, or of the multipliers: a smaller error in a sign is rounding
UNBALANCED = 1e-8  # of the largest force: a solve that leaves more has met a singular system


class SparseSolver(Shifting):
    """Solves large quadratic programs, by guessing the active set.

    Near a minimum the first guess is right, and one factor gives the step.
    """

    def __init__(
        self,
        program: Program,
        kkt: Kkt,
        last_shift: float,
        ridge: float = 0.0,
        stiffness: Array | None = None,
    ) -> None:
        super().__init__(kkt, program.inverse_penalty, last_shift)
        self._program, self._ridge, self.shift, self._stiffness = program, ridge, ridge, stiffness

    def solve(self, guess: Array) -> Solution | None:
        """None if B cannot be made definite."""
        try:
            if found := self._by_guessing(self._program.checked(guess), MOST_GUESSES):
                return found
            self.forget_shift(self._ridge)
            rough = InteriorPoint.cold(self._program, self).solve()
            return self._by_guessing(rough.sides, 2) or rough
        except np.linalg.LinAlgError:
            return None

    def solve_if_easy(self, guess: Array) -> Solution | None:
        """None unless guessing finds the working set, with B definite on each that is tried."""
        self.most_shift = 0.0
        try:
            return self._by_guessing(self._program.checked(guess), MOST_GUESSES)
        except np.linalg.LinAlgError:
            return None

    def _by_guessing(self, sides: Array, most: int) -> Solution | None:
        """Hold what was violated and free what pulled away, all at once, until nothing changes."""
        program = self._program
        for _ in range(most):
            self.forget_shift(self._ridge)
            found, values = self._on(sides)
            y, slack = found.multipliers, UNSEEN * found.length
            pulls_away = (sides != BOTH) & (sides * y < -UNSEEN * np.abs(y).max())
            pulls_away &= self._stiffness is None  # a barrier has shown that they gain nothing
            entering = UPPER * (values > program.high + slack) + LOWER * (
                values < program.low - slack
            )
            sides = np.where(sides == 0.0, entering, sides * ~pulls_away)
            if (sides == found.sides).all():
                return found
        return None

    def _on(self, sides: Array) -> tuple[Solution, Array]:
        """The minimiser with these rows and variables held, and the values of all of them."""
        program, m, held = self._program, self._m, sides != 0.0
        ends = program.ends(sides)
        v = np.concatenate([program.guess * held[:m], ends[m:]])
        targets = np.concatenate([ends[:m] + program.inverse_penalty * v[:m], -program.slope])
        v += self.on_face(held, self._stiffness)(targets - self.kkt.product(v))
        image = self.kkt.product(v)
        forces = image[m:] + program.slope + self.shift * v[m:]
        if not (self.shift or self._is_balanced(forces, v, held)):
            self.raise_shift()
            return self._on(sides)
        reactions = -forces * held[m:]
        found = solution(
            v[m:], np.append(v[:m] * held[:m], reactions), sides, self.curvature(v[m:])
        )
        return found, np.concatenate([image[:m], v[m:]])

    def _is_balanced(self, forces: Array, v: Array, held: np.ndarray) -> bool:
        """A singular B passes as definite, but gives no step down a slope that has no curvature."""
        m = self._m
        if self._stiffness is not None:
            forces = forces + self._stiffness[m:] * v[m:]
        size = max(largest(self._program.slope), largest(v[:m]))
        return largest(forces * ~held[m:]) <= UNBALANCED * size
