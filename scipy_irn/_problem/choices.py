"""How the caller wants differences to be taken."""

from dataclasses import dataclass, field

import numpy as np

from .._kernels.jit import Array
from .functions import Map
from .returns import quietly

BATCH_BYTES = 2**24  # of the points that workers are given at one time
COMPLEX_STEP = 1e-20  # of a variable's size
RETRIES = (-1.0, -1e-3, -1.0)  # each times the last forward step: f may be undefined on one side


@dataclass
class Differencing:
    """The caller's choices. A scheme of None starts forward and turns central."""

    scheme: str | None = None
    absolute: Array | None = None
    relative: Array | None = None
    workers: Map | None = None
    sets_steps: bool = field(init=False)

    def __post_init__(self) -> None:
        self.sets_steps = self.absolute is not None or self.relative is not None

    def steps(self, x: Array, default: Array) -> Array:
        """The caller's steps where they change x, else the default ones.

        Given both kinds, scipy takes the absolute ones, unless a scheme is named.
        """
        chosen = self.absolute
        with quietly():
            if self.relative is not None and (chosen is None or self.scheme):
                chosen = self.relative * np.abs(x)
            return default if chosen is None else np.where(x + chosen != x, chosen, default)


BY_DEFAULT = Differencing()
