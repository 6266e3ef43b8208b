"""The linear constraints with ``keep_feasible``, which no evaluation may violate."""

import math

import numpy as np

from .._curvature.kkt import Compact, Kkt, Ordering
from .._kernels.constraints import STIFF
from .._kernels.jit import Array
from .._kernels.quadratic_program import solve
from .._problem.box import Box
from .._problem.matrices import largest_entries, scaled, stacked
from .._problem.returns import quietly
from .._problem.row_noise import KEPT_MARGIN
from .._problem.rows import Block
from .program import Program
from .sparse_program import SparseSolver

DENSE_UP_TO = 700  # rows and variables together
ATTEMPTS, WIDER = 4, 100.0  # at getting inside, and how the margin grows from each to the next


class Kept:
    """Tells whether a point is inside them, and finds the nearest that is."""

    def __init__(self, blocks: list[Block], box: Box) -> None:
        self._box = box
        chosen = [(b, np.flatnonzero(b.kept)) for b in blocks if b.kept is not None]
        self._names = ", ".join(f"`{block.name}`" for block, _ in chosen)
        parts = [block.matrix[rows] for block, rows in chosen]  # type: ignore[index]
        size = sum(part.shape[0] for part in parts) + parts[0].shape[1]
        self._matrix = stacked(parts, size <= DENSE_UP_TO)
        self._low = np.concatenate([block.low[rows] for block, rows in chosen])
        self._high = np.concatenate([block.high[rows] for block, rows in chosen])

    def admits(self, x: Array, margins: Array | float = 0.0) -> bool:
        values = self._matrix @ x
        return bool(((self._low + margins <= values) & (values <= self._high - margins)).all())

    def inside(self, x: Array, steps: Array | None = None, is_joint: bool = False) -> Array:
        """x, or a point near it from which these steps along the axes stay inside.

        They are taken one at a time, or else jointly.
        """
        with quietly():
            return self._inside(x, steps, is_joint)

    def _inside(self, x: Array, steps: Array | None, is_joint: bool) -> Array:
        ones = np.ones(self._low.size)
        moves = scaled(self._matrix, ones, 0.0 * x if steps is None else steps)
        room = abs(moves) @ np.ones(x.size) if is_joint else largest_entries(moves, 1)
        room = np.minimum(room, 0.25 * (self._high - self._low))
        if self.admits(x, room):
            return x
        widths = np.where(x != 0.0, np.abs(x), np.abs(x).max() or 1.0) if steps is None else steps
        moved = x
        for attempt in range(ATTEMPTS):
            terms = abs(self._matrix) @ np.maximum(np.abs(moved), widths)
            moved = self._nearest(moved, widths, room + KEPT_MARGIN * WIDER**attempt * terms)
            if self.admits(moved, room):
                return moved
        if steps is not None:  # the rows leave no room, so a step that leaves them is refused
            return x
        raise ValueError(f"No point is strictly inside {self._names}, as `keep_feasible` needs.")

    def _nearest(self, x: Array, widths: Array, margins: Array) -> Array:
        m, n = self._matrix.shape
        sizes = largest_entries(scaled(self._matrix, np.ones(m), widths), 1)
        sizes[sizes == 0.0] = 1.0
        values, (below, above) = self._matrix @ x, self._box.room(x)
        low = np.concatenate([(self._low + margins - values) / sizes, -below / widths])
        high = np.concatenate([(self._high - margins - values) / sizes, above / widths])
        normals, sides = scaled(self._matrix, 1.0 / sizes, widths), np.zeros(m + n)
        program = Program(
            np.zeros(n), normals, np.full(m, STIFF), low, np.maximum(low, high), np.zeros(m)
        )
        if isinstance(normals, np.ndarray):
            return self._box.clip(
                x + widths * solve(np.eye(n), np.ones(n), 0.0, *program[:5], sides)[0]
            )
        found = SparseSolver(
            program, Kkt(Compact.identity(n), normals, Ordering(math.inf)), 0.0
        ).solve(sides)
        return x if found is None else self._box.clip(x + widths * found.step)
