"""A point, and what is known there."""

from ..._kernels.jit import Array
from ..kernels import state as at
from ..kernels.state import PointState, Work


class AnyPoint:
    """What the loop, the observers and the result need of a point, with constraints or without."""

    x: Array
    f: float
    g: Array
    has_gradient: bool
    g_max: float  # infinity norm of the projected gradient, or of the Lagrangian's
    x_max: float


class Point(PointState, AnyPoint):
    """A view of one of the run's points.

    The run writes over them, so whoever must recognise one later keeps its ``stamp``.
    """

    def __init__(self, work: Work, slot: int, is_bounded: bool) -> None:
        _, points, vectors = work
        self.slot = slot = int(slot)
        super().__init__(points, slot)
        self.x, self.g = vectors[at.X + slot], vectors[at.G + slot]
        # g, less the components that push against a bound
        self.projected = vectors[at.PROJECTED + slot] if is_bounded else self.g
